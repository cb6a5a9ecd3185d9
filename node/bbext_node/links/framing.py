"""Frames on a byte stream, in two queues, so that a vote never waits behind a megabyte.

The stream is a run of pieces, each behind 4 big-endian bytes: its kind in the top byte, and its
length. A small frame is one piece. A large frame is cut into pieces, and small frames go between
them. Small frames keep their order, and so do large ones.
"""

import io
from collections import deque
from collections.abc import Callable, Iterator

SMALL_FRAME_BYTES = 16 * 1024
"""One TLS record. Votes fit, and so overtake batches. Peers enforce it, so it cannot grow."""
PIECE_BYTES = 256 * 1024
"""The longest piece, for fast links: few system calls, and 2 ms ahead of a vote at 1 Gbit/s."""
QUESTION_BYTES = 8
"""The random bytes that a heartbeat asks the peer to return: too many to guess."""

_SMALL, _PART, _LAST_PART, _HEARTBEAT, _RENEWAL = range(5)
_HEAD_BYTES = 4
_HEARTBEAT_SIZES = (0, QUESTION_BYTES, QUESTION_BYTES + 8)


def heartbeat(body: bytes) -> bytes:
    return (_HEARTBEAT << 24 | len(body)).to_bytes(_HEAD_BYTES) + body


HEARTBEAT = heartbeat(b"")


def renewal(handshake: bytes) -> bytes:
    """The pieces that carry these bytes of a TLS handshake, for a peer that renews its keys."""
    starts = range(0, len(handshake), SMALL_FRAME_BYTES)
    pieces = (handshake[at : at + SMALL_FRAME_BYTES] for at in starts)
    return b"".join((_RENEWAL << 24 | len(piece)).to_bytes(_HEAD_BYTES) + piece for piece in pieces)


class FramingError(Exception):
    """The peer does not follow the framing, or exceeds its limits."""


class Packer:
    """The frames that wait to be sent."""

    def __init__(self) -> None:
        self._small: list[bytes] = []
        self._large: deque[memoryview] = deque()
        self.queued = 0

    @property
    def has_large(self) -> bool:
        return bool(self._large)

    def add(self, frame: bytes) -> None:
        self.queued += len(frame)
        if len(frame) <= SMALL_FRAME_BYTES:
            self._small += (len(frame).to_bytes(_HEAD_BYTES), frame)
        else:
            self._large.append(memoryview(frame))

    def take(self, piece_bytes: int = PIECE_BYTES) -> bytes:
        """Remove and return the next write: all small frames, then one piece of a large one."""
        parts: list[bytes | memoryview] = [*self._small]
        self._small.clear()
        if self._large:
            piece, rest = self._large[0][:piece_bytes], self._large[0][piece_bytes:]
            if rest:
                self._large[0] = rest
            else:
                self._large.popleft()
            kind = _PART if rest else _LAST_PART
            parts += ((kind << 24 | len(piece)).to_bytes(_HEAD_BYTES), piece)
        data = b"".join(parts)
        self.queued -= len(data) - len(parts) // 2 * _HEAD_BYTES
        return data


class Unpacker:
    """Turns untrusted bytes back into frames, holding at most `max_frame` and one small frame."""

    def __init__(
        self,
        max_frame: int,
        on_heartbeat: Callable[[bytes], None] = lambda _: None,
        on_renewal: Callable[[bytes], None] | None = None,
    ) -> None:
        self._max_frame = max_frame
        self._on_heartbeat = on_heartbeat
        self._on_renewal = on_renewal
        self._unread = b""
        self._large = io.BytesIO()
        self._usual_size = 0
        self.missing = 0
        """How many bytes of the current piece are still to come."""
        self._last = False
        self.large_bytes = 0
        """How many bytes of large frames have come so far."""
        self.pieces = 0

    def feed(self, data: bytes | memoryview) -> Iterator[bytes]:
        view = memoryview(self._unread + data if self._unread else data)
        at = 0
        while True:
            if self.missing:
                piece = view[at : at + self.missing]
                self._large.write(piece)
                at += len(piece)
                self.missing -= len(piece)
                self.large_bytes += len(piece)
                if self.missing:
                    break
                if self._last:
                    yield self._take_large()
            start = at + _HEAD_BYTES
            if start > len(view):
                break
            kind, size = view[at], int.from_bytes(view[at + 1 : start])
            if kind == _SMALL and size <= SMALL_FRAME_BYTES:
                if start + size > len(view):
                    break
                at = start + size
                yield bytes(view[start:at])
            elif kind in (_PART, _LAST_PART) and 0 < size <= self._max_frame - self._large.tell():
                if kind == _PART and not self._large.tell():
                    # Growing would copy the frame several times, and most are as long as the last.
                    self._large = io.BytesIO(bytes(self._usual_size))
                at, self.missing, self._last = start, size, kind == _LAST_PART
            elif kind == _HEARTBEAT and size in _HEARTBEAT_SIZES:
                if start + size > len(view):
                    break
                at = start + size
                self._on_heartbeat(bytes(view[start:at]))
            elif kind == _RENEWAL and self._on_renewal and 0 < size <= SMALL_FRAME_BYTES:
                if start + size > len(view):
                    break
                at = start + size
                self._on_renewal(bytes(view[start:at]))
            else:
                raise FramingError(f"a piece of kind {kind} and {size} bytes is not allowed")
            self.pieces += 1
        self._unread = bytes(view[at:])

    def _take_large(self) -> bytes:
        whole, self._large = self._large, io.BytesIO()
        self._usual_size = whole.truncate()
        return whole.getvalue()
