"""All lanes at one party, for as long as it runs.

The host feeds its own batches to `author`, stores what has `Arrived` and tells `holder`, gives
`proposal` to its engine, and turns the decision into a block with `order` and `collect`. Once the
block is committed, it calls `advance`. While anything is stuck, it calls `remind` now and then.
"""

from collections.abc import Iterable
from itertools import chain, count, zip_longest
from typing import Any

from bbext_chain.core.committee import Context, PartyId
from bbext_chain.core.machine import Machine
from bbext_chain.core.step import NOTHING, Fault, Step, Timer
from bbext_chain.extension.blocks import Shard
from bbext_chain.extension.relay import Missing, Relayed
from bbext_chain.extension.suite import Suite
from bbext_chain.lanes import entries
from bbext_chain.lanes.author import Author
from bbext_chain.lanes.entries import Entry, Label, Position
from bbext_chain.lanes.holder import LEAST_COST, Holder
from bbext_chain.lanes.messages import (
    Arrived,
    Ask,
    Bounds,
    Dropped,
    Handed,
    Host,
    Offer,
    Output,
    Piece,
    Pull,
    Reached,
    Ready,
    Vouch,
    Whole,
)
from bbext_chain.lanes.order import Cursors, Order, Standing
from bbext_chain.lanes.overhearing import Overhearing
from bbext_chain.lanes.repair_budget import RepairBudget


class Lanes(Machine[None, Output]):
    messages = (Offer, Pull, Whole, Piece, Vouch, Ready, Ask, Reached)

    def __init__(self, context: Context, suite: Suite, host: Host, bounds: Bounds) -> None:
        super().__init__(context)
        self.committee.require_faults_below(3)
        slots = (slot % 2**32 for slot in count())
        self.repair_budget = RepairBudget(self.committee)
        self.author = Author(context, suite, host, slots, self.repair_budget)
        self.holder = Holder(context, suite, host, bounds, slots)
        self._overhearing = Overhearing(context, host)
        self._bounds = bounds
        self._ready: list[dict[Position, Entry]] = [{} for _ in self.committee.members]

    @property
    def standing(self) -> Standing:
        return self.holder.standing

    @property
    def cursors(self) -> Cursors:
        return self.standing.cursors

    def input(self, value: None) -> Step[Output]:
        return NOTHING

    def on_message(self, peer: PartyId, message: Any) -> Step[Output]:
        label: Label = message.entry.label if isinstance(message, Ready | Ask) else message.label
        if label.author not in self.committee.members:
            return Step.fault(peer, Fault.MALFORMED)
        if isinstance(message, Offer | Whole | Ready) and peer != label.author:
            return Step.fault(peer, Fault.NOT_THE_SENDER)
        match message:
            case Offer():
                return self.holder.on_offer(message)
            case Whole():
                return self.holder.on_whole(message)
            case Piece(message=Missing() as missing):
                return self.author.on_missing(peer, label, missing)
            case Piece(message=Relayed() | Handed() as own) if peer == label.author:
                if self.repair_budget.allows_relay(label):
                    return self.holder.on_shard(peer, label, own)
                # As a plain shard, it is used here and not passed on.
                return self.holder.on_shard(peer, label, Shard(own.index, own.data, own.witness))
            case Piece(message=Shard() as shard):
                return self.holder.on_shard(peer, label, shard)
            case Pull():
                return self.author.on_pull(peer, label)
            case Vouch() if label.author == self.me:
                return self.author.on_vouch(peer, message)
            case Vouch():
                heard = self._overhearing.on_vouch(peer, message)
                steps = (self._on_entry(self.me, entry) for entry in heard.outputs)
                return sum(steps, Step(faults=heard.faults))
            case Reached():
                return self.author.on_reached(peer, label)
            case Ready():
                return self._on_entry(peer, message.entry)
            case _:
                # An answer to `Ask` is two shards: the asker's, and this party's own.
                is_own = label.author == self.me
                if is_own and not self.repair_budget.allows_repair(peer, label, 2):
                    return NOTHING
                return self._on_entry(peer, message.entry) + self.holder.on_ask(peer, label)

    def expire(self, timer: Timer) -> Step[Output]:
        step = self.author.on_timer(timer) + self.holder.on_timer(timer)
        return sum((self.holder.on_ask(*owed) for owed in self.repair_budget.on_timer(timer)), step)

    def due(self, author: PartyId, after: Position | None = None) -> list[Entry]:
        """The known entries that carry on a lane without a gap."""
        due, last, ready = [], after or self.standing.cursor(author), self._ready[author]
        for position in sorted(ready):
            if position.follows(last):
                due.append(ready[position])
                last = position
        return due

    def proposal(self, first: PartyId = 0, moved: Cursors | None = None) -> list[Entry]:
        """The entries that could be ordered next. Lanes alternate, starting with `first`.

        `moved` is where a block that is not committed yet leaves the lanes.
        """
        standing = self.standing
        if moved:
            standing = Standing(standing.height + 1, {**standing.cursors, **moved})
        authors = ((first + i) % self.committee.n for i in self.committee.members)
        lanes = [self.due(author, standing.cursor(author)) for author in authors]
        order = Order(standing, self._bounds.block)
        order.extend(filter(None, chain(*zip_longest(*lanes))), lambda _: True)
        return order.entries

    def order(self, proposals: Iterable[tuple[PartyId, list[Entry]]]) -> tuple[Order, Step[Output]]:
        """The next block's entries, from those that an engine has decided on."""
        order, step = Order(self.standing, self._bounds.block), NOTHING
        for proposer, proposed in proposals:
            if not order.extend(proposed, self._is_valid):
                step += Step.fault(proposer, Fault.BAD_PROPOSAL)
        return order, step

    def collect(self, order: Order) -> Step[Output]:
        """Ask for the batches of `order` that are not here."""
        step = NOTHING
        for entry in order.entries:
            if entry.inline is None:
                own = self.author.is_sending(entry.label)
                step += self.holder.on_entry(entry, decided=True, own=own)
                step += self.repair_budget.on_decided(entry.label)
        return step

    def advance(self, height: int, cursors: Cursors) -> Step[Output]:
        standing, step = Standing(height, cursors), NOTHING
        for ready in self._ready:
            for entry in [entry for entry in ready.values() if not standing.is_ahead(entry.label)]:
                del ready[entry.label.position]
                if entry.inline is not None:
                    step += Step.output(Dropped(entry.label))
        self.author.advance(standing)
        return step + self.holder.advance(standing)

    def remind(self, peer: PartyId, *, relinked: bool = False) -> Step[Output]:
        step = self.author.remind(peer, relinked=relinked)
        return step + self.holder.remind(peer, relinked=relinked)

    def _is_valid(self, entry: Entry) -> bool:
        label = entry.label
        if label.author not in self.committee.members:
            return False
        known = self._ready[label.author].get(label.position)
        return entry == known or entries.is_valid(self.context, entry)

    def _on_entry(self, peer: PartyId, entry: Entry) -> Step[Output]:
        label, ready = entry.label, self._ready[entry.label.author]
        if not self.holder.is_ahead(label):
            return NOTHING
        known = ready.get(label.position)
        if known and known.label == label and entry.inline is known.inline is None:
            # Other signers may have proved it, and then these need no check.
            entry = known
        elif peer != self.me and not self._is_valid(entry):
            return Step.fault(peer, Fault.BAD_SIGNATURE)
        step = NOTHING
        if label.position not in ready and self._has_room(ready, label):
            ready[label.position] = entry
            if entry.inline is not None:
                step = Step.output(Arrived(label, entry.inline, inline=True))
        if entry.inline is not None:
            return step
        return self.holder.on_entry(entry, own=self.author.is_sending(label))

    def _has_room(self, ready: dict[Position, Entry], label: Label) -> bool:
        """A stream's first entry has room of its own, since it is what frees a full lane."""
        firsts = sum(position.batch == 0 for position in ready)
        room = self._bounds.quota // LEAST_COST
        return (firsts if label.batch == 0 else len(ready) - firsts) < room
