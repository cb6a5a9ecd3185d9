"""What an author sends, whom it waits for, and when it sends again."""

from collections import Counter

import pytest
from msgspec.structs import replace

from bbext_chain.crypto import bitmap
from bbext_chain.extension.relay import Missing, Substitute
from bbext_chain.lanes.messages import Offer, Piece, Pull, Ready, Whole
from bbext_chain.lanes.order import EXPIRY_HEIGHTS
from tests.lanes.test_lanes import BATCH, Cluster, is_handed_on, message_of, without_relay_3
from tests.sim.harness import blamed, deliver_while, forge


def deliver_all(cluster):
    deliver_while(cluster, lambda _: True)


def vouch(cluster, party, label):
    cluster.take(party, cluster.lanes[party].holder.keep(label))
    deliver_all(cluster)


def replies(cluster, source, message):
    """What the author answers to one message."""
    cluster.packets.clear()
    forge(cluster, source, [0], message)
    return list(map(message_of, cluster.packets))


@pytest.mark.parametrize(
    ("mode", "to_each"),
    [
        ("whole", {Whole: 1}),
        ("relay", {Offer: 1, Piece: 1}),
        ("shards", {Offer: 1, Piece: 2}),
        ("eager", {Whole: 1, Piece: 2}),
    ],
)
def test_each_mode_sends_what_it_says_and_needs_no_timer(mode, to_each):
    cluster = Cluster(mode)
    label = cluster.send()
    for party in 1, 2, 3:
        kinds = Counter(type(message_of(p)) for p in cluster.packets if p.target == party)
        assert kinds == {Ready: 1, **to_each}
    deliver_all(cluster)
    assert (cluster.disks, blamed(cluster)) == ([{label: BATCH}] * 4, set())


def test_a_grace_period_ends_for_its_own_batch_alone():
    cluster = Cluster(stalled=(2, 3))
    first, second, author = cluster.send(), cluster.send(), cluster.lanes[0].author
    deliver_all(cluster)
    vouch(cluster, 2, second)
    assert author.uncertified == [first, second]
    cluster.run()
    assert author.uncertified == [first]


def test_a_late_signer_gets_no_grace_until_it_is_less_than_a_batch_behind():
    cluster = Cluster(stalled=(3,))
    author, first = cluster.lanes[0].author, cluster.send()
    cluster.run()
    second = cluster.send()
    deliver_all(cluster)
    assert author.uncertified == []
    vouch(cluster, 3, first)
    assert author.behind == {3}
    vouch(cluster, 3, second)
    third = cluster.send()
    deliver_all(cluster)
    assert author.uncertified == [third]


def test_a_party_that_misses_a_relay_gets_that_shard_once_and_no_other():
    cluster = Cluster("relay")
    label, missing = cluster.send(), Missing(bitmap.pack(4, [1, 2]))
    assert replies(cluster, 1, Piece(replace(label, batch=9), missing)) == []
    (piece,) = replies(cluster, 1, Piece(label, missing))
    assert (type(piece.message), piece.message.index) == (Substitute, 3)
    assert replies(cluster, 1, Piece(label, missing)) == []


def test_a_party_that_is_behind_cannot_put_a_deputy_to_rest():
    cluster = without_relay_3()
    (piece,) = replies(cluster, 3, Piece(cluster.send(), Missing(bitmap.pack(4, [1, 2]))))
    assert piece.message.index == 0
    for _ in range(2):
        cluster.send()
    assert {p.target for p in cluster.packets if is_handed_on(p._replace(source=1))} == {1, 2}


def test_a_new_link_may_pull_a_batch_again_at_once():
    cluster = Cluster()
    label = cluster.send()
    for _ in range(2):
        cluster.take(0, cluster.lanes[0].remind(1, relinked=True))
        assert replies(cluster, 1, Pull(label)) == [Whole(label, BATCH)]
        assert replies(cluster, 1, Pull(label)) == []


@pytest.mark.parametrize("relinked", [False, True])
def test_a_stalled_lane_renews_a_peers_repair_budget_and_a_new_link_does_not(relinked):
    cluster = Cluster()
    large, budget = replace(cluster.send(), size=2**22), cluster.lanes[0].repair_budget
    budget.has_backlog = True
    while budget.allows_repair(3, large, 1):
        pass
    cluster.lanes[0].remind(3, relinked=relinked)
    assert budget.allows_repair(3, large, 1) != relinked


def test_a_batch_that_is_ordered_in_its_last_block_does_not_end_the_stream():
    cluster = Cluster()
    cluster.lanes[0].advance(EXPIRY_HEIGHTS, {0: cluster.send().position})
    assert not cluster.lanes[0].author.is_cut_off
