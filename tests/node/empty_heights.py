"""A faulty node 3 that calls node 0, and no other node, into heights for which there is no work."""

import trio

from bbext_chain.consensus.fast import Wake
from bbext_chain.core import wire
from bbext_node import frames
from tests.node.lanes import FAULTY, HONEST


def call_node_0(net):
    """Tell node 0 that node 3 has entered the next height, and return that height."""
    net.faulty, height = {FAULTY}, net.height(0) + 1
    net.inject(FAULTY, 0, frames.Entered(height, b""))
    net.inject(FAULTY, 0, frames.Packet(height, 2**31, memoryview(wire.encode((0,), Wake()))))
    return height


async def cause_empty_blocks(net, calls):
    """Each call waits for its block, but the nodes are free to make none."""
    for _ in range(calls):
        height = call_node_0(net)
        with trio.move_on_after(200):
            while min(map(net.height, HONEST)) < height:
                await trio.sleep(0.25)
