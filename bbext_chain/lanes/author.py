"""A party's own lane: it sends each batch, gathers vouches and publishes the entry.

A *vouch* is a signature that the batch is on a disk, like the paper's HAVE.
With n - t vouches the entry could go out. It waits a grace period for the other parties that have
been keeping up, since a party that sees an entry for a batch that it lacks starts repair. That
wait also paces the lane: on a shared uplink, the faster links leave room for the slowest.
"""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field

from bbext_chain.core.committee import Context, PartyId
from bbext_chain.core.step import NOTHING, Fault, Step, Timer, Wait
from bbext_chain.crypto import bitmap
from bbext_chain.extension.blocks import Encoded, distribute
from bbext_chain.extension.relay import Missing, Relaying, Relays
from bbext_chain.extension.suite import Mode, Suite
from bbext_chain.lanes import entries
from bbext_chain.lanes.deputies import REST_AFTER_MISS, REST_AFTER_STALL, Deputies, hand_over
from bbext_chain.lanes.entries import START, Entry, Label, Position
from bbext_chain.lanes.messages import Host, Offer, Opened, Output, Ready, Vouch, Whole, as_pieces
from bbext_chain.lanes.order import Standing
from bbext_chain.lanes.repair_budget import RepairBudget

_FIRST_REST = 32
"""Several batches are under way by the time a relay is seen to fail, so each new try is dear."""
_ANNOUNCED_BYTES = 512 * 1024
"""So large a batch is offered even if it comes whole. The others then know at once that this party
needs its uplink, and do not choose it as a relay."""
_REMINDERS_PER_PULL = 2
"""A pulled batch can be lost too, as when the party has restarted and has no room for it."""


@dataclass
class _Sent:
    label: Label
    path: tuple[int, ...] = ()
    entry: Entry | None = None
    relaying: Relaying | None = None
    relays: frozenset[PartyId] = frozenset()
    deputy: PartyId | None = None
    signatures: dict[PartyId, bytes] = field(default_factory=dict)
    vouched: set[PartyId] = field(default_factory=set)
    reached: set[PartyId] = field(default_factory=set)
    """Those who have vouched, or have said that the batch has come."""
    may_pull: set[PartyId] = field(default_factory=set)
    pulled: Counter[PartyId] = field(default_factory=Counter)
    """For each party that has pulled the batch, the reminders until it may do so again."""


class Author:
    def __init__(
        self,
        context: Context,
        suite: Suite,
        host: Host,
        slots: Iterator[int],
        repair_budget: RepairBudget,
    ) -> None:
        self._context = context
        self._suite = suite
        self._host = host
        self._slots = slots
        self._repair_budget = repair_budget
        self._relays = Relays(context, first_rest=_FIRST_REST)
        self._deputies = Deputies()
        self.behind: set[PartyId] = set()
        """Those who have missed a grace period, and are still a whole batch late."""
        self._sent: dict[Label, _Sent] = {}
        self.next = START
        self.is_cut_off = False
        """Whether a batch has expired, so that no later one of this stream can follow it."""

    @property
    def uncertified(self) -> list[Label]:
        return [label for label, sent in self._sent.items() if sent.entry is None]

    @property
    def progress(self) -> tuple[Label, int] | None:
        """The oldest batch with no certificate, and its signatures. No later one can pass it."""
        waiting = (sent for sent in self._sent.values() if sent.entry is None)
        return next(((sent.label, len(sent.signatures)) for sent in waiting), None)

    @property
    def possible_relays(self) -> list[PartyId]:
        return self._relays.rested(self._keeping_up())

    def is_sending(self, label: Label) -> bool:
        return label in self._sent

    def begin(self, stream: int) -> None:
        """Give up on all that is not ordered, and start a stream."""
        self._forget(list(self._sent))
        self.next, self.is_cut_off = Position(stream, 0), False

    def send_inline(self, batch: bytes, height: int) -> tuple[Label, Step[Output]]:
        label = self._label(batch, height, entries.inline_commitment(batch))
        signature = {self._context.me: entries.sign(self._context, label, inline=True)}
        entry = entries.make_entry(self._context, label, signature, batch)
        self._sent[label] = _Sent(label, entry=entry)
        return label, Step.broadcast(Ready(entry))

    def send(self, batch: bytes, height: int, mode: Mode) -> tuple[Label, Step[Output]]:
        """Send a batch that needs a certificate.

        A stream's first entry must be inline, so an empty one goes ahead of a stream's first batch.
        """
        step = self.send_inline(b"", height)[1] if self.next.batch == 0 else NOTHING
        encoded = self._suite.encode(self._context.committee, batch)
        label = self._label(batch, height, encoded.commitment)
        sent = self._sent[label] = _Sent(label, (next(self._slots),))
        self._repair_budget.on_sent(label, sent.path)
        return label, step + Step.output(Opened(sent.path, label)) + self._spread(
            sent, encoded, mode
        )

    def on_vouch(self, peer: PartyId, vouch: Vouch) -> Step[Output]:
        sent = self._sent.get(vouch.label)
        if sent is None or peer in sent.vouched:
            return NOTHING
        sent.vouched.add(peer)
        quorum = self._context.committee.quorum
        if sent.entry or len(sent.signatures) >= quorum:
            return self.on_reached(peer, sent.label)
        own = peer == self._context.me
        if not (own or entries.is_signed(self._context, peer, sent.label, vouch.signature)):
            return Step.fault(peer, Fault.BAD_SIGNATURE)
        sent.signatures[peer] = vouch.signature
        step = self.on_reached(peer, sent.label)
        if sent.entry is None and len(sent.signatures) == quorum:
            return Step(timers=(Timer(Wait.GRACE, path=sent.path),))
        return step

    def on_reached(self, peer: PartyId, label: Label) -> Step[Output]:
        if (sent := self._sent.get(label)) is None:
            return NOTHING
        sent.reached.add(peer)
        later = (s for other, s in self._sent.items() if other.position > label.position)
        if not any(s.entry and s.entry.inline is None for s in later):
            self.behind.discard(peer)
        in_grace = sent.entry is None and len(sent.signatures) >= self._context.committee.quorum
        return self._publish(sent) if in_grace and self._keeping_up() <= sent.reached else NOTHING

    def on_timer(self, timer: Timer) -> Step[Output]:
        for sent in self._sent.values():
            if (sent.path, Wait.GRACE) == (timer.path, timer.wait) and sent.entry is None:
                self.behind |= set(self._context.others) - sent.reached
                return self._publish(sent)
        return NOTHING

    def on_missing(self, peer: PartyId, label: Label, missing: Missing) -> Step[Output]:
        sent = self._sent.get(label)
        if not (sent and sent.relaying) or sent.relaying.has_answered(peer):
            return NOTHING
        # If a relay is known to have failed, the request is not charged to the asker's budget.
        others = sent.relays - {peer}
        none_failed = len(self._relays.rested(others)) == len(others)
        if none_failed and not self._repair_budget.allows_repair(peer, label, 1):
            return NOTHING
        if (batch := self._host.read(label)) is None:
            return NOTHING
        encoded = self._suite.encode(self._context.committee, batch)
        step = sent.relaying.on_missing(peer, missing, encoded)
        for relay in sent.relaying.failed:
            self._relays.rest(relay)
        me, held = self._context.me, bitmap.unpack(self._context.committee.n, missing.held)
        if sent.deputy is not None and held is not None and me not in held:
            step += Step.send((peer,), encoded.shard(me))
            if peer in self.possible_relays:
                self._deputies.rest(sent.deputy, REST_AFTER_MISS)
        return as_pieces(label, step)

    def on_pull(self, peer: PartyId, label: Label) -> Step[Output]:
        sent = self._sent.get(label)
        if not sent or sent.entry or peer not in sent.may_pull or sent.pulled[peer] > 0:
            return NOTHING
        if not self._host.can_send(peer) or (batch := self._host.read(label)) is None:
            return NOTHING
        sent.pulled[peer] = _REMINDERS_PER_PULL
        if sent.deputy is not None:
            self._deputies.rest(sent.deputy, REST_AFTER_STALL)
        return Step.send((peer,), Whole(label, batch))

    def remind(self, peer: PartyId, *, relinked: bool) -> Step[Output]:
        """Tell `peer` again what it may have lost, or had no room for."""
        step = NOTHING
        if not relinked:
            self._repair_budget.renew(peer)
        for sent in self._sent.values():
            sent.pulled[peer] = 0 if relinked else sent.pulled[peer] - 1
            if sent.entry is not None:
                step += Step.send((peer,), Ready(sent.entry))
            elif peer not in sent.vouched:
                sent.may_pull.add(peer)
                step += Step.send((peer,), Offer(sent.label, again=True))
        return step

    def advance(self, standing: Standing) -> None:
        cursor = standing.cursor(self._context.me)
        self.is_cut_off |= any(
            label.position > cursor and standing.has_expired(label) for label in self._sent
        )
        self._forget([label for label in self._sent if not standing.is_ahead(label)])

    def _forget(self, labels: list[Label]) -> None:
        for label in labels:
            del self._sent[label]
            self._repair_budget.forget(label)

    def _label(self, batch: bytes, height: int, commitment: bytes) -> Label:
        stream, number = self.next
        self.next = Position(stream, number + 1)
        return Label(self._context.me, stream, number, height, len(batch), commitment)

    def _keeping_up(self) -> set[PartyId]:
        return set(filter(self._host.can_send, self._context.others)) - self.behind

    def _spread(self, sent: _Sent, encoded: Encoded, mode: Mode) -> Step[Output]:
        label, me = sent.label, self._context.me
        linked = list(filter(self._host.can_send, self._context.others))
        offer = Step.send(linked, Offer(label, again=False))
        if mode is Mode.RELAY and (relays := self._relays.choose(self._keeping_up())):
            sent.relaying, sent.relays = Relaying(self._context, relays), relays
            shards = sent.relaying.start(encoded)
            sent.deputy = self._deputies.choose(relays - {me}) if me in relays else None
            if sent.deputy is not None:
                shards = hand_over(shards, me, sent.deputy)
        elif mode is Mode.SHARDS:
            shards = distribute(encoded, linked) + Step.send(linked, encoded.shard(me))
        else:
            own = Step.send(linked, encoded.shard(me)) if mode is Mode.EAGER else NOTHING
            shards = own + distribute(encoded, linked if mode is Mode.EAGER else ())
            whole = Step.send(linked, Whole(label, encoded.value)) + as_pieces(label, shards)
            return whole if label.size < _ANNOUNCED_BYTES else offer + whole
        return offer + as_pieces(label, shards)

    def _publish(self, sent: _Sent) -> Step[Output]:
        sent.entry = entries.make_entry(self._context, sent.label, sent.signatures)
        return Step.broadcast(Ready(sent.entry))
