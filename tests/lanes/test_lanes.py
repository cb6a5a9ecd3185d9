"""The lanes' promises, one at a time, on hand-driven schedules."""

from random import Random

import pytest
from msgspec.structs import replace

from bbext_chain import Committee, Fault, make_suite
from bbext_chain.core import wire
from bbext_chain.core.party import Party
from bbext_chain.extension.blocks import Shard
from bbext_chain.extension.relay import Relays
from bbext_chain.extension.suite import Mode
from bbext_chain.lanes import entries
from bbext_chain.lanes.entries import Label, Position
from bbext_chain.lanes.holder import LEAST_COST, LINGER_HEIGHTS
from bbext_chain.lanes.machine import Lanes
from bbext_chain.lanes.messages import (
    Arrived,
    Bounds,
    Dropped,
    Handed,
    Offer,
    Piece,
    Ready,
    Vouch,
    Whole,
)
from bbext_chain.lanes.order import EXPIRY_HEIGHTS, Order, Standing
from bbext_chain.sim.network import Network, contexts
from tests.sim.harness import blamed, deliver_while, forge

CONTEXTS = contexts(Committee.of(4), b"lanes")
BATCH = Random(0).randbytes(30_000)
BOUNDS = Bounds(batch=len(BATCH), block=10 * len(BATCH), quota=3 * LEAST_COST)


class Disk(dict):
    read = dict.get
    awaits = shares = False

    def is_worth_awaiting(self, author):
        return self.awaits

    def shares_vouches(self):
        return self.shares

    def can_send(self, peer):
        return True


class Cluster(Network):
    """A party's disk takes what arrives at once, unless the party is `stalled`."""

    def __init__(self, mode="whole", stalled=()):
        self.mode, self.stalled, self.disks = Mode(mode), stalled, [Disk() for _ in CONTEXTS]
        suite = make_suite(mode=mode)
        self.lanes = [Lanes(c, suite, self.disks[c.me], BOUNDS) for c in CONTEXTS]
        super().__init__(dict(enumerate(map(Party, self.lanes))), 0, self.store)
        self.lanes[0].author.begin(1)

    def take(self, party, step):
        self.apply(party, self.actors[party].settle(step))

    def store(self, party, output):
        if isinstance(output, Dropped):
            self.disks[party].pop(output.label, None)
        elif isinstance(output, Arrived) and not output.inline and party not in self.stalled:
            self.disks[party][output.label] = output.batch
            self.take(party, self.lanes[party].holder.keep(output.label))

    def send(self):
        label, step = self.lanes[0].author.send(BATCH, 0, self.mode)
        self.take(0, step)
        self.store(0, Arrived(label, BATCH))
        return label

    def lose(self, lost):
        """Run, timers and all, without the packets that are `lost`."""
        while self.packets or self.timers:
            deliver_while(self, lambda packet: not lost(packet))
            self.packets.clear()
            if self.timers:
                self.fire(0)

    def due(self, party):
        return [entry.label for entry in self.lanes[party].due(0) if entry.inline is None]


def message_of(packet):
    return wire.decode(Lanes.messages, wire.split(packet.data)[1])


def entry_at(stream, number, signers=(0, 1, 2), inline=None, size=1, names=CONTEXTS):
    label = Label(0, stream, number, 0, size, entries.inline_commitment(b"x"))
    signed = {s: entries.sign(names[s], label, inline=inline is not None) for s in signers}
    return entries.make_entry(CONTEXTS[0], label, signed, inline)


def test_an_entry_needs_a_quorum_on_this_label_or_its_author_on_these_bytes():
    certified, inline = entry_at(1, 1), entry_at(1, 0, [0], b"x")
    assert entries.is_valid(CONTEXTS[3], certified)
    assert entries.is_valid(CONTEXTS[3], inline)
    for entry in (
        entry_at(1, 1, [0, 1]),
        entry_at(1, 1, names=contexts(Committee.of(4), b"another chain")),
        entry_at(1, 0, [1], b"x"),
        entry_at(1, 0, [0], b"y"),
        replace(entry_at(1, 1, [0]), inline=b"x"),
        replace(certified, label=replace(certified.label, batch=2)),
        replace(certified, signatures=certified.signatures[:64] * 3),
        replace(certified, signatures=certified.signatures[:-64]),
    ):
        assert not entries.is_valid(CONTEXTS[3], entry)


def test_only_what_follows_is_ordered_and_a_new_stream_ends_the_old():
    proposed = [(1, 4), (1, 6), (1, 5), (1, 5), (2, 1), (1, 6), (3, 0), (1, 7), (2, 0), (3, 1)]
    order = Order(Standing(0, {0: Position(1, 4)}), 100)
    assert order.extend([entry_at(*position) for position in proposed], lambda _: True)
    assert [e.label.position for e in order.entries] == [(1, 5), (1, 6), (3, 0), (3, 1)]


def test_an_author_has_only_its_share_of_a_block():
    order = Order(Standing(0, {0: Position(1, 0)}), 100)
    order.extend([entry_at(1, number, size=50) for number in (1, 2, 3)], lambda _: True)
    assert order.moved == {0: (1, 2)}


@pytest.mark.parametrize(("age", "is_kept"), [(EXPIRY_HEIGHTS - 1, True), (EXPIRY_HEIGHTS, False)])
def test_a_batch_is_kept_for_just_as_long_as_it_can_be_ordered(age, is_kept):
    cluster = Cluster()
    label = cluster.send()
    cluster.lose(lambda packet: packet.target == 2 and isinstance(message_of(packet), Ready))
    proposal = cluster.lanes[0].proposal()
    cluster.take(2, cluster.lanes[2].advance(age, {}))
    order, _ = cluster.lanes[2].order([(0, proposal)])
    assert (label in cluster.disks[2], bool(order.entries)) == (is_kept, is_kept)


def test_no_certificate_before_a_quorum_has_the_batch_on_disk():
    cluster = Cluster(stalled=(2, 3))
    label = cluster.send()
    cluster.run()
    assert cluster.due(1) == []
    cluster.take(2, cluster.lanes[2].holder.keep(label))
    cluster.run()
    assert cluster.due(1) == [label]


def test_a_false_vouch_is_named_and_not_counted():
    cluster = Cluster(stalled=(2, 3))
    label = cluster.send()
    forge(cluster, 3, [0], Vouch(label, bytes(64)))
    cluster.run()
    assert (cluster.due(0), blamed(cluster)) == ([], {(3, Fault.BAD_SIGNATURE)})


def test_nobody_else_can_fill_an_authors_quota():
    cluster, entry = Cluster(), entry_at(1, 1)
    for message in Offer(entry.label, False), Whole(entry.label, b"x"), Ready(entry):
        forge(cluster, 3, [1], message)
    assert cluster.faults == [(1, 3, Fault.NOT_THE_SENDER)] * 3
    assert not cluster.lanes[1].holder.expects(entry.label)


def test_a_batch_beyond_the_quota_is_taken_once_a_block_has_made_room():
    cluster = Cluster()
    for _ in range(3):
        cluster.send()
    cluster.run()
    last = cluster.send()
    cluster.run()
    assert last not in cluster.disks[1]
    for party in range(4):
        cluster.take(party, cluster.lanes[party].advance(1, {0: Position(1, 3)}))
    for peer in 1, 2, 3:
        cluster.take(0, cluster.lanes[0].remind(peer))
    cluster.run()
    assert cluster.due(1) == [last]


def test_a_committed_batch_is_served_for_a_while_and_then_dropped():
    cluster = Cluster()
    label = cluster.send()
    cluster.lose(lambda packet: packet.target == 3)
    order, _ = cluster.lanes[3].order([(0, cluster.lanes[0].proposal())])
    for party in range(3):
        for height in 1, 2:
            cluster.take(party, cluster.lanes[party].advance(height, order.moved))
    cluster.take(3, cluster.lanes[3].collect(order))
    cluster.lose(lambda packet: packet.source == 0)
    assert cluster.disks[3] == {label: BATCH}
    cluster.take(1, cluster.lanes[1].advance(1 + LINGER_HEIGHTS, order.moved))
    assert not cluster.disks[1]


@pytest.mark.parametrize(("silent", "uploads"), [(None, 1), (3, 1 + 2 / 3)])
def test_in_relay_the_author_uploads_one_copy_and_a_silent_relays_shard(silent, uploads):
    cluster = Cluster("relay")
    label = cluster.send()
    cluster.lose(lambda p: p.source == silent and not isinstance(message_of(p), Vouch))
    assert all(disk == {label: BATCH} for disk in cluster.disks)
    assert cluster.bytes_sent[0] == pytest.approx(uploads * len(BATCH), abs=4000)


def test_with_more_than_t_relays_resting_the_one_that_has_failed_least_serves():
    relays = Relays(CONTEXTS[0], offset=1, first_rest=32)
    for failed, chosen in ([3, 3], {0, 1, 2}), ([1], {0, 1, 2}), ([1, 1], {0, 2, 3}):
        for relay in failed:
            relays.rest(relay)
        assert relays.choose({1, 2, 3}) == chosen
    assert relays.choose({1, 2}) is None


def without_relay_3():
    cluster = Cluster("relay")
    cluster.lanes[0].author.behind.add(3)
    return cluster


def is_handed_on(packet):
    return packet.source != 0 and isinstance(getattr(message_of(packet), "message", None), Handed)


def test_with_too_few_relays_a_deputy_passes_on_the_authors_shard():
    cluster = without_relay_3()
    label = cluster.send()
    cluster.run()
    assert all(disk == {label: BATCH} for disk in cluster.disks)
    assert cluster.bytes_sent[0] == pytest.approx(len(BATCH), abs=4000)


def test_the_author_stands_in_for_a_silent_deputy_and_then_does_without_it():
    cluster = without_relay_3()
    label = cluster.send()
    cluster.lose(is_handed_on)
    assert all(disk == {label: BATCH} for disk in cluster.disks)
    deputies = set()
    for _ in range(2):
        cluster.lanes[0].author.behind.add(3)
        cluster.send()
        deputies |= {p.target for p in cluster.packets if is_handed_on(p._replace(source=1))}
    assert len(deputies) == 1


def test_a_deputy_that_passes_on_neither_shard_costs_one_reminder():
    cluster = without_relay_3()
    label = cluster.send()
    (handed,) = (p for p in cluster.packets if is_handed_on(p._replace(source=1)))
    cluster.lose(lambda packet: packet.source == handed.target)
    for peer in (1, 2, 3):
        cluster.take(0, cluster.lanes[0].remind(peer))
    cluster.lose(lambda packet: packet.source == handed.target)
    assert cluster.due(0) == [label]


def test_a_pulled_batch_that_is_lost_comes_again_at_every_second_reminder():
    cluster, copies = Cluster(), []
    cluster.send()
    cluster.packets.clear()

    def is_lost(packet):
        return isinstance(message_of(packet), Whole)

    for _ in range(5):
        cluster.take(0, cluster.lanes[0].remind(1))
        deliver_while(cluster, lambda packet: not is_lost(packet))
        copies.append(len(cluster.packets))
        cluster.packets.clear()
    assert copies == [1, 0, 1, 0, 1]


def test_signatures_for_later_batches_are_no_progress():
    cluster = Cluster(stalled=(1, 2, 3))
    first, second, author = cluster.send(), cluster.send(), cluster.lanes[0].author
    cluster.run()
    before = author.progress
    for label in (second, first):
        assert author.progress == before
        forge(cluster, 3, [0], Vouch(label, entries.sign(CONTEXTS[3], label)))
        cluster.run()
    assert author.progress != before


def test_a_lying_relay_does_not_stop_the_deputy_from_passing_on_the_authors_shard():
    cluster = without_relay_3()
    label = cluster.send()
    (handed,) = (p for p in cluster.packets if is_handed_on(p._replace(source=1)))
    deputy, liar = handed.target, 3 - handed.target
    deliver_while(cluster, lambda packet: packet != handed and packet.source != liar)
    size = len(message_of(handed).message.data)
    forge(cluster, liar, [deputy], Piece(label, Shard(liar, bytes(size), bytes(64))))
    deliver_while(cluster, lambda packet: packet == handed)
    assert blamed(cluster) == {(liar, Fault.BAD_WITNESS)}
    assert {packet.target for packet in filter(is_handed_on, cluster.packets)} == {liar, 3}


def test_a_false_shard_from_a_deputy_is_not_blamed_on_the_author():
    cluster = Cluster("relay")
    label = cluster.send()
    deliver_while(cluster, lambda packet: isinstance(message_of(packet), Offer))
    forge(cluster, 3, [1], Piece(label, Handed(0, bytes(10_003), bytes(64))))
    cluster.run()
    assert (label in cluster.disks[1], blamed(cluster)) == (True, {(3, Fault.BAD_WITNESS)})


def test_word_that_a_batch_has_come_ends_the_grace_but_is_no_signature():
    cluster = Cluster(stalled=(2, 3))
    label = cluster.send()
    for party in 2, 3:
        cluster.take(party, cluster.lanes[party].holder.acknowledge(label))
    deliver_while(cluster, lambda _: True)
    assert cluster.due(0) == []
    cluster.take(2, cluster.lanes[2].holder.keep(label))
    deliver_while(cluster, lambda _: True)
    assert (cluster.due(0), blamed(cluster)) == ([label], set())


def sharing(**options):
    cluster = Cluster(**options)
    for disk in cluster.disks:
        disk.shares = True
    return cluster


def is_certified_entry(packet):
    return isinstance(message := message_of(packet), Ready) and message.entry.inline is None


def test_overheard_vouches_make_the_entry_without_its_author():
    cluster = sharing()
    label = cluster.send()
    cluster.lose(is_certified_entry)
    for party in 1, 2, 3:
        assert cluster.due(party) == [label]
        assert entries.is_valid(CONTEXTS[0], cluster.lanes[party].due(0)[-1])


def test_no_entry_is_overheard_while_a_linked_party_lacks_the_batch():
    cluster = sharing(stalled=(3,))
    cluster.send()
    cluster.lose(is_certified_entry)
    assert [cluster.due(party) for party in (1, 2, 3)] == [[], [], []]


def test_a_false_vouch_is_named_and_makes_no_overheard_entry():
    cluster = sharing(stalled=(1,))
    forge(cluster, 1, [2], Vouch(cluster.send(), bytes(64)))
    cluster.lose(is_certified_entry)
    assert (cluster.due(2), blamed(cluster)) == ([], {(1, Fault.BAD_SIGNATURE)})


def test_a_batch_that_seems_to_be_arriving_is_awaited_but_not_for_ever():
    cluster = Cluster()
    label = cluster.send()
    cluster.disks[3].awaits, waits = True, []

    def is_lost(packet):
        return packet.target == 3 and isinstance(message_of(packet), Whole)

    while label not in cluster.disks[3]:
        deliver_while(cluster, lambda packet: not is_lost(packet))
        cluster.packets.clear()
        if cluster.due(3) and not waits:
            order, _ = cluster.lanes[3].order([(0, cluster.lanes[3].due(0))])
            assert not cluster.lanes[3].collect(order).sends
        if cluster.timers:
            waits += [1] * bool(cluster.due(3))
            cluster.fire(0)
    assert 2 < len(waits) <= 10


def test_a_repeated_offer_is_answered_to_its_author_alone():
    cluster = sharing()
    label = cluster.send()
    cluster.run()
    assert [send.to for send in cluster.lanes[1].on_message(0, Offer(label, True)).sends] == [(0,)]
