"""Which batches a party takes in, and how it keeps them apart."""

import pytest
from msgspec.structs import replace

from bbext_chain import Fault
from bbext_chain.lanes.holder import LINGER_HEIGHTS
from bbext_chain.lanes.messages import Ask, Dropped, Offer, Piece, Ready
from tests.lanes.test_lanes import (
    BATCH,
    BOUNDS,
    Cluster,
    entry_at,
    is_handed_on,
    message_of,
    without_relay_3,
)
from tests.sim.harness import blamed, deliver_while, forge


@pytest.mark.parametrize(
    ("fields", "is_taken", "faults"),
    [
        ({"size": BOUNDS.batch}, True, set()),
        ({"size": BOUNDS.batch + 1}, False, {(0, Fault.OVERSIZED)}),
        ({"batch": 0}, False, {(0, Fault.MALFORMED)}),
        ({"height": 2 * LINGER_HEIGHTS}, True, set()),
        ({"height": 2 * LINGER_HEIGHTS + 1}, False, set()),
    ],
    ids=["largest", "too large", "first of its stream", "latest", "postdated"],
)
def test_an_offer_is_taken_only_within_the_bounds(fields, is_taken, faults):
    cluster, label = Cluster(), replace(entry_at(1, 1).label, **fields)
    forge(cluster, 0, [1], Offer(label, again=False))
    assert (cluster.lanes[1].holder.expects(label), blamed(cluster)) == (is_taken, faults)


def test_shards_that_overtake_their_offers_are_used_when_those_come():
    cluster = Cluster("relay")
    labels = cluster.send(), cluster.send()
    deliver_while(cluster, lambda packet: (packet.source, packet.target) != (0, 3))
    assert not cluster.disks[3]
    deliver_while(cluster, lambda _: True)
    assert (cluster.disks[3], blamed(cluster)) == (dict.fromkeys(labels, BATCH), set())


def test_messages_that_come_twice_are_no_fault_and_take_no_more_of_the_quota():
    cluster = Cluster("relay")
    labels = [cluster.send() for _ in range(3)]
    while cluster.packets:
        for packet in [cluster.packets.pop(0)] * 2:
            cluster.hand_over(packet)
    assert (cluster.disks, blamed(cluster)) == ([dict.fromkeys(labels, BATCH)] * 4, set())


def test_a_timer_asks_for_its_own_batch_alone():
    cluster = Cluster()
    for number in 1, 2:
        forge(cluster, 0, [3], Ready(entry_at(1, number)))
    cluster.fire(1)
    assert list(map(message_of, cluster.packets)) == [Ask(entry_at(1, 2))] * 3


def test_an_ordered_batch_that_never_came_does_not_linger():
    cluster, entry = Cluster(), entry_at(1, 1)
    forge(cluster, 0, [3], Ready(entry))
    assert cluster.lanes[3].advance(1, {0: entry.label.position}).outputs == (Dropped(entry.label),)


def test_only_the_deputy_passes_on_the_authors_shard():
    cluster, passed = without_relay_3(), []
    cluster.send()
    while cluster.packets:
        passed.append(cluster.packets.pop(0))
        cluster.hand_over(passed[-1])
    assert len({packet.source for packet in filter(is_handed_on, passed)}) == 1


def test_a_shard_of_a_batch_that_is_already_kept_changes_nothing():
    cluster = Cluster("relay")
    cluster.send()
    shard = next(p for p in cluster.packets if isinstance(message_of(p), Piece))
    cluster.run()
    cluster.hand_over(shard)
    assert (cluster.packets, blamed(cluster)) == ([], set())


def test_keeping_a_batch_loses_no_certificate_and_takes_no_more_of_the_quota():
    cluster = Cluster()
    holder, (*kept, last) = cluster.lanes[1].holder, [entry_at(1, number) for number in (1, 2, 3)]
    for entry in kept:
        forge(cluster, 0, [1], Offer(entry.label, again=False))
        assert not holder.is_certified(entry.label)
        forge(cluster, 0, [1], Ready(entry))
        holder.keep(entry.label)
        assert holder.is_certified(entry.label)
    forge(cluster, 0, [1], Offer(last.label, again=False))
    assert holder.expects(last.label)
