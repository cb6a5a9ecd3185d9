"""The frames of a log segment, and how a torn last frame is told from damage.

A frame is a head and a body, which is records behind their 4-byte lengths. A crash can tear only
the last frame, so a bad frame is damage exactly if another follows it. If the bad part is the
head, the next head must be searched for, among bytes that clients chose.
"""

import struct
from collections.abc import Iterator

from zlib_ng.zlib_ng import crc32

SALT_BYTES = 16
LENGTH_BYTES = 4

_BODY = struct.Struct(">QI")
_CRC_BYTES = 4


class Frames:
    """Version 2. A head is `BBL2`, the segment's salt (16), the frame's offset (8), the body's
    length (8), the body's CRC-32 (4), and the CRC-32 of all those (4).

    No client knows the salt, and a copy of the segment stored inside it has the wrong offsets.
    """

    def __init__(self, salt: bytes) -> None:
        self._mark = b"BBL2" + salt
        self.head_bytes = len(self.head(0, 0, 0))

    def head(self, start: int, size: int, checksum: int) -> bytes:
        fields = self._place(start) + _BODY.pack(size, checksum)
        return fields + crc32(fields).to_bytes(_CRC_BYTES)

    def end(self, data: bytes, start: int) -> int | None:
        """Where the frame at `start` ends, if it is whole."""
        claim = self._claim(data, start)
        if claim is None or claim[0] > len(data):
            return None
        end, checksum = claim
        return end if crc32(memoryview(data)[start + self.head_bytes : end]) == checksum else None

    def is_torn(self, data: bytes, start: int) -> bool:
        """Whether the bad frame at `start` can be the last one written."""
        if claim := self._claim(data, start):
            return claim[0] >= len(data)
        return not self._is_followed(data, start)

    def following(self, data: bytes, start: int) -> int:
        """Where the next frame after the bad one at `start` begins, or else the end."""
        return next(self._heads_after(data, start), len(data))

    def _place(self, start: int) -> bytes:
        return self._mark + start.to_bytes(8)

    def _claim(self, data: bytes, start: int) -> tuple[int, int] | None:
        """Where the frame at `start` should end, and its checksum; None if its head is bad."""
        head = data[start : start + self.head_bytes]
        if len(head) < self.head_bytes:
            return None
        size, checksum = _BODY.unpack_from(head, self.head_bytes - _CRC_BYTES - _BODY.size)
        sound = head == self.head(start, size, checksum)
        return (start + self.head_bytes + size, checksum) if sound else None

    def _is_followed(self, data: bytes, start: int) -> bool:
        return any(self._heads_after(data, start))

    def _heads_after(self, data: bytes, start: int) -> Iterator[int]:
        while (start := data.find(self._mark, start + 1)) >= 0:
            if self._claim(data, start):
                yield start


class UnsaltedFrames(Frames):
    """Version 1, which is only read. A head starts with `BBL1`, and has no salt and no offset.

    So a head that is found may be part of a value. In doubt it counts as a frame: a node that
    does not start loses nothing.
    """

    def __init__(self) -> None:
        self._mark = b"BBL1"
        self.head_bytes = len(self.head(0, 0, 0))

    def following(self, data: bytes, start: int) -> int:
        return len(data)

    def _place(self, start: int) -> bytes:
        return self._mark

    def _is_followed(self, data: bytes, start: int) -> bool:
        if _is_all_records(data, start + self.head_bytes):
            return False
        if not self._is_unwritten(data, start):
            return super()._is_followed(data, start)
        # Real frames follow one another up to the end, or up to a torn one. Those in a value
        # lead to the rest of their transaction.
        passed = set()
        for at in self._heads_after(data, start):
            while at not in passed and (claim := self._claim(data, at)):
                passed.add(at)
                at = claim[0]
            if at not in passed and self._is_unwritten(data, at):
                return True
        return False

    def _is_unwritten(self, data: bytes, start: int) -> bool:
        """Whether the head at `start` looks partly unwritten, which reads as zeros or nothing."""
        head = data[start : start + self.head_bytes].ljust(self.head_bytes, b"\0")
        return head[0] == 0 or (head[-1] == 0 and self._mark.startswith(head[:4].rstrip(b"\0")))


def _is_all_records(data: bytes, start: int) -> bool:
    """Whether records, none of them empty, fill `data` from `start` exactly."""
    while size := int.from_bytes(data[start : start + LENGTH_BYTES]):
        start += LENGTH_BYTES + size
    return start == len(data)
