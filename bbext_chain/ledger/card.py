"""A card: all that the others need to know of a validator, signed with its key."""

from typing import Annotated, Literal, Self

from msgspec import Meta, structs

from bbext_chain.crypto import exchange, signing
from bbext_chain.ledger.documents import (
    Document,
    DocumentError,
    Hex,
    Hex32,
    canonical_json,
    from_json,
    to_json,
)

MAX_CERTIFICATE_BYTES = 2048

_HOST = r"(\[[0-9A-Fa-f:.]+\]|[A-Za-z0-9_][A-Za-z0-9_.-]*)"
_PORT = r"([1-9][0-9]{0,3}|[1-5][0-9]{4}|6[0-4][0-9]{3}|65[0-4][0-9]{2}|655[0-2][0-9]|6553[0-5])"
_URL = rf"^https?://{_HOST}(:{_PORT})?(/[A-Za-z0-9_.~/-]*)?\Z"

Signature = Annotated[str, Meta(pattern=r"^[0-9a-f]{128}\Z")]


class Card(Document):
    """Peers reach the validator at `address`, and clients at `api`.

    `certificate` is its TLS certificate, in DER.
    """

    version: Literal[1]
    key: Hex32
    certificate: Annotated[Hex, Meta(min_length=2, max_length=2 * MAX_CERTIFICATE_BYTES)]
    address: Annotated[str, Meta(max_length=261, pattern=rf"^{_HOST}:{_PORT}\Z")]
    api: Annotated[str, Meta(max_length=400, pattern=_URL)]
    signature: Signature

    @classmethod
    def make(
        cls, signing_key: signing.SigningKey, certificate: bytes, address: str, api: str
    ) -> Self:
        """Raises `DocumentError` if a field is malformed."""
        card = cls(
            version=1,
            key=signing_key.public.hex(),
            certificate=certificate.hex(),
            address=address,
            api=api,
            signature="",
        )
        card.signature = signing_key.sign(card._statement()).hex()
        card.check()
        return card

    @classmethod
    def parse(cls, data: bytes) -> Self:
        """Read and check the contents of a card's file. Raises `DocumentError`."""
        card = from_json(data, cls)
        card.check()
        return card

    def check(self) -> None:
        """Raises `DocumentError` unless the card is well formed, and signed with its own key."""
        from_json(to_json(self), Card)
        key = bytes.fromhex(self.key)
        if not signing.verify(key, self._statement(), bytes.fromhex(self.signature)):
            raise DocumentError("the card was altered after it was signed; ask for it again")
        if not exchange.has_prime_order(key):
            raise DocumentError(
                "field `key`: not an Ed25519 public key that a secret can be sealed to"
            )

    def _statement(self) -> bytes:
        return b"bbext/card/1" + canonical_json(structs.replace(self, signature=""))
