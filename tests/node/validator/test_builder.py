"""A block is only ever built on the block that it was decided after."""

import trio

from bbext_chain.consensus.engine import Decision
from bbext_chain.ledger.transaction import pack_batch


async def test_a_block_that_is_being_built_is_dropped_when_the_chain_grows(
    make_network, monkeypatch, nursery, autojump_clock
):
    net = make_network()
    await net.start()
    await net.commit(0)
    await net.settle()
    builder, results = net.nodes[0].validator.builder, []
    grown, run = trio.Event(), builder._run

    async def slow_run(*ingredients):
        monkeypatch.undo()
        built = await run(*ingredients)
        with trio.CancelScope(shield=True):
            await grown.wait()
        return built

    async def build():
        stray = pack_batch([net.author.put("stray", b"").raw])
        results.append(await builder.from_decision(Decision(1, ((0, stray),))))

    monkeypatch.setattr(builder, "_run", slow_run)
    nursery.start_soon(build)
    await trio.sleep(0.1)
    monkeypatch.setattr("bbext_node.sync.fetcher.LINGER_HEIGHTS", 0)
    await net.commit(1)
    await net.until(lambda: net.height(0) == 2)
    grown.set()
    await net.until(lambda: results)
    assert results == [None]
    await net.commit(0)
