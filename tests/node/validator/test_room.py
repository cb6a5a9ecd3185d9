"""The proposer, the engine and the builder all take a proposal's room from the rules."""

import time

import pytest

from bbext_chain.consensus.fast import FIRST, Propose
from bbext_chain.core import wire
from bbext_chain.lanes import entries
from bbext_chain.lanes.entries import PAYLOAD_BYTES
from bbext_chain.ledger import rules
from bbext_node import frames
from tests.node.lanes import FAULTY, HONEST, Lane


@pytest.fixture
def engine():
    return "fast"


@pytest.mark.parametrize("room", [PAYLOAD_BYTES, 2 * PAYLOAD_BYTES])
async def test_a_long_proposal_counts_if_the_rules_have_room(
    net, room, monkeypatch, autojump_clock
):
    """Node 3 leads, and repeats one entry until its proposal is as long as a hundred lanes'."""
    monkeypatch.setattr(rules, "room_for_every_lane", lambda committee: room)
    await net.grow(FAULTY - 1 - net.height(0))
    await net.settle()
    tx, lane, told = net.author.put("k", bytes(3800)), Lane(net), []
    lane.tell = lambda ready, to: told.append(ready.entry)
    lane.inline([tx])
    net.filters[FAULTY] = lambda peer, frame: []
    payload = entries.pack_payload(told * 100, 2 * PAYLOAD_BYTES)
    data = wire.encode((FIRST,), Propose(time.time_ns() // 1000, payload))
    for node in HONEST:
        net.inject(FAULTY, node, frames.Packet(FAULTY, 0, memoryview(data)))
    await net.commit(0)
    assert bool(net.nodes[0].chain.store.committed([tx.id])) == (room > PAYLOAD_BYTES)


async def test_a_leader_proposes_no_more_than_the_room(net, monkeypatch, autojump_clock):
    monkeypatch.setattr(rules, "room_for_every_lane", lambda committee: 5000)
    await net.commit(0)
    await net.settle()
    before = net.height(0)
    for node in net.members:
        await net.submit(node, 3000)
    await net.settle()
    assert net.height(0) - before >= len(net.members)
