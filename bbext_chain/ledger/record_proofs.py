"""How a receipt shows, in little room, which record its transaction wrote.

A transaction with one plain write ends with the value. Its *envelope*, the bytes before the value,
and the file together give the id. So its result commits to the envelope alone, and validators
need not hash the value again. Under the first rules it commits to nothing, and only the file can
show that an envelope is true.

Any other transaction's result commits to its signer and to a Merkle tree of its writes.
"""

from collections.abc import Sequence
from hashlib import sha256
from typing import Annotated, NamedTuple, get_args

from msgspec import Meta

from bbext_chain.crypto import merkle
from bbext_chain.crypto.signing import SIGNATURE_BYTES
from bbext_chain.ledger import operations
from bbext_chain.ledger.block import InvalidBlock
from bbext_chain.ledger.documents import Document, Hex32
from bbext_chain.ledger.transaction import Kind, Rejected, Transaction
from bbext_chain.ledger.values import Form, Value, digest_of, form_of

_TAGS = {form: bytes([number]) for number, form in enumerate(get_args(Form))}
_COUNT_BYTES = 4
_WIDTH = 8
"""A wide tree takes fewer hashes to build. Every node builds each one, and few are ever proved."""

Writes = Sequence[tuple[str, Value]]


class Proved(NamedTuple):
    """A record that `signer` wrote. `form` is `value`, `document`, `hash` or `deleted`."""

    key: str
    signer: str
    form: Form
    sha256: str


class RecordProof(Document):
    key: str
    signer: Hex32
    form: Form
    sha256: Hex32
    index: int
    count: Annotated[int, Meta(ge=1, lt=2**32)]
    root: Hex32
    proof: list[Hex32]

    @property
    def proved(self) -> Proved:
        return Proved(self.key, self.signer, self.form, self.sha256)

    def check(self, data: bytes) -> None:
        """`data` is that of the transaction's result."""
        root, siblings = bytes.fromhex(self.root), list(map(bytes.fromhex, self.proof))
        leaf = _TAGS[self.form] + bytes.fromhex(self.sha256) + self.key.encode()
        if data != _sealed(bytes.fromhex(self.signer), self.count, root) or not merkle.proves(
            root, leaf, self.index, self.count, siblings, _WIDTH
        ):
            raise InvalidBlock("the transaction did not write this record")


def commitment(signer: bytes, writes: Writes) -> bytes:
    leaves = _leaves(writes)
    return _sealed(signer, len(leaves), merkle.MerkleTree(leaves, _WIDTH).root)


def prove(signer: bytes, writes: Writes, key: str) -> RecordProof:
    tree, last = merkle.MerkleTree(_leaves(writes), _WIDTH), dict(writes)
    index = list(last).index(key)
    return RecordProof(
        key=key,
        signer=signer.hex(),
        form=form_of(last[key]),
        sha256=digest_of(last[key]).hex(),
        index=index,
        count=len(last),
        root=tree.root.hex(),
        proof=[sibling.hex() for sibling in tree.proof(index)],
    )


def envelope_of(tx: Transaction, value: bytes) -> bytes:
    return tx.raw[: -len(value) - SIGNATURE_BYTES]


def envelope_commitment(envelope: bytes) -> bytes:
    return sha256(b"bbext/envelope/1" + envelope).digest()


def open_envelope(envelope: bytes, content: bytes, transaction_id: bytes) -> Proved | None:
    """None unless the transaction wrote exactly `content`, and nothing else."""
    try:
        tx = Transaction(b"".join((envelope, content, bytes(SIGNATURE_BYTES))))
        writes = operations.decode_writes(tx.payload_view)
    except Rejected:
        return None
    if (tx.id, tx.kind, [v for _, v in writes]) != (transaction_id, Kind.APPLICATION, [content]):
        return None
    return Proved(writes[0][0], tx.signer.hex(), "value", sha256(content).hexdigest())


def _leaves(writes: Writes) -> list[bytes]:
    """Plain values come by the hundred thousand, and take the short way."""
    plain = _TAGS["value"]
    return [
        plain + sha256(value).digest() + key.encode()
        if type(value) is bytes
        else _TAGS[form_of(value)] + digest_of(value) + key.encode()
        for key, value in dict(writes).items()
    ]


def _sealed(signer: bytes, count: int, root: bytes) -> bytes:
    return sha256(b"bbext/records/1" + signer + count.to_bytes(_COUNT_BYTES) + root).digest()
