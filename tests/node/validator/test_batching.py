"""How a batch travels, and when a lane repeats itself."""

import trio

from bbext_chain.lanes.entries import INLINE_BYTES
from bbext_chain.lanes.messages import Ready, Whole
from bbext_chain.ledger.transaction import batch_size
from bbext_node import tuning
from bbext_node.home.config import Limits
from bbext_node.validator.lanes import bounds_of
from tests.node.lanes import said
from tests.node.validator.test_batcher import without_lanes


async def test_the_largest_inline_batch_waits_for_no_link(make_network, autojump_clock):
    net = make_network()
    await net.start(0, 1)
    await trio.sleep(0.1)
    overhead = batch_size(len(net.author.put("k", bytes(3000)).raw)) - 3000
    await net.nodes[0].chain.accept([net.author.put("k", bytes(INLINE_BYTES - overhead))])
    await trio.sleep(0.1)
    assert [len(ready.entry.inline) for ready in said(net, Ready, 0, 1)] == [INLINE_BYTES]


async def test_a_large_batch_is_relayed_unless_the_relays_are_busy(make_network, autojump_clock):
    net = make_network()
    await net.start()
    await trio.sleep(0.1)

    async def goes_whole(size=tuning.RELAYED_BYTES):
        net.forget_frames()
        await net.commit(0, size)
        return bool(said(net, Whole, 0))

    assert (await goes_whole(), await goes_whole(size=10_000)) == (False, True)
    for busy in 1, 2:
        await net.commit(busy, 2 * tuning.RELAYED_BYTES)
    assert not await goes_whole()
    await net.commit(3, 2 * tuning.RELAYED_BYTES)
    assert await goes_whole()
    await trio.sleep(3 * tuning.LOAD_SECONDS)
    assert not await goes_whole()


async def test_a_lost_batch_goes_again_with_a_bare_quorum_linked(make_network, autojump_clock):
    net = make_network()
    net.filters[0] = without_lanes
    await net.start(0, 1, 2)
    await net.submit(0, size=10_000)
    await trio.sleep(1)
    net.filters.clear()
    await net.settle(within=2 * tuning.RETRANSMIT_SECONDS)


async def test_an_idle_validator_sets_no_timer(make_network, autojump_clock):
    net = make_network(nodes=1)
    await net.start()
    await net.commit(0)
    await trio.sleep(1.5 * tuning.RETRANSMIT_SECONDS)
    assert trio.lowlevel.current_statistics().seconds_to_next_deadline == float("inf")


async def test_a_batchs_start_is_forgotten_after_the_longest_wait(make_network, autojump_clock):
    net = make_network(nodes=1)
    await net.start()
    for _ in range(3):
        await net.commit(0, size=10_000)
        await trio.sleep(Limits().max_wait_seconds + 1)
    assert len(net.nodes[0].validator.lanes._opened) == 1


async def test_the_largest_transaction_fits_a_batch(make_network, autojump_clock):
    genesis = make_network(nodes=1).genesis
    assert bounds_of(genesis).batch >= batch_size(genesis.max_transaction_bytes)
