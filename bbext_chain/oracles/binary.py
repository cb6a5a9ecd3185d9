"""The outer loop of a round-based binary agreement, and how it ends.

A party that decides says so. t + 1 such words hold an honest one, so they decide the hearer too.
A quorum of them holds t + 1 honest ones, which will reach everyone, so the hearer can halt. Until
then a party that has decided joins a further round only when someone else has started it: early
deciders never leave the others short of a quorum, and the usual case runs no spare round.
"""

from typing import Any, NamedTuple

from bbext_chain.core import wire
from bbext_chain.core.committee import Context, PartyId
from bbext_chain.core.rounds import Reached, Rounds
from bbext_chain.core.step import NOTHING, Fault, Message, Path, Step
from bbext_chain.core.votes import Votes


class Decided(Message, tag=0):
    bit: bool


class RoundResult(NamedTuple):
    """A round's output. If it is `final`, every honest party leaves the round with `estimate`."""

    estimate: bool
    final: bool


class RoundBasedAgreement(Rounds[bool, bool]):
    """A subclass supplies rounds that take an estimate and output one `RoundResult`."""

    messages = (Decided, Reached)

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self.committee.require_faults_below(3)
        self._decisions: Votes[bool] = Votes()
        self._estimate: bool | None = None
        self._in_round = self._decided = self._halted = False

    def input(self, value: bool) -> Step[bool]:
        if self._estimate is not None:
            return NOTHING
        self._estimate = value
        return self._start_round()

    def route(self, peer: PartyId, path: Path, body: Message | wire.Raw) -> Step[bool]:
        if path and self._halted:
            return NOTHING
        return super().route(peer, path, body) + self._start_round()

    def on_message(self, peer: PartyId, message: Any) -> Step[bool]:
        if not isinstance(message, Decided):
            return super().on_message(peer, message)
        if not self._decisions.add(peer, message.bit):
            return Step.fault(peer, Fault.REPEATED)
        count = self._decisions.count(message.bit)
        if count >= self.committee.quorum:
            self._halted = True
        return self._decide(message.bit) if count >= self.committee.one_honest else NOTHING

    def on_output(self, key: int, output: RoundResult) -> Step[bool]:
        self._estimate = output.estimate
        self._in_round = False
        step = self._decide(output.estimate) if output.final else NOTHING
        return step + self.advance() + self._start_round()

    def _decide(self, bit: bool) -> Step[bool]:
        if self._decided:
            return NOTHING
        self._decided = True
        if self._estimate is None:
            self._estimate = bit
        return Step.broadcast(Decided(bit)) + Step.output(bit)

    def _start_round(self) -> Step[bool]:
        if self._in_round or self._halted or self._estimate is None:
            return NOTHING
        if self._decided and self.round not in self.children:
            return NOTHING
        self._in_round = True
        return self.absorb(self.round, self.round_at(self.round).input(self._estimate))
