"""Who passes on an author's own shard, when too few others can serve as relays.

The author is then a relay itself, and at n = 4 would upload 5/3 of each batch. So it hands its
shard to one of the other relays, the *deputy*, which passes on two. Like relaying, this is a matter
of cost alone: a party that misses the shard gets it from the author, or pulls the whole batch.

If the deputy passes on neither shard, the lane waits for the author's reminder, and the deputy then
rests for long. A timer would be sooner, but would take honest deputies' queues for silence.
"""

from collections.abc import Collection
from typing import Any

from bbext_chain.core.committee import PartyId
from bbext_chain.core.step import NOTHING, Step
from bbext_chain.extension.blocks import Shard
from bbext_chain.lanes.messages import Handed

REST_AFTER_MISS, REST_AFTER_STALL = 32, 1024
"""The batches that a deputy sits out if the author had to resend its shard, or the whole batch."""


class Deputies:
    def __init__(self) -> None:
        self._batches = 0
        self._resting_until: dict[PartyId, int] = {}

    def choose(self, relays: Collection[PartyId]) -> PartyId | None:
        self._batches += 1
        if not relays:
            return None
        # A resting deputy's batch falls to the author. If the other relays took it on, their
        # uplinks would bound the lane.
        deputy = sorted(relays)[self._batches % len(relays)]
        return deputy if self._resting_until.get(deputy, 0) < self._batches else None

    def rest(self, deputy: PartyId, batches: int) -> None:
        self._resting_until[deputy] = max(
            self._resting_until.get(deputy, 0), self._batches + batches
        )


def hand_over(shards: Step[Any], author: PartyId, deputy: PartyId) -> Step[Any]:
    """The author's first step in `relay`, with its own shard going to `deputy` alone."""
    step = NOTHING
    for to, shard, _ in shards.sends:
        assert to is not None
        assert isinstance(shard, Shard)
        if shard.index == author:
            to, shard = (deputy,), Handed(author, shard.data, shard.witness)
        step += Step.send(to, shard)
    return step
