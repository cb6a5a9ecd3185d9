"""A node that was away fetches certified blocks, checks them, and votes again."""

import pytest
import trio
from msgspec.structs import replace

from bbext_chain.ledger.genesis import MIB
from bbext_lab.chaos.traitor import LIES
from bbext_node import frames, tuning
from bbext_node.home.config import Limits
from bbext_node.sync import server


def replies(change):
    """A filter that passes a node's catch-up replies through `change`."""
    return lambda _, frame: change(frame) if isinstance(frame, frames.Blocks) else [frame]


async def carries_a_quorum(net, node):
    await net.kill(next(other for other in (2, 1) if other != node))
    await net.commit(node, within=3)
    await net.settle()


@pytest.mark.parametrize("absence", ["down", "cut off", "wiped"])
async def test_catching_up_under_load(net, absence, autojump_clock):
    load = net.load(0)
    if absence == "cut off":
        net.isolate(3)
    else:
        await (net.kill if absence == "down" else net.wipe)(3)
    await net.until(lambda: net.height(0) >= 6)
    if absence == "cut off":
        net.heal()
    else:
        await net.start(3)
    await net.until(lambda: any(v.height > 6 for v in net.frames(frames.Vote, source=3)), 3)
    load.cancel()
    await carries_a_quorum(net, 3)


async def test_a_burst_after_a_partition_heals(net, autojump_clock):
    net.isolate(3)
    for _ in range(4):
        await net.submit(3)
        await net.commit(0)
    await net.kill(2)
    for _ in range(50):
        await net.submit(0)
    net.heal()
    await net.settle(within=3)


@pytest.mark.parametrize("lie", LIES)
async def test_a_liar_is_reported_and_another_peer_serves(behind, no_outlines, lie, autojump_clock):
    behind.faulty = {0}
    behind.filters[0] = replies(lambda r: [frames.Blocks(r.request, LIES[lie](r.parts))])
    await behind.start(3)
    await behind.settle(within=1)
    assert behind.nodes[3].peers[0].faults == {"bad-block": 1}


OUTLINE_LIES = {
    "missing entry": lambda o: replace(o, entries=o.entries[1:]),
    "forged entry": lambda o: replace(
        o, entries=[replace(entry, signatures=bytes(64)) for entry in o.entries]
    ),
    "doubled entry": lambda o: replace(o, entries=2 * o.entries),
    "forged certificate": lambda o: replace(o, certificate=o.certificate[:-1] + b"\0\1"),
}


@pytest.mark.parametrize("lie", OUTLINE_LIES)
async def test_a_false_outline_is_reported_and_stores_nothing(behind, lie, autojump_clock):
    behind.faulty = {0}
    behind.filters[0] = lambda _, frame: [
        replace(frame, compact_blocks=list(map(OUTLINE_LIES[lie], frame.compact_blocks)))
        if isinstance(frame, frames.CompactBlocks)
        else frame
    ]
    await behind.start(3)
    await behind.settle(within=1)
    assert behind.nodes[3].peers[0].faults == {"bad-block": 1}


async def test_false_marks_do_not_stop_the_node_that_fetches_them(
    behind, no_outlines, autojump_clock
):
    behind.faulty = {0}
    behind.filters[0] = replies(
        lambda r: [frames.Blocks(r.request, [replace(part, marks=b"") for part in r.parts])]
    )
    await behind.start(3)
    await behind.settle(within=1)
    assert behind.nodes[3].peers[0].faults == {"bad-block": 1}


async def test_a_node_that_only_missed_the_votes_fetches_no_batch_again(net, autojump_clock):
    for node in range(3):
        net.filters[node] = lambda target, frame: (
            [] if target == 3 and isinstance(frame, frames.Packet | frames.Vote) else [frame]
        )
    await net.grow(2, size=MIB // 4)
    await net.settle()
    assert net.frames(frames.FetchCompact, source=3)
    assert not net.frames(frames.Fetch)


async def test_a_block_that_outgrows_its_header_is_cut_off(behind, no_outlines, autojump_clock):
    """Or a server could make this node hold as many large transactions as the header counts."""
    await behind.nodes[0].chain.accept([behind.author.put(f"k{i}", b"") for i in range(5)])
    await behind.until(lambda: behind.height(0) == 5)
    bloated = behind.author.put("k", bytes(server.REPLY_BYTES)).raw
    block = behind.nodes[0].chain.store.head

    def bloat(reply):
        if reply.request.height < 5:
            return [frames.Blocks(reply.request, reply.parts[:-1])]
        part = frames.BlockPart(
            block.header.encode(), block.certificate, reply.request.start, [bloated]
        )
        return [frames.Blocks(reply.request, [part])]

    behind.faulty = {0}
    behind.filters = dict.fromkeys((1, 2), replies(lambda _: [])) | {0: replies(bloat)}
    await behind.start(3)
    await behind.until(lambda: behind.nodes[3].peers[0].faults)
    assert max(request.start for request in behind.frames(frames.Fetch, target=0)) == 1


@pytest.mark.parametrize("empty_reply", [False, True])
async def test_a_staller_that_claims_to_be_far_ahead_costs_one_timeout(
    behind, empty_reply, autojump_clock
):
    behind.filters[0] = replies(lambda r: [frames.Blocks(r.request, [])] * empty_reply)
    await behind.start(3)
    behind.inject(0, 3, frames.Committed(2**62))
    await behind.settle(within=tuning.STALL_SECONDS + 0.5)
    await trio.sleep(60)
    assert 0 < len(behind.frames(frames.Fetch, target=0)) <= 2 + 60 / tuning.SOURCE_RETRY_SECONDS


async def test_a_server_that_trickles_does_not_set_the_pace(
    behind, no_outlines, monkeypatch, nursery, autojump_clock
):
    async def trickle():
        while True:
            behind.nodes[3].mesh.traffic[0].large_received_at = trio.current_time()
            await trio.sleep(1)

    # Node 1 alone is of use, and needs five turns.
    monkeypatch.setattr(server, "REPLY_BLOCKS", 1)
    behind.filters[0] = replies(lambda _: [])
    behind.filters[1] = replies(lambda reply: nursery.start_soon(late, reply) or [])

    async def late(reply):
        await trio.sleep(1.9)
        behind.inject(1, 3, reply)

    await behind.grow(6)
    await behind.kill(2)
    await behind.start(3)
    nursery.start_soon(trickle)
    await behind.until(lambda: behind.height(3) >= 9, within=60)
    assert len(behind.frames(frames.Fetch, target=0)) == 1


async def test_replies_that_are_repeated_late_or_unasked_change_nothing(
    behind, no_outlines, monkeypatch, autojump_clock
):
    monkeypatch.setattr(server, "REPLY_BLOCKS", 1)
    earlier = []

    def shuffle(reply):
        earlier.append(reply)
        return [*earlier[::-1], reply]

    behind.filters[0] = replies(shuffle)
    await behind.start(3)
    await behind.settle(within=1)
    assert len(earlier) > 2
    for reply in earlier:
        behind.inject(1, 3, reply)
    await carries_a_quorum(behind, 3)


async def test_a_fetched_block_that_consensus_has_just_committed_is_stored_once(
    net, no_outlines, autojump_clock
):
    held = []
    for node in range(3):
        net.filters[node] = lambda target, frame, node=node: (
            held.append((node, frame)) or []
            if target == 3 and isinstance(frame, frames.Vote | frames.Blocks)
            else [frame]
        )
    await net.commit(0)
    await net.until(lambda: isinstance(held[-1][1], frames.Blocks))
    net.filters.clear()
    for node, frame in held[:-1]:
        net.inject(node, 3, frame)
    await net.until(lambda: net.height(3) == 2, within=0.1)
    net.inject(held[-1][0], 3, held[-1][1])
    await carries_a_quorum(net, 3)


@pytest.mark.parametrize("limit", ["bytes", "transactions"])
async def test_blocks_larger_than_one_reply(
    behind, no_outlines, monkeypatch, limit, autojump_clock
):
    size = MIB if limit == "bytes" else 1
    if limit == "transactions":
        monkeypatch.setattr(server, "REPLY_TRANSACTIONS", 2)
    for node in range(3):
        together = [behind.author.put(f"{node}/{i}", bytes(size)) for i in range(3)]
        await behind.nodes[node].chain.accept(together)
        behind.acknowledged += [tx.id for tx in together]
    await behind.settle()
    await behind.grow(2)
    await behind.start(3)
    await behind.settle()
    assert any(request.start for request in behind.frames(frames.Fetch))


async def test_serving_has_a_budget_for_each_peer(make_network, nursery, autojump_clock):
    net = make_network(limits=Limits(catch_up_bytes_per_second=MIB))
    await net.start()
    await net.grow(1, size=MIB // 2)
    await net.settle()
    for _ in range(1000):
        net.inject(3, 0, frames.Fetch(1, 0))
        await trio.sleep(0.01)
    assert 15 <= len(net.frames(frames.Blocks, target=3)) <= 21
    net.inject(2, 0, frames.Fetch(1, 0))
    await net.until(lambda: net.frames(frames.Blocks, target=2), within=0.05)


async def test_replies_do_not_pile_up_for_a_peer_that_does_not_read(behind, autojump_clock):
    await behind.grow(1, size=3 * MIB)
    behind.uplinks[0] = 1
    for _ in range(50):
        behind.inject(1, 0, frames.Fetch(5, 0))
        await trio.sleep(0.1)
    assert len(behind.frames(frames.Blocks, source=0)) == 2


@pytest.mark.parametrize("request_", [(0, 0), (2**62, 0), (1, 2**62), (2**62, 2**62)], ids=str)
async def test_a_request_for_what_is_not_there_gets_nothing(behind, request_, autojump_clock):
    behind.inject(1, 0, frames.Fetch(*request_))
    await behind.until(lambda: behind.frames(frames.Blocks))
    (reply,) = behind.frames(frames.Blocks)
    assert not any(part.transactions for part in reply.parts[:1])
