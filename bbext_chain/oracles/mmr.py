"""The binary agreement of Mostéfaoui, Moumen and Raynal, with a confirmation round; t < n/3.

In a round, parties exchange estimates until a bit is *accepted* (a quorum backs it, so an honest
party holds it and all will accept it), and each then reports one accepted bit. Two quorums of
reports share an honest party, so no two parties see opposite single bits. A party that sees one
bit keeps it, and decides if the coin agrees; a party that sees both takes the coin.

The coin is fixed to 1, then 0, and is real every third round, which keeps cryptography off the
usual path. Safety never depends on the coin. Before a real coin, parties confirm what they saw:
that settles the only bit anyone can keep before the coin is known. Without it, one faulty party
that sees the coin early and steers the network can prevent a decision forever.
"""

from typing import Annotated

from msgspec import Meta

from bbext_chain.core.committee import Context, PartyId
from bbext_chain.core.machine import Machine
from bbext_chain.core.step import NOTHING, Fault, Message, Step
from bbext_chain.core.votes import Votes
from bbext_chain.oracles.binary import RoundBasedAgreement, RoundResult
from bbext_chain.oracles.coin import ThresholdCoin

_COIN = 0
_COIN_SCHEDULE = (True, False, None)

# A set of bits is a mask.
_ONLY_ZERO, _ONLY_ONE, _BOTH = 1, 2, 3


class Estimate(Message, tag=0):
    bit: bool


class Report(Message, tag=1):
    bit: bool


class Confirm(Message, tag=2):
    bits: Annotated[int, Meta(ge=_ONLY_ZERO, le=_BOTH)]


class MmrRound(Machine[bool, RoundResult]):
    messages = (Estimate, Report, Confirm)

    def __init__(self, context: Context, fixed_coin: bool | None) -> None:
        super().__init__(context)
        self._fixed_coin = fixed_coin
        if fixed_coin is None:
            self.children[_COIN] = ThresholdCoin(context.child(_COIN))
        self._estimates: Votes[bool] = Votes(per_party=2)
        self._reports: Votes[int] = Votes()
        self._confirmations: Votes[int] = Votes()
        self._backed: set[bool] = set()
        self._accepted = self._reported = self._confirmed = 0

    def input(self, value: bool) -> Step[RoundResult]:
        return self._back(value) + self._progress()

    def on_message(self, peer: PartyId, message: Estimate | Report | Confirm) -> Step[RoundResult]:
        if isinstance(message, Estimate):
            fresh = self._estimates.add(peer, message.bit)
        elif isinstance(message, Report):
            fresh = self._reports.add(peer, _mask(message.bit))
        else:
            fresh = self._confirmations.add(peer, message.bits)
        if not fresh:
            return Step.fault(peer, Fault.REPEATED)
        return self._progress() if self._backed else NOTHING

    def on_output(self, key: int, output: bool) -> Step[RoundResult]:
        return self._finish(self._confirmed, coin=output)

    def _progress(self) -> Step[RoundResult]:
        step = self._exchange_estimates()
        if not self._reported:
            self._reported = self._seen_by_quorum(self._reports)
            if not self._reported:
                return step
            if self._fixed_coin is not None:
                return step + self._finish(self._reported, self._fixed_coin)
            step += Step.broadcast(Confirm(self._reported))
        if self._fixed_coin is None and not self._confirmed:
            self._confirmed = self._confirmed_bits()
            if self._confirmed:
                step += self.absorb(_COIN, self.children[_COIN].input(None))
        return step

    def _exchange_estimates(self) -> Step[RoundResult]:
        step = NOTHING
        for bit, backers in self._estimates.voters.items():
            if len(backers) >= self.committee.one_honest:
                step += self._back(bit)
            if len(backers) >= self.committee.quorum:
                if not self._accepted:
                    step += Step.broadcast(Report(bit))
                self._accepted |= _mask(bit)
        return step

    def _back(self, bit: bool) -> Step[RoundResult]:
        if bit in self._backed:
            return NOTHING
        self._backed.add(bit)
        return Step.broadcast(Estimate(bit))

    def _confirmed_bits(self) -> int:
        return self._seen_by_quorum(self._confirmations)

    def _seen_by_quorum(self, votes: Votes[int]) -> int:
        """The bits named by a quorum of votes that name only accepted bits, or 0 if none yet."""
        seen = count = 0
        for bits, parties in votes.voters.items():
            if bits & self._accepted == bits:
                seen |= bits
                count += len(parties)
        return seen if count >= self.committee.quorum else 0

    def _finish(self, bits: int, coin: bool) -> Step[RoundResult]:
        estimate = coin if bits == _BOTH else bits == _ONLY_ONE
        return Step.output(RoundResult(estimate, final=bits == _mask(coin)))


class MmrAgreement(RoundBasedAgreement):
    def make_round(self, number: int) -> MmrRound:
        return MmrRound(self.context.child(number), _COIN_SCHEDULE[number % len(_COIN_SCHEDULE)])


def _mask(bit: bool) -> int:
    return _ONLY_ONE if bit else _ONLY_ZERO
