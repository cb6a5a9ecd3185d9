"""Accumulators: a short commitment (z) to n indexed shards, with a witness (w_j) for each."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import NamedTuple

from blake3 import blake3

from bbext_chain.crypto import merkle


class Accumulation(NamedTuple):
    """The result of Eval. `witness(j)` is CreateWit; it does its work only when called."""

    commitment: bytes
    witness: Callable[[int], bytes]


class Claim(NamedTuple):
    """That `shard` is in a commitment at `position`."""

    position: int
    shard: bytes
    witness: bytes


class Accumulator(ABC):
    @abstractmethod
    def accumulate(self, shards: Sequence[bytes | memoryview]) -> Accumulation: ...

    @abstractmethod
    def verify(self, commitment: bytes, count: int, claims: Sequence[Claim]) -> bool:
        """Whether every claim holds for a commitment to `count` shards. All input is untrusted."""


def element(index: int, shard: bytes | memoryview) -> bytes:
    """The digest that stands for an indexed shard. Every party hashes every shard, hence BLAKE3."""
    digest = blake3(b"bbext/shard/1" + index.to_bytes(2))
    digest.update(shard)
    return digest.digest()


class MerkleAccumulator(Accumulator):
    """Needs no dealer. A witness takes 32 bytes for each doubling of n."""

    def accumulate(self, shards: Sequence[bytes | memoryview]) -> Accumulation:
        tree = merkle.MerkleTree(element(index, shard) for index, shard in enumerate(shards))
        return Accumulation(tree.root, lambda index: b"".join(tree.proof(index)))

    def verify(self, commitment: bytes, count: int, claims: Sequence[Claim]) -> bool:
        size = merkle.HASH_BYTES
        return all(
            merkle.proves(
                commitment,
                element(index, shard),
                index,
                count,
                [witness[start : start + size] for start in range(0, len(witness), size)],
            )
            for index, shard, witness in claims
        )
