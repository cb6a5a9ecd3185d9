"""BLS multi-signatures: one point and a bitmap of its signers, however many.

Signatures on one statement add up, and verify against the sum of the signers' keys. A party that
could choose its key as a function of the others' could sign for them all, so each key comes with
a proof of possession: a signature on the key itself and its place in the roster. No dealer is
needed, since each party makes its own key.
"""

from collections.abc import Callable, Iterable, Sequence
from functools import reduce
from typing import Annotated, NamedTuple

from msgspec import Meta

from bbext_chain.crypto import bitmap, threshold
from bbext_chain.crypto.curves import Curve
from bbext_chain.crypto.group import InvalidPoint
from bbext_chain.crypto.knowledge import random_scalar


class PublicKey(NamedTuple):
    point: bytes
    proof: bytes


class MultiSignature(NamedTuple):
    signers: Annotated[bytes, Meta(max_length=32)]
    point: Annotated[bytes, Meta(max_length=max(curve.g1_bytes for curve in Curve))]


def generate_key(
    party: int, entropy: Callable[[int], bytes], curve: str = Curve.BN254
) -> tuple[int, PublicKey]:
    """A party's secret and public key. `entropy(k)` gives k random bytes, as `os.urandom` does."""
    curve = Curve.named(curve)
    group, secret = curve.group, random_scalar(entropy, curve)
    point = group.encode_g2(group.mul(group.g2, secret))
    return secret, PublicKey(point, threshold.sign(secret, _possession(party, point), curve))


class Roster:
    """The public keys of all parties, in order. Raises ValueError if one lacks its proof."""

    def __init__(self, keys: Sequence[PublicKey], curve: str = Curve.BN254) -> None:
        self.n = len(keys)
        self.curve = Curve.named(curve)
        self._group = self.curve.group
        self.points = []
        for party, (point, proof) in enumerate(keys):
            try:
                self.points.append(self._group.decode_g2(point))
                proven = threshold.verify(point, _possession(party, point), proof, self.curve)
            except InvalidPoint:
                proven = False
            if not proven:
                raise ValueError(
                    f"the key of party {party} has no valid proof of possession; "
                    "get the key again from that party"
                )

    def signers(self, signature: MultiSignature) -> frozenset[int]:
        """Who a signature claims to be from: nobody, if its bitmap is malformed."""
        return bitmap.unpack(self.n, signature.signers) or frozenset()

    def verify(self, name: bytes, statement: bytes, signature: MultiSignature) -> bool:
        """Whether all its signers, at least one, signed `statement` in the instance `name`."""
        group = self._group
        keys = [self.points[party] for party in self.signers(signature)]
        try:
            point = group.decode_g1(signature.point)
        except InvalidPoint:
            return False
        return bool(keys) and group.pairings_cancel(
            [
                (group.neg(point), group.g2),
                (group.hash_to_g1(_bound(name, statement)), reduce(group.add, keys)),
            ]
        )

    def merge(self, signatures: Iterable[MultiSignature]) -> MultiSignature:
        """Add up signatures with no signer in common. Bad ones give one that does not verify."""
        group = self._group
        parts = list(signatures)
        signers = bitmap.pack(self.n, (party for part in parts for party in self.signers(part)))
        try:
            total = reduce(group.add, (group.decode_g1(part.point) for part in parts))
        except InvalidPoint:
            return MultiSignature(signers, b"")
        return MultiSignature(signers, group.encode_g1(total))


class MultiSigner:
    """One party's secret key, with the roster that it signs in."""

    def __init__(self, roster: Roster, party: int, secret: int) -> None:
        group = roster.curve.group
        own = group.encode_g2(group.mul(group.g2, secret))
        if not 0 <= party < roster.n or own != group.encode_g2(roster.points[party]):
            raise ValueError(f"this secret key is not that of party {party} in the roster")
        self.roster = roster
        self.party = party
        self._secret = secret

    def sign(
        self, name: bytes, statement: bytes, chain: MultiSignature | None = None
    ) -> MultiSignature:
        """Sign `statement` within the instance `name`, alone or on top of a verified `chain`."""
        if chain is not None and self.party in self.roster.signers(chain):
            return chain
        point = threshold.sign(self._secret, _bound(name, statement), self.roster.curve)
        own = MultiSignature(bitmap.pack(self.roster.n, [self.party]), point)
        return own if chain is None else self.roster.merge([chain, own])

    def require_seat(self, party: int, n: int) -> None:
        """Raise ValueError unless this is the key of `party` among n parties."""
        if (self.party, self.roster.n) != (party, n):
            raise ValueError(
                f"party {party} of {n} was given the key of party {self.party} of {self.roster.n}"
            )


def _possession(party: int, point: bytes) -> bytes:
    return b"bbext/possession/1" + party.to_bytes(2) + point


def _bound(name: bytes, statement: bytes) -> bytes:
    return b"bbext/multisig/1" + len(name).to_bytes(4) + name + statement
