"""No schedule halts the chain, and no defence against faulty nodes holds up an honest one."""

import dataclasses
import os
import shutil
from itertools import count

import pytest
import trio
from msgspec.structs import replace

from bbext_chain.crypto.signing import SigningKey
from bbext_chain.lanes import entries
from bbext_chain.ledger import council
from bbext_chain.ledger.transaction import Kind, pack_batch
from bbext_lab.memory_changes import approve_change, enrol
from bbext_node import frames
from bbext_node.home.folder import DATABASE, JOURNAL
from bbext_node.links.framing import SMALL_FRAME_BYTES
from bbext_node.validator.context import ValidatorContext
from tests.harness import Author
from tests.node.empty_heights import cause_empty_blocks
from tests.node.lanes import FAULTY, HONEST, administer, writer

LONGEST_DELAY = 5
"""The seconds for which a defence may hold up an honest write."""


@pytest.fixture
def engine():
    return "fast"


def faults_of_honest_nodes(net):
    peers = [(i, j, net.nodes[i].peers[j]) for i in HONEST for j in HONEST if i != j]
    return {(i, j): dict(peer.faults) for i, j, peer in peers if peer.faults}


def cut_power_after(net, index, kind):
    """Crash a node as soon as it has handled a frame of this kind."""
    node, handle = net.nodes[index], net.nodes[index].on_frame

    def on_frame(link, data):
        handle(link, data)
        if isinstance(frames.decode(data), kind):
            net.crash(index)

    node.on_frame = on_frame


@pytest.mark.parametrize("engine", ["fast", "acs"])
async def test_nodes_that_saved_a_change_and_lost_power_commit_its_block(net, autojump_clock):
    net.faulty, chain = {FAULTY}, net.nodes[FAULTY].chain

    def keep_the_certificate(target, frame):
        """Node 3 helps to decide the epoch's last block, but shows it to node 2 alone."""
        has_ended = chain.epochs.current.number > 0
        if not has_ended and not council.successors(chain.store):
            return [frame]
        if target == 2:
            return [frame] if isinstance(frame, frames.Hello | frames.Changes) else []
        return (
            [frame] if isinstance(frame, frames.Entered | frames.Packet) and not has_ended else []
        )

    net.filters[FAULTY] = keep_the_certificate
    await net.kill(2)
    await approve_change(net, 0)
    await net.until(lambda: chain.epochs.current.number == 1)
    net.filters[2] = lambda target, frame: [frame] if target == FAULTY else []
    net.filters[0] = net.filters[1] = lambda target, frame: [] if target == 2 else [frame]
    await net.start(2)
    await net.until(lambda: net.nodes[2].chain.epochs.history.changes)
    await net.kill(FAULTY)
    net.isolate(2)
    net.filters.clear()
    assert net.nodes[0].chain.epochs.current.number == net.nodes[1].chain.epochs.current.number == 0

    for node in (0, 1):
        cut_power_after(net, node, frames.Changes)
    net.heal()
    await net.until(lambda: list(net.nodes) == [2])
    await net.start(0, 1)
    await net.commit(0, within=60)


async def test_a_node_that_was_called_into_empty_heights_still_commits_at_once(net, autojump_clock):
    await cause_empty_blocks(net, 4)
    await net.commit(0, within=LONGEST_DELAY)


async def test_a_node_that_was_called_into_empty_heights_is_not_blamed(net, autojump_clock):
    await cause_empty_blocks(net, 5)
    assert faults_of_honest_nodes(net) == {}


async def test_a_node_that_was_called_into_empty_heights_can_hand_in_its_writes(
    net, autojump_clock
):
    await cause_empty_blocks(net, 4)
    await net.commit(1)
    net.isolate(0)
    acknowledged = await net.submit(0)
    await net.kill(0)
    net.heal()
    await net.start(newcomer := enrol(net))
    await approve_change(net, 1, add=[newcomer], remove=[0])
    await net.until(lambda: net.nodes[newcomer].me is not None)
    await net.start(0)
    assert await net.nodes[1].chain.wait_for([acknowledged.id], 30)
    await net.until(lambda: 0 in net.removed)


async def test_a_revoked_keys_backlog_does_not_hold_up_other_writers(make_network, autojump_clock):
    """The backlog is many times the lane's window, which is made small to keep the test cheap."""
    net = make_network()
    home = net.homes[0]
    config = replace(home.config, limits=replace(home.config.limits, proposal_bytes=2**17))
    net.homes[0] = dataclasses.replace(home, config=config)
    await net.start()
    net.nodes[0].validator.lanes.own.window = 2**17
    revoked = await writer(net)
    await net.nodes[0].chain.accept([revoked.put(f"k{i}", bytes(2**17)) for i in range(17)])
    await administer(net, revoked, Kind.REVOKE)
    await net.commit(0, within=LONGEST_DELAY)
    assert faults_of_honest_nodes(net) == {}


async def test_a_false_compact_block_leaves_no_batches_behind(net, autojump_clock):
    net.faulty, liar = {FAULTY}, net.nodes[FAULTY]
    context, streams = ValidatorContext.of_founder(net.homes[FAULTY]).lane_context, count(2**61)
    stranger = Author(net.home, SigningKey(os.urandom(32)))

    def made_up_entry():
        batch = pack_batch([stranger.put("key", b"value").raw])
        commitment = entries.inline_commitment(batch)
        label = entries.Label(FAULTY, next(streams), 0, 2**61, len(batch), commitment)
        signatures = {FAULTY: entries.sign(context, label, inline=True)}
        return entries.make_entry(context, label, signatures, batch)

    def falsify(target, frame):
        if isinstance(frame, frames.CompactBlocks):
            made_up = [made_up_entry() for _ in range(8)]
            blocks = [replace(block, entries=made_up) for block in frame.compact_blocks]
            return [replace(frame, compact_blocks=blocks)]
        return [frame]

    net.isolate(0)
    await net.commit(1)
    await net.until(lambda: liar.chain.tip == net.nodes[1].chain.tip)
    net.filters[FAULTY] = falsify
    net.filters[1] = net.filters[2] = lambda target, frame: [] if target == 0 else [frame]
    net.heal()
    await net.until(lambda: net.frames(frames.CompactBlocks, FAULTY, 0))
    await trio.sleep(1)
    await net.kill(FAULTY)
    net.isolate(0)
    net.filters.clear()
    net.heal()
    await net.grow(2, node=1)
    await net.settle()
    assert net.nodes[0].validator.lanes.batch_store.labels == []


@pytest.mark.parametrize("nodes", [2, 3])
async def test_a_disk_lost_in_mid_height_below_four_nodes_is_named_with_a_way_out(
    make_network, nodes, autojump_clock
):
    net = make_network(nodes=nodes)
    await net.start()
    await net.commit(0)
    await net.settle()
    net.filters[1] = lambda _, frame: [] if isinstance(frame, frames.Packet) else [frame]
    await net.submit(0)
    await trio.sleep(2)
    await net.wipe(1)
    net.filters.clear()
    await net.start(1)
    await net.until(net.nodes[1].warnings)
    assert f"remove {JOURNAL}" in net.nodes[1].warnings()[0]
    assert (net.height(0), net.nodes[0].warnings()) == (1, [])

    await net.kill(*net.nodes)
    for node in net.members:
        shutil.rmtree(net.folder(node) / JOURNAL)
    net.forget_frames()
    await net.start()
    await net.settle()
    assert net.nodes[1].warnings() == []


async def test_a_disk_lost_between_heights_needs_no_operator(make_network, autojump_clock):
    net = make_network(nodes=2)
    await net.start()
    await net.grow(2)
    await net.settle()
    await net.wipe(1)
    await net.start(1)
    await net.commit(1)
    assert net.nodes[1].warnings() == []


async def test_a_liar_that_trickles_does_not_keep_a_node_from_its_next_block(
    net, nursery, autojump_clock
):
    """Node 3 is asked for the height that it claims, and as leader it leaves node 2 out."""
    withheld = frames.Packet | frames.Vote | frames.Blocks | frames.CompactBlocks
    net.faulty = {FAULTY}
    net.filters[FAULTY] = lambda to, frame: (
        [] if to == 2 and isinstance(frame, withheld) else [frame]
    )
    net.inject(FAULTY, 2, frames.Committed(10**6))
    filler = frames.BlockPart(bytes(SMALL_FRAME_BYTES), b"", 0, [])

    async def trickle():
        while True:
            net.inject(FAULTY, 2, frames.Blocks(frames.Fetch(0, 0), [filler]))
            await trio.sleep(1)

    nursery.start_soon(trickle)
    for _ in range(5):
        await net.commit(2, within=LONGEST_DELAY)
        await trio.sleep(0.4)


async def test_a_write_outlives_a_database_from_before_its_grant(net, autojump_clock):
    granted = await writer(net)
    await net.settle()
    net.isolate(0)
    await net.nodes[0].chain.accept([tx := granted.put("k", b"v")])
    await net.kill(0)
    for path in (net.folder(0) / DATABASE).parent.glob("chain.db*"):
        path.unlink()
    net.heal()
    await net.start(0)
    assert await net.nodes[1].chain.wait_for([tx.id], 30)
