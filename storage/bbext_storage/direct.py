"""Appending to a file past the page cache, for bytes that will not be read back soon.

Filling new pages of the cache costs several times the CPU of the write itself, and pushes out the
database. Direct I/O needs whole blocks, so the bytes before the first boundary and after the last
go through the cache. No block is written both ways, and the file needs its sync as after any write.
"""

import errno
import fcntl
import mmap
import os
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import cached_property

Part = bytes | memoryview

_BLOCK_BYTES = max(mmap.PAGESIZE, 4096)
_STAGE_BYTES = 4 * 2**20
_O_DIRECT = getattr(os, "O_DIRECT", 0)


def append(file: int, parts: Sequence[Part]) -> None:
    """An ordinary write, of all of `parts`."""
    written, size = os.writev(file, parts), sum(map(len, parts))
    while written < size:
        written += os.write(file, b"".join(parts)[written:])


class DirectWriter:
    """Where the file system refuses direct I/O, it makes ordinary writes."""

    def __init__(self) -> None:
        self._works = bool(_O_DIRECT)

    def append(self, file: int, end: int, parts: Sequence[Part]) -> None:
        """`file` is open for appending, and holds `end` bytes."""
        if not self._works:
            return append(file, parts)
        lead = -end % _BLOCK_BYTES
        for staged in self._staged(parts, end % _BLOCK_BYTES):
            if lead:
                append(file, [staged[:lead]])
            rest, lead = staged[lead:], 0
            blocks = rest[: len(rest) - len(rest) % _BLOCK_BYTES]
            if rest := rest[self._write_blocks(file, blocks) :]:
                append(file, [rest])
        return None

    @cached_property
    def _stage(self) -> memoryview:
        stage = mmap.mmap(-1, _STAGE_BYTES, mmap.MAP_PRIVATE)
        with suppress(OSError):
            stage.madvise(mmap.MADV_HUGEPAGE)
        return memoryview(stage)

    def _staged(self, parts: Sequence[Part], start: int) -> Iterator[memoryview]:
        """The bytes of `parts`, a stage at a time. The first lie from `start` on."""
        stage, at = self._stage, start
        for part in [memoryview(part) for part in parts]:
            while part:
                piece, part = part[: _STAGE_BYTES - at], part[_STAGE_BYTES - at :]
                stage[at : at + len(piece)] = piece
                if (at := at + len(piece)) == _STAGE_BYTES:
                    yield stage[start:]
                    start = at = 0
        yield stage[start:at]

    def _write_blocks(self, file: int, blocks: memoryview) -> int:
        """How many of the bytes have been written."""
        if not (blocks and self._works):
            return 0
        flags = fcntl.fcntl(file, fcntl.F_GETFL)
        try:
            fcntl.fcntl(file, fcntl.F_SETFL, flags | _O_DIRECT)
            return os.write(file, blocks)
        except OSError as error:
            if error.errno != errno.EINVAL:
                raise
            self._works = False
            return 0
        finally:
            fcntl.fcntl(file, fcntl.F_SETFL, flags)
