"""The payloads of the record store, in MessagePack.

The first form is the array `[[key, value], ...]`. The second rules add two maps:
`{"writes": [[key, value], ...], "if": [[key, version], ...]}`, whose values may also be nil or a
manifest, and `{"chunk": [key, bytes]}`.
"""

from collections.abc import Iterable
from typing import Annotated, Any

import msgspec
from msgspec import Meta, Struct, field

from bbext_chain.core.wire import UNDECODABLE
from bbext_chain.ledger.transaction import Rejected
from bbext_chain.ledger.values import Digest, Manifest, Value

MAX_KEY_LENGTH = 512

_Key = Annotated[str, Meta(min_length=1, max_length=MAX_KEY_LENGTH)]
_VIEWED_BYTES = 64 * 1024
_FIXMAPS = range(0x80, 0x90)

Conditions = list[tuple[_Key, Digest | None]]


class Operations(Struct, omit_defaults=True, forbid_unknown_fields=True):
    """A condition names the transaction that last wrote a key, or None for a key that is absent."""

    writes: list[tuple[_Key, Value]] = field(default_factory=list)
    conditions: Conditions = field(default_factory=list, name="if")
    chunk: tuple[_Key, memoryview] | None = None

    def __post_init__(self) -> None:
        if self.chunk and (self.writes or self.conditions):
            raise ValueError("a chunk stands alone")

    def encode(self) -> bytes:
        """Encode in the first form where possible, since every chain and client knows that one."""
        plain = not any(value is None or isinstance(value, Manifest) for _, value in self.writes)
        if plain and not self.conditions and not self.chunk:
            return msgspec.msgpack.encode(self.writes)
        last_writes = [*dict(self.writes).items()]
        return msgspec.msgpack.encode(Operations(last_writes, self.conditions, self.chunk))

    @property
    def written_keys(self) -> list[str]:
        return [self.chunk[0]] if self.chunk else [key for key, _ in self.writes]

    @property
    def size(self) -> int:
        """The bytes of the values that the payload itself holds."""
        if self.chunk:
            return len(self.chunk[1])
        return sum(len(v) for _, v in self.writes if v and not isinstance(v, Manifest))


_copies = msgspec.msgpack.Decoder(list[tuple[_Key, bytes]])
_views = msgspec.msgpack.Decoder(list[tuple[_Key, memoryview]])
_maps = msgspec.msgpack.Decoder(Operations)


def encode_writes(writes: Iterable[tuple[str, bytes]]) -> bytes:
    return msgspec.msgpack.encode(list(writes))


def decode_writes(payload: bytes | memoryview) -> list[tuple[str, bytes]]:
    """Decode the writes of a payload in the first form."""
    writes: list[tuple[str, bytes]] = _decode(_copies, payload)
    return writes


def is_map(payload: bytes | memoryview) -> bool:
    return len(payload) > 0 and payload[0] in _FIXMAPS


def only_value(payload: bytes | memoryview, decoded: Operations) -> bytes | None:
    """The value of a payload in the first form with a single write, and otherwise None."""
    value = decoded.writes[0][1] if len(decoded.writes) == 1 and not is_map(payload) else None
    return None if isinstance(value, Manifest) else value


def decode(payload: bytes | memoryview) -> Operations:
    """Decode a payload. The values of a long one are views, and those of a short one copies."""
    if not is_map(payload):
        return Operations(_decode(_views if len(payload) > _VIEWED_BYTES else _copies, payload))
    operations: Operations = _decode(_maps, payload)
    if len(dict(operations.writes)) < len(operations.writes):
        raise Rejected("bad-payload", "a payload in the form of a map writes each key once")
    return operations


def _decode(decoder: msgspec.msgpack.Decoder[Any], payload: bytes | memoryview) -> Any:
    try:
        return decoder.decode(payload)
    except UNDECODABLE as error:
        cause = str(error)[:200]
    if cause.startswith("Expected `bytes") and "got `str`" in cause and cause.endswith("[1]`"):
        place = cause.rpartition(" ")[2]
        message = f"the value at {place} is a string, and must be binary: encode it, say as UTF-8"
    else:
        shape = f"a list of writes with keys of 1 to {MAX_KEY_LENGTH} characters"
        message = f"the payload is not {shape}: {cause}"
    raise Rejected("bad-payload", message)
