"""What the ledger remembers of its validators: past sets, proposals, and the change under way."""

from functools import lru_cache
from typing import Any, NamedTuple, TypeVar

import msgspec
from msgspec import Struct

from bbext_chain.core.committee import Committee
from bbext_chain.crypto.threshold import ThresholdKey
from bbext_chain.lanes.entries import Position
from bbext_chain.lanes.order import Cursors
from bbext_chain.ledger import facts, rules
from bbext_chain.ledger.facts import LedgerState
from bbext_chain.ledger.genesis import Genesis
from bbext_chain.ledger.validators import Member, ValidatorSet

T = TypeVar("T")

COUNT, PROPOSALS, DKG_SESSION = "validators/count", "validators/proposals", "validators/preparation"
POWERS, NEXT_KEYS, KEYS = "validators/powers", "validators/next-keys", "validators/keys"
TAKES_COMPLAINTS = "validators/takes-complaints"


class Proposal(Struct, frozen=True):
    """`members` is None if only the admins change, and `admins` is None if they do not."""

    id: bytes
    proposer: int
    members: tuple[Member, ...] | None
    admins: tuple[bytes, ...] | None
    approvals: tuple[int, ...]


class PackedProposal(Struct, frozen=True):
    """A `Proposal` with its members still encoded. They can be a megabyte, which a vote skips."""

    id: bytes
    proposer: int
    members: msgspec.Raw
    admins: tuple[bytes, ...] | None
    approvals: tuple[int, ...]

    def unpack(self) -> Proposal:
        return msgspec.msgpack.decode(encode(self), type=Proposal)


class DkgSession(Struct, frozen=True):
    """An approved change, while its members make their keys. Indices are those of the new set."""

    id: bytes
    members: tuple[Member, ...]
    dealers: tuple[int, ...] = ()
    multipliers: tuple[int, ...] = ()
    barred: tuple[int, ...] = ()
    """Who is proved faulty: by a contribution that failed the public checks, or by a complaint."""
    acknowledged: dict[int, tuple[int, ...]] = {}
    """By member, the dealers from which it has a true share."""

    @property
    def keys(self) -> list[bytes]:
        return [bytes.fromhex(member.key) for member in self.members]

    @property
    def committee(self) -> Committee:
        return Committee.of(len(self.members))

    @property
    def wants_dealings(self) -> bool:
        """Whether fewer than 2t + 1 have dealt. That many include t + 1 honest dealers."""
        return len(self.dealers) < 2 * self.committee.t + 1

    @property
    def unbarred_dealers(self) -> list[int]:
        """In the order in which they dealt."""
        return [dealer for dealer in self.dealers if dealer not in self.barred]

    @property
    def leading_dealers(self) -> list[int]:
        """The first t + 1 that are not barred. From rules 3, theirs are the shares of the coin."""
        return self.unbarred_dealers[: self.committee.one_honest]

    def wants_powers(self, genesis: Genesis) -> bool:
        bilinear = genesis.accumulator == "bilinear"
        return bilinear and len(self.multipliers) < self.committee.one_honest


class Keys(Struct, frozen=True):
    """The shared keys that a change has made. Each member opens its share from `dealings`."""

    proposal: bytes
    coin: ThresholdKey
    dealings: dict[int, bytes]
    powers: bytes


class Epoch(NamedTuple):
    start: int
    members: tuple[Member, ...]


def context(genesis: Genesis, proposal: bytes) -> bytes:
    """The signing domain that binds dealings and powers to one proposal."""
    return b"bbext/change/1" + genesis.chain_id + proposal


def validator_set(genesis: Genesis, state: LedgerState) -> ValidatorSet:
    """The validators of the next block."""
    return past_validator_set(genesis, state, facts.number(state, COUNT))


def validator_sets(genesis: Genesis, state: LedgerState) -> list[ValidatorSet]:
    return [
        past_validator_set(genesis, state, number)
        for number in range(facts.number(state, COUNT) + 1)
    ]


def past_validator_set(genesis: Genesis, state: LedgerState, number: int) -> ValidatorSet:
    return (
        _validator_set(number, state.fact(epoch_name(number)))
        if number
        else ValidatorSet.founding(genesis)
    )


def successors(state: LedgerState) -> ValidatorSet | None:
    """The set that follows, once a change is complete. The next block then ends the old set."""
    number = facts.number(state, COUNT) + 1
    epoch = state.fact(epoch_name(number))
    return _validator_set(number, epoch) if epoch else None


def proposals(state: LedgerState) -> tuple[Proposal, ...]:
    """The proposals that still lack approvals. Each validator has at most one."""
    return _read(state, PROPOSALS, tuple[Proposal, ...]) or ()


def packed_proposals(state: LedgerState) -> tuple[PackedProposal, ...]:
    stored = state.fact(PROPOSALS)
    return msgspec.msgpack.decode(stored, type=tuple[PackedProposal, ...]) if stored else ()


def dkg_session(state: LedgerState) -> DkgSession | None:
    return _read(state, DKG_SESSION, DkgSession)


def takes_complaints(state: LedgerState) -> bool:
    """Whether the DKG session was approved under rules 3 or later."""
    return bool(state.fact(TAKES_COMPLAINTS))


def keys(state: LedgerState) -> Keys | None:
    """The shared keys of the current validators, or None while they are those of genesis."""
    return _read(state, KEYS, Keys)


def cursors(genesis: Genesis, state: LedgerState, number: int) -> Cursors:
    """Where the lanes of the set after `number` changes stand, or stood at its end."""
    if (current := validator_set(genesis, state)).number == number:
        return facts.cursors(current.committee, state)
    return _read(state, lanes_name(number), dict[int, Position]) or {}


def is_known(genesis: Genesis, state: LedgerState, key: bytes) -> bool:
    """Whether `key` has been a validator's, or approved as one."""
    if facts.rules(genesis, state) < rules.CHANGES:
        return False
    return key in genesis.validator_keys or bool(state.fact(approved_name(key)))


def epoch_name(number: int) -> str:
    return f"validators/term/{number}"


def lanes_name(number: int) -> str:
    return f"validators/lanes/{number}"


def dealing_name(dealer: int) -> str:
    return f"validators/dealing/{dealer}"


def approved_name(key: bytes) -> str:
    return f"validators/approved/{key.hex()}"


encode = msgspec.msgpack.Encoder().encode


def _read(state: LedgerState, name: str, kind: type[T]) -> T | None:
    stored = state.fact(name)
    return _decoded(stored, kind) if stored else None  # type: ignore[arg-type]


@lru_cache(8)
def _decoded(stored: bytes, kind: Any) -> Any:
    return msgspec.msgpack.decode(stored, type=kind)


@lru_cache(8)
def _validator_set(number: int, stored: bytes) -> ValidatorSet:
    return ValidatorSet(number, *msgspec.msgpack.decode(stored, type=Epoch))
