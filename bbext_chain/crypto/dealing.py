"""Feldman dealings, from which the parties make the threshold coin's key with no trusted dealer.

Each dealer shares a polynomial of degree t, and the coin's polynomial is the sum of them. While
one dealer is honest, t parties learn nothing that signs: the proof of possession stops a dealer
from choosing its constant term to cancel the others'. The last dealer can bias the joint public
key, which does not help it to predict a signature.

A dealing is t + 1 commitments in G2, a fresh X25519 key, n sealed shares, the proof of
possession, and the dealer's signature. Only its recipient can tell whether a share is true.

A *contestable* dealing lets the recipient prove a false share to everyone. Its *complaint*
discloses the secret that the share is sealed with, as `exchange.py` does, and anyone opens the
share as the recipient did. So a complaint holds if and only if the share is false.

The dealer appends the fresh key in its Ed25519 form, and that key's signature on the context and
the dealer's name. Without this, a dealer could take an honest dealer's fresh key, or a multiple of
it, and the complaints would open the honest shares. The key must also have prime order, or they
would leak bits of the recipients' own keys. With both, a complaint discloses only what the accused
dealer could compute, and the dealing that it opens is dropped.
"""

from collections.abc import Iterable, Sequence
from functools import reduce
from hashlib import sha256
from typing import NamedTuple

from nacl.exceptions import CryptoError
from nacl.public import Box, PrivateKey, PublicKey

from bbext_chain.crypto import exchange, knowledge, signing
from bbext_chain.crypto.curves import Curve
from bbext_chain.crypto.group import InvalidPoint, Point
from bbext_chain.crypto.knowledge import PROOF_BYTES, Entropy
from bbext_chain.crypto.signing import KEY_BYTES, SIGNATURE_BYTES, SigningKey
from bbext_chain.crypto.threshold import ThresholdKey, evaluate

_SEALED_BYTES = 48
_SENDER_PROOF_BYTES = KEY_BYTES + SIGNATURE_BYTES


class BadDealing(ValueError):
    """The message says what is wrong with the dealing, without naming its dealer."""


class BadComplaint(ValueError):
    """The message says why the complaint does not hold, without naming who made it."""


class _Parts(NamedTuple):
    commitments: list[Point]
    sender: bytes
    sealed: bytes


def dealing_bytes(n: int, t: int, curve: Curve = Curve.BN254) -> int:
    """The length of a dealing to n recipients, without what makes it contestable."""
    return (t + 1) * curve.g2_bytes + KEY_BYTES + n * _SEALED_BYTES + PROOF_BYTES + SIGNATURE_BYTES


def make_dealing(
    context: bytes,
    dealer: SigningKey,
    recipients: Sequence[bytes],
    t: int,
    entropy: Entropy,
    curve: Curve = Curve.BN254,
    *,
    contestable: bool = False,
) -> bytes:
    """Share a new secret among the holders of these Ed25519 keys."""
    group = curve.group
    polynomial = [knowledge.random_scalar(entropy, curve) for _ in range(t + 1)]
    fresh = SigningKey(entropy(KEY_BYTES))
    sender = PrivateKey(fresh.exchange_secret() if contestable else fresh.seed)
    body = b"".join(group.encode_g2(group.mul(group.g2, term)) for term in polynomial)
    body += bytes(sender.public_key)
    for party, recipient in enumerate(recipients):
        box = Box(sender, PublicKey(signing.exchange_key(recipient)))
        share = evaluate(polynomial, party + 1, curve).to_bytes(32)
        body += box.encrypt(share, _nonce(context, dealer.public, party)).ciphertext
    statement = dealing_statement(context, dealer.public, body)
    body += knowledge.prove(statement, group.g2, polynomial[0], entropy, curve)
    body += dealer.sign(dealing_statement(context, dealer.public, body))
    if contestable:
        body += fresh.public + fresh.sign(sender_statement(context, dealer.public))
    return body


def check_dealing(
    context: bytes, dealer_key: bytes, n: int, t: int, dealing: bytes, curve: Curve = Curve.BN254
) -> None:
    """Check all of a dealing that anyone can. Raises `BadDealing`."""
    _require_length(dealing, n, t, curve)
    signed, signature = dealing[:-SIGNATURE_BYTES], dealing[-SIGNATURE_BYTES:]
    if not signing.verify(dealer_key, dealing_statement(context, dealer_key, signed), signature):
        raise BadDealing("the dealing was altered, or was not signed by its dealer for this use")
    statement = dealing_statement(context, dealer_key, signed[:-PROOF_BYTES])
    constant = _split(dealing, n, t, curve).commitments[0]
    if not knowledge.verify(statement, curve.group.g2, constant, signed[-PROOF_BYTES:], curve):
        raise BadDealing("the dealing does not prove that its dealer knows the secret")


def check_contestable(
    context: bytes, dealer_key: bytes, n: int, t: int, dealing: bytes, curve: Curve = Curve.BN254
) -> bytes:
    """As `check_dealing`. Returns the dealing without the proof of its fresh key, for later use."""
    dealing, proof = dealing[:-_SENDER_PROOF_BYTES], dealing[-_SENDER_PROOF_BYTES:]
    check_dealing(context, dealer_key, n, t, dealing, curve)
    fresh, signature = proof[:KEY_BYTES], proof[KEY_BYTES:]
    if not (
        exchange.has_prime_order(fresh)
        and signing.exchange_key(fresh) == dealing[(t + 1) * curve.g2_bytes :][:KEY_BYTES]
        and signing.verify(fresh, sender_statement(context, dealer_key), signature)
    ):
        raise BadDealing("the dealing does not prove that its dealer owns the key that seals it")
    return dealing


def open_share(
    context: bytes,
    dealer_key: bytes,
    dealing: bytes,
    n: int,
    t: int,
    me: int,
    key: SigningKey,
    curve: Curve = Curve.BN254,
) -> int:
    """Party `me`'s share of a checked dealing. Raises `BadDealing` if the share is false."""
    parts = _split(dealing, n, t, curve)
    try:
        box = Box(PrivateKey(key.exchange_secret()), PublicKey(parts.sender))
    except CryptoError:
        raise BadDealing(f"the share for validator {me} does not open with its key") from None
    return _open(box, _nonce(context, dealer_key, me), parts, me, curve)


def make_complaint(
    context: bytes,
    dealer_key: bytes,
    dealing: bytes,
    n: int,
    t: int,
    key: SigningKey,
    entropy: Entropy,
    curve: Curve = Curve.BN254,
) -> bytes:
    """Disclose a recipient's share. The dealing must have passed `check_contestable`."""
    statement = dealing_statement(context, dealer_key, dealing)
    return exchange.disclose(statement, key, _split(dealing, n, t, curve).sender, entropy)


def check_complaint(
    context: bytes,
    dealer_key: bytes,
    dealing: bytes,
    n: int,
    t: int,
    party: int,
    party_key: bytes,
    complaint: bytes,
    curve: Curve = Curve.BN254,
) -> None:
    """Raises `BadComplaint` unless `complaint` proves that the share of `party` is false."""
    statement, parts = dealing_statement(context, dealer_key, dealing), _split(dealing, n, t, curve)
    if (box := exchange.disclosed_box(statement, party_key, parts.sender, complaint)) is None:
        raise BadComplaint("the complaint does not disclose the secret that seals the share")
    try:
        _open(box, _nonce(context, dealer_key, party), parts, party, curve)
    except BadDealing:
        return
    raise BadComplaint("the share that the complaint discloses is true")


def joint_key(
    dealings: Sequence[bytes], n: int, t: int, curve: Curve = Curve.BN254
) -> ThresholdKey:
    """The coin's public keys, from checked dealings."""
    if not dealings:
        raise BadDealing("a coin needs at least one dealing")
    group = curve.group
    terms = zip(*(_split(dealing, n, t, curve).commitments for dealing in dealings), strict=True)
    commitments = [reduce(group.add, term) for term in terms]
    shares = tuple(_share_key(commitments, party, curve) for party in range(n))
    return ThresholdKey(group.encode_g2(commitments[0]), shares)


def joint_share(shares: Iterable[int], curve: Curve = Curve.BN254) -> int:
    """A party's share of the coin, from its shares of the dealings in `joint_key`."""
    return sum(shares) % curve.order


def dealing_statement(context: bytes, dealer_key: bytes, body: bytes) -> bytes:
    """What the proof and the signature vouch for: `body` is all that stands before each."""
    return b"bbext/dealing/1" + sha256(context).digest() + dealer_key + sha256(body).digest()


def sender_statement(context: bytes, dealer_key: bytes) -> bytes:
    """What the fresh key of a contestable dealing signs."""
    return b"bbext/sender/1" + sha256(context).digest() + dealer_key


def _open(box: Box, nonce: bytes, parts: _Parts, me: int, curve: Curve) -> int:
    group, (commitments, _, sealed) = curve.group, parts
    try:
        own = sealed[me * _SEALED_BYTES :][:_SEALED_BYTES]
        share = int.from_bytes(box.decrypt(own, nonce)) % curve.order
    except CryptoError:
        raise BadDealing(f"the share for validator {me} does not open with its key") from None
    if group.encode_g2(group.mul(group.g2, share)) != _share_key(commitments, me, curve):
        raise BadDealing(f"the share for validator {me} does not match the dealing's commitments")
    return share


def _require_length(dealing: bytes, n: int, t: int, curve: Curve) -> None:
    if len(dealing) != (due := dealing_bytes(n, t, curve)):
        raise BadDealing(f"the dealing has {len(dealing)} bytes, not {due}")


def _split(dealing: bytes, n: int, t: int, curve: Curve) -> _Parts:
    _require_length(dealing, n, t, curve)
    size, end = curve.g2_bytes, (t + 1) * curve.g2_bytes
    try:
        points = [curve.group.decode_g2(dealing[at : at + size]) for at in range(0, end, size)]
    except InvalidPoint:
        raise BadDealing("a commitment of the dealing is not a point of the group") from None
    rest = dealing[end : -PROOF_BYTES - SIGNATURE_BYTES]
    return _Parts(points, rest[:KEY_BYTES], rest[KEY_BYTES:])


def _share_key(commitments: Sequence[Point], party: int, curve: Curve) -> bytes:
    group = curve.group
    point = reduce(
        lambda total, term: group.add(group.mul(total, party + 1), term), reversed(commitments)
    )
    return group.encode_g2(point)


def _nonce(context: bytes, dealer_key: bytes, party: int) -> bytes:
    """The nonce of one share, which then opens in no other dealing and for no other party."""
    place = b"bbext/share/1" + sha256(context).digest() + dealer_key + party.to_bytes(2)
    return sha256(place).digest()[: Box.NONCE_SIZE]
