"""Block headers, transaction results and certificates."""

import struct
from collections.abc import Iterable, Mapping, Sequence
from hashlib import sha256
from typing import NamedTuple, Self

from bbext_chain.core.committee import Committee, PartyId
from bbext_chain.crypto import signing
from bbext_chain.crypto.merkle import MerkleTree
from bbext_chain.ledger.genesis import Genesis
from bbext_chain.ledger.transaction import Transaction

OK = "ok"

_MAGIC, _LAST_MAGIC = b"BBH1", b"BBH2"
_HEADER = struct.Struct(">4s32sQQ32sIQ32s32s32s")
HEADER_BYTES = _HEADER.size
LAST_HEADER_BYTES = HEADER_BYTES + 32
_VOTE, _DOUBLE_VOTE = struct.Struct(">H64s"), struct.Struct(">H128s")
_BEFORE_STATEMENT = b"\xff\xff"
"""No validator has this number."""


class InvalidBlock(ValueError):
    """A header, a certificate or a block's contents do not check out."""


class Header(NamedTuple):
    """`time` is in microseconds since 1970, and `size` is the bytes of all transactions."""

    chain_id: bytes
    height: int
    time: int
    previous: bytes
    transaction_count: int
    size: int
    transactions_root: bytes
    results_root: bytes
    writes_hash: bytes
    successors: bytes = b""
    """In the last block of a set of validators, the digest of the next set."""

    def encode(self) -> bytes:
        magic = _LAST_MAGIC if self.successors else _MAGIC
        return _HEADER.pack(magic, *self[:-1]) + self.successors

    @classmethod
    def decode(cls, data: bytes) -> Self:
        if (data[:4], len(data)) not in ((_MAGIC, HEADER_BYTES), (_LAST_MAGIC, LAST_HEADER_BYTES)):
            raise InvalidBlock("not a version 1 or 2 block header")
        return cls._make((*_HEADER.unpack_from(data)[1:], bytes(data[HEADER_BYTES:])))

    @property
    def hash(self) -> bytes:
        return sha256(self.encode()).digest()


class Tip(NamedTuple):
    """What the next block builds on. Before block 1, the hash is the chain id."""

    height: int
    hash: bytes
    time: int

    @classmethod
    def after(cls, genesis: Genesis, header: Header | None) -> Self:
        if header is None:
            return cls(0, genesis.chain_id, 0)
        return cls(header.height, header.hash, header.time)


class Result(NamedTuple):
    """How a committed transaction ended: `ok` or the name of a failure, and any data."""

    code: str = OK
    data: bytes = b""


def transactions_root(transactions: Iterable[Transaction]) -> bytes:
    return MerkleTree([tx.id + tx.signature for tx in transactions]).root


def result_leaf(transaction_id: bytes, result: Result) -> bytes:
    code = result.code.encode()
    return transaction_id + len(code).to_bytes(1) + code + result.data


def results_tree(results: Iterable[tuple[bytes, Result]]) -> MerkleTree:
    """The tree over each transaction's id and result."""
    return MerkleTree([result_leaf(*pair) for pair in results])


def vote_statement(block_hash: bytes) -> bytes:
    """What a validator signs to certify a block."""
    return b"bbext/block/1" + block_hash


def sign_vote(key: signing.SigningKey, block_hash: bytes, statement: bytes = b"") -> bytes:
    """Sign a block. An executor's `statement` gets a second signature, for its own clients.

    The first signature then covers it too, so a certificate can be checked by itself.
    """
    return b"".join(map(key.sign, _signed(block_hash, statement)))


def is_vote(key: bytes, block_hash: bytes, statement: bytes, vote: bytes) -> bool:
    size, messages = signing.SIGNATURE_BYTES, _signed(block_hash, statement)
    return len(vote) == size * len(messages) and all(
        signing.verify(key, message, vote[size * i : size * (i + 1)])
        for i, message in enumerate(messages)
    )


def _signed(block_hash: bytes, statement: bytes) -> tuple[bytes, ...]:
    if not statement:
        return (vote_statement(block_hash),)
    return b"bbext/block/2" + block_hash + statement, statement


def encode_certificate(signatures: Mapping[PartyId, bytes], statement: bytes = b"") -> bytes:
    head = _BEFORE_STATEMENT + len(statement).to_bytes(2) + statement if statement else b""
    layout = _DOUBLE_VOTE if statement else _VOTE
    return head + b"".join(layout.pack(*vote) for vote in sorted(signatures.items()))


def decode_certificate(certificate: bytes) -> dict[PartyId, bytes]:
    statement = _statement_in(certificate)
    layout = _DOUBLE_VOTE if statement else _VOTE
    votes = certificate[len(encode_certificate({}, statement)) :]
    if len(votes) % layout.size:
        raise InvalidBlock("the certificate is malformed")
    signatures = dict(layout.iter_unpack(votes))
    if encode_certificate(signatures, statement) != certificate:
        raise InvalidBlock("the certificate's signers are repeated or out of order")
    return signatures


def _statement_in(certificate: bytes) -> bytes:
    size = int.from_bytes(certificate[2:4]) if certificate[:2] == _BEFORE_STATEMENT else 0
    return certificate[4 : 4 + size]


def certified_header(
    genesis: Genesis, data: bytes, certificate: bytes, keys: Sequence[bytes]
) -> Header:
    """The header in `data`, if a quorum of the validators with these keys has signed it."""
    header = Header.decode(data)
    if header.chain_id != genesis.chain_id:
        raise InvalidBlock("the block belongs to another chain")
    signatures = decode_certificate(certificate)
    if len(signatures) < (quorum := Committee.of(len(keys)).quorum):
        raise InvalidBlock(f"the certificate has {len(signatures)} signatures of {quorum} needed")
    block_hash, statement = header.hash, _statement_in(certificate)
    for node, signature in signatures.items():
        if node >= len(keys) or not is_vote(keys[node], block_hash, statement, signature):
            raise InvalidBlock(f"the certificate's signature of node {node} is false")
    return header


def check_contents(tip: Tip, header: Header, transactions: list[Transaction]) -> None:
    """Raise `InvalidBlock` unless `header` follows `tip` and names exactly these transactions."""
    if header.height != tip.height + 1 or header.previous != tip.hash:
        raise InvalidBlock("the block does not link to the one before it")
    if header.time <= tip.time:
        raise InvalidBlock("the block's time is not after that of the one before it")
    if transactions_root(transactions) != header.transactions_root:
        raise InvalidBlock("the transactions do not match the header's root")
