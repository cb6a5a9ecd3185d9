"""The parts of a node's folder, which links and mounts can put anywhere.

Each is locked by itself, since two folders may share any one of them.
"""

import errno
import os
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import NamedTuple

from bbext_storage.errors import StorageError, altered, file_errors
from bbext_storage.folder import exclusive, make_folder, names_file, require_target


class Disk(NamedTuple):
    """A file system, as `df` shows it to the node's user. One that counts no inodes has 0."""

    path: Path
    free_bytes: int
    total_bytes: int
    free_inodes: int
    total_inodes: int


class Parts:
    """The locks last until `stack` is closed."""

    def __init__(self, home: Path, stack: ExitStack) -> None:
        self._home = home
        self._stack = stack
        self._held = {home: stack.enter_context(exclusive(home))}
        self._watched: dict[Path, int] = {}

    def disks(self) -> list[Disk]:
        """Return each file system that holds a part of the node's data, by the first such part."""
        found: dict[int, Disk] = {}
        for path in [*self._held][1:]:
            with suppress(OSError):
                status = os.statvfs(path)
                free, used = status.f_bavail, status.f_blocks - status.f_bfree
                sizes = free * status.f_frsize, (used + free) * status.f_frsize
                found.setdefault(
                    path.stat().st_dev, Disk(path, *sizes, status.f_favail, status.f_files)
                )
        return list(found.values())

    def take_folder(self, name: str) -> None:
        """Make a folder if it is absent, and lock it."""
        make_folder(self._home / name)
        self._take(self._home / name, os.X_OK)

    def take_file(self, name: str) -> None:
        """Make an empty file if it is absent, and lock it."""
        require_target(path := self._home / name)
        with file_errors(path):
            os.close(os.open(path, os.O_RDWR | os.O_CREAT, 0o644))
        self._take(path, 0)

    def watch(self, path: Path) -> None:
        """Have `check` cover a file that another part's lock protects, if it exists."""
        with file_errors(path), suppress(FileNotFoundError):
            self._watched[path] = descriptor = os.open(path, os.O_PATH)
            self._stack.callback(os.close, descriptor)

    def check(self) -> None:
        """Raise `StorageError` if a part's name has come to mean something else, or nothing."""
        for path, descriptor in (self._held | self._watched).items():
            with file_errors(path):
                if not names_file(path, descriptor):
                    raise altered(path)

    def _take(self, path: Path, access: int) -> None:
        with file_errors(path):
            if not os.access(path, os.R_OK | os.W_OK | access, effective_ids=True):
                code = errno.EROFS if os.statvfs(path).f_flag & os.ST_RDONLY else errno.EACCES
                raise OSError(code, os.strerror(code))
            same = [other for other, held in self._held.items() if names_file(path, held)]
        if same == [self._home]:
            self._held[path] = self._held[self._home]
        elif same:
            raise StorageError(f"{path} and {same[-1]} are one folder; give each its own")
        else:
            self._held[path] = self._stack.enter_context(exclusive(path))
