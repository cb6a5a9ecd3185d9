"""Sets a link's congestion control, its rate, and how many bytes may queue ahead of a small frame.

The kernel sizes the socket's buffers; setting them would stop that, and cap a long link.
"""

import contextlib
import math
import socket
import struct
from collections.abc import Callable

import trio

from bbext_node.links.framing import PIECE_BYTES
from bbext_node.links.uplink import Limit, Reading

LOSS_TOLERANT = "bbr"
"""CUBIC and Reno take every lost packet for congestion, which starves a long, lossy link."""

_PIECE_SECONDS = 0.025
"""How long a piece takes to send. A vote waits for a few pieces, so about one long round trip."""
_LEAST_PIECE_BYTES = 4 * 1024
"""About three packets. Smaller pieces would cost more in framing than they save in delay."""
_UNSENT_PIECES = 2
"""In the kernel's queue: one that is being sent, and one so that the link never runs dry."""
_NAME_BYTES = 16
# Of Linux's `struct tcp_info`: snd_mss, rtt in microseconds, snd_cwnd and pacing_rate.
_TCP_INFO = struct.Struct("=16xI48xI8xI20xQ")
# And: snd_mss, rtt, min_rtt, and the segments delivered.
_TCP_DELIVERY = struct.Struct("=16xI48xI76xI40xI")
_SO_MAX_PACING_RATE = 47
_UNLIMITED = 2**32 - 1
_NEARLY = 0.9
"""At this part of its share a link counts as held back, since TCP's pace is never steady."""
_NEAR_SECONDS = 0.002
"""TCP needs no help on a link with a shorter round trip."""


def choose_congestion_control(tcp: trio.SocketStream | trio.SocketListener, wanted: str) -> str:
    """Ask for `wanted`, and return the one in use: the system's default if that is not allowed."""
    with contextlib.suppress(OSError):
        tcp.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, wanted.encode())
    try:
        name = tcp.socket.getsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, _NAME_BYTES)
    except OSError:
        return "unknown"
    return name.partition(b"\0")[0].decode()


class Uplink:
    """Shares out one `Limit` among the links that have large frames to send."""

    def __init__(self) -> None:
        self.pacers: set[Pacer] = set()
        self._limit = Limit()
        self._reached = False

    def share(self, pace: int) -> float:
        """Return the bytes a second for a link that is about to write, and goes at `pace`."""
        busy = [pacer for pacer in self.pacers if pacer.is_far and pacer.is_busy()]
        if (now := trio.current_time()) >= self._limit.due:
            wrote = (pacer for pacer in self.pacers if pacer.has_written or pacer in busy)
            if readings := list(filter(None, (pacer.read() for pacer in wrote))):
                self._limit.step(now, readings, reached=self._reached)
            self._reached = False
        share = self._limit.rate / max(len(busy), 1)
        self._reached |= pace >= _NEARLY * share
        return share


class Pacer:
    """Fits pieces, and the kernel's queue of unsent bytes, to the speed of the link.

    A small frame waits for both. Fixed sizes would cost a slow link seconds, or a fast one CPU.
    """

    def __init__(self, tcp: trio.SocketStream, uplink: Uplink, is_busy: Callable[[], bool]) -> None:
        self.is_busy = is_busy
        self.has_written = False
        self._tcp = tcp
        self._uplink = uplink
        self._piece = 0
        self._cap = _UNLIMITED
        self._segments = 0
        self.is_far = True
        self.read()

    def next_piece(self) -> int:
        """How many bytes of a large frame to write next. Raises `OSError`."""
        info = self._tcp.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, _TCP_INFO.size)
        if self.is_far:
            self.has_written = True
            share = self._uplink.share(_TCP_INFO.unpack(info)[-1])
            self._set_cap(_UNLIMITED if math.isinf(share) else min(int(share) + 1, _UNLIMITED))
        if (piece := piece_for(info)) != self._piece:
            self._piece = piece
            unsent = _UNSENT_PIECES * piece
            self._tcp.setsockopt(socket.IPPROTO_TCP, socket.TCP_NOTSENT_LOWAT, unsent)
        return piece

    def read(self) -> Reading | None:
        """Return what TCP has measured, or None if the link is short, closed or not measured."""
        try:
            info = self._tcp.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, _TCP_DELIVERY.size)
            segment, round_trip, least, segments = _TCP_DELIVERY.unpack(info)
        except (OSError, struct.error, trio.ClosedResourceError):
            segment = round_trip = least = segments = 0
        delivered, self._segments = (segments - self._segments) % 2**32 * segment, segments
        self.has_written, self.is_far = False, least >= _NEAR_SECONDS * 1e6
        if not self.is_far:
            with contextlib.suppress(OSError, trio.ClosedResourceError):
                self._set_cap(_UNLIMITED)
            return None
        return Reading(delivered, round_trip / 1e6, least / 1e6)

    def _set_cap(self, cap: int) -> None:
        if cap != self._cap:
            self._cap = cap
            self._tcp.setsockopt(socket.SOL_SOCKET, _SO_MAX_PACING_RATE, struct.pack("=I", cap))


def piece_for(tcp_info: bytes) -> int:
    """Return the size of a piece that takes the link about `_PIECE_SECONDS` to send."""
    segment, round_trip, window, pace = _TCP_INFO.unpack(tcp_info.ljust(_TCP_INFO.size, b"\0"))
    if not (segment and round_trip and window and pace):
        # Sandboxes that emulate TCP leave fields empty.
        return PIECE_BYTES
    rate = min(pace, segment * window * 1e6 / round_trip)
    steps = int(rate * _PIECE_SECONDS) // _LEAST_PIECE_BYTES
    return min(max(steps, 1) * _LEAST_PIECE_BYTES, PIECE_BYTES)
