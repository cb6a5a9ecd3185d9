"""How a link uses TCP: which congestion control, and how much may lie ahead of a small frame.

The kernel sizes the socket's buffers; setting them would stop that, and cap a long link.
"""

import contextlib
import socket
import struct

import trio

from bbext_node.links.framing import PIECE_BYTES

LOSS_TOLERANT = "bbr"
"""CUBIC and Reno take every lost packet for congestion, which starves a long, lossy link."""

_PIECE_SECONDS = 0.025
_LEAST_PIECE_BYTES = 4 * 1024
_UNSENT_PIECES = 2
_NAME_BYTES = 16
# Of Linux's `struct tcp_info`: snd_mss, rtt in microseconds, snd_cwnd and pacing_rate.
_TCP_INFO = struct.Struct("=16xI48xI8xI20xQ")


def choose_congestion_control(tcp: trio.SocketStream | trio.SocketListener, wanted: str) -> str:
    """The one now in use, which stays the system's default if `wanted` is not allowed."""
    with contextlib.suppress(OSError):
        tcp.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, wanted.encode())
    try:
        name = tcp.socket.getsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, _NAME_BYTES)
    except OSError:
        return "unknown"
    return name.partition(b"\0")[0].decode()


class Pacer:
    """Fits pieces, and the kernel's queue of unsent bytes, to the speed of the link.

    A small frame waits for both. Fixed sizes would cost a slow link seconds, or a fast one CPU.
    """

    def __init__(self, tcp: trio.SocketStream) -> None:
        self._tcp = tcp
        self._piece = 0

    def next_piece(self) -> int:
        """How many bytes of a large frame to write next. Raises `OSError`."""
        piece = piece_for(self._tcp.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, _TCP_INFO.size))
        if piece != self._piece:
            self._piece = piece
            unsent = _UNSENT_PIECES * piece
            self._tcp.setsockopt(socket.IPPROTO_TCP, socket.TCP_NOTSENT_LOWAT, unsent)
        return piece


def piece_for(tcp_info: bytes) -> int:
    segment, round_trip, window, pace = _TCP_INFO.unpack(tcp_info.ljust(_TCP_INFO.size, b"\0"))
    if not (segment and round_trip and window and pace):
        # Sandboxes that emulate TCP leave fields empty.
        return PIECE_BYTES
    rate = min(pace, segment * window * 1e6 / round_trip)
    steps = int(rate * _PIECE_SECONDS) // _LEAST_PIECE_BYTES
    return min(max(steps, 1) * _LEAST_PIECE_BYTES, PIECE_BYTES)
