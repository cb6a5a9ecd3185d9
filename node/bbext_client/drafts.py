"""Files that appear whole or not at all, and the locks that tell a live draft from a dead one."""

import os
import secrets
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from hashlib import sha256
from pathlib import Path
from typing import BinaryIO

_SUFFIX = ".bbext-partial"


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """Write a file that takes the place and the permissions of `path` if the block ends well.

    Where the system allows, the draft has no name until it is whole, so not even SIGKILL leaves
    a part behind. A draft that a kill does leave is removed by the next write to `path`.
    """
    file, draft = _new_draft(path)
    try:
        with file:
            with suppress(FileNotFoundError):
                os.chmod(draft or file.fileno(), path.stat().st_mode & 0o777)
            yield file
            file.flush()
            os.fsync(file.fileno())
            if draft is None:
                try:
                    _name(file, usual := _usual_name(path))
                    draft = usual
                except FileExistsError:
                    _name(file, draft := _random_name(path))
            if os.name == "nt":
                # Windows cannot rename an open file. Elsewhere it keeps its lock to the end.
                file.close()
            draft.replace(path)
    except BaseException:
        with suppress(OSError):
            if draft:
                draft.unlink()
            else:
                _remove_if_dead(_usual_name(path))
        raise


def create(path: Path, content: bytes, mode: int) -> None:
    """Write a file that must not exist yet. Where the system allows, a kill leaves no part."""
    nameless = _nameless(path.parent, mode)
    file = nameless or open(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode), "wb")  # noqa: SIM115
    try:
        with file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
            if nameless:
                _name(file, path)
    except BaseException:
        if not nameless:
            path.unlink(missing_ok=True)
        raise


def lock(file: BinaryIO, *, shared: bool = False) -> None:
    """Lock an open file until it is closed, or its process dies.

    Raises `BlockingIOError` if another has the lock, and `OSError` if the system has no locks.
    """
    if sys.platform == "win32":
        raise OSError("this system has no locks")
    try:
        import fcntl
    except ImportError:
        raise OSError("this system has no locks") from None
    fcntl.flock(file, (fcntl.LOCK_SH if shared else fcntl.LOCK_EX) | fcntl.LOCK_NB)


def _new_draft(path: Path) -> tuple[BinaryIO, Path | None]:
    """An open draft, and its name. That is the same each time, unless a live writer has it."""
    _remove_if_dead(_usual_name(path))
    draft = None
    if not (file := _nameless(path.parent, 0o666)):
        try:
            file = (draft := _usual_name(path)).open("xb")
        except FileExistsError:
            file = (draft := _random_name(path)).open("xb")
    with suppress(OSError):
        lock(file)
    return file, draft


def _remove_if_dead(draft: Path) -> None:
    with suppress(OSError), draft.open("r+b") as left:
        lock(left)
        # Its writer may have finished since it was opened, and another have taken the name.
        if os.path.samestat(os.fstat(left.fileno()), draft.stat()):
            draft.unlink()


def _usual_name(path: Path) -> Path:
    return path.with_name(f".{sha256(os.fsencode(path.name)).hexdigest()[:16]}{_SUFFIX}")


def _random_name(path: Path) -> Path:
    return path.with_name(f".{secrets.token_hex(8)}{_SUFFIX}")


def _nameless(folder: Path, mode: int) -> BinaryIO | None:
    if sys.platform != "linux":
        return None
    with suppress(OSError, AttributeError):
        descriptor = os.open(folder, os.O_TMPFILE | os.O_WRONLY, mode)
        if os.path.exists(_link_to(descriptor)):
            return open(descriptor, "wb")
        os.close(descriptor)
    return None


def _name(nameless: BinaryIO, path: Path) -> None:
    # Python follows the link only if it gets a descriptor, which it has no use for.
    os.link(_link_to(nameless.fileno()), path, src_dir_fd=nameless.fileno())


def _link_to(descriptor: int) -> str:
    return f"/proc/self/fd/{descriptor}"
