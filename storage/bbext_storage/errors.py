"""The errors that storage raises."""

import errno
import os
import resource
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

RESTORE = "restore a backup, or remove the node's data folder to fetch the chain from its peers"

_ADVICE = {
    errno.EACCES: "give it to the user who runs the node, with chown -R and chmod -R u+rwX",
    errno.EPERM: "check its owner, and with lsattr that it is not immutable",
    errno.EROFS: "mount it for writing",
    errno.ELOOP: "mend the links that lead to it",
    errno.EISDIR: "it must be a file, so move that folder away",
    errno.ENOTDIR: "a file stands in the place of a folder, so move it away",
}


class StorageError(Exception):
    """The disk is full, failing or damaged. A node must stop rather than go on without it."""


class Damaged(StorageError):
    """What is stored is not what was written."""


class BlockDamaged(Damaged):
    """Damage that a peer's copy of one block can mend, so a node need not stop for it."""

    def __init__(self, path: Path, height: int, detail: object) -> None:
        self.finding = f"{path} is damaged (block {height}: {detail})"
        super().__init__(f"{self.finding}; {RESTORE}")
        self.height = height


def disk_full(path: Path) -> StorageError:
    return shortage(path) or StorageError(
        f"the disk is full: cannot write {path}; free space and try again"
    )


def damaged(path: Path, detail: object) -> Damaged:
    return Damaged(f"{path} is damaged ({detail}); {RESTORE}")


def altered(path: Path) -> StorageError:
    return StorageError(
        f"{path} has been removed, moved or replaced under the running node, which therefore "
        "stops; put it back if you can, and start the node again"
    )


def shortage(path: Path) -> StorageError | None:
    """Name a lack of descriptors or inodes, which SQLite and the kernel report as other things."""
    try:
        os.close(os.open(os.devnull, os.O_RDONLY))
    except OSError as error:
        if error.errno in (errno.EMFILE, errno.ENFILE):
            return _no_descriptors(path)
    with suppress(OSError):
        disk = os.statvfs(path if path.exists() else path.parent)
        if disk.f_files and not disk.f_favail and disk.f_bavail:
            return StorageError(
                f"the disk has space, but no free inodes: cannot write {path}; "
                "remove files that you do not need from it (see df -i), and try again"
            )
    return None


@contextmanager
def file_errors(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise disk_full(path) from error
        if error.errno in (errno.EMFILE, errno.ENFILE):
            raise _no_descriptors(path) from error
        advice = f"; {_ADVICE[error.errno]}" if error.errno in _ADVICE else ""
        raise StorageError(f"cannot use {path}: {error.strerror}{advice}") from error


def _no_descriptors(path: Path) -> StorageError:
    limit = resource.getrlimit(resource.RLIMIT_NOFILE)[0]
    return StorageError(
        f"cannot open {path}: too many open files, with a limit of {limit} descriptors; "
        "raise it with ulimit -n or LimitNOFILE"
    )
