"""Everyone's batches at one party: taking them in, vouching for them, and repairing them.

Availability: an entry has n - t signers, so an honest party keeps its batch until it has committed
the block that orders it, passes it over or lets it expire. Until then `Repair` gives the batch to
every honest party that asks; after that, the block does.

Room: what an author has sent and is not yet ordered counts towards its quota. A batch beyond the
quota is ignored, unless a decided block needs it.

Nothing here is journalled, and links lose messages when they break. So a repeated message is no
fault, and each request for shards is answered once for each link.
"""

from collections import Counter, defaultdict, deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

from bbext_chain.core.committee import Context, PartyId
from bbext_chain.core.step import NOTHING, Fault, Send, Step, Timer, Wait
from bbext_chain.extension.blocks import Encoded, Shard
from bbext_chain.extension.repair import Repair, answer
from bbext_chain.extension.suite import Suite
from bbext_chain.lanes import entries
from bbext_chain.lanes.entries import Entry, Label
from bbext_chain.lanes.messages import (
    Arrived,
    Ask,
    Bounds,
    Dropped,
    Handed,
    Host,
    Offer,
    Opened,
    Output,
    Pull,
    Reached,
    Vouch,
    Whole,
    as_pieces,
)
from bbext_chain.lanes.order import Standing

LEAST_COST = 64 * 1024
"""What even the smallest batch takes of a quota, so that their number is bounded too."""
LINGER_HEIGHTS = 32
"""For how long a committed batch is still served, to parties that are just behind."""

_MOST_WAITS = 8
"""For a batch that seems to be arriving. A lossy link can lag by a few batches, and no longer."""
_EARLY_SHARDS, _EARLY_BYTES = 4, 2**20


def cost(label: Label) -> int:
    return max(label.size, LEAST_COST)


@dataclass
class _Batch:
    label: Label
    path: tuple[int, ...]
    repair: Repair | None
    """None once the host keeps the batch."""
    entry: Entry | None = None
    waits: int = 0
    asked: bool = False
    answered: set[PartyId] = field(default_factory=set)
    handed_by: set[PartyId] = field(default_factory=set)


class Holder:
    def __init__(
        self, context: Context, suite: Suite, host: Host, bounds: Bounds, slots: Iterator[int]
    ) -> None:
        self._context = context
        self._suite = suite
        self._host = host
        self._bounds = bounds
        self._slots = slots
        self.standing = Standing(0, {})
        self._open: dict[Label, _Batch] = {}
        self._lingering: dict[Label, tuple[int, _Batch]] = {}
        self._early: defaultdict[PartyId, deque[tuple[Label, Shard]]] = defaultdict(
            lambda: deque(maxlen=_EARLY_SHARDS)
        )
        self._used: Counter[PartyId] = Counter()

    @property
    def is_asking(self) -> bool:
        return any(map(_is_asking, self._open.values()))

    def bytes_under_way(self, author: PartyId) -> int:
        return sum(label.size for label in self._open if label.author == author)

    def expects(self, label: Label) -> bool:
        """Whether the batch is here, or known to be on its way."""
        return label in self._open

    def is_certified(self, label: Label) -> bool:
        return label in self._open and self._open[label].entry is not None

    def on_offer(self, offer: Offer) -> Step[Output]:
        batch, step = self._admit(offer.label)
        if batch is None or not offer.again:
            return step
        if batch.repair is None:
            return self._vouch(batch.label, (batch.label.author,))
        waiting = batch.repair.held is None
        return step + Step.send((batch.label.author,) * waiting, Pull(batch.label))

    def on_whole(self, whole: Whole) -> Step[Output]:
        if len(whole.batch) != whole.label.size:
            return Step.fault(whole.label.author, Fault.WRONG_VALUE)
        batch, step = self._admit(whole.label)
        if batch is None or batch.repair is None or batch.repair.held is not None:
            return step
        encoded = self._suite.encode(self._context.committee, whole.batch)
        return step + self._lift(batch, batch.repair.offer(encoded))

    def on_shard(self, peer: PartyId, label: Label, shard: Shard) -> Step[Output]:
        batch, step = self._open.get(label), NOTHING
        if batch is None and peer == label.author:
            batch, step = self._admit(label)
        elif batch is None and self.is_ahead(label) and len(shard.data) <= _EARLY_BYTES:
            # A relay's shard can overtake the author's offer.
            self._early[peer].append((label, shard))
        if batch is None or batch.repair is None:
            return step
        if isinstance(shard, Handed):
            return step + self._lift(batch, self._on_handed(peer, batch, shard))
        return step + self._lift(batch, batch.repair.on_message(peer, shard))

    def on_entry(self, entry: Entry, *, decided: bool = False, own: bool = False) -> Step[Output]:
        """Take a valid certificate. If its batch is not here, ask: soon, or now if `decided`.

        A batch that seems to be arriving gets some more time, as a repair costs three copies of it.
        An `own` batch is one that this party is sending, and is at worst on its way to the disk.
        """
        batch, step = self._admit(entry.label, past_quota=decided)
        if batch is None:
            return step
        known, batch.entry = batch.entry, entry
        if batch.repair is None or batch.repair.held is not None or batch.asked or own:
            return step
        if decided and not self._is_arriving(batch):
            return step + self._ask(batch)
        return step if known else step + _patience(batch)

    def on_ask(self, peer: PartyId, label: Label) -> Step[Output]:
        batch = self._lingering[label][1] if label in self._lingering else self._open.get(label)
        if batch is None or peer in batch.answered or not self._host.can_send(peer):
            return NOTHING
        batch.answered.add(peer)
        if batch.repair is not None:
            return self._lift(batch, batch.repair.serve_afresh(peer))
        if (value := self._host.read(label)) is None:
            return NOTHING
        encoded = self._suite.encode(self._context.committee, value)
        return self._lift(batch, answer(encoded, self._context.me, peer))

    def on_timer(self, timer: Timer) -> Step[Output]:
        for batch in self._open.values():
            if batch.path == timer.path and batch.repair and batch.repair.held is None:
                if batch.asked:
                    return NOTHING
                if timer.wait is Wait.PATIENCE:
                    batch.waits += 1
                    return _patience(batch) if self._is_arriving(batch) else self._ask(batch)
                return self._lift(batch, batch.repair.on_timer(timer))
        return NOTHING

    def keep(self, label: Label) -> Step[Output]:
        """Vouch for a batch that the host has on disk: a new one, or one from before a restart."""
        if not self.is_ahead(label):
            return NOTHING if label in self._lingering else Step.output(Dropped(label))
        if label not in self._open:
            self._open[label] = _Batch(label, (next(self._slots),), None)
            self._used[label.author] += cost(label)
        self._open[label].repair = None
        is_shared = self._host.shares_vouches()
        return self._vouch(label, self._context.committee.members if is_shared else (label.author,))

    def acknowledge(self, label: Label) -> Step[Output]:
        """Tell the author that its batch has come, although the host will keep it only later."""
        return Step.send((label.author,), Reached(label))

    def discard(self, label: Label) -> None:
        if self._open.pop(label, None):
            self._used[label.author] -= cost(label)

    def remind(self, peer: PartyId, *, relinked: bool) -> Step[Output]:
        """Ask `peer` again for what is still missing. A new link may ask again, too."""
        if relinked:
            for batch in (*self._open.values(), *(batch for _, batch in self._lingering.values())):
                batch.answered.discard(peer)
        asks = [
            Ask(batch.entry) for batch in self._open.values() if batch.entry and _is_asking(batch)
        ]
        return Step(tuple(Send((peer,), ask) for ask in asks))

    def advance(self, standing: Standing) -> Step[Output]:
        self.standing, height = standing, standing.height
        dropped = [label for label, (until, _) in self._lingering.items() if until <= height]
        for label in dropped:
            del self._lingering[label]
        for label, batch in list(self._open.items()):
            if not self.is_ahead(label):
                self.discard(label)
                if batch.entry and batch.repair is None:
                    self._lingering[label] = (height + LINGER_HEIGHTS, batch)
                else:
                    dropped.append(label)
        return Step(outputs=tuple(map(Dropped, dropped)))

    def is_ahead(self, label: Label) -> bool:
        return self.standing.is_ahead(label)

    def _admit(
        self, label: Label, *, past_quota: bool = False
    ) -> tuple[_Batch | None, Step[Output]]:
        if label in self._open or not self.is_ahead(label):
            return self._open.get(label), NOTHING
        if label.size > self._bounds.batch or label.batch == 0:
            return None, Step.fault(
                label.author, Fault.OVERSIZED if label.batch else Fault.MALFORMED
            )
        full = self._used[label.author] + cost(label) > self._bounds.quota
        # A later height would put off its expiry.
        postdated = label.height > self.standing.height + 2 * LINGER_HEIGHTS
        if (full or postdated) and not past_quota:
            return None, NOTHING
        self._used[label.author] += cost(label)
        # Shards are bounded by the size that the author has been charged for.
        repair = Repair(self._context, replace(self._suite, max_value=label.size), label.author)
        batch = self._open[label] = _Batch(label, (next(self._slots),), repair)
        step = Step.output(Opened(batch.path, label)) + self._lift(
            batch, repair.expect(label.commitment)
        )
        for peer, shards in self._early.items():
            for early in [early for early in shards if early[0] == label]:
                shards.remove(early)
                step += self.on_shard(peer, *early)
        return batch, step

    def _on_handed(self, peer: PartyId, batch: _Batch, handed: Handed) -> Step[Any]:
        """Take the author's own shard, and pass it on if it comes from the author itself.

        `Repair` counts it as the author's whoever has brought it. So it is verified first, or a
        deputy could have the author blamed for a false one.
        """
        assert batch.repair is not None
        author, n = batch.label.author, self._context.committee.n
        if peer in batch.handed_by:
            return NOTHING
        batch.handed_by.add(peer)
        if handed.index != author:
            return Step.fault(peer, Fault.FOREIGN_SHARD)
        if not self._suite.accumulator.verify(batch.label.commitment, n, [handed.claim]):
            return Step.fault(peer, Fault.BAD_WITNESS)
        step = batch.repair.on_message(author, Shard(author, handed.data, handed.witness))
        if peer != author or (author, Fault.OVERSIZED) in step.faults:
            return step
        return step + Step.send([p for p in self._context.others if p != author], handed)

    def _is_arriving(self, batch: _Batch) -> bool:
        return batch.waits < _MOST_WAITS and self._host.is_worth_awaiting(batch.label.author)

    def _ask(self, batch: _Batch) -> Step[Output]:
        assert batch.entry is not None
        batch.asked = True
        return Step.send(self._context.others, Ask(batch.entry))

    def _vouch(self, label: Label, to: Iterable[PartyId]) -> Step[Output]:
        return Step.send(to, Vouch(label, entries.sign(self._context, label)))

    def _lift(self, batch: _Batch, step: Step[Any]) -> Step[Output]:
        """Turn a step of the batch's `Repair` into one of the lanes.

        `Repair` says HAVE as soon as it holds the batch. That is dropped, since `keep` vouches only
        once the batch is on disk.
        """
        label = batch.label
        lifted: Step[Output] = Step(
            as_pieces(label, step).sends,
            tuple(timer._replace(path=batch.path) for timer in step.timers),
            faults=tuple(fault for fault in step.faults if fault[1] is not Fault.REPEATED),
        )
        for encoded in step.outputs:
            assert isinstance(encoded, Encoded)
            if len(encoded.value) == label.size:
                lifted += Step.output(Arrived(label, encoded.value))
            else:
                lifted += Step.fault(label.author, Fault.WRONG_VALUE)
        return lifted


def _patience(batch: _Batch) -> Step[Output]:
    return Step(timers=(Timer(Wait.PATIENCE, batch.label.author, path=batch.path),))


def _is_asking(batch: _Batch) -> bool:
    return batch.asked and batch.repair is not None and batch.repair.held is None
