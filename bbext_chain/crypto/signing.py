"""Ed25519 signatures."""

from nacl import bindings
from nacl.exceptions import BadSignatureError, CryptoError

KEY_BYTES = 32
SIGNATURE_BYTES = 64


class SigningKey:
    """An Ed25519 key, made from a secret 32-byte seed."""

    def __init__(self, seed: bytes) -> None:
        if len(seed) != KEY_BYTES:
            raise ValueError(f"a signing key's seed is {KEY_BYTES} bytes, not {len(seed)}")
        self.seed = seed
        self.public, self._secret = bindings.crypto_sign_seed_keypair(seed)

    def sign(self, message: bytes) -> bytes:
        return bindings.crypto_sign(message, self._secret)[:SIGNATURE_BYTES]

    def exchange_secret(self) -> bytes:
        """The X25519 secret that opens what is sealed to `exchange_key(self.public)`."""
        return bindings.crypto_sign_ed25519_sk_to_curve25519(self._secret)


def exchange_key(public: bytes) -> bytes:
    """The X25519 form of a public key. Raises ValueError if no seed gives that key."""
    try:
        return bindings.crypto_sign_ed25519_pk_to_curve25519(public)
    except CryptoError:
        raise ValueError("not an Ed25519 public key that a secret can be sealed to") from None


def verify(public: bytes, message: bytes, signature: bytes) -> bool:
    # The binding reads a key's 32 bytes without checking that they are there.
    if len(public) != KEY_BYTES or len(signature) != SIGNATURE_BYTES:
        return False
    try:
        bindings.crypto_sign_open(signature + message, public)
    except BadSignatureError:
        return False
    return True
