"""Block headers, transaction results and certificates."""

import struct
from collections.abc import Iterable, Mapping
from hashlib import sha256
from typing import NamedTuple, Self

from bbext_chain.core.committee import PartyId
from bbext_chain.crypto import signing
from bbext_chain.crypto.merkle import MerkleTree
from bbext_chain.ledger.genesis import Genesis
from bbext_chain.ledger.transaction import Transaction

OK = "ok"

_MAGIC = b"BBH1"
_HEADER = struct.Struct(">4s32sQQ32sIQ32s32s32s")
_VOTE = struct.Struct(">H64s")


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

    def encode(self) -> bytes:
        return _HEADER.pack(_MAGIC, *self)

    @classmethod
    def decode(cls, data: bytes) -> Self:
        if len(data) != _HEADER.size or not data.startswith(_MAGIC):
            raise InvalidBlock("not a version 1 block header")
        return cls(*_HEADER.unpack(data)[1:])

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


def encode_certificate(signatures: Mapping[PartyId, bytes]) -> bytes:
    return b"".join(_VOTE.pack(*vote) for vote in sorted(signatures.items()))


def decode_certificate(certificate: bytes) -> dict[PartyId, bytes]:
    if len(certificate) % _VOTE.size:
        raise InvalidBlock("the certificate is malformed")
    signatures = dict(_VOTE.iter_unpack(certificate))
    if encode_certificate(signatures) != certificate:
        raise InvalidBlock("the certificate's signers are repeated or out of order")
    return signatures


def certified_header(genesis: Genesis, data: bytes, certificate: bytes) -> Header:
    """The header in `data`, if a quorum of this chain's validators has signed it."""
    header = Header.decode(data)
    if header.chain_id != genesis.chain_id:
        raise InvalidBlock("the block belongs to another chain")
    signatures = decode_certificate(certificate)
    if len(signatures) < genesis.committee.quorum:
        raise InvalidBlock(
            f"the certificate has {len(signatures)} signatures of {genesis.committee.quorum} needed"
        )
    keys, statement = genesis.validator_keys, vote_statement(header.hash)
    for node, signature in signatures.items():
        if node >= len(keys) or not signing.verify(keys[node], statement, signature):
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
