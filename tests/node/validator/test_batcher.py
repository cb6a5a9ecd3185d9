"""An honest node's lane loses nothing and never sticks, whatever its past has left in it."""

import time
from unittest.mock import patch

import pytest
import trio

from bbext_chain.lanes import order
from bbext_chain.lanes.entries import Position
from bbext_chain.lanes.messages import Vouch
from bbext_chain.ledger.admission import TAIL_BYTES
from bbext_chain.ledger.transaction import Kind
from bbext_node import frames
from bbext_node.home.config import Limits
from tests.node.lanes import administer, said, writer


@pytest.fixture
def engine():
    return "fast"


def without_lanes(_, frame):
    return [] if isinstance(frame, frames.Lane) else [frame]


async def test_what_is_acknowledged_survives_a_power_cut_at_once(net, autojump_clock):
    await net.kill(1, 2, 3)
    tx = await net.submit(0, size=10_000)
    await net.kill(0)
    await net.start(0)
    assert tx.id in net.nodes[0].chain.mempool


async def test_a_fetched_block_survives_a_power_cut_at_once(net, autojump_clock):
    await net.kill(3)
    await net.commit(0, size=10_000)
    await net.grow(2)
    net.isolate(3)
    await net.start(3)
    net.nodes[3].chain.on_commit.append(lambda _: net.crash(3))
    net.heal()
    await net.stopped(3)
    await net.kill(0, 1, 2)
    await net.start(3)
    assert len(net.nodes[3].chain.store.get("key1")) == 10_000


async def test_a_batch_survives_a_power_cut_of_those_who_vouched(net, autojump_clock):
    net.filters[0] = lambda target, frame: [frame] if target != 3 else []
    for node in (1, 2):
        net.filters[node] = lambda _, frame: [] if isinstance(frame, frames.Packet) else [frame]
    await net.submit(0, size=10_000)
    await net.until(lambda: said(net, Vouch, 1) and said(net, Vouch, 2))
    label = said(net, Vouch)[0].label
    await net.kill(*net.members)
    await net.start(1, 2)
    assert all(label in net.nodes[node].validator.lanes.batch_store for node in (1, 2))


async def test_a_clock_that_was_once_ahead_loses_nothing(net, autojump_clock):
    await net.kill(0)
    tomorrow = time.time_ns() + 86_400 * 10**9
    with patch("time.time_ns", lambda: tomorrow):
        await net.start(0)
    await net.commit(0)
    await net.kill(0)
    await net.start(0)
    await net.grow(4)
    await net.wipe(0)
    await net.start(0)
    await net.settle()
    await net.grow(2)


async def test_a_batch_whose_position_another_has_taken_goes_again(net, autojump_clock):
    """As when two runs of a node choose one stream."""
    net.nodes[0].validator.lanes.machine.author.next = Position(
        net.nodes[0].validator.lanes.machine.cursors[0].stream, 0
    )
    await net.submit(0)
    await net.commit(1)
    await net.settle()


async def test_a_batch_that_expires_goes_again_with_all_behind_it(net, monkeypatch, autojump_clock):
    monkeypatch.setattr(order, "EXPIRY_HEIGHTS", 4)
    net.filters[0] = without_lanes
    for _ in range(2):
        await net.submit(0, size=10_000)
        await net.grow(3, node=1)
    net.filters.clear()
    await net.settle()


async def test_a_lane_whose_quota_is_full_of_abandoned_batches_gets_room(net, autojump_clock):
    for node in net.nodes.values():
        holder = node.validator.lanes.machine.holder
        holder._bounds = holder._bounds._replace(quota=100_000)
    for node in (1, 2, 3):
        net.filters[node] = without_lanes
    await net.submit(0, size=10_000)
    await trio.sleep(0.1)
    await net.kill(0)
    net.filters.clear()
    await net.start(0)
    await net.settle()


async def test_what_a_revoked_key_has_left_blocks_nothing_and_never_returns(net, autojump_clock):
    author = await writer(net)
    await net.settle()
    net.filters[0] = net.filters[2] = without_lanes
    left = [author.put("k", bytes(10_000)) for _ in range(2)]
    for tx in left:
        await net.nodes[0].chain.accept([tx])
        await trio.sleep(0.1)
    await net.nodes[2].chain.accept([author.put("tail", bytes(TAIL_BYTES))])
    await administer(net, author, Kind.REVOKE)
    del net.filters[2]
    await net.until(lambda: not len(net.nodes[2].chain.mempool))
    net.filters.clear()
    await net.commit(0)
    assert not len(net.nodes[0].chain.mempool)
    await administer(net, author, Kind.GRANT)
    await net.kill(0)
    await net.start(0)
    await net.commit(0)
    assert net.nodes[0].chain.store.get("k") is None


async def test_an_operator_can_keep_batches_small(make_network, autojump_clock):
    net = make_network(limits=Limits(proposal_bytes=25_000))
    await net.start()
    await net.nodes[0].chain.accept([net.author.put("k", bytes(10_000)) for _ in range(6)])
    await net.until(lambda: not len(net.nodes[0].chain.mempool))
    assert [vouch.label.size // 10_000 for vouch in said(net, Vouch, 1)] == [2, 2, 2]


async def test_being_second_with_a_clients_copies_does_not_slow_a_lane(net, autojump_clock):
    # Frames of this size wait for the uplink, so node 1's arrive after the commit.
    net.uplinks[1] = 500_000
    for _ in range(14):
        copy = net.author.put("k", bytes(20_000))
        for node in (0, 1):
            await net.nodes[node].chain.accept([copy])
        await trio.sleep(0.2)
    assert await net.commit(1) < 0.2


async def test_a_lone_validator_frees_a_window_of_batches_that_add_nothing(
    make_network, autojump_clock
):
    """It has no peer to remind, so nothing else would wake its replica."""
    net = make_network(nodes=1)
    await net.start()
    await net.commit(0)
    lanes = net.nodes[0].validator.lanes
    label, step = lanes.machine.author.send_inline(b"", net.height(0))
    lanes.own.window, lanes.own.under_way[label] = 1, {}
    lanes.apply(step)
    await trio.sleep(1)
    await net.commit(0, within=5)
