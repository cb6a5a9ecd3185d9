"""Agreement on a digest that ends early when the votes are alike; t < n/3, no signatures.

Its promise is the short agreement's: all output the same, which is an honest party's vote or
`BLANK`. That oracle is the last of three ways to end, and each starts only if it may be needed.

1. *Vote*, once. n equal votes end the ballot.
2. Take one *stance*: firm on the digest that a quorum votes for, or unsure. Quorums intersect, so
   honest parties are firm on one digest at most. A quorum of firm stances ends the ballot.
3. Wait for a quorum of stances that are unsure or firm on one digest, which t + 1 parties vote
   for. The honest stances will be such a quorum. Put that digest into the short agreement, or
   this party's own vote if all are unsure. Its output ends the ballot.

An early end leaves every honest party the same input in step 3, so the oracle agrees with it.
After step 1, all honest parties voted for the digest, and no other has t + 1 votes. After step 2,
every quorum of stances holds an honest one that is firm on it.

A party that has ended takes the later steps when another does. Timers only delay a stance.
"""

from typing import Annotated

from msgspec import Meta

from bbext_chain.core import wire
from bbext_chain.core.committee import Context, PartyId
from bbext_chain.core.machine import Machine
from bbext_chain.core.slots import ShortAgreement
from bbext_chain.core.step import NOTHING, Fault, Message, Path, Step, Timer, Wait
from bbext_chain.core.votes import Votes

AGREEMENT = 0

BLANK = b""
"""The vote for no proposal, and the result if none wins."""

# What a timer waits for, given as its `attempt`.
_ALL_VOTES, _QUORUM_ALIKE = 0, 1

Digest = Annotated[bytes, Meta(max_length=32)]


class Vote(Message, tag=0):
    digest: Digest


class Stance(Message, tag=1):
    """The digest that the sender is firm on, or None if it is unsure."""

    digest: Digest | None


class Ballot(Machine[bytes, bytes]):
    messages = (Vote, Stance)

    def __init__(self, context: Context, agreement: ShortAgreement) -> None:
        super().__init__(context)
        self._make_agreement = agreement
        self.votes: Votes[bytes] = Votes()
        self._stances: Votes[bytes | None] = Votes()
        self.own: bytes | None = None
        self.result: bytes | None = None
        self._impatient = self._waiting = self._waited = self._stood = self._entered = False

    def input(self, value: bytes) -> Step[bytes]:
        self.own = value
        return Step.broadcast(Vote(value)) + Step.timer(Wait.GRACE, None, _ALL_VOTES)

    def route(self, peer: PartyId, path: Path, body: Message | wire.Raw) -> Step[bytes]:
        if path[:1] != (AGREEMENT,) or AGREEMENT in self.children:
            return super().route(peer, path, body)
        self._agreement()
        return super().route(peer, path, body) + self._progress()

    def on_message(self, peer: PartyId, message: Vote | Stance) -> Step[bytes]:
        if isinstance(message, Vote):
            fresh = self.votes.add(peer, message.digest)
        else:
            fresh = self._stances.add(peer, message.digest)
        return self._progress() if fresh else Step.fault(peer, Fault.REPEATED)

    def on_timer(self, timer: Timer) -> Step[bytes]:
        if timer.attempt == _QUORUM_ALIKE:
            self._waited = True
        elif self.result is None:
            self._impatient = True
        return self._progress()

    def on_output(self, key: int, output: bytes | None) -> Step[bytes]:
        return self._end(output or BLANK)

    def close(self) -> Step[bytes]:
        self._impatient = self._waited = True
        return self._take_stance() + super().close()

    def _progress(self) -> Step[bytes]:
        step = NOTHING
        for digest in self.votes.backed_by(self.committee.n):
            step += self._end(digest)
        for firm in self._stances.backed_by(self.committee.quorum):
            if firm is not None:
                step += self._end(firm)
        return step + self._take_stance() + self._enter_agreement()

    def _end(self, digest: bytes) -> Step[bytes]:
        if self.result is not None:
            return NOTHING
        self.result = digest
        return Step.output(digest)

    def _take_stance(self) -> Step[bytes]:
        choices = self.votes.voters
        wanted = self._impatient or self._stances.voters or len(choices) > 1 or BLANK in choices
        if self._stood or not wanted:
            return NOTHING
        quorum = self.committee.quorum
        alike = self.votes.backed_by(quorum)
        if not alike:
            counts = [len(voters) for voters in choices.values()]
            if sum(counts) < quorum:
                return NOTHING
            if not self._waited and sum(counts) - max(counts) <= self.committee.t:
                # The missing votes could still make a quorum alike.
                asked, self._waiting = self._waiting, True
                return NOTHING if asked else Step.timer(Wait.GRACE, None, _QUORUM_ALIKE)
        self._stood = True
        return Step.broadcast(Stance(alike[0] if alike else None))

    def _enter_agreement(self) -> Step[bytes]:
        if self._entered or (self.result is not None and AGREEMENT not in self.children):
            return NOTHING
        digest = self._adopted()
        if digest is None:
            return NOTHING
        self._entered = True
        return self.absorb(AGREEMENT, self._agreement().input(digest))

    def _adopted(self) -> bytes | None:
        """This party's input to the agreement, or None if it cannot tell yet."""
        needed = self.committee.quorum - self._stances.count(None)
        for digest in sorted(self.votes.backed_by(self.committee.one_honest)):
            if self._stances.count(digest) >= needed:
                return digest
        return self.own if needed <= 0 else None

    def _agreement(self) -> Machine[bytes, bytes | None]:
        if AGREEMENT not in self.children:
            self.children[AGREEMENT] = self._make_agreement(self.context.child(AGREEMENT))
        return self.children[AGREEMENT]
