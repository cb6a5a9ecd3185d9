"""The repair budget: how much of a busy author's uplink the other parties may spend.

The author's uplink is what bounds a lane. So while it has a backlog, each party gets only a small
share of it for repairs, and a fair one for relaying. Beyond that it must turn to others, unless
a decided block stands still, since the others may be faulty.
"""

from dataclasses import dataclass, field

from bbext_chain.core.committee import Committee, PartyId
from bbext_chain.core.limits import TokenBucket
from bbext_chain.core.step import NOTHING, Step, Timer, Wait
from bbext_chain.lanes.entries import Label
from bbext_chain.lanes.messages import Output

_MIB = 2**20
_REPAIR_SHARE, _REPAIR_BURST = 1 / 16, 4 * _MIB
"""An honest party needs repair only now and then, and then for a whole batch or two."""
_RELAY_SHARE, _RELAY_BURST = 5 / 4, 8 * _MIB
"""Another author's lane gets a little more than this party's own, so equal lanes never notice."""


@dataclass
class _Own:
    path: tuple[int, ...]
    refused: set[PartyId] = field(default_factory=set)
    overdue: bool = False
    """Whether it has been decided, and its block has waited a while."""


class RepairBudget:
    def __init__(self, committee: Committee) -> None:
        self.has_backlog = False
        """For the host to set, while its batches wait for the links."""
        self._committee = committee
        self._bytes_sent = 0
        """The buckets' clock: they fill as the author sends its own batches."""
        self._repairs = [TokenBucket(_REPAIR_SHARE, _REPAIR_BURST) for _ in committee.members]
        self._relayed = [TokenBucket(_RELAY_SHARE, _RELAY_BURST) for _ in committee.members]
        self._own: dict[Label, _Own] = {}

    def on_sent(self, label: Label, path: tuple[int, ...]) -> None:
        self._bytes_sent += label.size
        self._own[label] = _Own(path)

    def forget(self, label: Label) -> None:
        self._own.pop(label, None)

    def renew(self, peer: PartyId) -> None:
        self._repairs[peer].refill()

    def allows_repair(self, peer: PartyId, label: Label, shards: int) -> bool:
        """Return whether to send `peer` so many more shards of a batch, and if so count them."""
        size, own = shards * label.size // self._committee.quorum, self._own.get(label)
        is_free = not self.has_backlog or (own and own.overdue)
        if is_free or self._repairs[peer].try_spend(self._bytes_sent, size):
            return True
        if own:
            own.refused.add(peer)
        return False

    def allows_relay(self, label: Label) -> bool:
        """Return whether to pass on a shard of another's batch, and if so count the batch."""
        bucket = self._relayed[label.author]
        return not self.has_backlog or bucket.try_spend(self._bytes_sent, label.size)

    def on_decided(self, label: Label) -> Step[Output]:
        own = self._own.get(label)
        return Step(timers=(Timer(Wait.PATIENCE, path=own.path),)) if own else NOTHING

    def on_timer(self, timer: Timer) -> list[tuple[PartyId, Label]]:
        """Return the refused requests that are owed, now that the timer of `on_decided` fired."""
        for label, own in self._own.items():
            if (own.path, Wait.PATIENCE) == (timer.path, timer.wait):
                own.overdue = True
                return [(peer, label) for peer in sorted(own.refused)]
        return []
