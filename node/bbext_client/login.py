"""How a client proves to a node which key it holds.

The node refuses a request and sends a challenge, which it alone can recognise and date. The client
signs the challenge with the names under which it has reached the node, and repeats that proof in
each request until it is refused. A node could pass another's challenge on as its own, but the names
would give it away: the client takes them from its own connection, never from the node's word.
"""

from collections.abc import Iterable
from hashlib import sha256
from typing import NamedTuple, Self

from bbext_chain.crypto import signing

CHALLENGE_HEADER, PROOF_HEADER = "Bbext-Challenge", "Bbext-Proof"
CHALLENGE_BYTES = 32

_DOMAIN = b"bbext/login/1"


def certificate_name(certificate: bytes) -> str:
    """The name of whoever holds the key of this TLS certificate, given in DER."""
    return f"sha256:{sha256(certificate).hexdigest()}"


class Proof(NamedTuple):
    key: bytes
    challenge: bytes
    signature: bytes
    names: tuple[str, ...]

    @classmethod
    def sign(
        cls, key: signing.SigningKey, chain_id: bytes, challenge: bytes, names: Iterable[str]
    ) -> Self:
        unsigned = cls(key.public, challenge, b"", tuple(names))
        return unsigned._replace(signature=key.sign(unsigned._statement(chain_id)))

    @classmethod
    def decode(cls, header: str) -> Self:
        """Raises ValueError."""
        key, challenge, signature, *names = header.split(" ")
        return cls(
            bytes.fromhex(key), bytes.fromhex(challenge), bytes.fromhex(signature), (*names,)
        )

    def encode(self) -> str:
        return " ".join([self.key.hex(), self.challenge.hex(), self.signature.hex(), *self.names])

    def is_signed(self, chain_id: bytes) -> bool:
        return len(self.challenge) == CHALLENGE_BYTES and signing.verify(
            self.key, self._statement(chain_id), self.signature
        )

    def _statement(self, chain_id: bytes) -> bytes:
        return _DOMAIN + chain_id + self.challenge + " ".join(self.names).encode()
