"""Durable changes to folders, and the lock that keeps a second process out of one."""

import errno
import fcntl
import logging
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import count
from pathlib import Path

from bbext_storage.errors import StorageError, file_errors
from bbext_storage.syncs import sync_file, sync_path

SET_ASIDE = "set-aside"

_COPY_BYTES = 2**20

logger = logging.getLogger(__name__)


def sync_folder(folder: Path) -> None:
    sync_path(folder)


def make_folder(folder: Path) -> None:
    require_target(folder)
    with file_errors(folder):
        if folder.is_file():
            raise OSError(errno.ENOTDIR, os.strerror(errno.ENOTDIR))
        folder.mkdir(mode=0o700, exist_ok=True)
        # Also if it was there: whoever made it may have been killed before this line.
        sync_folder(folder.parent)


def require_target(path: Path) -> None:
    """Refuse a link that leads nowhere, as when the disk behind it is not mounted."""
    with file_errors(path):
        if path.is_symlink() and not path.exists():
            raise StorageError(
                f"{path} is a link to {path.readlink()}, which is not there; "
                "mount that disk, or mend or remove the link"
            )


def set_aside(path: Path, reason: str) -> None:
    """Move a file that is in the way into a folder beside it, which no node reads or empties."""
    make_folder(folder := path.parent / SET_ASIDE)
    names = (folder / (f"{path.name}.{number}" if number else path.name) for number in count())
    target = next(name for name in names if not os.path.lexists(name))
    with file_errors(path):
        path.rename(target)
        sync_folder(folder)
        sync_folder(path.parent)
    logger.warning("%s %s, so it has been moved to %s", path, reason, target)


def names_file(path: Path, file: int) -> bool:
    """Return whether `path` still leads to the open `file`."""
    try:
        return os.path.samestat(path.stat(), os.fstat(file))
    except (FileNotFoundError, NotADirectoryError):
        return False


def copy_file(file: int, target: Path) -> int:
    """Copy an open file to `target`, where it appears whole and durably. Return the copy, open."""
    partial = target.with_name(f".{target.name}.partial")
    copy = os.open(partial, os.O_RDWR | os.O_CREAT | os.O_TRUNC, 0o600)
    try:
        with open(file, "rb", closefd=False) as source, open(copy, "wb", closefd=False) as sink:
            source.seek(0)
            shutil.copyfileobj(source, sink, _COPY_BYTES)
        sync_file(copy, partial)
        partial.rename(target)
        sync_folder(target.parent)
    except BaseException:
        os.close(copy)
        raise
    return copy


@contextmanager
def exclusive(path: Path) -> Iterator[int]:
    """Hold a folder or a file for this process, under all its names, and yield its descriptor.

    The kernel lets go of it however the process ends.
    """
    with file_errors(path):
        descriptor = os.open(path, os.O_RDONLY)
    try:
        with file_errors(path):
            try:
                fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise StorageError(
                    f"{path} is in use by another process; stop that one first. "
                    "Two nodes must not share it, not even by a link or a mount"
                ) from None
        yield descriptor
    finally:
        os.close(descriptor)
