"""The honest operators' part in a change of validators: they propose, approve and start nodes."""

import math
from collections.abc import Callable

from bbext_chain.core.committee import Committee
from bbext_chain.core.limits import Backoff
from bbext_chain.ledger import rules
from bbext_chain.ledger.motions import Approve, Propose
from bbext_chain.ledger.transaction import Kind, Transaction
from bbext_lab.campaign.setting import weighted
from bbext_lab.campaign.world import World
from bbext_lab.memory_changes import card_of, enrol, signed

_RETRY_SECONDS = (1.0, 8.0)
_SIZES = {1: 1, 2: 1, 3: 1, 4: 12, 5: 2, 7: 1}
_LARGEST_RESIZED = 7
"""A larger set keeps its size, and swaps one member at most."""
_LARGEST_BY_RULES_2 = 18
"""Under rules 2, cheats can keep a larger set from completing its change."""


class Governance:
    """Makes one change at a time, and keeps at it through every fault."""

    def __init__(self, world: World) -> None:
        self._world, self._promises = world, world.promises
        self.proposed = 0

    @property
    def is_busy(self) -> bool:
        return len(self._promises.validator_sets) <= self.proposed

    def stages(self) -> dict[str, Callable[[], bool]]:
        """Return tests of whether the change under way has come to each of its stages."""
        promises = self._promises
        return {
            "proposed": lambda: True,
            "approved": lambda: bool(promises.dkg_session) or not self.is_busy,
            "complete": lambda: promises.is_last_block or not self.is_busy,
            "in force": lambda: not self.is_busy,
        }

    def begin_change(self) -> None:
        self.proposed += 1
        self._world.disturb()
        self._world.nursery.start_soon(self._change)

    async def _change(self) -> None:
        world, promises = self._world, self._promises
        needed = rules.NEWEST if len(world.validators) > _LARGEST_BY_RULES_2 else rules.CHANGES
        upgrade = world.sign(Kind.UPGRADE, world.random.randint(needed, rules.NEWEST).to_bytes(2))
        await self._insist(lambda: [upgrade], lambda: promises.rules >= needed)
        voters = [node for node in world.validators if node not in world.net.faulty]
        proposal = signed(world.net, voters[0], self._draw_proposal())

        def votes() -> list[Transaction]:
            # A faulty validator may have put a copy of an approval ahead of the proposal.
            return [proposal, *(signed(world.net, node, Approve(proposal.id)) for node in voters)]

        await self._insist(votes, lambda: promises.is_last_block or self.stages()["approved"]())

    async def _insist(
        self, transactions: Callable[[], list[Transaction]], is_done: Callable[[], bool]
    ) -> None:
        backoff = Backoff(*_RETRY_SECONDS)
        while not is_done():
            await self._world.offer_anywhere(transactions(), ordered=False)
            await self._world.until(is_done, backoff.next())

    def _draw_proposal(self) -> Propose:
        """Draw a new set that can bear the unreliable nodes who stay, and start its newcomers."""
        world, random = self._world, self._world.random
        current, unreliable = world.validators, {*world.net.faulty, *world.setting.forgetful}
        if len(current) > _LARGEST_RESIZED:
            size, count = len(current), random.randint(0, 1)
        else:
            size = weighted(random, _SIZES)
            count = weighted(random, {0: 3, 1: 4, 2: 2, len(current): 1})
        staying = random.sample(current, min(max(len(current) - count, 0), size))
        for node in [node for node in staying if node in unreliable][Committee.of(size).t :]:
            staying.remove(node)
        added = [enrol(world.net) for _ in range(size - len(staying))]
        for node in added:
            world.launch(node, weighted(random, {0: 8, 0.3: 1, math.inf: self._may_be_late}))
        removed = tuple(i for i, node in enumerate(current) if node not in staying)
        world.trace(f"a change is proposed: {sorted(staying)} stay, and {added} join")
        cards = tuple(card_of(world.net, node) for node in added)
        return Propose(len(self._promises.validator_sets) - 1, cards, removed)

    @property
    def _may_be_late(self) -> bool:
        return not self._world.faults_have_stopped
