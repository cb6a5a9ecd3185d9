"""A node with no journal votes nowhere that it may have voted, and no liar can bench it."""

import msgspec
import pytest
import trio

from bbext_node import frames
from bbext_node.home.config import Limits

MAX_WAIT = Limits().max_wait_seconds


async def test_a_wiped_node_catches_up_before_it_votes(net, autojump_clock):
    await net.grow(2)
    await net.wipe(3)
    net.sent.clear()
    replies = frames.Blocks | frames.CompactBlocks
    for node in range(3):
        net.filters[node] = lambda _, frame: [] if isinstance(frame, replies) else [frame]
    await net.start(3)
    await net.submit(3)
    await trio.sleep(2 * MAX_WAIT)
    assert not net.nodes[3].validator.replica.voting
    assert not net.frames(frames.Packet | frames.Vote, source=3)
    net.filters.clear()
    await net.settle()
    await net.kill(0)
    await net.commit(3)


@pytest.mark.parametrize("witnesses_restart", [False, True])
async def test_a_wiped_node_sits_out_the_height_that_it_had_voted_in(
    net, witnesses_restart, autojump_clock
):
    """Its peers get its first frames, and nobody gets any further."""
    for node in range(3):
        net.filters[node] = lambda _, frame: [] if isinstance(frame, frames.Packet) else [frame]
    await net.submit(3)
    net.acknowledged.pop()
    await trio.sleep(0.1)
    await net.wipe(3)
    if witnesses_restart:
        await net.kill(0, 1, 2)
        await net.start(0, 1, 2)
    await net.start(3)
    await net.submit(3)
    await trio.sleep(3 * MAX_WAIT)
    assert not net.nodes[3].validator.replica.voting
    net.filters.clear()
    for node in net.members:
        net.isolate(node)
    net.heal()
    await net.settle()
    await net.kill(0)
    await net.commit(3)


async def test_one_witness_is_heeded_however_long_the_height_stands_still(net, autojump_clock):
    net.filters[3] = lambda target, frame: [frame] if target == 0 else []
    # Node 0 would call the others into the height.
    net.filters[0] = lambda _, frame: [] if isinstance(frame, frames.Entered) else [frame]
    await net.submit(3)
    await trio.sleep(1)
    net.acknowledged.pop()
    assert net.frames(frames.Entered, source=3, target=0)[-1].height == net.height(0) + 1 == 2
    await net.wipe(3)
    del net.filters[3]
    await net.start(3)
    await trio.sleep(3 * MAX_WAIT)
    assert (net.height(3), net.nodes[3].validator.replica.voting) == (1, False)
    await net.commit(3)
    await net.settle()
    assert net.nodes[3].validator.replica.voting


@pytest.mark.parametrize("blocks", [0, 2])
async def test_a_certificate_shown_only_to_a_late_starter_does_not_halt_the_chain(
    make_network, engine, blocks, autojump_clock
):
    """Node 3 withholds its vote, so it alone has the certificate, and it serves no block."""
    net = make_network(engine=engine)
    net.faulty = {3}
    await net.start(0, 1, 3)
    await net.grow(blocks)
    await trio.sleep(2)
    withheld = frames.Vote | frames.Committed | frames.Blocks | frames.CompactBlocks
    net.filters[3] = lambda _, frame: [] if isinstance(frame, withheld) else [frame]
    await net.submit(0)
    await net.until(lambda: net.height(3) > net.height(0))
    await net.start(2)
    await net.settle(within=5)
    await net.kill(3)
    await net.commit(2, within=2)


async def test_a_wiped_node_that_reaches_no_quorum_does_not_vote(net, autojump_clock):
    await net.kill(1, 2)
    await net.wipe(3)
    await net.start(3)
    await net.submit(3)
    await trio.sleep(3 * MAX_WAIT)
    assert net.height(3) == 1
    assert not net.nodes[3].validator.replica.voting


async def test_a_liar_cannot_bench_the_nodes_of_a_new_chain(make_network, engine, autojump_clock):
    net = make_network(engine=engine)
    net.faulty = {3}
    net.filters[3] = lambda _, frame: (
        [msgspec.structs.replace(frame, heard_at=2**62)] if isinstance(frame, frames.Hello) else []
    )
    await net.start()
    await net.commit(0, within=2)


async def test_a_liar_cannot_bench_a_wiped_node(net, autojump_clock):
    await net.wipe(3)
    net.filters[0] = lambda _, frame: [
        msgspec.structs.replace(frame, heard_at=2) if isinstance(frame, frames.Hello) else frame
    ]
    await net.start(3)
    await net.settle()
    assert net.nodes[3].validator.replica.voting
