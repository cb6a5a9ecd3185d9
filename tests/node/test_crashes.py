"""An acknowledged transaction commits once, and a restarted node contradicts no vote."""

import random
import shutil
from itertools import count

import pytest
import trio

from bbext_node import frames
from bbext_node.home.folder import DATABASE
from bbext_storage.journal import Journal


def crash_after(net, frames_sent, *victims):
    """Crash `victims` the instant that the first of them has sent so many frames."""
    counter = count(1)

    def tap(target, frame):
        net.inject(victims[0], target, frame)
        if next(counter) == frames_sent:
            net.crash(*victims)
        return []

    net.filters[victims[0]] = tap


async def crash_in_a_height(net, frames_sent, *victims):
    for node in net.members:
        await net.submit(node)
    crash_after(net, frames_sent, *victims)
    with trio.move_on_after(1):
        await net.stopped(*victims)
    net.filters.clear()
    await net.kill(*victims)
    await net.start(*victims)


async def test_an_acknowledged_transaction_commits_once_after_its_node_returns(net, autojump_clock):
    net.isolate(1)
    await net.submit(1)
    await trio.sleep(0.1)
    tx = await net.submit(1)
    await net.kill(1)
    await net.grow(2)
    assert not net.nodes[0].chain.store.committed([tx.id])
    net.heal()
    await net.start(1)
    await net.settle()
    await net.until(lambda: not len(net.nodes[1].chain.mempool))


async def test_a_retry_anywhere_at_any_later_time_runs_once(net, autojump_clock):
    tx = net.author.put("once", b"value")
    async with trio.open_nursery() as nursery:
        for node in net.nodes.values():
            nursery.start_soon(node.chain.accept, [tx, tx])
    net.acknowledged.append(tx.id)
    await net.settle()
    first = net.nodes[0].chain.store.find([tx.id])
    await net.grow(1)
    await net.kill(*net.members)
    await net.start()
    for node in net.nodes.values():
        await node.chain.accept([tx])
        assert await node.chain.wait_for([tx.id], 1) == first
    await net.grow(1)
    assert len(net.nodes[0].chain.store.history("once", 2**62, 10)) == 1


async def test_a_wait_that_times_out_leaves_the_transaction_pending(net, autojump_clock):
    await net.kill(2, 3)
    tx = await net.submit(0)
    chain = net.nodes[0].chain
    assert await chain.wait_for([tx.id], 5) == {}
    await chain.accept([tx])
    assert len(chain.mempool) == 1
    await net.start(2)
    await net.settle()


@pytest.mark.parametrize("victims", [(1,), (1, 0, 2, 3)], ids=["one", "all"])
async def test_a_power_cut_in_the_middle_of_a_height(net, victims, seed, autojump_clock):
    for frames_sent in random.Random(seed).sample(range(1, 70), 3):
        await crash_in_a_height(net, frames_sent, *victims)
        await net.settle()


async def test_a_restarted_node_finishes_a_height_that_needs_it(net, seed, autojump_clock):
    await net.kill(3)
    net.members = range(3)
    for frames_sent in random.Random(seed).sample(range(1, 40), 2):
        await crash_in_a_height(net, frames_sent, 1)
        await net.settle(within=3)


@pytest.mark.parametrize("rule_kept", [True, False])
async def test_nothing_is_sent_before_it_is_synced(net, monkeypatch, rule_kept, autojump_clock):
    """The second case shows that the first would notice. Node 2 leads, so its clock is sent."""
    if not rule_kept:
        monkeypatch.setattr(Journal, "sync", lambda self: None)
    await net.kill(1, 3)
    await net.submit(2)
    await trio.sleep(1)
    said = [packet for packet in net.frames(frames.Packet, 2, 0) if packet.height == 2]
    await net.kill(2)
    net.sent.clear()
    await net.start(2)
    await trio.sleep(1)
    assert said
    assert (net.frames(frames.Packet, 2, 0) == said) == rule_kept
    assert bool(net.contradictions) != rule_kept
    if not rule_kept:
        # A node that forgets what it has said is faulty, and may blame peers for answering that.
        net.faulty = {2}
        net.contradictions.clear()


async def test_a_block_that_one_node_committed_before_all_crashed_is_the_one_that_stays(
    net, autojump_clock
):
    for node in net.members:
        net.filters[node] = lambda target, frame: (
            [] if target != 0 and isinstance(frame, frames.Vote | frames.Committed) else [frame]
        )
    await net.commit(0)
    tip = net.nodes[0].chain.tip
    assert [net.height(node) for node in net.members] == [2, 1, 1, 1]
    await net.kill(*net.members)
    net.filters.clear()
    await net.start(1, 2, 3)
    await net.settle()
    assert net.nodes[1].chain.tip == tip


async def test_an_old_database_beside_a_newer_journal(net, tmp_path, autojump_clock):
    await net.kill(1)
    shutil.copy(net.folder(1) / DATABASE, tmp_path / "old.db")
    await net.start(1)
    await net.grow(2, node=1)
    await net.kill(2, 3)
    await net.submit(1)
    await trio.sleep(1)
    await net.kill(1)
    shutil.copy(tmp_path / "old.db", net.folder(1) / DATABASE)
    await net.start(1, 2)
    await net.settle()


@pytest.mark.parametrize("nodes", [1, 2])
async def test_a_chain_too_small_for_faults_resumes(make_network, engine, nodes, autojump_clock):
    net = make_network(engine=engine, nodes=nodes)
    await net.start()
    for _ in range(3):
        await net.submit(0)
        await net.kill(0)
        await net.start(0)
        await net.settle()
