"""An append-only log of records in numbered segment files.

Megabyte records that live for a fraction of a second are cheaper here than in SQLite, which would
write each twice and then free its pages.

One `sync` writes one frame: `BBL1`, the body's length (8), the body's CRC-32 (4), the CRC-32 of
those 16 bytes (4), and the body, which is records behind their 4-byte lengths. A crash can tear
only the last frame of the last segment, on which nothing depends yet, so that one is cut off. A
bad frame anywhere else is damage.
"""

import os
import struct
from collections.abc import Iterable, Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple
from zlib import crc32

from bbext_storage.chores import Chores
from bbext_storage.errors import StorageError, damaged, file_errors
from bbext_storage.folder import make_folder, sync_folder

SEGMENT_BYTES = 8 * 2**20
SEGMENT_RECORDS = 10_000
"""A start reads the newest segment whole, in a time that goes by its records."""

_MAGIC = b"BBL1"
_FIELDS = struct.Struct(">4sQI")
_HEAD_BYTES = _FIELDS.size + 4
_LENGTH_BYTES = 4
_PARTS_PER_WRITE = 1024

Part = bytes | memoryview


class Place(NamedTuple):
    segment: int
    offset: int
    size: int


class SegmentLog:
    """Read `recover` to its end before the first `append`."""

    def __init__(self, folder: Path) -> None:
        make_folder(folder)
        self._folder = folder
        self._files: dict[int, int] = {}
        self._active = 0
        self._size = 0
        self._count = 0
        self._pending: list[Part] = []
        self._pending_size = 0
        self._failure: StorageError | None = None
        self._chores = Chores()

    def recover(self) -> Iterator[tuple[Place, bytes]]:
        """Every record that was synced, oldest first."""
        with file_errors(self._folder):
            numbers = sorted(int(p.stem) for p in self._folder.glob("*.log") if p.stem.isdecimal())
            for number in numbers:
                path = self._path(number)
                data = path.read_bytes()
                self._files[number] = os.open(path, os.O_RDWR | os.O_APPEND)
                self._active, self._size, self._count = number, 0, 0
                while (end := _frame_end(data, self._size)) is not None:
                    yield from self._records(data, self._size + _HEAD_BYTES, end)
                    self._size = end
                if self._size < len(data):
                    if number != numbers[-1] or not _is_torn(data, self._size):
                        raise damaged(path, f"a bad frame at byte {self._size}")
                    os.ftruncate(self._files[number], self._size)
                # A killed process leaves frames that it never synced, and replay will act on them.
                os.fdatasync(self._files[number])
            sync_folder(self._folder)

    def append(self, *parts: Part) -> Place:
        """Add the record made of `parts`. It is neither durable nor readable until `sync`."""
        full = self._size >= SEGMENT_BYTES or self._count >= SEGMENT_RECORDS
        if not self._pending and (full or not self._files):
            self._active, self._size, self._count = self._active + 1, 0, 0
        self._count += 1
        size = sum(map(len, parts))
        self._pending += (size.to_bytes(_LENGTH_BYTES), *parts)
        self._pending_size += _LENGTH_BYTES + size
        return Place(self._active, self._size + _HEAD_BYTES + self._pending_size - size, size)

    def sync(self) -> None:
        """Put all appended records on disk. After one failure, every later call fails too."""
        if self._failure:
            raise self._failure
        if not self._pending:
            return
        try:
            with file_errors(self._folder):
                self._write_frame()
        except StorageError as error:
            self._failure = error
            raise

    def discard_unsynced(self) -> None:
        self._pending, self._pending_size = [], 0

    def read(self, place: Place) -> bytes:
        try:
            return os.pread(self._files[place.segment], place.size, place.offset)
        except OSError as error:
            raise damaged(self._path(place.segment), error.strerror) from error

    def drop_before(self, segment: int | None) -> None:
        """Delete the segments before `segment`, or all. The newest on disk always stays."""
        dropped = []
        for number in list(self._files)[:-1]:
            if segment is None or number < segment:
                with file_errors(self._folder):
                    self._path(number).unlink()
                dropped.append(self._files.pop(number))
        if dropped:
            # It is the last close that frees a file's blocks, which is slow.
            self._chores.start(partial(self._close_all, dropped))

    def close(self) -> None:
        self._chores.close()
        self._close_all(self._files.values())
        self._files.clear()

    def _close_all(self, files: Iterable[int]) -> None:
        with file_errors(self._folder):
            for file in files:
                os.close(file)

    def _records(self, data: bytes, start: int, end: int) -> Iterator[tuple[Place, bytes]]:
        while start < end:
            offset = start + _LENGTH_BYTES
            start = offset + int.from_bytes(data[start:offset])
            if start > end:
                raise damaged(self._path(self._active), f"a bad record at byte {offset}")
            self._count += 1
            yield Place(self._active, offset, start - offset), data[offset:start]

    def _write_frame(self) -> None:
        if self._active not in self._files:
            flags = os.O_RDWR | os.O_APPEND | os.O_CREAT | os.O_EXCL
            self._files[self._active] = os.open(self._path(self._active), flags, 0o600)
            sync_folder(self._folder)
        file = self._files[self._active]
        parts = (
            self._pending if len(self._pending) < _PARTS_PER_WRITE else [b"".join(self._pending)]
        )
        checksum = 0
        for part in parts:
            checksum = crc32(part, checksum)
        fields = _FIELDS.pack(_MAGIC, self._pending_size, checksum)
        parts = [fields + crc32(fields).to_bytes(4), *parts]
        size = _HEAD_BYTES + self._pending_size
        written = os.writev(file, parts)
        while written < size:
            written += os.write(file, b"".join(parts)[written:])
        os.fdatasync(file)
        self._size += size
        self._pending, self._pending_size = [], 0

    def _path(self, number: int) -> Path:
        return self._folder / f"{number:012}.log"


def _head(data: bytes, start: int) -> tuple[int, int] | None:
    """Where the frame at `start` should end, and its checksum; None if its head is bad."""
    fields = data[start : start + _FIELDS.size]
    if data[start + _FIELDS.size : start + _HEAD_BYTES] != crc32(fields).to_bytes(4):
        return None
    magic, size, checksum = _FIELDS.unpack(fields)
    return (start + _HEAD_BYTES + size, checksum) if magic == _MAGIC else None


def _frame_end(data: bytes, start: int) -> int | None:
    head = _head(data, start)
    if head is None or head[0] > len(data):
        return None
    end, checksum = head
    return end if crc32(memoryview(data)[start + _HEAD_BYTES : end]) == checksum else None


def _is_torn(data: bytes, start: int) -> bool:
    """Whether the bad frame at `start` can be the last one written."""
    if head := _head(data, start):
        return head[0] >= len(data)
    while (start := data.find(_MAGIC, start + 1)) >= 0:
        if _head(data, start):
            return False
    return True
