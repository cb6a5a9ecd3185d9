"""The ways in which a host's values become the bytes that are broadcast, and come back."""

import pickle
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple, Protocol


class Codec(Protocol):
    """Such as the `json` module."""

    def dumps(self, value: Any, /) -> bytes | str: ...

    def loads(self, data: bytes, /) -> Any: ...


class Convention(NamedTuple):
    dumps: Callable[[Any], bytes]
    loads: Callable[[bytes], Any]


def as_bytes(value: object) -> bytes:
    if isinstance(value, str):
        return value.encode()
    if not isinstance(value, bytes | bytearray | memoryview):
        raise TypeError(f"the leader's value must be bytes or str, not {type(value).__name__}")
    return bytes(value)


def _bytes_or_str(data: bytes) -> bytes | str:
    """A faulty leader can mark any bytes as text. Those that are not text come back as bytes."""
    with suppress(UnicodeDecodeError):
        if data[:1] == b"s":
            return data[1:].decode()
    return data[1:]


BYTES = Convention(as_bytes, lambda data: data)
"""A str comes back as UTF-8 bytes."""

BYTES_OR_STR = Convention(
    lambda value: (b"s" if isinstance(value, str) else b"b") + as_bytes(value),
    _bytes_or_str,
)
"""Each comes back as it went in."""

PICKLED = Convention(pickle.dumps, pickle.loads)

UNPICKLED = Convention(
    lambda value: as_bytes(value) if isinstance(value, bytes | str) else pickle.dumps(value),
    pickle.loads,
)
"""Bytes are taken to be a pickle already."""
