"""The files that a caller names or hands over, read and written without blocking the event loop."""

import io
import os
import time
from collections.abc import AsyncIterable, Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import BinaryIO, TypeVar

from anyio import to_thread

from bbext_chain.ledger.genesis import MIB
from bbext_client.drafts import replacing
from bbext_client.errors import ClientError

T = TypeVar("T")

StrPath = str | os.PathLike[str]
File = StrPath | BinaryIO
Progress = Callable[[int, int | None], object]
"""Is told how many bytes are done, and of how many if that is known."""

_RETRY_SECONDS = 0.005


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


def read_up_to(file: BinaryIO, size: int) -> bytes:
    """Fewer bytes only at the end, even from a pipe."""
    parts = []
    while size and (part := _once_ready(partial(file.read, size))):
        parts.append(part)
        size -= len(part)
    return b"".join(parts)


def pieces_of(file: BinaryIO) -> Iterator[bytes]:
    while len(piece := read_up_to(file, MIB)) == MIB:
        yield piece
    yield piece


def write_all(file: BinaryIO, data: bytes) -> None:
    """A file with no buffer, such as stdout under `python -u`, may take a part and say nothing."""
    if not isinstance(file, io.RawIOBase):
        file.write(data)
        return
    rest = memoryview(data)
    while rest:
        rest = rest[_once_ready(partial(file.write, rest)) :]


def _once_ready(move: Callable[[], T | None]) -> T:
    """A pipe that does not block gives None while its other end lags, which is not its end."""
    while (moved := move()) is None:
        time.sleep(_RETRY_SECONDS)
    return moved


async def copy(
    pieces: AsyncIterable[bytes], file: BinaryIO, size: int | None, progress: Progress | None
) -> None:
    done = 0
    async for piece in pieces:
        await in_thread(partial(write_all, file, piece))
        done += len(piece)
        if progress:
            progress(done, size)


@contextmanager
def errors_of(action: str, path: StrPath) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise ClientError(f"cannot {action} {path}: {error.strerror or error}") from None
