"""How the validators change, with no dealer, while the chain goes on.

1. A validator proposes, and n - t approve. A new list of admins counts at once. A new set of
   validators starts its preparation, and replaces any that was under way.
2. The new set's members deal a coin to each other, and t + 1 of them multiply the accumulator's
   powers, from scratch. One of those is honest, so no t know the coin's key or the trapdoor.
3. Each member acknowledges the dealings that gave it a true share. The change is complete when
   every newcomer, and n - t members in all, have acknowledged the same t + 1. So t + 1 honest
   members can toss the coin, and one that stays may be down meanwhile.
4. The next block is the old set's last, and its header names the new set.
"""

from collections.abc import Sequence
from functools import reduce
from itertools import combinations, islice
from operator import and_

from msgspec import Raw
from msgspec.structs import replace

from bbext_chain.coding.erasure import MAX_SHARDS
from bbext_chain.crypto import dealing, powers
from bbext_chain.ledger import council, facts, motions, rights
from bbext_chain.ledger.block import OK
from bbext_chain.ledger.council import DkgSession, Epoch, Keys, PackedProposal, Proposal
from bbext_chain.ledger.documents import DocumentError
from bbext_chain.ledger.facts import LedgerState, Unsaved
from bbext_chain.ledger.genesis import Genesis
from bbext_chain.ledger.motions import Acknowledge, Approve, Deal, Multiply, Propose
from bbext_chain.ledger.transaction import Rejected, Transaction
from bbext_chain.ledger.validators import Member, ValidatorSet

_TRIED_SETS = 512
"""Every set of t + 1 dealers among 2t + 1, for up to 18 validators."""


def authorise(genesis: Genesis, state: LedgerState, tx: Transaction) -> None:
    """Raise `Rejected` for a mistake of the signer's that can be told before a block runs it."""
    motion = motions.decode(tx.payload)
    if isinstance(motion, Propose | Approve):
        _index(council.validator_set(genesis, state).keys, tx.signer)
    if isinstance(motion, Propose):
        proposed_members(genesis, state, motion)


def settle(genesis: Genesis, state: Unsaved, height: int, tx: Transaction) -> str:
    """Run a VALIDATORS transaction, and return its result's code."""
    try:
        motion = motions.decode(tx.payload)
        if council.successors(state) is not None:
            raise Rejected("outdated", "another change is about to take effect")
        if isinstance(motion, Propose | Approve):
            _vote(genesis, state, tx, motion)
        else:
            _prepare(genesis, state, height, tx.signer, motion)
    except Rejected as rejection:
        return rejection.code
    return OK


def hand_over(genesis: Genesis, state: Unsaved, new: ValidatorSet, validators_write: bool) -> None:
    """End the last block of the old set. Lanes start afresh, since their authors are numbered."""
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
    """A card takes the place of its own key or of a removed validator, so few numbers change."""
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
                f"the key or the certificate on the card of {card.key} has been used before; "
                "enrol in a new folder",
            )
    filled = [place or (newcomers.pop(0) if newcomers else None) for place in places]
    members = (*filter(None, filled), *newcomers)
    if not 1 <= len(members) <= MAX_SHARDS:
        raise Rejected("bad-proposal", f"a chain has from 1 to {MAX_SHARDS} validators")
    return members


def _vote(genesis: Genesis, state: Unsaved, tx: Transaction, motion: Propose | Approve) -> None:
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
        _adopt(state, validator_set, proposal.unpack(), others)


def _adopt(
    state: Unsaved, validator_set: ValidatorSet, proposal: Proposal, others: list[PackedProposal]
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
        keys += dkg_session.keys
    for key in keys:
        state.replace(council.approved_name(key), b"\1")
        # A validator may store only so much from one approval to the next.
        state.replace(facts.tail_name(key), b"")


def _prepare(
    genesis: Genesis,
    state: Unsaved,
    height: int,
    signer: bytes,
    motion: Deal | Multiply | Acknowledge,
) -> None:
    before = council.dkg_session(state)
    if before is None or before.id != motion.proposal:
        raise Rejected("outdated", "this proposal is not being prepared")
    member = _index(before.keys, signer)
    try:
        after = _with_motion(genesis, state, before, member, motion)
    except (dealing.BadDealing, powers.BadContribution) as error:
        # A check costs every node far more than it costs to send false bytes.
        barred = replace(before, barred=(*before.barred, member))
        state.facts[council.DKG_SESSION] = council.encode(barred)
        raise Rejected("bad-contribution", str(error)) from None
    state.facts[council.DKG_SESSION] = council.encode(after)
    validator_set = council.validator_set(genesis, state)
    if not after.wants_powers(genesis) and (dealers := _agreed_dealers(after, validator_set)):
        dealings = {dealer: state.fact(council.dealing_name(dealer)) for dealer in dealers}
        coin = dealing.joint_key(list(dealings.values()), after.committee.n, after.committee.t)
        keys = Keys(after.id, coin, dealings, state.fact(council.POWERS))
        epoch = Epoch(height + 2, after.members)
        state.facts[council.NEXT_KEYS] = council.encode(keys)
        state.facts[council.epoch_name(validator_set.number + 1)] = council.encode(epoch)
        _clear_dkg_session(state)


def _with_motion(
    genesis: Genesis,
    state: Unsaved,
    before: DkgSession,
    member: int,
    motion: Deal | Multiply | Acknowledge,
) -> DkgSession:
    context, key = council.context(genesis, before.id), before.keys[member]
    match motion:
        case Acknowledge(dealers=dealers) if dealers <= set(before.dealers):
            return replace(before, acknowledged=before.acknowledged | {member: (*sorted(dealers),)})
        case Deal() if before.wants_dealings and member not in (*before.dealers, *before.barred):
            committee = before.committee
            dealing.check_dealing(context, key, committee.n, committee.t, motion.dealing)
            state.facts[council.dealing_name(member)] = motion.dealing
            return replace(before, dealers=(*before.dealers, member))
        case Multiply(after=after) if (
            before.wants_powers(genesis)
            and after == len(before.multipliers)
            and member not in (*before.multipliers, *before.barred)
        ):
            powers.check_contribution(context, key, state.fact(council.POWERS), motion.contribution)
            state.facts[council.POWERS] = motion.contribution
            return replace(before, multipliers=(*before.multipliers, member))
    raise Rejected("outdated", "the preparation has no use for this")


def _agreed_dealers(dkg_session: DkgSession, old: ValidatorSet) -> Sequence[int]:
    """Any t + 1 that every newcomer, and a quorum of members, have all acknowledged."""
    committee, support = dkg_session.committee, dict.fromkeys(dkg_session.dealers, 0)
    for member, dealers in dkg_session.acknowledged.items():
        for dealer in dealers:
            support[dealer] |= 1 << member
    newcomers = sum(1 << m for m, key in enumerate(dkg_session.keys) if key not in old.keys)

    def suffices(members: int) -> bool:
        return members & newcomers == newcomers and members.bit_count() >= committee.quorum

    sound = [dealer for dealer, members in support.items() if suffices(members)]
    sound.sort(key=lambda dealer: -support[dealer].bit_count())
    for chosen in islice(combinations(sound, committee.one_honest), _TRIED_SETS):
        if suffices(reduce(and_, (support[dealer] for dealer in chosen))):
            return chosen
    return ()


def _clear_dkg_session(state: Unsaved) -> None:
    if dkg_session := council.dkg_session(state):
        dealings = map(council.dealing_name, dkg_session.dealers)
        for name in (council.DKG_SESSION, council.POWERS, *dealings):
            state.replace(name, b"")


def _index(keys: Sequence[bytes], key: bytes) -> int:
    if key not in keys:
        raise Rejected("not-validator", f"key {key.hex()} is not a validator's")
    return keys.index(key)
