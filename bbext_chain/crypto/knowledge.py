"""Schnorr proofs in G2: whoever made one knows the secret that leads from `base` to `point`."""

from collections.abc import Callable
from hashlib import sha512

from bbext_chain.crypto.curves import Curve
from bbext_chain.crypto.group import Point

PROOF_BYTES = 64

Entropy = Callable[[int], bytes]
"""`entropy(k)` gives k random bytes, as `os.urandom` does."""


def random_scalar(entropy: Entropy, curve: Curve = Curve.BN254) -> int:
    return int.from_bytes(entropy(64)) % (curve.order - 1) + 1


def prove(
    statement: bytes, base: Point, secret: int, entropy: Entropy, curve: Curve = Curve.BN254
) -> bytes:
    """The proof holds for this `statement` alone, so nobody can pass it off as their own."""
    group = curve.group
    nonce = random_scalar(entropy, curve)
    challenge = _challenge(curve, statement, base, group.mul(base, secret), group.mul(base, nonce))
    return challenge.to_bytes(32) + ((nonce - challenge * secret) % curve.order).to_bytes(32)


def verify(statement: bytes, base: Point, point: Point, proof: bytes, curve: Curve) -> bool:
    group = curve.group
    challenge, response = int.from_bytes(proof[:32]), int.from_bytes(proof[32:])
    if len(proof) != PROOF_BYTES or response >= curve.order:
        return False
    announcement = group.add(group.mul(base, response), group.mul(point, challenge))
    return challenge == _challenge(curve, statement, base, point, announcement)


def _challenge(curve: Curve, statement: bytes, *points: Point) -> int:
    encoded = b"".join(map(curve.group.encode_g2, points))
    return int.from_bytes(sha512(b"bbext/knowledge/1" + encoded + statement).digest()) % curve.order
