"""Nguyen's bilinear accumulator: a witness has one size, whatever n is.

For elements d_j, the commitment is z = g1^C(s) with C(x) = (x + d_0)...(x + d_(n-1)), and witness
j is w = g1^(C(s) / (s + d_j)). The pairing is asymmetric, so z, w and the powers of s are in G1,
only g2^s is in G2, and the check is e(w, g2^s) * e(w^d / z, g2) = 1. Whoever knows the dealer's
trapdoor s can forge witnesses.

Lanes and oracles carry commitments of 32 bytes, which a point of BN254 fits. On BLS12-381 the
commitment is therefore the hash of z, and each witness starts with z itself.
"""

from collections.abc import Sequence
from hashlib import sha256
from typing import NamedTuple

from bbext_chain.crypto.accumulator import Accumulation, Accumulator, Claim, element
from bbext_chain.crypto.curves import Curve
from bbext_chain.crypto.group import InvalidPoint, PairingGroup


class AccumulatorKey(NamedTuple):
    """g1^(s^i) for i from 1 to n, and g2^s."""

    powers: tuple[bytes, ...]
    g2_power: bytes

    @property
    def curve(self) -> Curve:
        """The curve whose points have this size."""
        is_bls = bool(self.powers) and len(self.powers[0]) == Curve.BLS12_381.g1_bytes
        return Curve.BLS12_381 if is_bls else Curve.BN254


def generate_key(n: int, trapdoor: int, curve: Curve = Curve.BN254) -> AccumulatorKey:
    """Gen. The dealer must forget `trapdoor`."""
    group = curve.group
    powers = (group.mul(group.g1, pow(trapdoor, i, curve.order)) for i in range(1, n + 1))
    return AccumulatorKey(
        tuple(map(group.encode_g1, powers)), group.encode_g2(group.mul(group.g2, trapdoor))
    )


class BilinearAccumulator(Accumulator):
    def __init__(self, key: AccumulatorKey, group: PairingGroup | None = None) -> None:
        self._group = group or key.curve.group
        self._order = key.curve.order
        self._prefix_bytes = 0 if key.curve is Curve.BN254 else key.curve.g1_bytes
        """How much of a witness is z."""
        self._powers = [self._group.g1, *map(self._group.decode_g1, key.powers)]
        self._g2_power = self._group.decode_g2(key.g2_power)

    def accumulate(self, shards: Sequence[bytes | memoryview]) -> Accumulation:
        if len(shards) >= len(self._powers):
            raise ValueError(f"this key accumulates at most {len(self._powers) - 1} shards")
        elements = [self._scalar(index, shard) for index, shard in enumerate(shards)]
        polynomial = [1]
        for d in elements:
            terms = zip([0, *polynomial], [*polynomial, 0], strict=True)
            polynomial = [(lower + d * same) % self._order for lower, same in terms]

        z = self._evaluate(polynomial)

        def witness(index: int) -> bytes:
            quotient = [1]
            for coefficient in polynomial[-2:0:-1]:
                quotient.append((coefficient - elements[index] * quotient[-1]) % self._order)
            return z[: self._prefix_bytes] + self._evaluate(quotient[::-1])

        return Accumulation(self._commitment(z), witness)

    def verify(self, commitment: bytes, count: int, claims: Sequence[Claim]) -> bool:
        """Checks one random linear combination of the claims, at the cost of two pairings."""
        group, prefix = self._group, self._prefix_bytes
        if prefix and not claims:
            return True
        if prefix and any(self._commitment(c.witness[:prefix]) != commitment for c in claims):
            return False
        try:
            z = group.decode_g1(claims[0].witness[:prefix] if prefix else commitment)
            witnesses = [group.decode_g1(claim.witness[prefix:]) for claim in claims]
        except InvalidPoint:
            return False
        elements = [self._scalar(claim.position, claim.shard) for claim in claims]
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

    def _commitment(self, z: bytes) -> bytes:
        return sha256(b"bbext/commitment/1" + z).digest() if self._prefix_bytes else z

    def _scalar(self, index: int, shard: bytes | memoryview) -> int:
        return int.from_bytes(element(index, shard)) % self._order
