"""Bracha's binary agreement with local coins: no set-up and no cryptography, t < n/3.

A round has three phases. In each, a party reliably broadcasts one vote, and counts another's only
once it is *valid*: some quorum of valid votes of the phase before would have led an honest party
to cast it. A faulty party can then do no more than an honest one on a bad schedule.

1. Vote the estimate.
2. Vote the majority of a quorum of those.
3. Vote the bit that more than n/2 of those name, or abstain. Only one bit can have that many.

A bit with more than 2t third votes is decided. Everyone else then counts more than t, and keeps
it. A party that counts fewer flips its own coin. First votes need no check: if all honest parties
start with one bit, it is the majority of every quorum, and no other vote is valid after that.

A phase costs O(n³) messages, and a hostile schedule can force exponentially many rounds in n, so
this is for small committees.
"""

from collections.abc import Callable
from functools import partial

from bbext_chain.core.committee import Context
from bbext_chain.core.machine import Machine
from bbext_chain.core.step import NOTHING, Fault, Step
from bbext_chain.oracles.binary import RoundBasedAgreement, RoundResult
from bbext_chain.oracles.bracha import BrachaBroadcast

_PHASES = 3
_ZERO, _ONE, _ABSTAIN = 0, 1, 2


class LocalCoinRound(Machine[bool, RoundResult]):
    """Child `phase * n + i` broadcasts party i's vote in that phase."""

    def __init__(self, context: Context, flip: Callable[[], bool]) -> None:
        super().__init__(context)
        n = self.committee.n
        for key in range(_PHASES * n):
            self.children[key] = BrachaBroadcast(context.child(key), key % n)
        self._flip = flip
        self._delivered = [[0, 0, 0] for _ in range(_PHASES)]
        self._phase: int | None = None

    def input(self, value: bool) -> Step[RoundResult]:
        return self._cast(0, int(value)) + self._progress()

    def on_output(self, key: int, output: bytes) -> Step[RoundResult]:
        phase, voter = divmod(key, self.committee.n)
        if len(output) != 1 or output[0] > (_ABSTAIN if phase == _PHASES - 1 else _ONE):
            return Step.fault(voter, Fault.MALFORMED)
        self._delivered[phase][output[0]] += 1
        return self._progress()

    def _progress(self) -> Step[RoundResult]:
        step = NOTHING
        while self._phase is not None:
            tally = self._valid(self._phase)
            if sum(tally) < self.committee.quorum:
                break
            if self._phase == _PHASES - 1:
                self._phase = None
                return step + Step.output(self._result(tally))
            step += self._cast(self._phase + 1, self._justified(self._phase + 1, tally)[0])
        return step

    def _cast(self, phase: int, vote: int) -> Step[RoundResult]:
        self._phase = phase
        key = phase * self.committee.n + self.me
        return self.absorb(key, self.children[key].input(bytes([vote])))

    def _valid(self, phase: int) -> list[int]:
        """How many valid votes there are for each choice."""
        if phase == 0:
            return self._delivered[0]
        allowed = self._justified(phase, self._valid(phase - 1))
        return [count * (vote in allowed) for vote, count in enumerate(self._delivered[phase])]

    def _justified(self, phase: int, before: list[int]) -> list[int]:
        """The votes in `phase` that some quorum of the valid votes `before` it leads to."""
        zeros, ones, _ = before
        quorum, half = self.committee.quorum, self.committee.n // 2
        if zeros + ones < quorum:
            return []
        if phase == 1:
            holds = {_ONE: 2 * ones > quorum, _ZERO: 2 * zeros >= quorum}
        else:
            split = min(zeros, half) + min(ones, half) >= quorum
            holds = {_ONE: ones > half, _ZERO: zeros > half, _ABSTAIN: split}
        return [vote for vote in holds if holds[vote]]

    def _result(self, tally: list[int]) -> RoundResult:
        bit = tally[_ONE] > tally[_ZERO]
        if tally[bit] < self.committee.one_honest:
            return RoundResult(self._flip(), final=False)
        return RoundResult(bit, final=tally[bit] > 2 * self.committee.t)


class LocalCoinAgreement(RoundBasedAgreement):
    """`coin` maps a round's name to a bit that no other party can predict.

    It must give the same bit on replay. The default is the keyring's private coin.
    """

    def __init__(self, context: Context, coin: Callable[[bytes], bool] | None = None) -> None:
        super().__init__(context)
        self._coin = coin or context.keys.private_coin

    def make_round(self, number: int) -> LocalCoinRound:
        context = self.context.child(number)
        return LocalCoinRound(context, partial(self._coin, context.name))
