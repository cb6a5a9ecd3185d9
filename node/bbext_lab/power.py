"""Power cuts for nodes that run in this process.

    with Disks(root) as disks:
        ...                         # open nodes under `root`, and run them
        disks.cut(folder, random)   # at the instant of the crash
        ...                         # close the node; nothing that it does now counts
        disks.power_on(folder)      # `folder` now holds what survived

Only a real call makes anything durable: `os.fsync`, `os.fdatasync`, or a sync by SQLite. A file's
sync covers its bytes, and a folder's sync covers the names in it. Each other change is kept, lost,
or torn by sectors. Under `root` the real sync is left out, which makes tests faster.
"""

import fcntl
import os
import shutil
import stat
import threading
from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field
from functools import lru_cache, partial
from pathlib import Path
from random import Random
from typing import Self
from unittest.mock import patch

from bbext_lab.sqlite_syncs import sqlite_syncs

_SECTOR_BYTES = 512

Image = dict[str, "bytes | Image"]
"""A folder's files and folders, by name."""

_path = lru_cache(256)(Path)
"""The same few files are synced again and again, and parsing a path costs as much as the rest."""


@dataclass(eq=False)
class _Inode:
    """What is durable of a file or a folder. `handle` keeps its number from being used again."""

    handle: int
    is_folder: bool
    content: bytearray = field(default_factory=bytearray)
    names: dict[str, "_Inode"] = field(default_factory=dict)

    @property
    def path(self) -> str:
        return f"/proc/self/fd/{self.handle}"

    def read(self) -> bytes:
        with open(self.path, "rb", buffering=0) as file:
            return file.read()

    def read_from(self, known: int) -> None:
        """Count the whole file as durable. Its first `known` bytes are probably unchanged."""
        with open(self.path, "rb", buffering=0) as file:
            # The end of what is known is read again, in case the file was cut and has regrown.
            file.seek(start := max(known - _SECTOR_BYTES, 0))
            tail = file.read()
            if start and not tail.startswith(self.content[start:]):
                file.seek(start := 0)
                tail = file.read()
        self.content[start:] = tail


class Disks:
    """What is under `root` on entry counts as durable."""

    def __init__(self, root: Path) -> None:
        self.before_sync: Callable[[Path], None] = lambda _: None
        """Called, in the thread that syncs, at each instant when the most is at stake."""
        self.after_sync: Callable[[Path], None] = lambda _: None
        """Called when a sync has taken effect, before whoever asked for it can act on that."""
        self.covers_sqlite = False
        """False on a Python that hides its SQLite. A cut then spares databases."""
        self._root = root.resolve()
        self._inside = f"{self._root}/"
        self._inodes: dict[int, _Inode] = {}
        self._cuts: dict[Path, Image] = {}
        self._lock = threading.RLock()
        self._exits = ExitStack()

    def __enter__(self) -> Self:
        self.covers_sqlite = self._exits.enter_context(sqlite_syncs(self._on_sqlite_sync))
        for name in ("fsync", "fdatasync"):
            hook = partial(self._on_sync, getattr(os, name))
            self._exits.enter_context(patch.object(os, name, hook))
        self.settle(self._root)
        return self

    def __exit__(self, *_: object) -> None:
        self._exits.close()
        while self._inodes:
            os.close(self._inodes.popitem()[1].handle)

    def cut(self, folder: Path, random: Random) -> None:
        """Decide what survives in `folder`, unless its power is off already."""
        if folder not in self._cuts:
            self._cuts[folder] = self.survivors(folder, random)

    def power_on(self, folder: Path) -> None:
        """Leave in `folder` what survived its cut. Whatever used it must be closed by now."""
        if folder in self._cuts:
            write_image(self._cuts.pop(folder), folder)
            self.settle(folder)

    def survivors(self, folder: Path, random: Random) -> Image:
        """What a cut at this instant might leave in `folder`. Changes nothing."""
        with self._lock:
            return self._surviving_names(self._inode(folder), random)

    def settle(self, folder: Path) -> None:
        """Count all that is in `folder` as durable, as after changing it by hand."""
        with self._lock:
            self._settle(self._inode(folder))
            self._forget_deleted()

    def _settle(self, inode: _Inode) -> None:
        if inode.is_folder:
            inode.names = self._names(inode)
            for child in inode.names.values():
                self._settle(child)
        else:
            inode.read_from(0)

    def _on_sync(self, real: Callable[[int], None], descriptor: int) -> None:
        link = f"/proc/self/fd/{descriptor}"
        if not (path := self._under_root(os.readlink(link))):
            real(descriptor)
            return
        with self._lock:
            self.before_sync(path)
            inode = self._inode(link)
            if inode.is_folder:
                before, inode.names = inode.names, self._names(inode)
                if not set(before.values()) <= set(inode.names.values()):
                    self._forget_deleted()
            else:
                appends = fcntl.fcntl(descriptor, fcntl.F_GETFL) & os.O_APPEND
                inode.read_from(len(inode.content) if appends else 0)
            self.after_sync(path)

    def _on_sqlite_sync(self, name: str, unchanged: int, read: Callable[[int], bytes]) -> bool:
        if not (path := self._under_root(name)):
            return False
        with self._lock, suppress(FileNotFoundError):
            self.before_sync(path)
            inode, folder = self._inode(path), self._inode(path.parent)
            start = min(unchanged, len(inode.content))
            inode.content[start:] = read(start)
            if name.endswith(("-wal", "-journal")) and folder.names.get(path.name) != inode:
                # With its first sync of a journal, SQLite syncs the folder.
                folder.names = self._names(folder)
            self.after_sync(path)
        return True

    def _under_root(self, name: str) -> Path | None:
        return _path(name) if f"{name}/".startswith(self._inside) else None

    def _inode(self, path: Path | str) -> _Inode:
        if (inode := self._inodes.get(os.stat(path).st_ino)) is None:
            status = os.fstat(handle := os.open(path, os.O_PATH))
            inode = self._inodes[status.st_ino] = _Inode(handle, stat.S_ISDIR(status.st_mode))
        return inode

    def _names(self, folder: _Inode) -> dict[str, _Inode]:
        names = {}
        with suppress(FileNotFoundError):
            for name in os.listdir(folder.path):
                with suppress(FileNotFoundError):
                    names[name] = self._inode(f"{folder.path}/{name}")
        return names

    def _forget_deleted(self) -> None:
        named = {child for inode in self._inodes.values() for child in inode.names.values()}
        for number, inode in list(self._inodes.items()):
            if inode not in named and os.fstat(inode.handle).st_nlink == 0:
                os.close(self._inodes.pop(number).handle)

    def _surviving_names(self, folder: _Inode, random: Random) -> Image:
        image: Image = {}
        now = self._names(folder)
        for name in sorted(folder.names.keys() | now.keys()):
            inode = random.choice([folder.names.get(name), now.get(name)])
            if not self.covers_sqlite and ".db" in name:
                if name in now:
                    image[name] = now[name].read()
            elif inode and inode.is_folder:
                image[name] = self._surviving_names(inode, random)
            elif inode:
                image[name] = _torn(bytes(inode.content), inode.read(), random)
        return image


def write_image(image: Image, folder: Path) -> None:
    """Make `folder` hold exactly `image`. A file that stays keeps its mode."""
    folder.mkdir(mode=0o700, exist_ok=True)
    for path in list(folder.iterdir()):
        if path.name not in image:
            shutil.rmtree(path) if path.is_dir() else path.unlink()
    for name, content in image.items():
        if isinstance(content, bytes):
            with open(os.open(folder / name, os.O_RDWR | os.O_CREAT, 0o600), "r+b") as file:
                if file.read() != content:
                    file.seek(0)
                    file.truncate(file.write(content))
        else:
            write_image(content, folder / name)


def _torn(synced: bytes, written: bytes, random: Random) -> bytes:
    """Each sector as it was synced or as it was written. One that is neither reads as zeros."""
    kept = random.choice([0, 0, 0.5, 0.95, 1])
    if synced == written or kept in (0, 1):
        return written if kept else synced
    size = random.choice([len(written), random.randint(*sorted((len(synced), len(written))))])
    result = bytearray(synced[:size].ljust(size, b"\0"))
    for start in range(0, min(size, len(written)), _SECTOR_BYTES):
        if random.random() < kept:
            end = min(start + _SECTOR_BYTES, size, len(written))
            result[start:end] = written[start:end]
    return bytes(result)
