"""Agreement on a short value from one binary agreement, after Mostéfaoui and Raynal; t < n/3.

It takes O(n²) messages and no signatures. None stands for "honest inputs differ", and no honest
party backs it unless they do.

1. *Reduce.* Offer the input, and second any value that n - 2t parties offer (two at most). Go on
   with a value that a quorum offers or seconds, or with None once t + 1 offers differ from the
   input. Only a constant number of values survives.
2. *Exchange.* Back that result, anything that t + 1 parties back, and None once t + 1 back
   something else. What a quorum backs is accepted, and in the end by everyone.
3. *Report* the first accepted value, and *confirm* a value that a quorum reports. Quorums
   intersect, so honest parties confirm one value at most.
4. *Vote* 1 on a quorum of confirmations, or 0 on accepting None or two values. If nobody ever
   does the latter, all report and confirm the same value, so everyone votes.
5. If 1 wins, t + 1 honest parties confirmed the value: output it. If 0 wins, output None.

The original runs a second exchange in place of the confirmation. Here a 0 vote rests on the first
exchange, whose evidence reaches everyone, so one message does.
"""

from bbext_chain.core.committee import Context, PartyId
from bbext_chain.core.machine import Machine
from bbext_chain.core.slots import BinaryAgreement
from bbext_chain.core.step import NOTHING, Fault, Message, Step
from bbext_chain.core.votes import Votes
from bbext_chain.core.wire import Short

_AGREEMENT = 0

Result = bytes | None


class Offer(Message, tag=0):
    value: Short


class Second(Message, tag=1):
    value: Short


class Back(Message, tag=2):
    value: Short | None


class Report(Message, tag=3):
    value: Short


class Confirm(Message, tag=4):
    value: Short


class MultiValuedAgreement(Machine[bytes, Result]):
    messages = (Offer, Second, Back, Report, Confirm)

    def __init__(self, context: Context, agreement: BinaryAgreement) -> None:
        super().__init__(context)
        self.committee.require_faults_below(3)
        self.children[_AGREEMENT] = agreement(context.child(_AGREEMENT))
        self._votes: dict[type[Message], Votes[Result]] = {
            Offer: Votes(),
            Second: Votes(per_party=2),
            Back: Votes(per_party=self.committee.n + 1),
            Report: Votes(),
            Confirm: Votes(),
        }
        self._input: bytes | None = None
        self._seconded: set[bytes] = set()
        self._backed: list[Result] = []
        self._reported = self._confirmed = self._voted = self._awaiting_value = False

    def input(self, value: bytes) -> Step[Result]:
        self._input = value
        self._seconded.add(value)
        return Step.broadcast(Offer(value))

    def on_message(
        self, peer: PartyId, message: Offer | Second | Back | Report | Confirm
    ) -> Step[Result]:
        if not self._votes[type(message)].add(peer, message.value):
            return Step.fault(peer, Fault.REPEATED)
        if self._input is None:
            return self._try_output()
        step = self._reduce(self._input)
        if self._backed:
            step += self._exchange() + self._report_and_vote()
        return step + self._try_output()

    def on_output(self, key: int, output: bool) -> Step[Result]:
        self._awaiting_value = output
        return self._try_output() if output else Step.output(None)

    def _reduce(self, own: bytes) -> Step[Result]:
        offers, seconds = self._votes[Offer], self._votes[Second]
        step = NOTHING
        for value in offers.backed_by(self.committee.honest_in_quorum):
            if value is not None and value not in self._seconded:
                self._seconded.add(value)
                step += Step.broadcast(Second(value))
        if self._backed:
            return step
        for value, parties in offers.voters.items():
            if len(parties | seconds.voters.get(value, set())) >= self.committee.quorum:
                return step + self._back(value)
        if offers.count_against(own) >= self.committee.one_honest:
            step += self._back(None)
        return step

    def _exchange(self) -> Step[Result]:
        backing = self._votes[Back]
        step = sum(map(self._back, backing.backed_by(self.committee.one_honest)), NOTHING)
        if backing.count_against(self._backed[0]) >= self.committee.one_honest:
            step += self._back(None)
        return step

    def _back(self, value: Result) -> Step[Result]:
        if value in self._backed:
            return NOTHING
        self._backed.append(value)
        return Step.broadcast(Back(value))

    def _report_and_vote(self) -> Step[Result]:
        quorum = self.committee.quorum
        accepted = self._votes[Back].backed_by(quorum)
        step = NOTHING
        if not self._reported and accepted and accepted[0] is not None:
            self._reported = True
            step += Step.broadcast(Report(accepted[0]))
        for value in self._votes[Report].backed_by(quorum):
            if not self._confirmed and value is not None:
                self._confirmed = True
                step += Step.broadcast(Confirm(value))
        confirmed = bool(self._votes[Confirm].backed_by(quorum))
        if not self._voted and (confirmed or None in accepted or len(accepted) > 1):
            self._voted = True
            step += self.absorb(_AGREEMENT, self.children[_AGREEMENT].input(confirmed))
        return step

    def _try_output(self) -> Step[Result]:
        if self._awaiting_value:
            for value in self._votes[Confirm].backed_by(self.committee.one_honest):
                self._awaiting_value = False
                return Step.output(value)
        return NOTHING
