"""The built-in application: a key-value record store.

A transaction's writes apply together or not at all. Its conditions are judged at its place in the
block, so of several that expect one version, the first wins.

A file too large for one transaction goes in chunks, which write no record, and then appears at once
by a manifest. A chunk's result says whose it is, for which key, and how long. So a manifest is
checked against results alone, and cannot name what is missing or another's.
"""

from collections.abc import Iterator
from hashlib import sha256

from bbext_chain.ledger import operations, record_proofs, rules
from bbext_chain.ledger.application import Application, BlockInput, Outcome, State
from bbext_chain.ledger.block import OK
from bbext_chain.ledger.operations import MAX_KEY_LENGTH, Operations, decode_writes, encode_writes
from bbext_chain.ledger.overlay import Overlay
from bbext_chain.ledger.transaction import Rejected, Transaction
from bbext_chain.ledger.values import ID_BYTES, Manifest

__all__ = ["MAX_KEY_LENGTH", "KeyValueStore", "decode_writes", "encode_writes"]

CONFLICT = "conflict"
ABSENT = bytes(ID_BYTES)
"""The version of an absent key. A conflict's data is the key's version and then the key."""

_SIZE_BYTES = 4


class KeyValueStore(Application):
    def check(self, transaction: Transaction) -> None:
        asked, limit = operations.decode(transaction.payload_view), self.genesis.max_value_bytes
        if len(transaction.raw) > limit and (size := asked.size) > limit:
            raise Rejected("too-large", f"the value is too large: {size} bytes, of at most {limit}")

    def finalize_block(self, block: BlockInput, state: State) -> Iterator[Outcome]:
        assert isinstance(state, Overlay)
        return (_outcome(tx, state) for tx in block.transactions)

    def query(self, path: str, state: State) -> bytes:
        value = state.get(path)
        if value is None:
            raise Rejected("not-found", f"there is no key {path!r} with a plain value")
        return value


def _outcome(tx: Transaction, state: Overlay) -> Outcome:
    payload = tx.payload_view
    asked = operations.decode(payload)
    if asked.chunk:
        key, piece = asked.chunk
        return Outcome(data=_owner(tx.signer, key) + len(piece).to_bytes(_SIZE_BYTES))
    if operations.is_map(payload):
        if failure := _failure(tx.signer, asked, state):
            return failure
    elif state.rules < rules.RECORDS or not asked.writes:
        return Outcome(asked.writes)
    elif (value := operations.only_value(payload, asked)) is not None:
        envelope = record_proofs.envelope_of(tx, value)
        return Outcome(asked.writes, OK, record_proofs.envelope_commitment(envelope))
    return Outcome(asked.writes, data=record_proofs.commitment(tx.signer, asked.writes))


def _failure(signer: bytes, asked: Operations, state: Overlay) -> Outcome | None:
    for key, expected in asked.conditions:
        if (version := state.version(key)) != expected:
            return Outcome(code=CONFLICT, data=(version or ABSENT) + key.encode())
    for key, value in asked.writes:
        if value is None and state.version(key) is None:
            return Outcome(code="not-found", data=ABSENT + key.encode())
        if isinstance(value, Manifest) and not _is_whole(value, _owner(signer, key), state):
            return Outcome(code="bad-chunks")
    return None


def _is_whole(manifest: Manifest, owner: bytes, state: Overlay) -> bool:
    ids = manifest.chunk_ids()
    found = state.results(ids).values()
    own = [data for code, data in found if code == OK and data[:-_SIZE_BYTES] == owner]
    size = sum(int.from_bytes(data[-_SIZE_BYTES:]) for data in own)
    return len(own) == len(ids) and size == manifest.size


def _owner(signer: bytes, key: str) -> bytes:
    return sha256(b"bbext/chunk/1" + signer + key.encode()).digest()
