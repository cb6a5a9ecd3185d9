"""A note of how far the journal reached, kept outside it, by which an older journal is known.

It is written after each sync of the journal, and is not synced itself, which would slow every vote.
So a power cut can leave it a little behind the journal, but never ahead.
"""

import os
import struct
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from zlib_ng.zlib_ng import crc32

from bbext_storage.errors import file_errors
from bbext_storage.folder import sync_folder

_NOTE = struct.Struct(">QQI")


class Position(NamedTuple):
    height: int = 0
    events: int = 0
    """How many that height has."""


class LastVote:
    """There is a copy at each of `paths`, since any one may be restored along with the journal."""

    def __init__(self, paths: Sequence[Path], owner: bytes) -> None:
        self._paths = paths
        self._owner = owner
        self._files: list[int] = []

    def read(self) -> Position:
        """Return the furthest position. A copy that is torn or another node's does not count."""
        found = [Position()]
        for path in self._paths:
            with suppress(OSError, struct.error):
                position = Position(*_NOTE.unpack(note := path.read_bytes())[:2])
                if note == self._encode(position):
                    found.append(position)
        return max(found)

    def open(self) -> None:
        """Get ready to write. A copy in a read-only folder is left out."""
        for path in self._paths:
            with suppress(OSError):
                if path.exists() and path.stat().st_nlink > 1:
                    # The other name belongs to a snapshot, which must keep its own position.
                    note = path.read_bytes()
                    path.unlink()
                    path.write_bytes(note)
                self._files.append(os.open(path, os.O_WRONLY | os.O_CREAT, 0o600))

    def write(self, position: Position) -> None:
        note = self._encode(position)
        for file in self._files:
            with suppress(OSError):
                os.pwrite(file, note, 0)

    def forget(self) -> None:
        for path in self._paths:
            with file_errors(path):
                if path.exists():
                    path.unlink()
                    sync_folder(path.parent)

    def close(self) -> None:
        while self._files:
            os.close(self._files.pop())

    def _encode(self, position: Position) -> bytes:
        return _NOTE.pack(*position, crc32(self._owner + _NOTE.pack(*position, 0)))
