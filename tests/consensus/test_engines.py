import gc
import tracemalloc
import weakref
from random import Random

import msgspec
import pytest

from bbext_chain import Committee, Decision, Fault, Machine, Proposal, Wait, Wanted, make_suite
from bbext_chain.consensus.leader import BROADCAST, Clock, Pass, Stamped
from bbext_chain.core import wire
from bbext_chain.core.rounds import Rounds
from bbext_chain.extension.async_rb import COMMITMENT, Value
from bbext_chain.oracles.binary import Decided
from bbext_chain.oracles.bracha import Initial
from bbext_chain.registry import load_engine
from bbext_chain.sim.network import contexts
from tests.sim.harness import blamed, deliver_while, forge, machine_count, network_of

LARGE = Random(0).randbytes(50_000)
SUITE = make_suite()

every_engine = pytest.mark.parametrize("engine", ["acs", "fast", "leader"])


def height_of(engine, n=4, height=0, **options):
    """Node i's clock reads 100 + i. A node proposes nothing when it is asked."""

    def answer(node, output):
        if isinstance(output, Wanted):
            network.input(node, Proposal(100 + node, b""))

    network = network_of(
        n, lambda context: load_engine(engine)(context, SUITE, height), on_output=answer, **options
    )
    return network


def propose(network, nodes):
    for node in nodes:
        network.input(node, Proposal(100 + node, b"from %d" % node * 8))


def decisions(network, node):
    return tuple(output for output in network.outputs[node] if isinstance(output, Decision))


def decided(network):
    network.run()
    ((decision,),) = {decisions(network, node) for node in network.outputs}
    return decision


def fire_all(network):
    for _ in range(len(network.timers)):
        network.fire(0)


@every_engine
@pytest.mark.parametrize(("n", "absent"), [(1, []), (2, []), (4, [0]), (5, [1]), (7, [0, 1])])
def test_large_proposal_among_empty_ones_is_chosen(engine, n, absent, seed):
    network = height_of(engine, n, absent=absent, seed=seed)
    network.input(n - 1, Proposal(100, LARGE))
    deliver_while(network, lambda packet: len(packet.data) < 1000)
    assert (n - 1, LARGE) in decided(network).payloads
    assert not network.faults


def test_acs_empty_proposals_wait_for_the_large_one_even_if_every_timer_fires():
    network = height_of("acs")
    network.input(3, Proposal(100, LARGE))
    for _ in range(3):
        deliver_while(network, lambda packet: len(packet.data) < 1000)
        fire_all(network)
    assert network.outputs[0] == []
    assert (3, LARGE) in decided(network).payloads


def test_acs_an_empty_proposal_wakes_nobody():
    network = height_of("acs")
    network.input(3, Proposal(100, b""))
    network.run()
    assert not any(network.outputs.values())


def test_acs_grace_saves_a_slow_proposal_and_order_rotates():
    network = height_of("acs", height=6)
    propose(network, range(4))
    deliver_while(network, lambda packet: packet.source != 3)
    assert {timer[:2] for _, timer in network.timers} >= {(Wait.GRACE, 3)}
    assert [node for node, _ in decided(network).payloads] == [2, 3, 0, 1]


def test_acs_votes_against_nobody_until_a_quorum_is_in():
    network = height_of("acs", absent=[1, 2, 3])
    for node in (1, 2, 3):
        assert not network.timers
        for source in (1, 2):
            forge(network, source, [0], Decided(True), (2 * node + 1,))
    assert [timer[:2] for _, timer in network.timers] == [(Wait.GRACE, 0)]


def test_acs_chooses_a_quorum_whenever_timers_fire():
    for seed in range(15):
        network = height_of("acs", seed=seed)
        propose(network, range(4))
        network.run(early_timers=1)
        assert len(decided(network).payloads) >= 3


@pytest.mark.parametrize("engine", ["acs", "leader"])
@pytest.mark.parametrize("skewed", [0, 2**62])
def test_one_clock_cannot_set_the_time(engine, skewed):
    network = height_of(engine, absent=[3])
    network.input(0, Proposal(skewed, b"payload"))
    assert decided(network).time in (101, 102)


def test_leader_with_nothing_passes_without_a_timeout():
    network = height_of("leader")
    propose(network, [2])
    deliver_while(network, lambda packet: True)
    assert [decisions(network, node)[0].payloads for node in range(4)] == [
        ((2, b"from 2" * 8),)
    ] * 4


def test_only_the_leader_passes():
    network = height_of("leader", absent=[3])
    forge(network, 3, range(3), Pass(), (0,))
    propose(network, range(3))
    assert decided(network).payloads == ((0, b"from 0" * 8),)
    assert blamed(network) == {(3, Fault.NOT_THE_SENDER)}


def clocks(nodes, name=b"test"):
    keys = [context.keys for context in contexts(Committee.of(4), name)]
    return {node: Clock(7, keys[node].sign(name, b"clock" + (7).to_bytes(8))) for node in nodes}


@pytest.mark.parametrize(
    ("proposal", "valid"),
    [
        (Stamped(clocks([0, 1, 2]), b"from 0"), True),
        (Stamped(clocks([0, 1]), b"from 0"), False),
        (Stamped(clocks([0, 1, 2], b"earlier"), b"from 0"), False),
        (Stamped(dict.fromkeys([0, 1, -4], clocks([0])[0]), b"from 0"), False),
        ("junk", False),
    ],
    ids=["valid", "too-few-clocks", "replayed-clocks", "forged-clocks", "junk"],
)
def test_leaders_proposal_needs_a_quorum_of_signed_clocks(proposal, valid):
    network, value = height_of("leader", absent=[0]), msgspec.msgpack.encode(proposal)
    commitment = SUITE.encode(Committee.of(4), value).commitment
    forge(network, 0, [1, 2, 3], Value(value), (0, BROADCAST))
    forge(network, 0, [1, 2, 3], Initial(commitment), (0, BROADCAST, COMMITMENT))
    propose(network, [1, 2, 3])
    assert decided(network).payloads == (((0, b"from 0") if valid else (1, b"from 1" * 8)),)
    assert blamed(network) == (set() if valid else {(0, Fault.BAD_PROPOSAL)})


def test_unsigned_clock_wakes_nobody():
    network = height_of("leader", absent=[0])
    forge(network, 0, [1], Clock(7, bytes(64)))
    assert not network.packets
    assert blamed(network) == {(0, Fault.BAD_SIGNATURE)}


def test_flood_of_future_leader_rounds_takes_bounded_memory():
    network, sizes = height_of("leader", absent=[3]), set()
    for number in range(1, 300):
        forge(network, 3, [0], Value(LARGE), (number, BROADCAST))
        sizes.add(machine_count(network.actors[0].machine))
    assert len(sizes) == 1


def laggard_after_five_lost_rounds():
    """Node 3 hears nothing while timeouts end round after round, then gets all, newest first."""
    network = height_of("leader")
    propose(network, range(4))
    while network.actors[0].machine.round < 5:
        assert not decisions(network, 0)
        deliver_while(network, lambda packet: packet.target != 3 and len(packet.data) < 150)
        fire_all(network)
    deliver_while(network, lambda packet: packet.target != 3)
    network.packets.sort(key=lambda packet: packet.data[2])
    while network.packets:
        network.deliver(-1)
    network.run()
    return network


def test_laggard_far_outside_the_window_still_decides():
    network = laggard_after_five_lost_rounds()
    assert decided(network)
    assert not network.faults


def test_without_pacing_that_laggard_loses_messages(monkeypatch):
    monkeypatch.setattr(Rounds, "_pace", lambda self, sends: sends)
    assert (0, Fault.UNKNOWN_INSTANCE) in blamed(laggard_after_five_lost_rounds())


def test_lost_leader_rounds_keep_no_proposal():
    """Node 3 is down, and each proposal reaches the others only after their timeouts."""
    network = height_of("leader", absent=[3])
    for node in range(3):
        network.input(node, Proposal(100, LARGE * 10))

    def lose_rounds_until(number):
        while network.actors[0].machine.round < number:
            fire_all(network)
            network.hand_over(network.packets.pop(0))
        gc.collect()
        return tracemalloc.get_traced_memory()[0]

    tracemalloc.start()
    try:
        before, after = lose_rounds_until(2), lose_rounds_until(10)
    finally:
        tracemalloc.stop()
    assert after - before < 3 * len(LARGE * 10)
    assert decided(network).payloads[0][1] == LARGE * 10


def test_without_retiring_they_would(monkeypatch):
    monkeypatch.setattr(Machine, "retire", lambda self, key: None)
    with pytest.raises(AssertionError):
        test_lost_leader_rounds_keep_no_proposal()


@every_engine
def test_an_engine_is_freed_without_the_garbage_collector(engine):
    network = height_of(engine)
    propose(network, [0])
    decided(network)
    gc.disable()
    try:
        machine = weakref.ref(network.actors.pop(0).machine)
        assert machine() is None
    finally:
        gc.enable()


def test_a_tiny_proposal_travels_inside_the_short_broadcast():
    network = height_of("acs")
    for node in range(4):
        network.input(node, Proposal(100, b"from %d" % node))
    paths = set()
    while network.packets:
        paths.add(wire.split(network.packets[0].data)[0])
        network.deliver(0)
    assert decided(network).payloads == tuple((node, b"from %d" % node) for node in range(4))
    assert {path for path in paths if path[0] == 0} == {(0, COMMITMENT)}
