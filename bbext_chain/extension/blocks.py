"""The paper's building blocks: Encode, Distribute and Reconstruct."""

from collections.abc import Iterable
from typing import Annotated, Any

from msgspec import Meta

from bbext_chain.coding.erasure import MAX_SHARDS, DecodeError, erasure_code
from bbext_chain.core.committee import Committee, PartyId
from bbext_chain.core.step import NOTHING, Fault, Message, Step
from bbext_chain.crypto.accumulator import Accumulator, Claim


class Shard(Message, tag=0):
    """An indexed shard (s_j) with its witness (w_j)."""

    index: Annotated[int, Meta(ge=0, lt=MAX_SHARDS)]
    data: bytes
    witness: Annotated[bytes, Meta(max_length=256)]

    @property
    def claim(self) -> Claim:
        return Claim(self.index, self.data, self.witness)


class Encoded:
    """Encode: a value with the commitment (z) to its n shards, of which n - t give it back.

    Most holders never send a shard, so shards and witnesses are made again on first use
    rather than kept.
    """

    def __init__(self, committee: Committee, accumulator: Accumulator, value: bytes) -> None:
        self.value = value
        self._code = erasure_code(committee.n, committee.quorum)
        self.commitment, self._witness = accumulator.accumulate(self._code.encode(value))
        self._shards: list[memoryview] = []

    def shard(self, index: int) -> Shard:
        self._shards = self._shards or self._code.encode(self.value)
        return Shard(index, bytes(self._shards[index]), self._witness(index))


def distribute(encoded: Encoded, parties: Iterable[PartyId]) -> Step[Any]:
    """Distribute: send each of `parties` its own shard."""
    return sum((Step.send((party,), encoded.shard(party)) for party in parties), NOTHING)


class Reconstruction:
    """Reconstruct: collects each party's own shard until a value matches the commitment.

    The value is encoded again and must give the same commitment. A faulty sender can commit to
    shards that are no codeword, and different subsets of those decode to different values.

    That check makes witnesses redundant when it passes, so they are verified only after it has
    failed, to find the shards to drop. If it fails on verified shards, no value has this
    commitment and `hopeless` is set.
    """

    def __init__(self, committee: Committee, accumulator: Accumulator) -> None:
        self._committee = committee
        self._accumulator = accumulator
        self._verified: dict[int, Shard] = {}
        self._unverified: dict[int, Shard] = {}
        self._optimistic = True
        self.hopeless = False

    def add(self, shard: Shard) -> None:
        """Keep the shard that party `shard.index` sent. The caller takes one from each."""
        if shard.index not in self._verified:
            self._unverified[shard.index] = shard

    def add_verified(self, shard: Shard) -> None:
        self._unverified.pop(shard.index, None)
        self._verified[shard.index] = shard

    @property
    def indices(self) -> set[int]:
        """The shards that are here and not known to be false."""
        return self._verified.keys() | self._unverified.keys()

    def attempt(self, commitment: bytes) -> tuple[Encoded | None, Step[Any]]:
        """The value, if it can be had yet, and the faults found on the way."""
        needed = self._committee.quorum
        if self.hopeless or len(self._verified) + len(self._unverified) < needed:
            return None, NOTHING
        if self._optimistic:
            self._optimistic = False
            if encoded := self._decode(self._unverified, commitment):
                return encoded, NOTHING
        faults = self._drop_false_shards(commitment)
        if len(self._verified) < needed:
            return None, faults
        encoded = self._decode(self._verified, commitment)
        self.hopeless = encoded is None
        return encoded, faults

    def _decode(self, shards: dict[int, Shard], commitment: bytes) -> Encoded | None:
        code = erasure_code(self._committee.n, self._committee.quorum)
        try:
            value = code.decode({index: shard.data for index, shard in shards.items()})
        except DecodeError:
            return None
        encoded = Encoded(self._committee, self._accumulator, value)
        return encoded if self._matches(encoded, commitment) else None

    def _matches(self, encoded: Encoded, commitment: bytes) -> bool:
        return encoded.commitment == commitment

    def _drop_false_shards(self, commitment: bytes) -> Step[Any]:
        def verify(shards: list[Shard]) -> bool:
            claims = [shard.claim for shard in shards]
            return self._accumulator.verify(commitment, self._committee.n, claims)

        shards = list(self._unverified.values())
        self._unverified.clear()
        all_hold = len(shards) > 1 and verify(shards)
        faults = NOTHING
        for shard in shards:
            if all_hold or verify([shard]):
                self._verified[shard.index] = shard
            else:
                faults += Step.fault(shard.index, Fault.BAD_WITNESS)
        return faults
