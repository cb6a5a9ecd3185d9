"""The bilinear accumulator's key, made in rounds, so that nobody knows its trapdoor s.

Each contributor multiplies s by a secret of its own, and proves that it knows that factor, so it
cannot start afresh from a trapdoor that it chose. If one contributor forgets its factor, s is
unknown.

A contribution is g1^(s^i) for i from 1 to 256, g2^s, the proof, and the contributor's signature.
"""

from functools import lru_cache
from hashlib import sha256

from bbext_chain.crypto import knowledge, signing
from bbext_chain.crypto.bilinear import AccumulatorKey
from bbext_chain.crypto.curves import Curve
from bbext_chain.crypto.group import InvalidPoint, Point
from bbext_chain.crypto.knowledge import PROOF_BYTES, Entropy
from bbext_chain.crypto.signing import SIGNATURE_BYTES, SigningKey

POWERS = 256


class BadContribution(ValueError):
    """The message says what is wrong with the contribution, without naming its contributor."""


def contribution_bytes(curve: Curve) -> int:
    return POWERS * curve.g1_bytes + curve.g2_bytes + PROOF_BYTES + SIGNATURE_BYTES


def contribute(
    context: bytes,
    author_key: SigningKey,
    previous: bytes,
    entropy: Entropy,
    curve: Curve = Curve.BN254,
) -> bytes:
    """`previous` is the checked contribution before this one, or empty for the first."""
    group = curve.group
    factor = knowledge.random_scalar(entropy, curve)
    powers = _powers(bytes(previous), curve) if previous else (group.g1,) * POWERS
    base = _g2_power(previous, curve) if previous else group.g2
    body = b"".join(
        group.encode_g1(group.mul(power, pow(factor, i, curve.order)))
        for i, power in enumerate(powers, 1)
    )
    body += group.encode_g2(group.mul(base, factor))
    statement = powers_statement(context, author_key.public, previous, body)
    body += knowledge.prove(statement, base, factor, entropy, curve)
    return body + author_key.sign(powers_statement(context, author_key.public, previous, body))


def check_contribution(
    context: bytes,
    author_key: bytes,
    previous: bytes,
    contribution: bytes,
    curve: Curve = Curve.BN254,
) -> None:
    """Raises `BadContribution` unless the holder of `author_key` built this on `previous`."""
    group = curve.group
    g2_power = _g2_power(contribution, curve)
    signed, signature = contribution[:-SIGNATURE_BYTES], contribution[-SIGNATURE_BYTES:]
    whole = powers_statement(context, author_key, previous, signed)
    if not signing.verify(author_key, whole, signature):
        raise BadContribution(
            "the powers were altered, or were not signed by their author for this turn"
        )
    statement = powers_statement(context, author_key, previous, signed[:-PROOF_BYTES])
    base = _g2_power(previous, curve) if previous else group.g2
    if not knowledge.verify(statement, base, g2_power, signed[-PROOF_BYTES:], curve):
        raise BadContribution("the powers are not proven to build on those before them")
    powers = _powers(bytes(contribution), curve)
    # Each power must be s times the one before. The weights are hashed from all that they weigh.
    weights = [int.from_bytes(sha256(whole + i.to_bytes(2)).digest()[:16]) for i in range(POWERS)]
    lower = group.combine([group.g1, *powers[:-1]], weights)
    higher = group.combine(powers, weights)
    if not group.pairings_cancel([(lower, g2_power), (group.neg(higher), group.g2)]):
        raise BadContribution("the powers are not successive powers of one secret")


def accumulator_key(contribution: bytes, curve: Curve = Curve.BN254) -> AccumulatorKey:
    """The key that a checked contribution holds."""
    if len(contribution) != (due := contribution_bytes(curve)):
        raise BadContribution(f"the powers have {len(contribution)} bytes, not {due}")
    size, end = curve.g1_bytes, POWERS * curve.g1_bytes
    return AccumulatorKey(
        tuple(contribution[at : at + size] for at in range(0, end, size)),
        contribution[end : end + curve.g2_bytes],
    )


def powers_statement(context: bytes, author_key: bytes, previous: bytes, body: bytes) -> bytes:
    """What the proof and the signature vouch for: `body` is all that stands before each."""
    digests = (sha256(part).digest() for part in (context, author_key, previous, body))
    return b"bbext/powers/1" + b"".join(digests)


@lru_cache(maxsize=16)
def _powers(contribution: bytes, curve: Curve) -> tuple[Point, ...]:
    try:
        return tuple(map(curve.group.decode_g1, accumulator_key(contribution, curve).powers))
    except InvalidPoint:
        raise BadContribution("one of the powers is not a point of the group") from None


def _g2_power(contribution: bytes, curve: Curve) -> Point:
    try:
        return curve.group.decode_g2(accumulator_key(contribution, curve).g2_power)
    except InvalidPoint:
        raise BadContribution("one of the powers is not a point of the group") from None
