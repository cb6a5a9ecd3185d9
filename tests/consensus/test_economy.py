"""An engine asks, waits and sends no more than it must, and an idle height still ends."""

import pytest

from bbext_chain import Committee, Decision, Fault, Proposal, Wait, Wanted
from bbext_chain.consensus.ballot import BLANK, Ballot, Stance, Vote
from bbext_chain.consensus.fast import FALLBACK, FIRST, SECOND, Copy, FastPath, Propose
from bbext_chain.consensus.leader import Pass
from bbext_chain.registry import load_engine
from bbext_chain.sim.network import contexts
from tests.consensus.test_engines import SUITE, clocks, decisions, height_of, propose
from tests.consensus.test_fast import NOW, starved_node
from tests.sim.harness import carries, deliver_while, forge, network_of, path_of


@pytest.mark.parametrize("engine", ["acs", "fast", "leader"])
def test_only_a_node_that_has_not_proposed_is_asked_to_and_only_once(engine, seed):
    network = network_of(4, lambda context: load_engine(engine)(context, SUITE, 0), seed=seed)
    propose(network, range(3))
    network.run()
    assert [outputs.count(Wanted()) for outputs in network.outputs.values()] == [0, 0, 0, 1]


def ballot_of_node_0(n, votes):
    """Node i votes for `votes[i]`, and no timer fires."""
    network = network_of(n, lambda c: Ballot(c, SUITE.short_agreement), absent=range(1, n))
    network.input(0, votes[0])
    for node, digest in enumerate(votes[1:], 1):
        forge(network, node, [0], Vote(digest))
    return network


@pytest.mark.parametrize(("second", "stands"), [(b"a", False), (b"b", True)])
def test_a_ballot_waits_for_all_votes_only_while_they_are_alike(second, stands):
    network = ballot_of_node_0(7, [b"a", second, *[b"a"] * 4])
    assert any(carries(packet, (), Stance(b"a")) for packet in network.packets) == stands


def test_a_ballot_sets_one_timer_for_a_quorum_that_may_yet_be_alike():
    network = ballot_of_node_0(7, [*[b"a"] * 4, b"b", b"b"])
    assert [timer.attempt for _, timer in network.timers] == [0, 1]


def test_a_ballot_takes_any_message_of_its_agreement_first(seed):
    network = network_of(4, lambda c: Ballot(c, SUITE.short_agreement), seed=seed)
    for node in range(4):
        network.input(node, b"%d" % node)
    deliver_while(network, lambda packet: packet.target != 3)
    deepest = max(network.packets, key=lambda packet: len(path_of(packet)))
    assert len(path_of(deepest)) > 1
    deliver_while(network, lambda packet: packet == deepest)
    network.run()
    assert (network.outputs, network.faults) == ({node: [BLANK] for node in range(4)}, [])


def test_closing_sends_the_proposal_to_none_who_voted_for_it():
    network = starved_node(Propose(NOW, b"payload"))
    deliver_while(network, lambda packet: packet.target != 3)
    network.close([1])
    copies = (p for p in network.packets if carries(p, (FIRST,), Copy(NOW, b"payload")))
    assert [packet.target for packet in copies] == [3]


def test_a_fallback_that_has_decided_early_counts_although_it_then_wants_a_proposal():
    """`acs` does so if it chooses only empty proposals, and then delivers another."""
    engine, decision = FastPath(contexts(Committee.of(4), b"test")[0], SUITE, 0), Decision(NOW, ())
    outputs = [(FALLBACK, decision), (FALLBACK, Wanted()), (FIRST, None), (SECOND, None)]
    assert [engine.on_output(*output).outputs for output in outputs] == [(), (), (), (decision,)]


def test_leaders_with_nothing_pass_only_until_each_has_had_a_turn():
    network = height_of("leader")
    network.input(0, Proposal(100, b""))
    while not decisions(network, 0):
        assert network.actors[0].machine.round <= 4
        network.hand_over(network.packets.pop(0))
    assert decisions(network, 0)[0].payloads == ((0, b""),)


def test_a_leader_that_has_passed_is_not_waited_for():
    network = height_of("leader", absent=[0, 2, 3])
    forge(network, 0, [1], Pass(), (0,))
    for node, clock in clocks([0, 2]).items():
        forge(network, node, [1], clock)
    assert Wait.LEADER not in {timer.wait for _, timer in network.timers}


def test_a_node_has_one_clock_in_a_height():
    network = height_of("leader", absent=[0])
    for _ in range(3):
        forge(network, 0, [1], clocks([0])[0])
    assert network.faults == [(1, 0, Fault.REPEATED)] * 2
