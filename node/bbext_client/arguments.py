"""Checks of a caller's arguments. Each gives the argument back, or raises `ClientError`."""

import io
import operator
import os
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, TypeVar

from bbext_client.errors import ClientError

T = TypeVar("T")

_HIGHEST = 2**62
"""The largest number that a node's routes take."""


def wrong(what: str, wanted: str, given: object) -> ClientError:
    return ClientError(f"{what} must be {wanted}, not {type(given).__name__}")


def instance(given: T, kind: type[Any], what: str) -> T:
    if not isinstance(given, kind):
        raise wrong(what, f"a {kind.__name__}", given)
    return given


def text(given: str, what: str = "a key") -> str:
    return instance(given, str, what)


def binary(given: object, what: str) -> bytes:
    try:
        return given if type(given) is bytes else bytes(memoryview(given))  # type: ignore[arg-type]
    except TypeError:
        raise wrong(what, "bytes", given) from None


def whole(given: int, what: str) -> int:
    if isinstance(given, bool) or not hasattr(given, "__index__"):
        raise wrong(what, "a whole number", given)
    return operator.index(given)


def block_height(given: int) -> int:
    if not 1 <= (height := whole(given, "a height")) <= _HIGHEST:
        raise ClientError(f"there is no block {height}: heights start at 1")
    return height


def hex32(given: str, what: str) -> bytes:
    if not isinstance(given, str):
        raise wrong(what, "a str of 64 hex digits", given)
    if not re.fullmatch(r"[0-9a-fA-F]{64}", given.strip()):
        raise ClientError(f"{what} is 64 hex digits, not {given[:80]!r}")
    return bytes.fromhex(given.strip())


def each(given: Iterable[T], what: str) -> Iterator[T]:
    if isinstance(given, str | bytes) or not (
        isinstance(given, Iterable) or hasattr(given, "__getitem__")
    ):
        raise wrong(what, "a list or another iterable", given)
    return iter(given)


def texts(given: Iterable[str], what: str) -> list[str]:
    """A lone str counts as a list of one, and not of its letters."""
    if isinstance(given, str):
        return [given]
    return [text(item, f"each of {what}") for item in each(given, what)]


def path(given: str | os.PathLike[str], what: str) -> Path:
    try:
        if b"\0" not in os.fsencode(named := Path(given)):
            return named
    except TypeError:
        raise wrong(what, "a path", given) from None
    except UnicodeError:
        pass
    raise ClientError(f"{what} is not a path that this system allows: {given!r}")


def file(given: T, method: str) -> T:
    """A path, or an open binary file that has `method`, which is `read` or `write`."""
    if isinstance(given, str | os.PathLike):
        path(given, "the file")
    elif isinstance(given, io.TextIOBase) or not hasattr(given, method):
        raise wrong("the file", "a path or a file that is open in binary mode", given)
    elif getattr(given, "closed", False) or (
        isinstance(given, io.FileIO | io.BufferedReader | io.BufferedWriter)
        and not (given.readable() if method == "read" else given.writable())
    ):
        raise ClientError(f"the file is not open to {method}")
    return given


def callback(given: T, what: str) -> T:
    if given is not None and not callable(given):
        raise wrong(what, "a function", given)
    return given
