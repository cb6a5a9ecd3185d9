"""A faulty validator is reported, and costs the others only bounded memory, disk and time."""

import tracemalloc

import msgspec
import pytest

from bbext_chain.ledger.genesis import MIB
from bbext_lab import power
from bbext_lab.chaos.traitor import FORGED_KEY, treacherous
from bbext_node import frames
from bbext_node.validator import replica


@pytest.fixture
def traced():
    tracemalloc.start()
    yield tracemalloc.get_traced_memory
    tracemalloc.stop()


def faults(net, of=3):
    return {fault for i, node in net.nodes.items() if i != of for fault in node.peers[of].faults}


async def test_a_validator_that_equivocates_and_forges(make_network, engine, autojump_clock):
    net = make_network(engine=engine)
    net.faulty = {3}
    net.homes[3] = treacherous(net.homes[3], seed=1)
    await net.start()
    for turn in range(8):
        await net.commit(turn % 3)
    await net.settle()
    assert "invalid-transaction" in faults(net)
    assert net.nodes[0].chain.store.get(FORGED_KEY) is None


async def test_a_false_signature_never_enters_a_certificate(net, autojump_clock):
    net.faulty = {0}
    net.filters[0] = lambda _, frame: [
        frames.Vote(frame.height, bytes(64)) if isinstance(frame, frames.Vote) else frame
    ]
    await net.kill(3)
    await net.submit(1)
    await net.until(lambda: "bad-vote" in faults(net, of=0), within=0.4)
    assert net.height(1) == 1


async def test_a_flood_for_far_heights_is_dropped(net, traced, autojump_clock):
    net.faulty = {3}
    node, before = net.nodes[0], traced()[0]
    for height in (*range(4, 500), 2**62):
        node.on_frame(3, frames.encode(frames.Packet(height, 0, memoryview(bytes(1000)))))
        node.on_frame(3, frames.encode(frames.Vote(height, bytes(64))))
    assert traced()[0] - before < 50_000
    tracemalloc.stop()
    assert faults(net) == {"future-height"}
    assert node.peers[3].heard_at <= 1
    await net.commit(0)


async def test_a_flood_for_the_next_height_stops_at_the_budget(
    make_network, monkeypatch, traced, autojump_clock
):
    tracemalloc.stop()
    monkeypatch.setattr(replica, "peer_budget", lambda *_: MIB)
    net = make_network()
    net.faulty = {3}
    await net.start()
    await net.commit(0)
    tracemalloc.start()
    for serial in range(2000):
        net.nodes[0].on_frame(3, frames.encode(frames.Packet(3, serial, memoryview(bytes(2000)))))
    assert traced()[0] < 2 * MIB
    tracemalloc.stop()
    assert faults(net) == {"flood"}
    await net.grow(3)


@pytest.mark.slow
async def test_nothing_piles_up_for_a_dead_peer(net, traced, autojump_clock):
    await net.kill(3)
    held = []
    for _ in range(10):
        await net.commit(0, size=MIB // 4)
        await net.settle()
        net.forget_frames()
        by_file = tracemalloc.take_snapshot().statistics("filename")
        held.append(sum(s.size for s in by_file if s.traceback[0].filename != power.__file__))
    assert min(held[-3:]) - max(held[:3]) < MIB


@pytest.mark.parametrize(
    ("frame", "fault"),
    [
        (b"", "malformed"),
        (b"\x92\x63\x00", "malformed"),
        (frames.encode(frames.Hello(b"", b"", 0)), "malformed"),
        (frames.encode(frames.Packet(2, 0, memoryview(b"junk"))), "malformed"),
        (frames.encode(frames.Lane(memoryview(b"junk"))), "malformed"),
        (frames.encode(frames.Certified(b"junk", b"")), "bad-block"),
    ],
    ids=["empty", "unknown", "second hello", "packet", "lane", "certificate"],
)
async def test_a_bad_frame_is_a_named_fault(make_network, frame, fault, autojump_clock):
    net = make_network()
    net.faulty = {3}
    await net.start()
    await net.commit(0)
    net.nodes[0].on_frame(3, frame)
    await net.commit(0)
    assert faults(net) == {fault}


async def test_a_hello_with_a_false_certificate_is_not_believed(net, autojump_clock):
    net.faulty = {3}
    net.isolate(3)
    net.filters[3] = lambda _, frame: [
        msgspec.structs.replace(frame, certificate=frame.certificate[:66])
        if isinstance(frame, frames.Hello)
        else frame
    ]
    net.heal()
    await net.commit(0)
    assert (faults(net), net.nodes[0].peers[3].height) == ({"bad-block"}, None)


@pytest.mark.parametrize(
    "parts",
    [[[b"", b"", 0, []]] * 200_000, [[b"", b"", 0, [b"ab"] * 200_000]]],
    ids=["parts", "transactions"],
)
def test_a_reply_of_countless_pieces_is_refused_before_it_is_built(parts, traced):
    data = msgspec.msgpack.encode([5, [4, 1, 0], parts])
    tracemalloc.clear_traces()
    assert frames.decode(data) is None
    assert traced()[1] < 100_000
