"""How much of a busy author's uplink the other parties may spend.

The author's uplink is what bounds a lane. So while it has a backlog, each party gets only a small
share of it for repairs, and a fair one for relaying. Beyond that it must turn to others, unless
a decided block stands still, since the others may be faulty.
"""

from dataclasses import dataclass, field

from bbext_chain.core.committee import Committee, PartyId
from bbext_chain.core.step import NOTHING, Step, Timer, Wait
from bbext_chain.lanes.entries import Label
from bbext_chain.lanes.messages import Output

_MIB = 2**20


class _Allowance:
    """Each party gets `burst` bytes, and `share` of a byte for each that the author sends."""

    def __init__(self, share: float, burst: int) -> None:
        self._share = share
        self._burst = burst
        self._spent: dict[PartyId, float] = {}

    def earn(self, size: int) -> None:
        earned = size * self._share
        self._spent = {p: spent - earned for p, spent in self._spent.items() if spent > earned}

    def spend(self, party: PartyId, size: int) -> bool:
        """False, with nothing counted, if `party` has none left."""
        spent = self._spent.get(party, 0)
        if spent < self._burst:
            self._spent[party] = spent + size
        return spent < self._burst

    def renew(self, party: PartyId) -> None:
        self._spent.pop(party, None)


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
        self._repairs = _Allowance(1 / 16, 4 * _MIB)
        self._relayed = _Allowance(5 / 4, 8 * _MIB)
        self._own: dict[Label, _Own] = {}

    def on_sent(self, label: Label, path: tuple[int, ...]) -> None:
        self._repairs.earn(label.size)
        self._relayed.earn(label.size)
        self._own[label] = _Own(path)

    def forget(self, label: Label) -> None:
        self._own.pop(label, None)

    def renew(self, peer: PartyId) -> None:
        self._repairs.renew(peer)

    def spares(self, peer: PartyId, label: Label, shards: int) -> bool:
        """Whether to send `peer` so many more shards of a batch. If so, they are counted."""
        size, own = shards * label.size // self._committee.quorum, self._own.get(label)
        if not self.has_backlog or (own and own.overdue) or self._repairs.spend(peer, size):
            return True
        if own:
            own.refused.add(peer)
        return False

    def relays(self, label: Label) -> bool:
        """Whether to pass on a shard of another's batch. If so, the batch is counted."""
        return not self.has_backlog or self._relayed.spend(label.author, label.size)

    def on_decided(self, label: Label) -> Step[Output]:
        own = self._own.get(label)
        return Step(timers=(Timer(Wait.PATIENCE, path=own.path),)) if own else NOTHING

    def relent(self, timer: Timer) -> list[tuple[PartyId, Label]]:
        """When the timer of `on_decided` fires, the requests that were refused and are now owed."""
        for label, own in self._own.items():
            if (own.path, Wait.PATIENCE) == (timer.path, timer.wait):
                own.overdue = True
                return [(peer, label) for peer in sorted(own.refused)]
        return []
