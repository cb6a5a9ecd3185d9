"""A node with a backlog sends its next batch early. That must save time and change nothing else."""

import pytest
import trio

from bbext_node import frames
from bbext_node.consensus.previews import PreviewReceiver
from bbext_node.home.config import Limits

SIZE = 30_000
BACKLOG = 8


@pytest.fixture
async def backlog(make_network):
    """Node 0 has eight batches to propose over a slow link."""

    async def start(**plan):
        net = make_network(limits=Limits(proposal_bytes=SIZE + 1000), **plan)
        net.uplinks[0] = 200_000
        await net.start()
        await net.commit(0)
        net.forget_frames()
        transactions = [net.author.put(f"k{i}", bytes([i]) * SIZE) for i in range(BACKLOG)]
        await net.nodes[0].chain.accept(transactions)
        net.acknowledged += [tx.id for tx in transactions]
        return net

    return start


def bytes_to(net, target):
    return sum(len(frames.encode(frame)) for frame in net.frames(object, 0, target))


async def test_a_previewed_batch_crosses_each_link_once(backlog, autojump_clock):
    net = await backlog()
    await net.settle()
    assert len(net.frames(frames.Stub, 0, 1)) == len(net.frames(frames.Preview, 0, 1)) >= 5
    assert bytes_to(net, 1) < 1.1 * BACKLOG * SIZE
    assert not net.frames(frames.Fetch)


async def test_a_preview_lost_with_its_connection_is_not_relied_on(backlog, autojump_clock):
    net = await backlog()
    await net.until(lambda: net.frames(frames.Preview, 0, 1))
    net.filters[0] = lambda _, frame: [] if isinstance(frame, frames.Handover) else [frame]
    net.isolate(0)
    net.forget_frames()
    net.heal()
    await net.settle()
    kinds = [type(frame) for frame in net.frames(frames.Preview | frames.Stub, 0, 1)]
    assert kinds[0] is frames.Preview
    assert not net.frames(frames.Fetch)


async def test_an_engine_that_sends_shards_sends_no_preview(backlog, autojump_clock):
    net = await backlog(engine="leader")
    await net.settle(within=60)
    assert not net.frames(frames.Preview)


async def test_a_stub_that_makes_no_packet_is_a_fault(make_network, autojump_clock):
    net = make_network()
    net.faulty.add(3)
    await net.start()
    net.inject(3, 0, frames.Preview(1, memoryview(b"junk")))
    net.inject(3, 0, frames.Stub(1, 1, b""))
    await trio.sleep(1)
    assert net.nodes[0].peers[3].faults == {"malformed": 1}


def test_a_stub_waits_for_its_own_preview_and_uses_it_up():
    receiver, heights = PreviewReceiver(), range(5, 7)
    assert receiver.add(frames.Stub(6, 5, b"six "), heights) == []
    assert receiver.add(frames.Stub(99, 5, b"far "), heights) == []
    assert receiver.add(frames.Preview(4, memoryview(b"old")), heights) == []
    assert receiver.add(frames.Preview(5, memoryview(b"new")), heights) == [b"six new"]
    assert receiver.add(frames.Stub(5, 5, b"again "), heights) == []
