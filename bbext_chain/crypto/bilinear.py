"""Nguyen's bilinear accumulator on BN254: a witness is one 32-byte point, whatever n is.

For elements d_j, the commitment is z = g1^C(s) with C(x) = (x + d_0)...(x + d_(n-1)), and witness
j is w = g1^(C(s) / (s + d_j)). The pairing is asymmetric, so z, w and the powers of s are in G1,
only g2^s is in G2, and the check is e(w, g2^s) * e(w^d / z, g2) = 1. Whoever knows the dealer's
trapdoor s can forge witnesses.
"""

from collections.abc import Sequence
from hashlib import sha256
from typing import NamedTuple

from bbext_chain.crypto.accumulator import Accumulation, Accumulator, Claim, element
from bbext_chain.crypto.group import ORDER, InvalidPoint, PairingGroup, default_group


class AccumulatorKey(NamedTuple):
    """g1^(s^i) for i from 1 to n, and g2^s."""

    powers: tuple[bytes, ...]
    g2_power: bytes


def generate_key(n: int, trapdoor: int) -> AccumulatorKey:
    """Gen. The dealer must forget `trapdoor`."""
    group = default_group()
    powers = (group.mul(group.g1, pow(trapdoor, i, ORDER)) for i in range(1, n + 1))
    return AccumulatorKey(
        tuple(map(group.encode_g1, powers)), group.encode_g2(group.mul(group.g2, trapdoor))
    )


class BilinearAccumulator(Accumulator):
    def __init__(self, key: AccumulatorKey, group: PairingGroup | None = None) -> None:
        self._group = group or default_group()
        self._powers = [self._group.g1, *map(self._group.decode_g1, key.powers)]
        self._g2_power = self._group.decode_g2(key.g2_power)

    def accumulate(self, shards: Sequence[bytes | memoryview]) -> Accumulation:
        if len(shards) >= len(self._powers):
            raise ValueError(f"this key accumulates at most {len(self._powers) - 1} shards")
        elements = [_scalar(index, shard) for index, shard in enumerate(shards)]
        polynomial = [1]
        for d in elements:
            terms = zip([0, *polynomial], [*polynomial, 0], strict=True)
            polynomial = [(lower + d * same) % ORDER for lower, same in terms]

        def witness(index: int) -> bytes:
            quotient = [1]
            for coefficient in polynomial[-2:0:-1]:
                quotient.append((coefficient - elements[index] * quotient[-1]) % ORDER)
            return self._evaluate(quotient[::-1])

        return Accumulation(self._evaluate(polynomial), witness)

    def verify(self, commitment: bytes, count: int, claims: Sequence[Claim]) -> bool:
        """Checks one random linear combination of the claims, at the cost of two pairings."""
        group = self._group
        try:
            z = group.decode_g1(commitment)
            witnesses = [group.decode_g1(claim.witness) for claim in claims]
        except InvalidPoint:
            return False
        elements = [_scalar(claim.position, claim.shard) for claim in claims]
        # The weights are hashed from all that they weigh, so no prover can aim at them.
        seed = sha256(b"bbext/batch/1" + commitment)
        for claim, d in zip(claims, elements, strict=True):
            seed.update(claim.witness + d.to_bytes(32))
        weights = [
            int.from_bytes(sha256(seed.digest() + i.to_bytes(2)).digest()[:16]) + 1
            for i in range(len(claims))
        ]
        scaled = [weight * d for weight, d in zip(weights, elements, strict=True)]
        return group.pairings_cancel(
            [
                (group.combine(witnesses, weights), self._g2_power),
                (group.combine([*witnesses, z], [*scaled, -sum(weights)]), group.g2),
            ]
        )

    def _evaluate(self, polynomial: list[int]) -> bytes:
        point = self._group.combine(self._powers[: len(polynomial)], polynomial)
        return self._group.encode_g1(point)


def _scalar(index: int, shard: bytes | memoryview) -> int:
    return int.from_bytes(element(index, shard)) % ORDER
