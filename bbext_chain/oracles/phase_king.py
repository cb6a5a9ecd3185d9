"""The phase king agreement of Berman, Garay and Perry on one bit: no set-up, t < n/3.

Each of t + 1 phases has three rounds:

1. Everyone sends its bit.
2. A party that got one bit from a quorum proposes it. Quorums share an honest party, so honest
   parties propose the same bit. A party adopts a bit that t + 1 propose, and is *firm* if a
   quorum does, in which case all honest parties have adopted it.
3. The phase's king sends its bit, and whoever is not firm takes that.

Once honest parties hold the same bit they are firm in every phase, and they do after the phase of
an honest king. It takes 3(t + 1) rounds and O(t n²) bits.
"""

from collections import defaultdict
from typing import Annotated

from msgspec import Meta

from bbext_chain.core.committee import Context, PartyId
from bbext_chain.core.machine import Machine
from bbext_chain.core.step import NOTHING, Fault, Message, Step, Timer, Wait
from bbext_chain.core.votes import Votes

_EXCHANGE, _PROPOSE, _KING = _STAGES = range(3)


class Vote(Message, tag=0):
    round: Annotated[int, Meta(ge=0)]
    bit: bool


class PhaseKing(Machine[bool, bool]):
    messages = (Vote,)

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self.committee.require_faults_below(3)
        self._rounds = len(_STAGES) * self.committee.one_honest
        self._votes: defaultdict[int, Votes[bool]] = defaultdict(Votes)
        self._round = 0
        self._bit = self._firm = False

    def input(self, value: bool) -> Step[bool]:
        self._bit = value
        return self._vote(value) + Step.timer(Wait.ROUND)

    def on_message(self, peer: PartyId, message: Vote) -> Step[bool]:
        king, stage = divmod(message.round, len(_STAGES))
        if message.round >= self._rounds:
            return Step.fault(peer, Fault.MALFORMED)
        if stage == _KING and peer != king:
            return Step.fault(peer, Fault.NOT_THE_SENDER)
        if not self._votes[message.round].add(peer, message.bit):
            return Step.fault(peer, Fault.REPEATED)
        return NOTHING

    def on_timer(self, timer: Timer) -> Step[bool]:
        votes = self._votes[self._round]
        king, stage = divmod(self._round, len(_STAGES))
        self._round += 1
        if stage == _EXCHANGE:
            step = sum(map(self._vote, votes.backed_by(self.committee.quorum)), NOTHING)
        elif stage == _PROPOSE:
            self._bit = next(iter(votes.backed_by(self.committee.one_honest)), self._bit)
            self._firm = votes.count(self._bit) >= self.committee.quorum
            step = self._vote(self._bit) if self.me == king else NOTHING
        else:
            if not self._firm:
                self._bit = next(iter(votes.backed_by(1)), self._bit)
            if self._round == self._rounds:
                return Step.output(self._bit)
            step = self._vote(self._bit)
        return step + Step.timer(Wait.ROUND)

    def _vote(self, bit: bool) -> Step[bool]:
        return Step.broadcast(Vote(self._round, bit))
