"""Disclosing the secret that two Ed25519 keys share, so that anyone can open what it seals.

The holder of A = aB discloses K = aE for another key E. A Chaum-Pedersen proof shows that the same
a leads from B to A and from E to K, and tells nothing else about a. A disclosure is K, the proof's
challenge and its response.

K opens everything that is sealed between A and E, and gives away the secret of A with any known
multiple of E. So disclose it only for an E whose owner has proved that it knows E's secret, for
this one use. That owner could have computed K itself.
"""

from hashlib import sha512

from nacl import bindings
from nacl.public import Box, PrivateKey, PublicKey

from bbext_chain.crypto import signing
from bbext_chain.crypto.knowledge import Entropy
from bbext_chain.crypto.signing import KEY_BYTES, SigningKey

DISCLOSURE_BYTES = 3 * KEY_BYTES

_FIELD = 2**255 - 19
_ORDER = 2**252 + 27742317777372353535851937790883648493
_IDENTITY = (1).to_bytes(KEY_BYTES, "little")
_BASE = (4 * pow(5, -1, _FIELD) % _FIELD).to_bytes(KEY_BYTES, "little")
_PUBLIC_SCALAR = 2**254
"""The least X25519 secret, which clamping leaves as it is."""

_add = bindings.crypto_core_ed25519_add


def has_prime_order(point: bytes) -> bool:
    """Whether `point` is a multiple of the base point other than the identity, as a true key is.

    The libsodium of PyNaCl 1.5 also accepts such a point plus the point of order 2, and that of
    1.6.2 does not. Nodes must agree whichever they have, so the order is checked again here.
    """
    if len(point) != KEY_BYTES or not bindings.crypto_core_ed25519_is_valid_point(point):
        return False
    return _add(_multiply(_ORDER - 1, point), point) == _IDENTITY


def disclose(statement: bytes, key: SigningKey, other: bytes, entropy: Entropy) -> bytes:
    """Disclose what `key` shares with the X25519 key `other`. It holds for `statement` alone."""
    secret, point = int.from_bytes(key.exchange_secret(), "little"), _edwards(other)
    nonce = int.from_bytes(entropy(64)) % (_ORDER - 1) + 1
    shared = _multiply(secret, point)
    announcements = _multiply(nonce, _BASE), _multiply(nonce, point)
    challenge = _challenge(statement, key.public, point, shared, *announcements)
    response = (nonce - challenge * secret) % _ORDER
    return shared + challenge.to_bytes(KEY_BYTES) + response.to_bytes(KEY_BYTES)


def disclosed_box(statement: bytes, public: bytes, other: bytes, disclosure: bytes) -> Box | None:
    """The box between the Ed25519 key `public` and `other`, or None if the disclosure is false."""
    point, shared = _edwards(other), disclosure[:KEY_BYTES]
    if len(disclosure) != DISCLOSURE_BYTES or not all(
        map(has_prime_order, (public, point, shared))
    ):
        return None
    challenge = int.from_bytes(disclosure[KEY_BYTES:-KEY_BYTES])
    response = int.from_bytes(disclosure[-KEY_BYTES:])
    if not (0 < challenge < _ORDER and 0 < response < _ORDER):
        return None
    announcements = (
        _add(_multiply(response, base), _multiply(challenge, multiple))
        for base, multiple in ((_BASE, public), (point, shared))
    )
    if challenge != _challenge(statement, public, point, shared, *announcements):
        return None
    # A box takes two keys and not their product, so K is split into a known scalar and a point.
    rest = signing.exchange_key(_multiply(pow(_PUBLIC_SCALAR, -1, _ORDER), shared))
    return Box(PrivateKey(_PUBLIC_SCALAR.to_bytes(KEY_BYTES, "little")), PublicKey(rest))


def _multiply(scalar: int, point: bytes) -> bytes:
    reduced = (scalar % _ORDER).to_bytes(KEY_BYTES, "little")
    return bindings.crypto_scalarmult_ed25519_noclamp(reduced, point)


def _edwards(exchange_key: bytes) -> bytes:
    """One of the two Ed25519 points with this X25519 form. Either gives the same box."""
    u = int.from_bytes(exchange_key, "little")
    return ((u - 1) * pow(u + 1, _FIELD - 2, _FIELD) % _FIELD).to_bytes(KEY_BYTES, "little")


def _challenge(statement: bytes, *points: bytes) -> int:
    digest = sha512(b"bbext/disclosure/1" + b"".join(points) + statement).digest()
    return int.from_bytes(digest) % _ORDER
