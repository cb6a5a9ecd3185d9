"""The files that a caller names or hands over, read and written without blocking the event loop."""

import os
from collections.abc import AsyncIterable, Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO, TypeVar

from anyio import to_thread

from bbext_client.errors import ClientError

T = TypeVar("T")

StrPath = str | os.PathLike[str]
File = StrPath | BinaryIO
Progress = Callable[[int, int | None], object]
"""Is told how many bytes are done, and of how many if that is known."""


async def in_thread(work: Callable[[], T]) -> T:
    """A pipe can block for ever, so a cancelled call is left behind."""
    return await to_thread.run_sync(work, abandon_on_cancel=True)


@contextmanager
def reading(file: File) -> Iterator[BinaryIO]:
    if not isinstance(file, str | os.PathLike):
        yield file
        return
    with errors_of("read", file), Path(file).open("rb", buffering=0) as opened:
        yield opened


@contextmanager
def writing(file: File) -> Iterator[BinaryIO]:
    """A file that is named appears whole or not at all, unless it is a device or a pipe."""
    if not isinstance(file, str | os.PathLike):
        yield file
        return
    with errors_of("write", file):
        path = Path(file)
        in_place = path.exists() and not path.is_file()
        with path.open("wb") if in_place else replacing(Path(os.path.realpath(path))) as opened:
            yield opened


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    partial = path.with_name(f".{os.urandom(8).hex()}.bbext-partial")
    try:
        with partial.open("xb") as opened:
            with suppress(FileNotFoundError):
                partial.chmod(path.stat().st_mode & 0o777)
            yield opened
        partial.replace(path)
    finally:
        with suppress(OSError):
            partial.unlink()


def read_up_to(file: BinaryIO, size: int) -> bytes:
    """Fewer bytes only at the end, even from a pipe."""
    parts = []
    while size and (part := file.read(size)):
        parts.append(part)
        size -= len(part)
    return b"".join(parts)


async def copy(
    pieces: AsyncIterable[bytes], file: BinaryIO, size: int | None, progress: Progress | None
) -> None:
    done = 0
    async for piece in pieces:
        await in_thread(lambda: file.write(piece))  # noqa: B023
        done += len(piece)
        if progress:
            progress(done, size)


@contextmanager
def errors_of(action: str, path: StrPath) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise ClientError(f"cannot {action} {path}: {error.strerror or error}") from None
