"""With a clock, no engine dates a decision before a payload in it was fixed."""

from dataclasses import replace
from hashlib import sha256

import msgspec
import pytest

from bbext_chain import Committee, Decision, Fault, Machine, Proposal, Step, Wanted, make_suite
from bbext_chain.consensus import fast
from bbext_chain.consensus.engine import MAX_TIME
from bbext_chain.consensus.fast import FIRST, MAX_SKEW, SECOND, Attempt, Propose
from bbext_chain.consensus.timestamps import (
    Certified,
    Stamp,
    StampRequest,
    Timestamped,
    build_engine,
    certificate_bytes,
)
from bbext_chain.core.clock import Clock
from bbext_chain.registry import load_engine
from bbext_chain.sim import simulate
from bbext_chain.sim.network import contexts
from tests.consensus.test_engines import decided, every_engine, fire_all
from tests.sim.harness import blamed, deliver_while, forge, mutate, network_of, path_of

LIMIT = 5000
SUITE = make_suite(max_value=LIMIT)
OPENED, LATER = 10**9, 10**12


@pytest.fixture
def clock():
    clock = Clock()
    clock.set(OPENED)
    return clock


@pytest.fixture
def no_leader_wins(monkeypatch):
    """Sends `fast` to its fallback, where the certificates are."""
    monkeypatch.setattr(fast, "MAX_SKEW", -1)


def height_of(engine, clock, n=4, **options):
    """All nodes share `clock`. A node proposes nothing when it is asked."""
    factory = load_engine(engine) if isinstance(engine, str) else engine

    def answer(node, output):
        if isinstance(output, Wanted):
            network.input(node, Proposal(clock.read(), b""))

    def build(context):
        return build_engine(factory, replace(context, clock=clock), SUITE, 0)

    network = network_of(n, build, on_output=answer, **options)
    return network


def stamps(payload, times, name=b"test"):
    keys = [context.keys for context in contexts(Committee.of(4), name)]
    statement = b"stamp" + sha256(payload).digest()
    return {
        node: Stamp(time, keys[node].sign(name, statement + time.to_bytes(8)))
        for node, time in times.items()
    }


def deciding(time, *payloads):
    """An engine that chooses these at its first input."""

    class Deciding(Machine):
        def input(self, value):
            return Step.output(Decision(time, tuple(enumerate(payloads))))

    return lambda context, suite, height: Deciding(context)


def decide_at_node_3(factory, clock):
    network = height_of(factory, clock)
    network.input(3, Proposal(OPENED, b""))
    network.run()
    (decision,) = network.outputs[3]
    return decision, blamed(network)


@every_engine
def test_a_payload_that_joins_an_old_height_gets_a_new_time(engine, clock, no_leader_wins, seed):
    network = height_of(engine, clock, absent=[3], seed=seed)
    for node in (1, 2):
        network.input(node, Proposal(OPENED, b""))
    deliver_while(network, lambda packet: packet.target != 0)
    fire_all(network)
    clock.set(LATER)
    network.input(0, Proposal(LATER, b"new"))
    decision = decided(network)
    assert (0, b"new") in decision.payloads
    assert decision.time == LATER
    assert not network.faults


@every_engine
@pytest.mark.parametrize(("n", "absent"), [(1, []), (2, []), (4, []), (7, [0, 1])])
def test_a_lone_payload_of_the_full_size_is_chosen(engine, n, absent, clock, no_leader_wins, seed):
    """The suite leaves room for the engine's own clocks, and none for a certificate."""
    network, payload = height_of(engine, clock, n, absent=absent, seed=seed), bytes(LIMIT - 96 * n)
    network.input(n - 1, Proposal(OPENED, payload))
    assert (n - 1, payload) in decided(network).payloads
    assert not network.faults


@pytest.mark.parametrize(("age", "attempt"), [(MAX_SKEW, 0), (MAX_SKEW + 1, 1)])
def test_fast_judges_a_proposal_by_the_time_at_which_it_comes(age, attempt, clock):
    leader = fast.leader_of(Committee.of(4), True, 0, attempt)
    network = height_of("fast", clock, absent=[0])
    for node in (1, 2, 3):
        network.input(node, Proposal(OPENED, b"from %d" % node))
    clock.set(OPENED + age)
    forge(network, 0, [1, 2, 3], Propose(OPENED, b"from 0"), (FIRST,))
    assert decided(network) == Decision(OPENED + age * attempt, ((leader, b"from %d" % leader),))


def test_a_clock_adds_nothing_to_the_usual_path_of_fast(clock):
    def packets(network):
        for node in range(4):
            network.input(node, Proposal(OPENED, b"from %d" % node))
        sent = []
        while network.packets:
            sent.append(network.packets[0])
            network.deliver(0)
        return sent

    sent = packets(height_of("fast", clock))
    assert sent == packets(height_of("fast", None))
    assert SECOND not in {path_of(packet)[0] for packet in sent}


def test_an_empty_proposal_gets_no_head_start(clock):
    network = height_of("acs", clock)
    network.input(0, Proposal(OPENED, b""))
    assert {path_of(packet) for packet in network.packets} == {()}


@pytest.mark.parametrize("engine", ["acs", "leader"])
def test_a_request_for_stamps_is_answered_and_wakes_nobody(engine, clock):
    network = height_of(engine, clock, absent=[0])
    forge(network, 0, [1, 2, 3], StampRequest(bytes(32)))
    assert [packet[:2] for packet in network.packets] == [(1, 0), (2, 0), (3, 0)]
    assert not any(network.outputs.values())


@pytest.mark.parametrize(
    ("times", "expected"),
    [((0, LATER, LATER + 1), LATER), ((MAX_TIME, LATER, LATER - 1), LATER), ((1, 2, 3), OPENED)],
)
def test_the_time_is_the_latest_of_the_engines_and_each_median(times, expected, clock):
    early = Certified(stamps(b"early", {0: 5, 1: 5, 2: 5}), b"early")
    late = Certified(stamps(b"late", dict(enumerate(times))), b"late")
    factory = deciding(OPENED, msgspec.msgpack.encode(late), msgspec.msgpack.encode(early), b"")
    payloads = (0, b"late"), (1, b"early"), (2, b"")
    assert decide_at_node_3(factory, clock) == (Decision(expected, payloads), set())


THREE = dict.fromkeys(range(3), LATER)


@pytest.mark.parametrize(
    "value",
    [
        Certified(stamps(b"new", THREE, b"another height"), b"new"),
        Certified(stamps(b"new", {0: LATER, 1: LATER}), b"new"),
        Certified(dict.fromkeys([0, 1, -4], stamps(b"new", THREE)[0]), b"new"),
        Certified({i: Stamp(0, s.signature) for i, s in stamps(b"new", THREE).items()}, b"new"),
        b"new",
    ],
    ids=["other-height", "too-few", "one-signer", "redated", "bare"],
)
def test_a_payload_with_no_valid_certificate_counts_as_empty(value, clock):
    decision, faults = decide_at_node_3(deciding(OPENED, msgspec.msgpack.encode(value)), clock)
    assert decision == Decision(OPENED, ((0, b""),))
    assert faults == {(0, Fault.BAD_PROPOSAL)}


def test_a_certificate_is_void_for_another_payload(clock):
    class Swapping(Machine):
        def input(self, value):
            swapped = value.payload.replace(b"old payload", b"new payload")
            return Step.output(Decision(OPENED, ((0, value.payload), (1, swapped))))

    network = height_of(lambda context, suite, height: Swapping(context), clock)
    network.input(0, Proposal(OPENED, b"old payload"))
    network.run()
    assert network.outputs[0] == [Decision(OPENED, ((0, b"old payload"), (1, b"")))]


def test_a_false_stamp_does_not_spoil_an_honest_certificate(clock):
    network = height_of("acs", clock, absent=[3])
    network.input(0, Proposal(OPENED, b"payload"))
    forge(network, 3, [0, 1], Stamp(OPENED, bytes(64)))
    assert (0, b"payload") in decided(network).payloads
    assert network.faults == [(0, 3, Fault.BAD_SIGNATURE), (1, 3, Fault.BAD_SIGNATURE)]


def test_a_peer_gets_one_stamp_in_a_height(clock):
    network = height_of("acs", clock, absent=[3])
    for number in range(3):
        forge(network, 3, [0], StampRequest(bytes([number]) * 32))
    assert len(network.packets) == 1
    assert network.faults == [(0, 3, Fault.REPEATED)] * 2


@pytest.mark.parametrize("n", [1, 4, 256])
def test_the_largest_certificate_fits_its_room(n):
    committee, payload = Committee.of(n), bytes(2**18)
    signers = committee.members[-committee.honest_majority :]
    certified = Certified(dict.fromkeys(signers, Stamp(MAX_TIME, bytes(64))), payload)
    assert len(msgspec.msgpack.encode(certified)) <= len(payload) + certificate_bytes(committee)


@pytest.mark.parametrize(
    ("engine", "function", "old", "new"),
    [
        ("fast", Attempt._now, "if self.context.clock", "if False"),
        ("acs", Timestamped._decide, "max(time, ", "min(time, "),
        ("leader", Timestamped._decide, "max(time, ", "min(time, "),
    ],
    ids=["fast", "acs", "leader"],
)
def test_the_simulator_catches_a_backdated_decision(engine, function, old, new, monkeypatch):
    def is_valid(seed):
        options = {"size": 40, "accumulator": "merkle", "schedule": "laggards"}
        return simulate(
            engine, nodes=4, faulty=1, adversary="omitter", seed=seed, **options
        ).validity

    mutate(monkeypatch, function, old, new)
    seed = next(seed for seed in range(1, 200, 2) if not is_valid(seed))
    monkeypatch.undo()
    assert is_valid(seed)
