"""JSON whose long parts are made only as they are sent.

A block's results can run to a hundred megabytes. Made at once, they would stall the event loop, and
stay in memory for as long as the slowest client reads. So a value may hold `Lazy` parts, and
`encode` gives its text in pieces.
"""

import base64
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import msgspec

_HOLE = b"\0"
"""No JSON text holds this byte."""


class Lazy:
    """Stands for the JSON text that `make` gives in pieces."""

    __slots__ = ("make",)

    def __init__(self, make: Callable[[], Iterable[bytes]]) -> None:
        self.make = make


def begin(value: Any, *, bare: bool = False) -> tuple[bytes, Iterator[bytes] | None]:
    """The text up to the first lazy part, and the rest if there is such a part.

    `bare` leaves out the brackets around a list or an object.
    """
    parts: list[Lazy] = []

    def leave_hole(part: Lazy) -> msgspec.Raw:
        parts.append(part)
        return msgspec.Raw(_HOLE)

    text = msgspec.json.encode(value, enc_hook=leave_hole)
    text = text[1:-1] if bare else text
    if not parts:
        return text, None
    first, *others = text.split(_HOLE)
    return first, _filled(parts, others)


def encode(value: Any, *, bare: bool = False) -> Iterator[bytes]:
    first, rest = begin(value, bare=bare)
    del value
    yield first
    yield from rest or ()


def array(slices: Callable[[], Iterable[list[Any]]]) -> Lazy:
    """One list of the items in all `slices`."""

    def make() -> Iterator[bytes]:
        yield b"["
        for place, items in enumerate(filter(None, slices())):
            yield b"," if place else b""
            yield from encode(items, bare=True)
        yield b"]"

    return Lazy(make)


def binary(slices: Callable[[], Iterable[bytes | memoryview]]) -> Lazy:
    """Bytes in base64. The length of each slice but the last is a multiple of three."""

    def make() -> Iterator[bytes]:
        yield b'"'
        yield from map(base64.b64encode, slices())
        yield b'"'

    return Lazy(make)


def _filled(parts: list[Lazy], texts: list[bytes]) -> Iterator[bytes]:
    for part, text in zip(parts, texts, strict=True):
        yield from part.make()
        yield text
