"""Asynchronous Byzantine agreement on a long value, t < n/3.

Parties agree on a commitment (z), then on whether any of them is *happy*: holds the value behind
it. If 1 wins, an honest party is happy, and `Repair` takes the value from it to all. If 0 wins,
all output None (the paper's ⊥). With equal honest inputs all are happy, and no shard is sent.
"""

from dataclasses import replace
from typing import Any

from bbext_chain.core.committee import Context
from bbext_chain.core.machine import Machine
from bbext_chain.core.step import NOTHING, Step
from bbext_chain.extension.blocks import Encoded
from bbext_chain.extension.repair import Repair
from bbext_chain.extension.suite import Mode, Suite

COMMITMENT, HAPPY, REPAIR = 0, 1, 2


class ByzantineAgreement(Machine[bytes | Encoded, bytes | None]):
    def __init__(self, context: Context, suite: Suite) -> None:
        super().__init__(context)
        self.committee.require_faults_below(3)
        # There is no sender to spare, so `shards` has no meaning here.
        self._suite = replace(suite, mode=Mode.WHOLE) if suite.mode is Mode.SHARDS else suite
        self.children[COMMITMENT] = suite.short_agreement(context.child(COMMITMENT))
        self.children[HAPPY] = suite.agreement(context.child(HAPPY))
        self.children[REPAIR] = Repair(context.child(REPAIR), self._suite)
        self._own: bytes | None = None
        self._agreed: dict[int, Any] = {}

    def input(self, value: bytes | Encoded) -> Step[bytes | None]:
        encoded = value if isinstance(value, Encoded) else self._suite.encode(self.committee, value)
        self._own = encoded.commitment
        step = self._vote_happy()
        if isinstance(repair := self.children[REPAIR], Repair):
            step += self.absorb(REPAIR, repair.offer(encoded))
        return step + self.absorb(COMMITMENT, self.children[COMMITMENT].input(self._own))

    def on_output(self, key: int, output: Any) -> Step[bytes | None]:
        if key == REPAIR:
            return Step.output(output.value)
        self._agreed[key] = output
        if key == HAPPY and not output:
            self.retire(REPAIR)
            return Step.output(None)
        step = NOTHING
        if self._agreed.get(HAPPY) and COMMITMENT in self._agreed:
            step += self.absorb(REPAIR, self.children[REPAIR].input(self._agreed[COMMITMENT]))
        return step + self._vote_happy() if key == COMMITMENT else step

    def _vote_happy(self) -> Step[bytes | None]:
        if self._own is None or COMMITMENT not in self._agreed:
            return NOTHING
        return self.absorb(HAPPY, self.children[HAPPY].input(self._agreed[COMMITMENT] == self._own))
