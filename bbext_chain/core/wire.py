"""Protocol messages as bytes: the MessagePack array `[path, [tag, field, ...]]`."""

import operator
from functools import cache, reduce
from typing import Annotated, Any

import msgspec

from bbext_chain.core.step import Message, Path

Raw = msgspec.Raw

SHORT_BYTES = 128

Short = Annotated[bytes, msgspec.Meta(max_length=SHORT_BYTES)]
"""The type of what a short oracle carries: a commitment, a hash or a few bits."""

_Key = Annotated[int, msgspec.Meta(ge=0, lt=2**32)]
_Path = Annotated[tuple[_Key, ...], msgspec.Meta(max_length=16)]
_encoder = msgspec.msgpack.Encoder()
_envelope = msgspec.msgpack.Decoder(tuple[_Path, Raw])

UNDECODABLE = (msgspec.DecodeError, RecursionError, UnicodeDecodeError)
"""All that msgspec raises on hostile bytes."""


def encode(path: Path, message: Message) -> bytes:
    return _encoder.encode((path, message))


def split(data: bytes | memoryview) -> tuple[Path, Raw] | None:
    """The path and the still encoded message, or None if `data` is malformed."""
    try:
        return _envelope.decode(data)
    except UNDECODABLE:
        return None


def decode(types: tuple[type[Message], ...], body: Raw) -> Message | None:
    """The message in `body`, or None if it is not one of `types`."""
    try:
        message: Message | None = _decoder(types).decode(body) if types else None
    except UNDECODABLE:
        return None
    return message


@cache
def _decoder(types: tuple[type[Message], ...]) -> msgspec.msgpack.Decoder[Any]:
    return msgspec.msgpack.Decoder(reduce(operator.or_, types))
