"""What the lanes of an honest party do with a peer's false, greedy or excessive messages."""

from msgspec.structs import replace

from bbext_chain import Fault, make_suite
from bbext_chain.extension.relay import Relayed
from bbext_chain.lanes.entries import Position
from bbext_chain.lanes.holder import LEAST_COST
from bbext_chain.lanes.messages import Ask, Offer, Piece, Pull, Ready, Whole
from tests.lanes.test_lanes import BATCH, BOUNDS, CONTEXTS, Cluster, entry_at
from tests.sim.harness import blamed, forge

ROOM = BOUNDS.quota // LEAST_COST


def test_a_forged_certificate_is_named_and_never_ordered():
    cluster, entry = Cluster(), entry_at(1, 1)
    forged = replace(entry, signatures=entry.signatures[:64] * 3)
    lanes = cluster.lanes[1]
    lanes.advance(1, {0: Position(1, 0)})
    forge(cluster, 0, [1], Ready(forged))
    assert (lanes.proposal(), blamed(cluster)) == ([], {(0, Fault.BAD_SIGNATURE)})
    order, step = lanes.order([(2, [forged]), (3, [entry])])
    assert (order.entries, step.faults) == ([entry], ((2, Fault.BAD_PROPOSAL),))


def test_an_author_that_floods_batches_has_only_its_quota():
    cluster = Cluster()
    labels = [entry_at(1, number).label for number in range(2, 2 + 2 * ROOM)]
    for label in labels:
        forge(cluster, 0, [1], Offer(label, again=False))
    assert sum(map(cluster.lanes[1].holder.expects, labels)) == ROOM


def test_an_author_that_floods_inline_entries_has_only_its_quota():
    cluster = Cluster()
    for number in range(2 * ROOM):
        forge(cluster, 0, [1], Ready(entry_at(1, number, [0], b"x")))
    assert len(cluster.lanes[1].due(0)) == 1 + ROOM


def test_a_request_for_shards_is_answered_once_on_each_link():
    cluster = Cluster()
    cluster.send()
    cluster.run()
    entry = cluster.lanes[1].due(0)[-1]

    def shards_for_asking():
        cluster.packets.clear()
        forge(cluster, 3, [1], Ask(entry))
        return len(cluster.packets)

    assert [shards_for_asking(), shards_for_asking()] == [2, 0]
    cluster.take(1, cluster.lanes[1].remind(3, relinked=True))
    assert [shards_for_asking(), shards_for_asking()] == [2, 0]


def test_an_author_that_is_asked_for_a_batch_which_it_has_dropped_goes_on():
    cluster = Cluster()
    label = cluster.send()
    cluster.take(0, cluster.lanes[0].remind(3))
    cluster.disks[0].clear()
    cluster.packets.clear()
    forge(cluster, 3, [0], Pull(label))
    assert not cluster.packets


def test_bytes_that_are_not_the_labelled_batch_are_not_kept():
    cluster = Cluster()
    label, _ = cluster.lanes[0].author.send(BATCH, 0, cluster.mode)
    forge(cluster, 0, [1], Whole(label, BATCH[::-1]))
    assert (cluster.disks[1], blamed(cluster)) == ({}, {(0, Fault.WRONG_VALUE)})


def test_a_relay_does_not_pass_on_a_false_shard_and_so_is_not_blamed():
    cluster = Cluster("relay")
    label, _ = cluster.lanes[0].author.send(BATCH, 0, cluster.mode)
    shard = make_suite().encode(CONTEXTS[0].committee, BATCH).shard(1)
    forge(cluster, 0, [1], Piece(label, Relayed(1, bytes(shard.data)[::-1], shard.witness)))
    assert (cluster.packets, blamed(cluster)) == ([], {(0, Fault.BAD_WITNESS)})
