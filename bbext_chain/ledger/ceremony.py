"""Founding a chain with no dealer: one public document that the founders pass around.

It begins with the terms and everyone's card. Each founder, in any order, adds a dealing for the
coin and a factor of the accumulator's powers. Then each checks all of that, opens its own shares,
and signs the genesis that follows. All n take part, so there is no round of complaints: whatever
is wrong stops the ceremony and names its founder. Nobody need trust who carries the document.
"""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from hashlib import sha256
from typing import Annotated, Literal, Self

from msgspec import Meta, field, structs

from bbext_chain.coding.erasure import MAX_SHARDS
from bbext_chain.core.committee import Committee, PartyId
from bbext_chain.crypto import dealing, powers, signing
from bbext_chain.crypto.curves import Curve
from bbext_chain.crypto.knowledge import Entropy
from bbext_chain.crypto.signing import SigningKey
from bbext_chain.ledger.card import Card, Signature
from bbext_chain.ledger.documents import (
    Document,
    DocumentError,
    Hex32,
    canonical_json,
    from_json,
)
from bbext_chain.ledger.genesis import Genesis
from bbext_chain.ledger.terms import Terms


class CeremonyError(DocumentError):
    """`authors` are the founders whose part is bad or missing."""

    def __init__(self, message: str, authors: Iterable[PartyId] = ()) -> None:
        super().__init__(message)
        self.authors = tuple(authors)


def version_for(terms: Terms) -> Literal[1, 2]:
    """The version of the ceremony's file. A program that has only BN254 reads only version 1."""
    return 1 if terms.curve is Curve.BN254 else 2


class Contribution(Document):
    """`dealing` and `powers` are in hex, and each is signed by `author`, a founder's key.

    The other fields say what it was made for, so that it is not blamed when that has changed.
    """

    author: Hex32
    fingerprint: Hex32
    follows: Hex32 | None
    follows_sha256: Hex32
    dealing: str
    powers: str


class Endorsement(Document):
    author: Hex32
    signature: Signature


class Ceremony(Document, kw_only=True):
    """`app_genesis` and `block_interval` are for an application in a process of its own."""

    version: Literal[1, 2]
    terms: Terms
    app_genesis: bytes | None = None
    block_interval: float | None = None
    cards: Annotated[list[Card], Meta(min_length=1, max_length=MAX_SHARDS)]
    contributions: list[Contribution] = field(default_factory=list)
    signatures: list[Endorsement] = field(default_factory=list)

    def __post_init__(self) -> None:
        if self.version != version_for(self.terms):
            raise ValueError("field `terms.curve`: the file has version 2 exactly if it has this")

    @classmethod
    def parse(cls, data: bytes) -> Self:
        """Read the file, and check all of it that anyone can. Raises `DocumentError`."""
        ceremony = from_json(data, cls)
        ceremony.check()
        return ceremony

    @property
    def committee(self) -> Committee:
        return Committee.of(len(self.cards))

    @property
    def keys(self) -> list[bytes]:
        return [bytes.fromhex(card.key) for card in self.cards]

    @property
    def fingerprint(self) -> bytes:
        """The hash of all that the ceremony began with."""
        beginning = structs.replace(self, contributions=[], signatures=[])
        return sha256(b"bbext/ceremony/1" + canonical_json(beginning)).digest()

    @property
    def yet_to_contribute(self) -> list[PartyId]:
        return self._all_but(part.author for part in self.contributions)

    @property
    def yet_to_sign(self) -> list[PartyId]:
        return self._all_but(part.author for part in self.signatures)

    def names(self, *parties: PartyId) -> str:
        return ", ".join(f"validator {party} ({self.cards[party].address})" for party in parties)

    def seat(self, key: str) -> PartyId:
        for party, card in enumerate(self.cards):
            if card.key == key:
                return party
        raise CeremonyError(f"no card of this ceremony has the key {key}")

    def check(self) -> None:
        """Raises `CeremonyError`. The methods below are for a ceremony that has passed this."""
        for party, card in enumerate(self.cards):
            with self._blaming(party, "card"):
                card.check()
                if (first := self.seat(card.key)) != party:
                    raise ValueError(f"it has the same key as that of validator {first}")
        self._require_once("contribution", [part.author for part in self.contributions])
        self._require_once("signature", [part.author for part in self.signatures])
        self._check_contributions()
        statement = self._statement() if self.signatures else b""
        for part in self.signatures:
            key, signature = bytes.fromhex(part.author), bytes.fromhex(part.signature)
            with self._blaming(self.seat(part.author), "signature"):
                if not signing.verify(key, statement, signature):
                    raise ValueError("it was altered, or is for another genesis")

    def contribute(self, key: SigningKey, entropy: Entropy) -> None:
        me, context = self.seat(key.public.hex()), self.fingerprint
        if me not in self.yet_to_contribute:
            raise CeremonyError(f"{self.names(me)} has contributed already", [me])
        last = self.contributions[-1] if self.contributions else None
        previous = bytes.fromhex(last.powers) if last else b""
        t, curve = self.committee.t, self.terms.curve
        part = Contribution(
            author=key.public.hex(),
            fingerprint=context.hex(),
            follows=last.author if last else None,
            follows_sha256=sha256(previous).hexdigest(),
            dealing=dealing.make_dealing(context, key, self.keys, t, entropy, curve).hex(),
            powers=powers.contribute(context, key, previous, entropy, curve).hex(),
        )
        self.contributions.append(part)

    def genesis(self) -> Genesis:
        self._require_all("contribution", self.yet_to_contribute)
        dealings = [bytes.fromhex(part.dealing) for part in self.contributions]
        curve = self.terms.curve
        coin_key = dealing.joint_key(dealings, self.committee.n, self.committee.t, curve)
        for party, share_key in enumerate(coin_key.shares):
            with self._blaming(party, "share of the coin"):
                if not any(share_key):
                    raise ValueError("it is zero, which no dealer can arrange without its help")
        try:
            return self.terms.genesis(
                self.keys,
                [bytes.fromhex(card.certificate) for card in self.cards],
                coin_key,
                powers.accumulator_key(bytes.fromhex(self.contributions[-1].powers), curve),
            )
        except ValueError as error:
            raise CeremonyError(f"the terms make no genesis: {error}") from None

    def coin_share(self, key: SigningKey) -> int:
        self._require_all("contribution", self.yet_to_contribute)
        me, context, shares = self.seat(key.public.hex()), self.fingerprint, []
        n, t, curve = self.committee.n, self.committee.t, self.terms.curve
        for part in self.contributions:
            with self._blaming(self.seat(part.author), "contribution"):
                dealer, dealt = bytes.fromhex(part.author), bytes.fromhex(part.dealing)
                shares.append(dealing.open_share(context, dealer, dealt, n, t, me, key, curve))
        return dealing.joint_share(shares, curve)

    def sign(self, key: SigningKey) -> None:
        """Vouch for the genesis, and for this founder's share of its coin."""
        self.coin_share(key)
        if self.seat(key.public.hex()) in self.yet_to_sign:
            signature = key.sign(self._statement()).hex()
            self.signatures.append(Endorsement(author=key.public.hex(), signature=signature))

    def signed_genesis(self) -> Genesis:
        genesis = self.genesis()
        self._require_all("signature", self.yet_to_sign)
        return genesis

    def _check_contributions(self) -> None:
        context, committee, curve = self.fingerprint, self.committee, self.terms.curve
        if self.contributions and all(p.fingerprint != context.hex() for p in self.contributions):
            founders = self.names(*(self.seat(part.author) for part in self.contributions))
            raise CeremonyError(
                f"the terms or the cards are not those that {founders} contributed to"
            )
        last, previous = None, b""
        for part in self.contributions:
            founder, key = self.seat(part.author), bytes.fromhex(part.author)
            self._check_place(part, last, previous)
            with self._blaming(founder, "contribution"):
                if part.fingerprint != context.hex():
                    raise ValueError("it was made for another ceremony")
                dealt, raised = _unhex(part.dealing), _unhex(part.powers)
                dealing.check_dealing(context, key, committee.n, committee.t, dealt, curve)
                powers.check_contribution(context, key, previous, raised, curve)
            last, previous = part.author, raised

    def _check_place(self, part: Contribution, last: str | None, previous: bytes) -> None:
        """Either of two neighbours may be the one that lies, so both are named."""
        if (part.follows, part.follows_sha256) == (last, sha256(previous).hexdigest()):
            return
        founder = self.seat(part.author)
        if part.follows is None or bytes.fromhex(part.follows) not in self.keys:
            raise CeremonyError(
                f"the contribution of {self.names(founder)} is not in its place", [founder]
            )
        before = self.seat(part.follows)
        raise CeremonyError(
            f"the contribution of {self.names(before)} is missing, moved or replaced: that of "
            f"{self.names(founder)} was built on it",
            [before, founder],
        )

    def _statement(self) -> bytes:
        return b"bbext/founding/1" + self.fingerprint + self.genesis().chain_id

    def _all_but(self, founders: Iterable[str]) -> list[PartyId]:
        done = set(founders)
        return [party for party, card in enumerate(self.cards) if card.key not in done]

    def _require_once(self, what: str, founders: list[str]) -> None:
        seen = set()
        for founder in founders:
            if all(card.key != founder for card in self.cards):
                raise CeremonyError(f"a {what} is from the key {founder}, which is on no card")
            with self._blaming(self.seat(founder), what):
                if founder in seen:
                    raise ValueError("it is there twice")
            seen.add(founder)

    def _require_all(self, what: str, missing: list[PartyId]) -> None:
        if missing:
            raise CeremonyError(f"the {what} of {self.names(*missing)} is missing", missing)

    @contextmanager
    def _blaming(self, party: PartyId, what: str) -> Iterator[None]:
        try:
            yield
        except ValueError as error:
            message = f"the {what} of {self.names(party)} is bad: {error}"
            raise CeremonyError(message, [party]) from None


def _unhex(text: str) -> bytes:
    try:
        return bytes.fromhex(text)
    except ValueError:
        raise ValueError("it is not in hex") from None
