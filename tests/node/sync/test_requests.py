"""What a node that is behind asks for and when, and whom it blames if a block does not run."""

from dataclasses import replace as replace_field
from functools import partial

import pytest
import trio
from msgspec.structs import replace

from bbext_chain.ledger.execution import Diverged, OtherWrites
from bbext_node import frames
from bbext_node.sync import server
from tests.node.sync.test_fetcher import replies


async def test_the_next_blocks_are_asked_for_before_these_are_run_and_each_once(
    make_network, no_outlines, monkeypatch, autojump_clock
):
    monkeypatch.setattr(server, "REPLY_BLOCKS", 2)
    net, asked = make_network(), []
    await net.start(0, 1, 2)
    for count in 1, 2, 1, 3, 1:
        together = [net.author.put("k", b"") for _ in range(count)]
        await net.nodes[0].chain.accept(together)
        await net.nodes[0].chain.wait_for([tx.id for tx in together], 30)
    await net.settle()

    def note(_, frame):
        if isinstance(frame, frames.Fetch):
            asked.append((frame.height, frame.start, net.height(3)))
        return [frame]

    net.filters[3] = note
    await net.start(3)
    await net.settle()
    await trio.sleep(1)
    assert asked == [(1, 0, 0), (3, 0, 0), (5, 0, 4)]


async def test_blocks_of_inline_batches_are_never_fetched_whole(behind, autojump_clock):
    await behind.start(3)
    await behind.settle()
    assert not behind.frames(frames.Fetch)


async def test_a_validator_whose_votes_are_a_moment_late_fetches_nothing(
    make_network, autojump_clock
):
    net = make_network()

    def delay_votes(source, target, frame):
        if target != 3 or not isinstance(frame, frames.Vote):
            return [frame]
        net.timeline.at(trio.current_time() + 0.04, partial(net.inject, source, target, frame))
        return []

    net.filters = {node: partial(delay_votes, node) for node in range(3)}
    await net.start()
    for _ in range(2):
        await trio.sleep(1)
        await net.commit(0)
    await net.settle()
    assert not net.frames(frames.Fetch | frames.FetchCompact)


async def test_a_peer_that_serves_an_earlier_block_is_named(
    behind, no_outlines, monkeypatch, autojump_clock
):
    monkeypatch.setattr(server, "REPLY_BLOCKS", 1)
    served = []

    def repeat_the_first(reply):
        served.append(reply.parts)
        return [frames.Blocks(reply.request, served[0])]

    behind.faulty, behind.filters[0] = {0}, replies(repeat_the_first)
    await behind.start(3)
    await behind.settle(within=1)
    assert behind.nodes[3].peers[0].faults == {"bad-block": 1}


async def test_a_full_reply_with_more_transactions_than_its_header_counts_is_named(
    behind, no_outlines, monkeypatch, autojump_clock
):
    monkeypatch.setattr(server, "REPLY_TRANSACTIONS", 2)
    two = [behind.author.put("k", b"").raw] * 2
    behind.faulty = {0}
    behind.filters[0] = replies(
        lambda r: [frames.Blocks(r.request, [replace(r.parts[0], transactions=two)])]
    )
    await behind.start(3)
    await behind.settle(within=1)
    assert behind.nodes[3].peers[0].faults == {"bad-block": 1}
    assert behind.frames(frames.Fetch, target=0) == [frames.Fetch(1, 0)]


@pytest.mark.parametrize(("limit", "counts"), [(2, [1, 1]), (9, [1, 1, 1, 1])])
async def test_a_reply_ends_with_the_last_transaction_that_fits(
    behind, monkeypatch, limit, counts, autojump_clock
):
    monkeypatch.setattr(server, "REPLY_TRANSACTIONS", limit)
    behind.inject(1, 0, frames.Fetch(1, 0))
    await behind.until(lambda: behind.frames(frames.Blocks))
    assert [len(part.transactions) for part in behind.frames(frames.Blocks)[0].parts] == counts


@pytest.mark.parametrize(
    ("field", "error"), [("results_root", Diverged), ("writes_hash", OtherWrites)]
)
async def test_a_node_that_runs_a_block_differently_stops_and_blames_nobody(
    behind, monkeypatch, field, error, autojump_clock
):
    """False marks give other writes too, so those count only once t + 1 peers have led to them."""

    def go_wrong_at_block_2(_, node):
        execute = node.chain.ledger.execute

        def wrongly(*ingredients):
            block = execute(*ingredients)
            if block.header.height < 2:
                return block
            return replace_field(block, header=block.header._replace(**{field: bytes(32)}))

        monkeypatch.setattr(node.chain.ledger, "execute", wrongly)

    await behind.kill(2)
    behind.on_start = go_wrong_at_block_2
    await behind.start(3)
    await behind.until(lambda: 3 not in behind.nodes, within=5)
    assert (type(behind.failures.pop(3)), behind.blames) == (error, set())
