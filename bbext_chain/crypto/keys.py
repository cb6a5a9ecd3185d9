"""A party's keys, and the trusted dealer that makes them."""

import hmac
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

from bbext_chain.crypto import signing
from bbext_chain.crypto.bilinear import AccumulatorKey, generate_key
from bbext_chain.crypto.curves import Curve
from bbext_chain.crypto.knowledge import random_scalar
from bbext_chain.crypto.threshold import ThresholdKey, share_secret


@dataclass(frozen=True)
class Keyring:
    """Everyone's public keys, and one party's secrets."""

    signers: tuple[bytes, ...]
    coin_key: ThresholdKey
    signing_key: signing.SigningKey = field(repr=False)
    coin_share: int | None = field(repr=False)
    """None for a party that a dealer has cheated. It tosses the coin from others' shares."""
    curve: Curve = Curve.BN254

    def sign(self, name: bytes, statement: bytes) -> bytes:
        """Sign `statement` within the protocol instance `name`."""
        return self.signing_key.sign(_bound(name, statement))

    def verify(self, party: int, name: bytes, statement: bytes, signature: bytes) -> bool:
        return 0 <= party < len(self.signers) and signing.verify(
            self.signers[party], _bound(name, statement), signature
        )

    def private_coin(self, name: bytes) -> bool:
        """A bit that only this party can predict, and that replay draws again."""
        return bool(
            hmac.digest(self.signing_key.seed, b"bbext/local-coin/1" + name, "sha256")[0] & 1
        )


class Dealing(NamedTuple):
    keyrings: list[Keyring]
    accumulator_key: AccumulatorKey


def deal(n: int, t: int, entropy: Callable[[int], bytes], curve: str = Curve.BN254) -> Dealing:
    """Make all keys of a committee. `entropy(k)` gives k random bytes, as `os.urandom` does."""
    curve = Curve.named(curve)
    signing_keys = [signing.SigningKey(entropy(signing.KEY_BYTES)) for _ in range(n)]
    signers = tuple(key.public for key in signing_keys)
    coin_key, shares = share_secret(n, [random_scalar(entropy, curve) for _ in range(t + 1)], curve)
    keyrings = [
        Keyring(signers, coin_key, *own, curve) for own in zip(signing_keys, shares, strict=True)
    ]
    return Dealing(keyrings, generate_key(n, random_scalar(entropy, curve), curve))


def _bound(name: bytes, statement: bytes) -> bytes:
    return b"bbext/protocol/1" + len(name).to_bytes(4) + name + statement
