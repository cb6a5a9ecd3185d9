"""Under rules 3, neither dead leaders nor an empty height send `fast` to an oracle or to `acs`."""

from collections import Counter
from dataclasses import replace

import pytest

from bbext_chain import Committee, Decision, Fault, Proposal, Wait, Wanted
from bbext_chain.consensus import fast
from bbext_chain.consensus.ballot import AGREEMENT
from bbext_chain.consensus.fast import BALLOT, FALLBACK, FIRST, SECOND, FastPath, Propose, Wake
from bbext_chain.core.clock import Clock
from tests.consensus.test_fast import SUITE, decided, decisions, delays_to_decide
from tests.sim.harness import blamed, forge, network_of, path_of


def leaders(n, height=0):
    committee = Committee.of(n)
    attempts = range(len(fast.stages_of(committee, True)) - 1)
    return [fast.leader_of(committee, True, height, attempt) for attempt in attempts]


def height_of(n, **options):
    """Every clock stands at 0. `paths` gathers where the delivered packets went."""

    def answer(node, output):
        if isinstance(output, Wanted):
            network.input(node, Proposal(0, b""))

    def build(context):
        return FastPath(replace(context, clock=Clock()), SUITE, 0)

    network = network_of(n, build, on_output=answer, **options)
    network.paths, hand_over = set(), network.hand_over
    network.hand_over = lambda packet: (network.paths.add(path_of(packet)), hand_over(packet))
    return network


def propose(network, payload):
    for node in network.actors:
        network.input(node, Proposal(0, payload(node)))


def took_slow_way(network):
    return any(p[0] == FALLBACK or p[1:3] == (BALLOT, AGREEMENT) for p in network.paths)


@pytest.mark.parametrize(("n", "attempts"), [(2, 2), (4, 3), (16, 7), (100, 8), (256, 8)])
def test_the_first_leader_rotates_and_no_node_leads_twice(n, attempts):
    for height in (0, 1, n + 1, 2**62):
        order = leaders(n, height)
        assert (order[0], len(set(order))) == (height % n, attempts)


def test_the_order_of_leaders_is_part_of_the_protocol():
    assert leaders(16, 5) == [5, 1, 13, 4, 7, 0, 2]


def test_neighbours_that_are_down_cost_few_attempts():
    lost = Counter(
        next(i for i, leader in enumerate(leaders(31, height)) if leader >= 10)
        for height in range(310)
    )
    assert sum(lost.elements()) / lost.total() < 0.6


@pytest.mark.parametrize(("n", "dead", "delays"), [(4, 1, 3), (7, 2, 5), (10, 3, 5), (16, 5, 7)])
def test_dead_leaders_cost_two_delays_a_pair_and_no_oracle(n, dead, delays, seed):
    down = leaders(n)[:dead]
    network = height_of(n, absent=down, seed=seed)
    propose(network, lambda node: b"from %d" % node)
    assert delays_to_decide(network, down) == delays
    assert dict(decided(network).payloads).keys() == {leaders(n)[dead]}
    assert not took_slow_way(network)


def test_an_empty_height_takes_two_delays(seed):
    network = height_of(7, seed=seed)
    propose(network, lambda node: b"")
    assert delays_to_decide(network) == 2
    assert decided(network) == Decision(0, ((0, b""),))
    assert network.paths == {(FIRST,), (FIRST, BALLOT)}


def test_a_first_leader_that_has_missed_the_work_gives_way(seed):
    network = height_of(4, seed=seed)
    propose(network, lambda node: b"work" if node else b"")
    delays_to_decide(network)
    assert decided(network).payloads == ((leaders(4)[1], b"work"),)


def test_work_that_is_hidden_from_every_leader_causes_no_fallback(seed):
    network = height_of(16, seed=seed)
    propose(network, lambda node: b"" if node in leaders(16) else b"bait")
    delays_to_decide(network)
    assert decided(network).payloads in [((leader, b""),) for leader in leaders(16)[:2]]
    assert FALLBACK not in {path[0] for path in network.paths}


def test_a_node_without_a_quorum_gives_up_on_two_leaders_only():
    network = height_of(16, absent=range(15))
    network.input(15, Proposal(0, b"work"))
    fired = []
    while network.timers:
        fired.append(network.timers[0][1])
        network.fire(0)
    assert [timer.attempt for timer in fired if timer.wait is Wait.LEADER] == [0, 1]


def test_a_peer_that_speaks_in_every_stage_starts_only_the_second():
    network = height_of(16, absent=[15])
    propose(network, lambda node: b"work")
    for stage in fast.stages_of(Committee.of(16), True)[:-1]:
        forge(network, 15, range(15), Wake(), (stage,))
    assert decided(network).payloads == ((0, b"work"),)
    assert {path[0] for path in network.paths if path[1:]} == {FIRST, SECOND}


def test_when_every_attempt_is_lost_the_fallback_decides(monkeypatch, seed):
    monkeypatch.setattr(fast, "MAX_SKEW", -1)
    network = height_of(7, seed=seed)
    propose(network, lambda node: b"work")
    assert len(decided(network).payloads) >= 5
    assert {path[0] for path in network.paths} == {0, 1, 2, 3, 4}


@pytest.mark.parametrize(
    ("stage", "fault"), [(3, Fault.NOT_THE_SENDER), (4, Fault.UNKNOWN_INSTANCE)]
)
def test_a_node_cannot_lead_an_attempt_of_its_own(stage, fault):
    network = height_of(4, absent=[0])
    forge(network, 0, [1], Propose(0, b"mine"), (stage,))
    assert blamed(network) == {(0, fault)}
    assert not any(decisions(network))
