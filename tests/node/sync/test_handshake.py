"""Which claims of a linked peer a node believes, checks later, or names."""

import pytest
import trio

from bbext_node import frames

JUNK = b"no header", b"no certificate"


@pytest.fixture
async def pair(make_network):
    """Two linked nodes at height 0. The test also speaks for node 1."""
    net = make_network(nodes=2)
    net.faulty = {1}
    await net.start()
    await net.until(lambda: net.nodes[0].peers[1].height == 0)
    return net


async def tell(net, *said):
    for frame in said:
        net.inject(1, 0, frame)
    await trio.sleep(0.1)
    return net.nodes[0].peers[1]


@pytest.mark.parametrize("epoch", [0, 1], ids=["repeated", "past its own changes"])
async def test_a_hello_that_no_honest_node_sends_is_named_unchecked(pair, epoch, autojump_clock):
    peer = await tell(pair, frames.Hello(*JUNK, 0, epoch=epoch))
    assert peer.faults == {"malformed": 1}


async def test_a_hello_that_rests_on_unknown_changes_waits_for_them(pair, autojump_clock):
    peer = await tell(pair, frames.Hello(*JUNK, 0, changes=1), frames.Committed(7))
    assert (peer.faults, peer.height) == ({}, 0)
    assert pair.frames(frames.Inquiry, source=0) == [frames.Inquiry(0)]


async def test_a_peers_height_only_rises(pair, autojump_clock):
    assert (await tell(pair, frames.Committed(7), frames.Committed(5))).height == 7
