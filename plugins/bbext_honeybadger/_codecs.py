"""The ways in which a host's values become the bytes that are broadcast, and come back."""

import pickle
from collections.abc import Callable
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


BYTES = Convention(as_bytes, lambda data: data)
"""A str comes back as UTF-8 bytes."""

BYTES_OR_STR = Convention(
    lambda value: (b"s" if isinstance(value, str) else b"b") + as_bytes(value),
    lambda data: data[1:].decode() if data[:1] == b"s" else data[1:],
)
"""Each comes back as it went in."""

PICKLED = Convention(pickle.dumps, pickle.loads)

UNPICKLED = Convention(
    lambda value: as_bytes(value) if isinstance(value, bytes | str) else pickle.dumps(value),
    pickle.loads,
)
"""Bytes are taken to be a pickle already."""
