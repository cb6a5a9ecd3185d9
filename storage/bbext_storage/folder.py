"""Durable changes to folders, and the lock that keeps a second process out of one."""

import fcntl
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from bbext_storage.errors import StorageError, file_errors
from bbext_storage.syncs import sync_path


def sync_folder(folder: Path) -> None:
    sync_path(folder)


def make_folder(folder: Path) -> None:
    with file_errors(folder):
        folder.mkdir(mode=0o700, exist_ok=True)
        # Also if it was there: whoever made it may have been killed before this line.
        sync_folder(folder.parent)


@contextmanager
def exclusive(folder: Path) -> Iterator[None]:
    """Hold `folder` for this process. The kernel lets go of it however the process ends."""
    with file_errors(folder):
        descriptor = os.open(folder, os.O_RDONLY)
    try:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise StorageError(
                f"{folder} is in use by another process; stop that one first"
            ) from None
        yield
    finally:
        os.close(descriptor)
