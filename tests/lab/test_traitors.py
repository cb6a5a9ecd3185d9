"""Each behaviour really misbehaves, and the other nodes go on committing."""

from collections import Counter

import pytest

from bbext_chain.lanes.messages import Piece, Ready, Vouch, Whole
from bbext_chain.ledger import rules
from bbext_lab.chaos.traitor import BEHAVIOURS
from bbext_lab.chaos.traitor.launch import start_traitor
from bbext_lab.chaos.traitor.proposers import is_proposal
from bbext_lab.chaos.traitor.trait import lane_message
from bbext_node import frames
from tests.node.conftest import make_network  # noqa: F401


def sent(net, kind, to=None):
    messages = (lane_message(frame) or frame for frame in net.frames(object, 3, to))
    return [message for message in messages if isinstance(message, kind)]


def labels(net, to=None):
    return {ready.entry.label for ready in sent(net, Ready, to)}


def proposed(net, to=None):
    return any(is_proposal(net.nodes[3], packet) for packet in sent(net, frames.Packet, to))


def reported(net):
    return {fault for node in range(3) for fault in net.nodes[node].peers[3].faults}


def results(net):
    store = net.nodes[0].chain.store
    return Counter(entry.result.code for entry in store.entries(0, store.transaction_count))


def leads_alone(net):
    store = net.nodes[0].chain.store
    block = store.block(3)
    return [b"traitor" in raw for raw in store.raws(block.first_serial, block.end_serial)] == [True]


def has_gap(net):
    numbers = {label.batch for label in labels(net)}
    return numbers and len(numbers) <= max(numbers)


EVIDENCE = {
    "liar": lambda net: reported(net),
    "late": lambda net: (
        not proposed(net)
        and not sent(net, Whole)
        and net.nodes[3].validator.lanes.batch_store.labels
    ),
    "two-nodes": lambda net: labels(net, 2) and sent(net, Whole, 0) and not sent(net, Whole, 2),
    "withholder": lambda net: proposed(net) and not sent(net, frames.Vote | Vouch),
    "stacked": lambda net: proposed(net, 0) and not proposed(net, 2) and not sent(net, frames.Vote),
    "silent-leader": lambda net: sent(net, frames.Packet) and not proposed(net),
    "stalling-leader": lambda net: sent(net, frames.Blocks) and not proposed(net),
    "late-leader": lambda net: proposed(net) and net.waits[2] > 2 * net.waits[1],
    "censor": leads_alone,
    "silent-relay": lambda net: sent(net, Vouch) and not sent(net, Piece),
    "lying-relay": lambda net: reported(net) == {"bad-witness"},
    "equivocator": lambda net: (
        {label.position for label in labels(net, 0) - labels(net, 1)}
        & {label.position for label in labels(net, 1)}
    ),
    "skipper": has_gap,
    "flooder": lambda net: sum(label.size for label in labels(net)) > 2**21,
    "replayer": lambda net: reported(net) == {"stale-transaction"},
    "revoked-key": lambda net: results(net)["no-access"] and len(labels(net)) > 6,
    "empty-blocks": lambda net: len(labels(net)) > 8 and results(net).total() == 5,
}


@pytest.mark.parametrize("behaviour", BEHAVIOURS)
async def test_a_behaviour(make_network, nursery, behaviour, monkeypatch, autojump_clock):  # noqa: F811
    monkeypatch.setattr("bbext_lab.chaos.traitor.authors.BATCH_TRANSACTIONS", 64)
    net = make_network()
    await net.start(0, 1, 2)
    await start_traitor(net, nursery, 3, behaviour)
    net.waits = [await net.commit(0, size, within=2) for size in (10, 10, 10, 10, 140_000)]
    if behaviour == "liar":
        net.load(0)
    await net.until(lambda: EVIDENCE[behaviour](net), within=5)
    for node in range(3):
        await net.until(
            lambda n=node: len(net.nodes[n].chain.store.committed(net.acknowledged)) > 4
        )


@pytest.mark.parametrize("version", [rules.TRUE_TIME - 1, rules.TRUE_TIME])
@pytest.mark.parametrize("engine", ["acs", "leader"])
async def test_a_proposal_is_told_from_other_packets_with_and_without_timestamps(
    make_network,  # noqa: F811
    nursery,
    engine,
    version,
    monkeypatch,
    autojump_clock,
):
    monkeypatch.setattr(rules, "NEWEST", version)
    net = make_network(engine=engine)
    await net.start(0, 1, 2)
    await start_traitor(net, nursery, 3, "censor")
    await net.grow(1 if engine == "acs" else 3)
    packets = sent(net, frames.Packet)
    proposals = [packet for packet in packets if is_proposal(net.nodes[3], packet)]
    assert any(b"traitor" in bytes(packet.data) for packet in proposals)
    assert len(proposals) < len(packets) / 2
    assert not reported(net)
