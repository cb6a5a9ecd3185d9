"""How the validators change, with no trusted dealer, while the chain goes on.

1. A validator proposes, and n - t approve. A new list of admins counts at once. A new set of
   validators starts a session of distributed key generation (DKG), which replaces any other.
2. The first 2t + 1 members of the new set to do so deal a coin, and t + 1 multiply the
   accumulator's powers, from scratch.
3. Each member acknowledges the dealers that gave it a true share, and complains of the others.
   A complaint that holds bars the dealer, and one that does not bars its sender.
4. The change is complete when every newcomer, and n - t members in all, have acknowledged the
   first t + 1 dealers that are not barred. So t + 1 honest members can toss the coin, and one that
   stays may be down meanwhile.
5. The next block is the old set's last, and its header names the new set.

Liveness. Only a faulty member is ever barred, so t + 1 of the dealers never are, and the first
t + 1 change at most t times. An honest member acknowledges each of them or gets it barred, so it
has acknowledged all that remain in the end. No timer decides anything. A newcomer that stays silent
holds up the change, until the validators approve another. An honest member sends one dealing, and
at most t complaints, t + 1 acknowledgements and t + 1 attempts at the powers, which is within
its tail even for 256 members.

Secrecy. One of any t + 1 dealers, and of any t + 1 multipliers, is honest, so no t members know the
coin's key or the trapdoor. An honest member discloses only a false share, whose dealer is faulty
and learns nothing new; `crypto/dealing.py` says why that opens no other share. A faulty member that
discloses a true share gives away only its own.

Rules 2 have no complaints. They search for any t + 1 dealers with enough acknowledgements, and give
up after `_TRIED_SETS`. A session keeps the rules under which it was approved, because the dealings
of rules 2 are not contestable, and a complaint about one could open an honest dealer's share.
"""

from collections.abc import Sequence
from functools import reduce
from itertools import combinations, islice
from operator import and_

from msgspec import Raw
from msgspec.structs import replace

from bbext_chain.coding.erasure import MAX_SHARDS
from bbext_chain.crypto import dealing, powers
from bbext_chain.ledger import council, facts, motions, rights, rules
from bbext_chain.ledger.block import OK
from bbext_chain.ledger.council import DkgSession, Epoch, Keys, PackedProposal, Proposal
from bbext_chain.ledger.documents import DocumentError
from bbext_chain.ledger.facts import LedgerState, Unsaved
from bbext_chain.ledger.genesis import Genesis
from bbext_chain.ledger.motions import (
    Acknowledge,
    Approve,
    Complain,
    Deal,
    DkgMotion,
    Multiply,
    Propose,
)
from bbext_chain.ledger.transaction import Rejected, Transaction
from bbext_chain.ledger.validators import Member, ValidatorSet

_TRIED_SETS = 512
"""Every set of t + 1 dealers among 2t + 1, for up to 18 validators."""


def authorise(genesis: Genesis, state: LedgerState, version: int, tx: Transaction) -> None:
    """Raise `Rejected` for a mistake in a motion that shows before a block runs it."""
    motion = _decode(version, tx)
    if isinstance(motion, Propose | Approve):
        _index(council.validator_set(genesis, state).keys, tx.signer)
    if isinstance(motion, Propose):
        proposed_members(genesis, state, motion)


def settle(genesis: Genesis, state: Unsaved, height: int, version: int, tx: Transaction) -> str:
    """Run a VALIDATORS transaction in a block under rules `version`. Returns its result."""
    try:
        motion = _decode(version, tx)
        if council.successors(state) is not None:
            raise Rejected("outdated", "another change is about to take effect")
        if isinstance(motion, Propose | Approve):
            _vote(genesis, state, version, tx, motion)
        else:
            _run_dkg_step(genesis, state, height, tx.signer, motion)
    except Rejected as rejection:
        return rejection.code
    return OK


def hand_over(genesis: Genesis, state: Unsaved, new: ValidatorSet, validators_write: bool) -> None:
    """Make `new` the validators. Lanes start afresh, since a lane goes by its author's number."""
    old = council.validator_set(genesis, state)
    state.facts[council.COUNT] = new.number.to_bytes(8)
    state.facts[council.KEYS] = state.fact(council.NEXT_KEYS)
    cursors = facts.cursors(old.committee, state)
    state.facts[council.lanes_name(old.number)] = council.encode(cursors)
    for name in (council.NEXT_KEYS, council.PROPOSALS, *map(facts.lane_name, cursors)):
        state.replace(name, b"")
    if validators_write:
        state.granted |= dict.fromkeys(old.keys, False) | dict.fromkeys(new.keys, True)


def proposed_members(
    genesis: Genesis, state: LedgerState, motion: Propose
) -> tuple[Member, ...] | None:
    """The validators that `motion` would leave, or None if it changes only the admins.

    A card takes the place of its own key or of a removed validator, so few numbers change.
    """
    validator_set = council.validator_set(genesis, state)
    if motion.number != validator_set.number:
        raise Rejected("outdated", "the validators have changed since; make the proposal again")
    if motion.admins is not None and not (motion.add or motion.remove):
        return None
    if absent := set(motion.remove).difference(validator_set.committee.members):
        raise Rejected("bad-proposal", f"there is no validator {min(absent)}")
    places: list[Member | None] = list(validator_set.members)
    for index in motion.remove:
        places[index] = None
    past = [
        member for earlier in council.validator_sets(genesis, state) for member in earlier.members
    ]
    used = {member.key for member in past} | {member.certificate for member in past}
    if len({card.key for card in motion.add}) < len(motion.add):
        raise Rejected("bad-proposal", "two of the cards have the same key")
    newcomers = []
    for card in motion.add:
        try:
            card.check()
        except DocumentError as error:
            raise Rejected("bad-proposal", f"the card of {card.key}: {error}") from None
        own = validator_set.index(bytes.fromhex(card.key))
        if own is not None and validator_set.members[own].certificate == card.certificate:
            places[own] = Member.of(card)
        elif used.isdisjoint((card.key, card.certificate)):
            used |= {card.key, card.certificate}
            newcomers.append(Member.of(card))
        else:
            raise Rejected(
                "bad-proposal",
                f"the key or the TLS certificate on the card of {card.key} has been used "
                "before; enrol in a new folder",
            )
    filled = [place or (newcomers.pop(0) if newcomers else None) for place in places]
    members = (*filter(None, filled), *newcomers)
    if not 1 <= len(members) <= MAX_SHARDS:
        raise Rejected("bad-proposal", f"a chain has from 1 to {MAX_SHARDS} validators")
    return members


def _decode(version: int, tx: Transaction) -> motions.Motion:
    motion = motions.decode(tx.payload)
    if isinstance(motion, Complain) and version < rules.COMPLAINTS:
        raise Rejected("bad-payload", "the chain's rules know no complaints")
    return motion


def _vote(
    genesis: Genesis, state: Unsaved, version: int, tx: Transaction, motion: Propose | Approve
) -> None:
    validator_set = council.validator_set(genesis, state)
    voter, proposals = _index(validator_set.keys, tx.signer), council.packed_proposals(state)
    if isinstance(motion, Propose):
        members = Raw(council.encode(proposed_members(genesis, state, motion)))
        proposal = PackedProposal(tx.id, voter, members, motion.admins, ())
    elif found := [p for p in proposals if p.id == motion.proposal]:
        proposal = found[0]
    elif (dkg_session := council.dkg_session(state)) and dkg_session.id == motion.proposal:
        return
    else:
        raise Rejected("no-proposal", "no open proposal has this id")
    others = [p for p in proposals if p.proposer != proposal.proposer]
    proposal = replace(proposal, approvals=tuple(sorted({voter, *proposal.approvals})))
    if len(proposal.approvals) < validator_set.committee.quorum:
        state.facts[council.PROPOSALS] = council.encode([*others, proposal])
    else:
        _adopt(state, version, validator_set, proposal.unpack(), others)


def _adopt(
    state: Unsaved,
    version: int,
    validator_set: ValidatorSet,
    proposal: Proposal,
    others: list[PackedProposal],
) -> None:
    """Carry out a proposal that a quorum has approved. `others` are those that stay open."""
    if proposal.admins is not None:
        state.facts |= rights.facts_of_admins(proposal.admins)
        # They were made from the old list, and would bring back an admin who has been removed.
        others = [p for p in others if p.admins is None]
    state.facts[council.PROPOSALS] = council.encode(others)
    keys = list(validator_set.keys)
    if proposal.members is not None:
        _clear_dkg_session(state)
        dkg_session = DkgSession(proposal.id, proposal.members)
        state.facts[council.DKG_SESSION] = council.encode(dkg_session)
        if version >= rules.COMPLAINTS:
            state.facts[council.TAKES_COMPLAINTS] = b"\1"
        keys += dkg_session.keys
    for key in keys:
        state.replace(council.approved_name(key), b"\1")
        # A validator may store only so much from one approval to the next.
        state.replace(facts.tail_name(key), b"")


def _run_dkg_step(
    genesis: Genesis, state: Unsaved, height: int, signer: bytes, motion: DkgMotion
) -> None:
    before = council.dkg_session(state)
    if before is None or before.id != motion.proposal:
        raise Rejected("outdated", "this proposal is not being prepared")
    member, failure = _index(before.keys, signer), None
    try:
        after = _with_motion(genesis, state, before, member, motion)
    except (dealing.BadDealing, dealing.BadComplaint, powers.BadContribution) as error:
        # A check costs every node far more than it costs to send false bytes.
        after, failure = replace(before, barred=(*before.barred, member)), str(error)
    state.facts[council.DKG_SESSION] = council.encode(after)
    # Barring a member can complete the change too, by bringing another dealer forward.
    _complete_if_ready(genesis, state, height, after)
    if failure is not None:
        raise Rejected("bad-contribution", failure)


def _with_motion(
    genesis: Genesis, state: Unsaved, before: DkgSession, member: int, motion: DkgMotion
) -> DkgSession:
    context, key = council.context(genesis, before.id), before.keys[member]
    n, t, curve = before.committee.n, before.committee.t, genesis.curve
    match motion:
        case Acknowledge(dealers=dealers) if dealers <= set(before.dealers):
            return replace(before, acknowledged=before.acknowledged | {member: (*sorted(dealers),)})
        case Deal(dealing=dealt) if before.wants_dealings and member not in (
            *before.dealers,
            *before.barred,
        ):
            if council.takes_complaints(state):
                dealt = dealing.check_contestable(context, key, n, t, dealt, curve)
            else:
                dealing.check_dealing(context, key, n, t, dealt, curve)
            state.facts[council.dealing_name(member)] = dealt
            return replace(before, dealers=(*before.dealers, member))
        case Complain(dealer=dealer, complaint=complaint) if (
            council.takes_complaints(state)
            and dealer in before.unbarred_dealers
            and member not in before.barred
        ):
            dealt, dealer_key = state.fact(council.dealing_name(dealer)), before.keys[dealer]
            dealing.check_complaint(context, dealer_key, dealt, n, t, member, key, complaint, curve)
            return replace(before, barred=(*before.barred, dealer))
        case Multiply(after=after) if (
            before.wants_powers(genesis)
            and after == len(before.multipliers)
            and member not in (*before.multipliers, *before.barred)
        ):
            previous = state.fact(council.POWERS)
            powers.check_contribution(context, key, previous, motion.contribution, curve)
            state.facts[council.POWERS] = motion.contribution
            return replace(before, multipliers=(*before.multipliers, member))
    raise Rejected("outdated", "the session has no use for this")


def _complete_if_ready(genesis: Genesis, state: Unsaved, height: int, session: DkgSession) -> None:
    if session.wants_powers(genesis):
        return
    old, committee = council.validator_set(genesis, state), session.committee
    if dealers := _agreed_dealers(session, old, council.takes_complaints(state)):
        dealings = {dealer: state.fact(council.dealing_name(dealer)) for dealer in dealers}
        coin = dealing.joint_key(list(dealings.values()), committee.n, committee.t, genesis.curve)
        keys = Keys(session.id, coin, dealings, state.fact(council.POWERS))
        epoch = Epoch(height + 2, session.members)
        state.facts[council.NEXT_KEYS] = council.encode(keys)
        state.facts[council.epoch_name(old.number + 1)] = council.encode(epoch)
        _clear_dkg_session(state)


def _agreed_dealers(
    session: DkgSession, old: ValidatorSet, takes_complaints: bool
) -> Sequence[int]:
    """The t + 1 dealers of the new coin, or none while too few members have acknowledged them."""
    committee, support = session.committee, dict.fromkeys(session.dealers, 0)
    for member, dealers in session.acknowledged.items():
        for dealer in dealers:
            support[dealer] |= 1 << member
    newcomers = sum(1 << m for m, key in enumerate(session.keys) if key not in old.keys)

    def suffices(dealers: Sequence[int]) -> bool:
        members = reduce(and_, (support[dealer] for dealer in dealers))
        return members & newcomers == newcomers and members.bit_count() >= committee.quorum

    if takes_complaints:
        first = session.leading_dealers
        return first if len(first) == committee.one_honest and suffices(first) else ()
    sound = [dealer for dealer in session.dealers if suffices([dealer])]
    sound.sort(key=lambda dealer: -support[dealer].bit_count())
    return next(
        filter(suffices, islice(combinations(sound, committee.one_honest), _TRIED_SETS)), ()
    )


def _clear_dkg_session(state: Unsaved) -> None:
    if dkg_session := council.dkg_session(state):
        dealings = map(council.dealing_name, dkg_session.dealers)
        for name in (council.DKG_SESSION, council.TAKES_COMPLAINTS, council.POWERS, *dealings):
            state.replace(name, b"")


def _index(keys: Sequence[bytes], key: bytes) -> int:
    if key not in keys:
        raise Rejected("not-validator", f"key {key.hex()} is not a validator's")
    return keys.index(key)
