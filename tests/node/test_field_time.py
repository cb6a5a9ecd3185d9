"""With true clocks, no block is dated long before an honest node accepted a transaction in it."""

import dataclasses
import time

import pytest
import trio

from bbext_chain.consensus.engine import Proposal
from tests.node.empty_heights import call_node_0, cause_empty_blocks
from tests.recovery.lanes import FAULTY

MOST_SECONDS_EARLY = 2


@pytest.fixture
def engine():
    return "fast"


async def seconds_backdated(net, node):
    """Write at `node`, and return by how much the receipt's time precedes the write."""
    accepted_at, chain = time.time_ns() // 1000, net.nodes[node].chain
    tx = await net.submit(node)
    receipt = await chain.receipt((await chain.wait_for([tx.id], 60))[tx.id])
    return (accepted_at - receipt.time) / 1e6


@pytest.mark.xfail(strict=True, reason="a node reads its clock once in a height")
async def test_a_write_after_an_outage_is_not_dated_before_it(net, autojump_clock):
    await net.kill(2, 3)
    await net.submit(0)
    await trio.sleep(60)
    await net.start(2)
    assert await seconds_backdated(net, 2) <= MOST_SECONDS_EARLY


@pytest.mark.xfail(strict=True, reason="a node that waits alone in a height keeps its old time")
async def test_a_node_called_early_into_a_height_does_not_help_to_backdate_it(
    make_network, autojump_clock
):
    net, lag = make_network(), 0
    home = net.homes[FAULTY]

    def make_backdating_engine(context, suite, height):
        engine = home.engine(context, suite, height)
        propose = engine.input
        engine.input = lambda proposal: propose(Proposal(proposal.time - lag, proposal.payload))
        return engine

    net.homes[FAULTY] = dataclasses.replace(home, engine=make_backdating_engine)
    await net.start()
    await net.commit(0)
    await net.settle()
    await cause_empty_blocks(net, 4)
    call_node_0(net)
    await trio.sleep(30)
    lag = 3600 * 10**6
    assert await seconds_backdated(net, 1) <= MOST_SECONDS_EARLY
