"""The errors that storage raises."""

import errno
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

RESTORE = "restore a backup, or remove the node's data folder to fetch the chain from its peers"


class StorageError(Exception):
    """The disk is full, failing or damaged. A node must stop rather than go on without it."""


class Damaged(StorageError):
    """What is stored is not what was written."""


def disk_full(path: Path) -> StorageError:
    return StorageError(f"the disk is full: cannot write {path}; free space and try again")


def damaged(path: Path, detail: object) -> Damaged:
    return Damaged(f"{path} is damaged ({detail}); {RESTORE}")


@contextmanager
def file_errors(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise disk_full(path) from error
        raise StorageError(f"cannot use {path}: {error.strerror}") from error
