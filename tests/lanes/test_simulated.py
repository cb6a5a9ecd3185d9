"""`simulate lanes` on real nodes: each name does what it says, and the verdicts can fail."""

import asyncio
import sys
from collections import Counter
from random import Random

import pytest
import trio
from typer.testing import CliRunner

from bbext_chain.consensus import fast
from bbext_chain.core import wire
from bbext_chain.core.step import Fault, Step
from bbext_chain.lanes import entries, order
from bbext_chain.lanes.author import Author
from bbext_chain.lanes.machine import Lanes
from bbext_chain.lanes.messages import Ask, Vouch
from bbext_chain.oracles.bracha import BrachaBroadcast
from bbext_chain.sim import simulate
from bbext_chain.sim.asynchronous import adversaries, leaders
from bbext_chain.sim.campaign import draw
from bbext_chain.sim.catalogue import CHOICES, SCENARIOS, make_case, runnable_protocols
from bbext_lab.chaos.traitor.trait import lane_message
from bbext_lab.lanes.run import run
from bbext_lab.lanes.scenario import SCENARIO
from bbext_lab.lanes.schedules import SCHEDULES
from bbext_lab.memory import Network
from bbext_node import frames
from bbext_node.chain.admission import MempoolAdmission
from bbext_storage.store import ChainStore
from bbext_tools import plan
from bbext_tools.cli import app

SMALL = {"nodes": 4, "size": 5000, "accumulator": "merkle", "idle": 2, "batches": 1}


def play(**options):
    return run(make_case("lanes", **SMALL | options))


class Heard(list):
    """What faulty nodes have sent after their greetings, as (recipient, frame)."""

    senders = frozenset()

    def of(self, kind, to=None):
        messages = (lane_message(frame) or frame for peer, frame in self if to in (peer, None))
        return [message for message in messages if isinstance(message, kind)]

    def proposals(self):
        bodies = (wire.split(packet.data) for packet in self.of(frames.Packet))
        found = (wire.decode((fast.Propose,), body) for path, body in bodies if len(path) == 1)
        return list(filter(None, found))

    def counts(self, kind):
        return Counter(peer for peer, frame in self if isinstance(frame, kind))


@pytest.fixture
def heard(monkeypatch):
    heard, inject = Heard(), Network.inject_bytes

    def listen(net, source, target, data):
        if source in net.faulty and (source, target) in net.wires and trio.current_time() > 1:
            heard.append((target, frames.decode(data)))
            heard.senders |= {source}
        inject(net, source, target, data)

    monkeypatch.setattr(Network, "inject_bytes", listen)
    return heard


def has_repeats(items):
    items = list(map(repr, items))
    return len(set(items)) < len(items)


def is_uneven(counts):
    return min(counts) < 0.7 * max(counts)


def is_misdated(proposal):
    # Every run starts at midnight on the first of January 2030, and proposes 2 to 3 seconds later.
    return not 2 <= proposal.time / 1e6 - 1_893_456_000 <= 3


# The names that are not here have only traits of `chaos.traitor`, which has tests of its own.
EVIDENCE = {
    "silent": lambda heard, faults: not heard,
    "crash": lambda heard, faults: heard and len(heard) <= 40,
    "omitter": lambda heard, faults: is_uneven(heard.counts(frames.Frame).values()),
    "vote-flipper": lambda heard, faults: faults,
    "garbage": lambda heard, faults: faults,
    "non-codeword": lambda heard, faults: faults & {"not-a-codeword", "oversized"},
    "false-shards": lambda heard, faults: "bad-witness" in faults,
    "false-have": lambda heard, faults: has_repeats(heard.of(Vouch)),
    "false-need": lambda heard, faults: len(heard.of(Ask)) >= 9,
    "two-faced-leader": lambda heard, faults: len({p.payload for p in heard.proposals()}) > 1,
    "false-clock": lambda heard, faults: any(map(is_misdated, heard.proposals())),
    "partial-voter": lambda heard, faults: 0 < len(heard.counts(frames.Vote)) < 3,
    "shuffler": lambda heard, faults: any(
        has_repeats(entries.unpack_payload(p.payload) or ()) for p in heard.proposals()
    ),
    "false-certificate": lambda heard, faults: faults >= {"bad-signature", "bad-proposal"},
    "twins": lambda heard, faults: len(heard.senders) == 2,
    "replay": lambda heard, faults: has_repeats((peer, frames.encode(f)) for peer, f in heard),
}


@pytest.mark.parametrize("adversary", EVIDENCE)
def test_an_adversary_attacks_and_is_withstood(adversary, heard):
    by_chance = adversary in ("omitter", "replay")
    report = play(adversary=adversary, mode="relay", batches=4 if by_chance else 1)
    assert not report.breaches
    assert EVIDENCE[adversary](heard, {fault for _, fault in report.blamed})


@pytest.mark.parametrize("schedule", CHOICES["schedule"][1:])
def test_a_schedule_is_withstood(schedule):
    assert not play(schedule=schedule, idle=3).breaches


@pytest.mark.parametrize("engine", CHOICES["engine"])
def test_nothing_is_lost_or_reordered_by_restarts_and_broken_links(engine):
    assert not play(engine=engine, idle=3, batches=2, outages=3).breaches


def test_an_author_whose_batches_expire_sends_them_again(monkeypatch):
    monkeypatch.setattr(order, "EXPIRY_HEIGHTS", 1)
    begin, streams = Author.begin, []
    monkeypatch.setattr(Author, "begin", lambda a, stream: (streams.append(a), begin(a, stream)))
    assert not play(adversary="censor").breaches
    assert len(streams) > 4


def test_a_silent_relay_costs_little_more_than_none():
    report = play(mode="relay", adversary="silent-relay", size=90_000, batches=3)
    assert not report.breaches
    assert 2 * 3 * 90_000 < report.honest_bytes < 2 * 3 * 90_000 * 4


def test_a_batch_above_the_limit_of_a_value_goes_as_several_writes(monkeypatch):
    monkeypatch.setattr(plan, "MIB", 16 * 1024)
    report = play(size=200_000, idle=3)
    assert not report.breaches
    assert report.honest_bytes > 3 * 200_000


def test_a_chain_that_orders_nothing_does_not_terminate(monkeypatch):
    monkeypatch.setattr(Lanes, "proposal", lambda *_: [])
    assert play(nodes=1, idle=0).breaches == ["no termination"]


def test_writes_out_of_order_are_not_valid(monkeypatch):
    accept, held = MempoolAdmission.accept_in_turn, []

    async def accept_in_reverse(admission, transactions):
        held[:0] = transactions
        if len(held) == 2:
            await accept(admission, held)

    monkeypatch.setattr(MempoolAdmission, "accept_in_turn", accept_in_reverse)
    assert play(nodes=1, idle=0, batches=2).breaches == ["no validity"]


def test_nodes_that_hold_writes_in_different_orders_do_not_agree(monkeypatch):
    entries_of, first = ChainStore.entries, {}

    def reversed_at_one_node(store, start, end):
        found = list(entries_of(store, start, end))
        return found[::-1] if first.setdefault("store", store) is store else found

    monkeypatch.setattr(ChainStore, "entries", reversed_at_one_node)
    assert "no agreement" in play(nodes=2, idle=0).breaches


def test_an_honest_node_that_is_blamed_is_a_breach(monkeypatch):
    on_message = Lanes.on_message
    monkeypatch.setattr(
        Lanes,
        "on_message",
        lambda lanes, peer, said: on_message(lanes, peer, said) + Step.fault(peer, Fault.REPEATED),
    )
    assert "honest party 0 blamed: repeated" in play(nodes=2, idle=0, size=1).breaches


def test_the_same_seed_gives_the_same_report_also_inside_an_event_loop():
    async def inside():
        return simulate("lanes", outages=1, seed=5, **SMALL | {"idle": 3})

    assert trio.run(inside) == asyncio.run(inside())


async def test_an_oracle_may_be_a_factory():
    class Broken(BrachaBroadcast):
        def input(self, value):
            raise ZeroDivisionError

    report = simulate("lanes", nodes=1, size=1, engine="acs", broadcast=Broken)
    assert "ZeroDivisionError" in report.breaches[-1]


def test_draws_cover_every_adversary_and_option():
    random = Random(0)
    drawn = [draw("lanes", SCENARIO, random, {}) for _ in range(1000)]
    assert {case.adversary for case in drawn} > {*adversaries.ADVERSARIES, *leaders.ON_FAST}
    assert set(SCHEDULES) == set(CHOICES["schedule"])
    for option in CHOICES.keys() & set(SCENARIO.options):
        assert {getattr(case, option) for case in drawn} >= set(CHOICES[option])
    assert all(make_case(**vars(case)) == case for case in drawn)


def test_where_nodes_cannot_run_it_is_refused_or_left_out(monkeypatch):
    monkeypatch.setattr(sys, "platform", "darwin")
    for line in "simulate lanes", "campaign --protocol lanes":
        result = CliRunner().invoke(app, line.split())
        assert (result.exit_code, "need Linux" in result.stderr) == (2, True)
    warnings = []
    assert set(runnable_protocols(warnings.append)) == set(SCENARIOS) - {"lanes"}
    assert "lanes runs real nodes" in warnings[0]
