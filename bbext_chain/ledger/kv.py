"""The built-in application: a key-value record store.

A payload is the MessagePack array `[[key, value], ...]` of strings and binaries. Its writes apply
together and in order.
"""

from collections.abc import Iterable, Iterator
from typing import Annotated, Any

import msgspec

from bbext_chain.core.wire import UNDECODABLE
from bbext_chain.ledger.application import Application, BlockInput, Outcome, State
from bbext_chain.ledger.transaction import Rejected, Transaction

MAX_KEY_LENGTH = 512

_Key = Annotated[str, msgspec.Meta(min_length=1, max_length=MAX_KEY_LENGTH)]
_writes = msgspec.msgpack.Decoder(list[tuple[_Key, bytes]])
_views = msgspec.msgpack.Decoder(list[tuple[_Key, memoryview]])
_VIEWED_BYTES = 64 * 1024


def encode_writes(writes: Iterable[tuple[str, bytes]]) -> bytes:
    return msgspec.msgpack.encode(list(writes))


def decode_writes(payload: bytes | memoryview) -> list[tuple[str, bytes]]:
    return _decode(_writes, payload)


def _writes_of(transaction: Transaction) -> list[tuple[str, bytes]]:
    """A long transaction's values are views of it, which cost more than a short copy."""
    decoder = _views if len(transaction.raw) > _VIEWED_BYTES else _writes
    return _decode(decoder, transaction.payload_view)


def _decode(decoder: msgspec.msgpack.Decoder[Any], payload: bytes | memoryview) -> list[Any]:
    try:
        writes: list[Any] = decoder.decode(payload)
        return writes
    except UNDECODABLE:
        raise Rejected(
            "bad-payload",
            f"the payload is not a list of writes with keys of 1 to {MAX_KEY_LENGTH} characters",
        ) from None


class KeyValueStore(Application):
    def check(self, transaction: Transaction) -> None:
        writes = _writes_of(transaction)
        limit = self.genesis.max_value_bytes
        if len(transaction.raw) > limit and (size := sum(len(v) for _, v in writes)) > limit:
            raise Rejected("too-large", f"the value is too large: {size} bytes, of at most {limit}")

    def finalize_block(self, block: BlockInput, state: State) -> Iterator[Outcome]:
        return (Outcome(_writes_of(tx)) for tx in block.transactions)

    def query(self, path: str, state: State) -> bytes:
        value = state.get(path)
        if value is None:
            raise Rejected("not-found", f"there is no key {path!r}")
        return value
