"""Sets a link's congestion control, its rate, and how many bytes may queue ahead of a small frame.

The kernel sizes the socket's buffers; setting them would stop that, and cap a long link.
"""

import contextlib
import fcntl
import math
import socket
import struct
import sys
from collections.abc import Callable

import trio

from bbext_node.links.framing import PIECE_BYTES
from bbext_node.links.uplink import Limit, Reading

LOSS_TOLERANT = "bbr"
"""CUBIC and Reno take every lost packet for congestion, which starves a long, lossy link."""

_PIECE_SECONDS = 0.025
"""How long a piece takes to send, if votes wait for a few pieces: about one long round trip."""
_BULK_PIECE_SECONDS = 0.1
"""The same on a bulk connection. Each piece wakes both ends, and shows the peer that bytes come."""
_LEAST_PIECE_BYTES = 4 * 1024
"""About three packets. Smaller pieces would cost more in framing than they save in delay."""
_UNSENT_PIECES = 2
"""In the kernel's queue: one that is being sent, and one so that the link never runs dry."""
_NAME_BYTES = 16
# Of Linux's `struct tcp_info`: snd_mss, rtt in microseconds, snd_cwnd and pacing_rate.
_TCP_INFO = struct.Struct("=16xI48xI8xI20xQ")
# And: snd_mss, sacked, rtt, bytes_acked and min_rtt.
_TCP_DELIVERY = struct.Struct("=16xI8xI36xI48xQ20xI")
_SO_MAX_PACING_RATE = 47
_SIOCOUTQNSD = 0x894B
_UNLIMITED = 2**32 - 1
_SHARE_SECONDS = 0.01
"""How long the shares stand, since working them out takes a system call for each link."""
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
    """Shares out one `Limit` among the connections that have large frames to send."""

    def __init__(self) -> None:
        self.pacers: set[Pacer] = set()
        self._limit = Limit()
        self._share = math.inf
        self._shared_at = -math.inf

    def share(self) -> float:
        """Return the bytes a second for a connection that is about to write."""
        if (now := trio.current_time()) < self._shared_at + _SHARE_SECONDS:
            return self._share
        busy, limit = [pacer for pacer in self.pacers if pacer.is_busy()], self._limit
        if now >= limit.due:
            # Every link is read, or its next reading would cover more than one step.
            all_read = [(p.has_written or p in busy, p.read()) for p in self.pacers]
            if readings := [reading for is_busy, reading in all_read if is_busy and reading]:
                limit.step(now, readings)
        self._share, self._shared_at = limit.rate / max(len(busy) * limit.use, 1), now
        for pacer in busy:
            pacer.set_cap(self._share)
        return self._share


class Pacer:
    """Fits pieces, and the kernel's queue of unsent bytes, to the speed of the connection.

    A small frame waits for both, except beside a bulk connection. Fixed sizes would cost a slow
    link seconds, or a fast one CPU.
    """

    def __init__(
        self, tcp: trio.SocketStream, uplink: Uplink, has_large: Callable[[], bool], *, bulk: bool
    ) -> None:
        self.has_written = False
        self.is_far = True
        self._tcp = tcp
        self._uplink = uplink
        self._has_large = has_large
        self._piece_seconds = _BULK_PIECE_SECONDS if bulk else _PIECE_SECONDS
        self._piece = self._delivered = 0
        self._cap = _UNLIMITED
        self._is_drained = True
        self.read()

    @property
    def unsent(self) -> int:
        """The bytes that wait in the kernel, while a far link sends large frames."""
        if self._is_drained:
            return 0
        answer = bytes(4)
        with contextlib.suppress(OSError, ValueError):
            answer = fcntl.ioctl(self._tcp.socket.fileno(), _SIOCOUTQNSD, answer)
        self._is_drained = not (any(answer) or self._has_large())
        return int.from_bytes(answer, sys.byteorder)

    def leave(self) -> None:
        """Take no more part in the shared limit, since a bulk connection does so for this link."""
        self._uplink.pacers.discard(self)
        self.is_far = False
        self.set_cap(math.inf)

    def is_busy(self) -> bool:
        return self.is_far and (self._has_large() or self.unsent > 0)

    def next_piece(self) -> int:
        """How many bytes of a large frame to write next. Raises `OSError`."""
        if self.is_far:
            self.set_cap(self._uplink.share())
            self.has_written, self._is_drained = True, False
        info = self._tcp.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, _TCP_INFO.size)
        if (piece := piece_for(info, self._piece_seconds)) != self._piece:
            self._piece = piece
            unsent = _UNSENT_PIECES * piece
            self._tcp.setsockopt(socket.IPPROTO_TCP, socket.TCP_NOTSENT_LOWAT, unsent)
        return piece

    def read(self) -> Reading | None:
        """Return what TCP has measured, or None if the link is short, closed or not measured."""
        try:
            info = self._tcp.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, _TCP_DELIVERY.size)
            segment, sacked, round_trip, acked, least = _TCP_DELIVERY.unpack(info)
        except (OSError, struct.error, trio.ClosedResourceError):
            segment = sacked = round_trip = acked = least = 0
        delivered = max(acked + sacked * segment - self._delivered, 0)
        self._delivered += delivered
        self.has_written, self.is_far = False, least >= _NEAR_SECONDS * 1e6
        if not self.is_far:
            self.set_cap(math.inf)
            return None
        return Reading(delivered, round_trip / 1e6, least / 1e6)

    def set_cap(self, rate: float) -> None:
        if (cap := int(min(rate + 1, _UNLIMITED))) != self._cap:
            self._cap, option = cap, struct.pack("=I", cap)
            with contextlib.suppress(OSError, trio.ClosedResourceError):
                self._tcp.setsockopt(socket.SOL_SOCKET, _SO_MAX_PACING_RATE, option)


def piece_for(tcp_info: bytes, seconds: float = _PIECE_SECONDS) -> int:
    """Return the size of a piece that takes the link about `seconds` to send."""
    segment, round_trip, window, pace = _TCP_INFO.unpack(tcp_info.ljust(_TCP_INFO.size, b"\0"))
    if not (segment and round_trip and window and pace):
        # Sandboxes that emulate TCP leave fields empty.
        return PIECE_BYTES
    rate = min(pace, segment * window * 1e6 / round_trip)
    steps = int(rate * seconds) // _LEAST_PIECE_BYTES
    return min(max(steps, 1) * _LEAST_PIECE_BYTES, PIECE_BYTES)
