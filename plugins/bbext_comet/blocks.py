"""Headers, commits and their hashes, as CometBFT's light client computes them."""

from collections.abc import Iterable, Mapping, Sequence
from hashlib import sha256
from typing import NamedTuple

from bbext_chain.core.committee import Committee
from bbext_chain.crypto.merkle import MerkleTree
from bbext_comet import times
from bbext_comet.schema import Message, framed, pb, varint

BLOCK_VERSION = 11
POWER = 1
"""Every validator's. With equal powers, n - t signatures are just over two thirds."""
ABSENT, SIGNED = 1, 2
EMPTY_ROOT = sha256().digest()
LARGEST_BLOCK_BYTES = 100 * 2**20

_PRECOMMIT = 2
_PART_BYTES = 65_536
_FRAME_BYTES, _SIGNATURE_BYTES = 731, 111
"""The most that a block takes beside its transactions: once, and for each validator."""


class BlockId(NamedTuple):
    hash: bytes = b""
    parts: int = 0
    parts_hash: bytes = b""

    def to_message(self) -> Message:
        return pb.BlockId(hash=self.hash, parts=pb.Parts(total=self.parts, hash=self.parts_hash))


class Validators:
    """One set of validators. `order` has their numbers in CometBFT's order, by address."""

    def __init__(self, keys: Sequence[bytes]) -> None:
        self.keys = keys
        self.addresses = [address_of(key) for key in keys]
        self.order = sorted(range(len(keys)), key=self.addresses.__getitem__)
        listed = (pb.Update(pub_key=pb.Key(ed25519=keys[i]), power=POWER) for i in self.order)
        self.hash = _root(listed)
        self.quorum = Committee.of(len(keys)).quorum

    def commit(
        self, height: int, block_id: BlockId, time: int, signatures: Mapping[int, bytes]
    ) -> Message:
        """Every vote bears its block's time."""
        commit = pb.Commit(height=height, block_id=block_id.to_message())
        for node in self.order:
            if node in signatures:
                commit.signatures.add(
                    block_id_flag=SIGNED,
                    validator_address=self.addresses[node],
                    timestamp=times.to_message(time),
                    signature=signatures[node],
                )
            else:
                commit.signatures.add(block_id_flag=ABSENT, timestamp=times.to_message(times.NEVER))
        return commit


def no_commit() -> Message:
    """What the first block has for a last commit."""
    return pb.Commit(block_id=BlockId().to_message())


def address_of(key: bytes) -> bytes:
    return sha256(key).digest()[:20]


def hash_of(tx: bytes) -> bytes:
    return sha256(tx).digest()


def header_hash(header: Message) -> bytes:
    leaves = []
    for field in header.DESCRIPTOR.fields:
        value = getattr(header, field.name)
        if isinstance(value, int):
            value = pb.Number(value=value)
        elif isinstance(value, str | bytes):
            value = pb.Bytes(value=value.encode() if isinstance(value, str) else value)
        leaves.append(value)
    return _root(leaves)


def commit_hash(commit: Message) -> bytes:
    return _root(commit.signatures)


def params_hash(params: Message) -> bytes:
    return sha256(params.block.SerializeToString()).digest()


def results_hash(results: Iterable[Message]) -> bytes:
    """Logs and events are left out, since they may differ between nodes."""
    return _root(
        pb.Result(code=r.code, data=r.data, gas_wanted=r.gas_wanted, gas_used=r.gas_used)
        for r in results
    )


def identify(header: Message, txs: Sequence[bytes], last_commit: Message) -> tuple[BlockId, int]:
    """A block's id and its size."""
    block = pb.Block(header=header, evidence=pb.Data(), last_commit=last_commit)
    block.data.SetInParent()
    block.data.txs.extend(txs)
    data = block.SerializeToString()
    starts = range(0, len(data), _PART_BYTES)
    tree = MerkleTree(data[start : start + _PART_BYTES] for start in starts)
    return BlockId(header_hash(header), len(starts), tree.root), len(data)


def vote_bytes(chain_id: str, height: int, block_id: BlockId, time: int) -> bytes:
    """What a validator signs for a block."""
    vote = pb.SignedVote(type=_PRECOMMIT, height=height, chain_id=chain_id)
    vote.block_id.CopyFrom(block_id.to_message())
    vote.timestamp.CopyFrom(times.to_message(time))
    return framed(vote)


def room_for_txs(params: Message, validators: int) -> int:
    limit = LARGEST_BLOCK_BYTES if params.block.max_bytes == -1 else params.block.max_bytes
    return int(limit - _FRAME_BYTES - validators * _SIGNATURE_BYTES)


def size_in_block(tx: bytes) -> int:
    return 1 + len(varint(len(tx))) + len(tx)


def _root(leaves: Iterable[Message]) -> bytes:
    return MerkleTree(leaf.SerializeToString() for leaf in leaves).root
