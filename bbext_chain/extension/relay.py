"""The sender's side of mode `relay`, in which it uploads a value only once.

The sender gives shard j to each of n - t relays, and relay j passes it to everyone but the sender.
Every other party so gets n - t shards, each once, and the total is (n - 1) l. Where too few others
can serve, the sender is a relay itself.

A party that waits in vain for the last relays tells the sender what it holds, and the sender
stands in for them. So a silent relay costs one shard for each party. This is a matter of cost
alone: whatever it leaves undone, `Repair` does.
"""

from collections import Counter
from collections.abc import Collection
from typing import Any

from bbext_chain.core.committee import Context, PartyId
from bbext_chain.core.step import NOTHING, Fault, Message, Step
from bbext_chain.core.wire import Short
from bbext_chain.crypto import bitmap
from bbext_chain.extension.blocks import Encoded, Shard

_FIRST_REST, _LONGEST_REST = 4, 1024
"""For how many values a relay that has failed is left out, at first and if it keeps failing."""


class Relayed(Shard, tag=3):
    """The recipient's own shard, which it is to pass on."""


class Substitute(Shard, tag=4):
    """A relay's shard, from the sender."""


class Missing(Message, tag=5):
    """Asks the sender for the relays' shards other than those in the bitmap `held`."""

    held: Short


class Relays:
    """Whom a sender chooses. They rotate from value to value, and one that fails gets a rest."""

    def __init__(self, context: Context, offset: int = 0, first_rest: int = _FIRST_REST) -> None:
        self._context = context
        self._values = offset
        self._first_rest = first_rest
        self._rests: dict[PartyId, int] = {}
        self._resting_until: Counter[PartyId] = Counter()
        self._failures: Counter[PartyId] = Counter()
        """Of each relay, since its last rest began."""

    def rested(self, able: Collection[PartyId]) -> list[PartyId]:
        return [party for party in sorted(able) if self._resting_until[party] < self._values]

    def choose(self, able: Collection[PartyId]) -> frozenset[PartyId] | None:
        """n - t relays among `able` and the sender, or None if there are too few."""
        committee, me = self._context.committee, self._context.me
        self._values += 1
        fit = self.rested(able)
        if len(fit) < committee.quorum and me in committee.members:
            fit.append(me)
        # With more than t resting, some are honest and were only late. They have failed least.
        resting = [party for party, end in self._resting_until.items() if end >= self._values]
        resting.sort(key=lambda party: -self._failures[party])
        spare = [party for party in reversed(resting[committee.t :]) if party in able]
        fit += spare[: max(committee.quorum - len(fit), 0)]
        if len(fit) < committee.quorum:
            return None
        first = self._values * committee.quorum
        return frozenset(fit[(first + i) % len(fit)] for i in range(committee.quorum))

    def rest(self, relay: PartyId) -> None:
        """Leave out a relay that has failed. Its rest doubles if it fails again soon after."""
        if self._resting_until[relay] < self._values:
            rest = self._rests.get(relay, self._first_rest)
            if self._values > self._resting_until[relay] + 4 * self._first_rest + rest:
                rest = self._first_rest
            self._resting_until[relay] = self._values + rest
            self._rests[relay] = min(2 * rest, _LONGEST_REST)
            self._failures[relay] = 0
        self._failures[relay] += 1


class Relaying:
    """One value on its way through `relays`."""

    def __init__(self, context: Context, relays: frozenset[PartyId]) -> None:
        self._context = context
        self._relays = relays
        self._answered: set[PartyId] = set()
        self._missed_by: Counter[PartyId] = Counter()

    @property
    def failed(self) -> list[PartyId]:
        """The relays whose shards an honest party has missed."""
        enough = self._context.committee.one_honest
        return [relay for relay, count in self._missed_by.items() if count >= enough]

    def start(self, encoded: Encoded) -> Step[Any]:
        step = NOTHING
        for relay in sorted(self._relays):
            shard = encoded.shard(relay)
            if relay == self._context.me:
                step += Step.send(self._context.others, shard)
            else:
                step += Step.send((relay,), Relayed(relay, shard.data, shard.witness))
        return step

    def has_answered(self, peer: PartyId) -> bool:
        return peer in self._answered

    def on_missing(self, peer: PartyId, missing: Missing, encoded: Encoded) -> Step[Any]:
        committee = self._context.committee
        held = bitmap.unpack(committee.n, missing.held)
        if held is None:
            return Step.fault(peer, Fault.MALFORMED)
        if peer in self._answered:
            return Step.fault(peer, Fault.REPEATED)
        self._answered.add(peer)
        # What the sender has sent to this party itself is on its way.
        lacking = sorted(self._relays - held - {peer, self._context.me})
        step = NOTHING
        for relay in lacking[: min(committee.t, max(committee.quorum - len(held), 0))]:
            self._missed_by[relay] += 1
            shard = encoded.shard(relay)
            step += Step.send((peer,), Substitute(relay, shard.data, shard.witness))
        return step
