"""The `acs` engine: an asynchronous common subset of all nodes' proposals.

Each node broadcasts a proposal with the RB extension, and one binary agreement for each decides
whether it is in. A node votes 1 on delivery, and 0 only once n - t proposals are in, so at least
that many are chosen. A chosen proposal had an honest 1 vote, so everyone will deliver it. No step
relies on timing.

Empty proposals outrun a large one, and could vote it out forever. So an idle node proposes only
after it has delivered a non-empty proposal, and every node waits a grace period before a 0 vote.
"""

from typing import Any

from bbext_chain.consensus.engine import Decision, Proposal, Wanted, agreed_time
from bbext_chain.core.committee import Context, PartyId
from bbext_chain.core.machine import Machine
from bbext_chain.core.step import NOTHING, Step, Timer, Wait
from bbext_chain.extension.async_rb import ReliableBroadcast
from bbext_chain.extension.suite import Suite

_TIME_BYTES = 8

Output = Wanted | Decision


class CommonSubset(Machine[Proposal, Output]):
    """Child 2i broadcasts node i's proposal, and child 2i + 1 agrees on it."""

    def __init__(self, context: Context, suite: Suite, height: int) -> None:
        super().__init__(context)
        for node in self.committee.members:
            self.children[2 * node] = ReliableBroadcast(
                context.child(2 * node), suite, node, inline=True
            )
            self.children[2 * node + 1] = suite.agreement(context.child(2 * node + 1))
        self._height = height
        self._delivered: dict[PartyId, bytes] = {}
        self._voted: set[PartyId] = set()
        self._verdicts: dict[PartyId, bool] = {}
        self._proposing = self._decided = False

    def input(self, value: Proposal) -> Step[Output]:
        self._proposing = True
        stamped = value.time.to_bytes(_TIME_BYTES) + value.payload
        return self.absorb(2 * self.me, self.children[2 * self.me].input(stamped))

    def on_output(self, key: int, output: Any) -> Step[Output]:
        node, is_verdict = divmod(key, 2)
        step = self._on_verdict(node, output) if is_verdict else self._on_delivery(node, output)
        return step + self._try_decide()

    def on_timer(self, timer: Timer) -> Step[Output]:
        assert timer.peer is not None
        return self._vote(timer.peer, False)

    def _on_delivery(self, node: PartyId, stamped: bytes) -> Step[Output]:
        self._delivered[node] = stamped
        step = NOTHING
        if len(stamped) > _TIME_BYTES and not self._proposing:
            self._proposing = True
            step += Step.output(Wanted())
        return step + self._vote(node, True)

    def _on_verdict(self, node: PartyId, chosen: bool) -> Step[Output]:
        self._verdicts[node] = chosen
        self._voted.add(node)
        if not chosen or sum(self._verdicts.values()) != self.committee.quorum:
            return NOTHING
        late = (peer for peer in self.committee.members if peer not in self._voted)
        return sum((Step.timer(Wait.GRACE, peer) for peer in late), NOTHING)

    def _vote(self, node: PartyId, bit: bool) -> Step[Output]:
        if node in self._voted:
            return NOTHING
        self._voted.add(node)
        return self.absorb(2 * node + 1, self.children[2 * node + 1].input(bit))

    def _try_decide(self) -> Step[Output]:
        n = self.committee.n
        if self._decided or len(self._verdicts) < n:
            return NOTHING
        # The first place in a block rotates, so that no node always wins conflicts.
        order = ((self._height + offset) % n for offset in range(n))
        chosen = [node for node in order if self._verdicts[node]]
        if any(node not in self._delivered for node in chosen):
            return NOTHING
        self._decided = True
        time = agreed_time(int.from_bytes(self._delivered[node][:_TIME_BYTES]) for node in chosen)
        payloads = tuple((node, self._delivered[node][_TIME_BYTES:]) for node in chosen)
        return Step.output(Decision(time, payloads))
