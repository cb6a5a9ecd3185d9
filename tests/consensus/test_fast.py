from collections import Counter

import pytest

from bbext_chain import Decision, Fault, Proposal, Wait, Wanted, make_suite
from bbext_chain.consensus import fast
from bbext_chain.consensus.ballot import AGREEMENT, BLANK, Stance, Vote
from bbext_chain.consensus.fast import BALLOT, FIRST, SECOND, Ask, Copy, FastPath, Propose, Wake
from bbext_chain.core import wire
from bbext_chain.sim import ConformanceError, conform, simulate
from bbext_chain.sim.asynchronous.leaders import ON_FAST
from tests.sim.harness import blamed, deliver_while, forge, machine_count, network_of, path_of

LIMIT = 5000
SUITE = make_suite(max_value=LIMIT)
NOW = 10**9
VOTES = (FIRST, BALLOT)


def height_of(n=4, height=0, **options):
    def answer(node, output):
        if isinstance(output, Wanted):
            network.input(node, Proposal(NOW, b""))

    network = network_of(n, lambda c: FastPath(c, SUITE, height), on_output=answer, **options)
    return network


def propose(network, clocks=None):
    for node in network.actors:
        network.input(node, Proposal((clocks or {}).get(node, NOW), b"from %d" % node))


def decisions(network):
    return [[o for o in own if isinstance(o, Decision)] for own in network.outputs.values()]


def decided(network):
    network.run()
    ((decision,),) = set(map(tuple, decisions(network)))
    return decision


def delays_to_decide(network, down=()):
    """Each message takes one delay, in any order. Timers fire only as they do for a peer down."""
    for delays in range(20):
        while due := [i for i, (_, t) in enumerate(network.timers) if t.peer in (None, *down)]:
            if not down:
                break
            network.fire(due[0])
        if all(decisions(network)):
            return delays
        packets, network.packets = network.packets, []
        network.random.shuffle(packets)
        for packet in packets:
            network.hand_over(packet)
    return None


@pytest.mark.parametrize("n", [4, 7, 16])
def test_usual_height_takes_two_delays_and_only_votes(n, seed):
    network, sent = height_of(n, height=n + 1, seed=seed), Counter()
    hand_over = network.hand_over
    network.hand_over = lambda packet: (sent.update([path_of(packet)]), hand_over(packet))
    propose(network)
    assert delays_to_decide(network) == 2
    assert decided(network) == Decision(NOW, ((1, b"from 1"),))
    assert sent == {(FIRST,): 2 * (n - 1), VOTES: n * (n - 1)}
    assert {machine_count(party.machine) for party in network.actors.values()} == {5}


@pytest.mark.parametrize(("n", "down"), [(4, [0]), (4, [1]), (4, [3]), (7, [0, 5]), (7, [1, 2])])
def test_with_nodes_down_it_takes_three_delays_and_no_oracle(n, down, seed):
    network = height_of(n, absent=down, seed=seed)
    propose(network)
    assert delays_to_decide(network, down) == 3
    assert dict(decided(network).payloads).keys() == {int(0 in down)}
    ballots = [party.machine.children[FIRST].children[BALLOT] for party in network.actors.values()]
    assert not any(AGREEMENT in ballot.children for ballot in ballots)


def test_a_voter_against_everything_costs_one_delay(seed):
    network = height_of(absent=[3], seed=seed)
    propose(network)
    forge(network, 3, range(3), Vote(BLANK), VOTES)
    forge(network, 3, range(3), Stance(None), VOTES)
    assert delays_to_decide(network) == 3


def test_two_leaders_down_mean_the_fallback():
    network = height_of(7, absent=[0, 1])
    propose(network)
    assert dict(decided(network).payloads).keys() == {2, 3, 4, 5, 6}


@pytest.mark.parametrize("writer", range(4))
def test_a_lone_writer_is_chosen_without_a_timer(writer, seed):
    network = height_of(seed=seed)
    network.input(writer, Proposal(NOW, b"x" * (LIMIT - 8)))
    deliver_while(network, lambda packet: True)
    assert all(decisions(network))
    assert (writer, b"x" * (LIMIT - 8)) in decided(network).payloads
    assert not network.faults


@pytest.mark.parametrize(
    ("error", "leader"), [(2_000_000, 0), (-2_000_000, 0), (2_000_001, 1), (-2_000_001, 1)]
)
def test_a_leaders_time_is_taken_within_two_seconds(error, leader):
    network = height_of()
    propose(network, {0: NOW + error})
    assert decided(network).payloads == ((leader, b"from %d" % leader),)


def test_clocks_that_are_all_apart_mean_the_fallback():
    network = height_of()
    propose(network, {node: NOW + node * 10**7 for node in range(4)})
    assert decided(network).time == NOW + 10**7


def starved_node(proposal, shown=None):
    """Leader 0 gives node 3 `shown`, or nothing, and votes with nodes 1 and 2."""
    network = height_of(absent=[0])
    propose(network)
    forge(network, 0, [1, 2], proposal, (FIRST,))
    if shown:
        forge(network, 0, [3], shown, (FIRST,))
    for message in (Vote(proposal.digest), Stance(proposal.digest)):
        forge(network, 0, [1, 2, 3], message, VOTES)
    return network


@pytest.mark.parametrize("shown", [None, Propose(NOW, b"other"), Copy(NOW, b"other")])
def test_a_node_that_lacks_the_chosen_proposal_gets_a_true_copy(shown, seed):
    network = starved_node(Propose(NOW, b"x" * LIMIT), shown)
    network.random.seed(seed)
    assert decided(network) == Decision(NOW, ((0, b"x" * LIMIT),))
    assert LIMIT < network.bytes_sent[1] + network.bytes_sent[2] < 3 * LIMIT
    assert not network.faults


def test_one_payload_under_two_times_is_two_proposals(seed):
    network = starved_node(Propose(NOW, b"payload"), Propose(NOW + 1, b"payload"))
    network.random.seed(seed)
    assert decided(network) == Decision(NOW, ((0, b"payload"),))


def test_closing_sends_the_proposal_and_the_stance_that_others_lack():
    network = starved_node(Propose(NOW, b"payload"))
    deliver_while(network, lambda packet: packet.target != 3)
    network.close([1, 2])
    assert decided(network).payloads == ((0, b"payload"),)


def test_a_node_that_decided_on_all_votes_still_takes_the_slow_path():
    """Only node 0 sees node 3's vote, and the others are unsure."""
    network = height_of(absent=[3])
    propose(network)
    forge(network, 3, [0], Vote(Propose(NOW, b"from 0").digest), VOTES)
    forge(network, 3, [1, 2], Vote(BLANK), VOTES)
    deliver_while(network, lambda packet: packet.target == 0 or path_of(packet) == (FIRST,))
    assert list(map(bool, decisions(network))) == [True, False, False]
    while late := [i for i, (_, timer) in enumerate(network.timers) if timer.wait is Wait.GRACE]:
        network.fire(late[0])
    deliver_while(network, lambda packet: packet.source != 0)
    while network.timers:
        network.fire(0)
    assert wire.encode(VOTES, Stance(None)) in {packet.data for packet in network.packets}
    assert decided(network).payloads == ((0, b"from 0"),)


@pytest.mark.parametrize(
    ("source", "message", "path", "fault"),
    [
        (3, Propose(NOW, b"x"), (FIRST,), Fault.NOT_THE_SENDER),
        (0, Propose(NOW, b"x" * (LIMIT + 1)), (FIRST,), Fault.OVERSIZED),
        (3, Copy(NOW, b"x" * (LIMIT + 1)), (FIRST,), Fault.OVERSIZED),
        (0, Propose(-1, b"x"), (FIRST,), Fault.MALFORMED),
        (3, Vote(bytes(33)), VOTES, Fault.MALFORMED),
        (3, Wake(), (3,), Fault.UNKNOWN_INSTANCE),
        (3, Wake(), (*VOTES, 1), Fault.UNKNOWN_INSTANCE),
    ],
)
def test_a_bad_message_is_named_and_wakes_nobody(source, message, path, fault):
    network = height_of(absent=[0, 3])
    forge(network, source, [1], message, path)
    assert blamed(network) == {(source, fault)}
    assert not network.outputs[1]


@pytest.mark.parametrize(
    ("make", "path"),
    [
        (lambda value: Propose(NOW, value), (FIRST,)),
        (lambda value: Copy(NOW, value), (SECOND,)),
        (lambda value: Ask(), (FIRST,)),
        (Vote, VOTES),
        (Stance, VOTES),
    ],
)
def test_a_peer_has_one_message_of_each_kind(make, path):
    network = height_of(absent=[0])
    for number in range(5):
        forge(network, 0, [2], make(b"%d" % number), path)
    assert network.faults == [(2, 0, Fault.REPEATED)] * 4


@pytest.mark.parametrize(
    ("adversary", "least"), [(name, 2 if name != "partial-voter" else 1) for name in ON_FAST]
)
def test_adversary_of_leaders_and_voters_is_felt_and_withstood(adversary, least):
    def run(**options):
        return simulate("fast", nodes=4, size=100, accumulator="merkle", **options)

    reports = [run(adversary=adversary, seed=seed) for seed in range(10)]
    assert not any(report.breaches for report in reports)
    calm = run().honest_bytes * 3 // 4
    assert max(report.honest_bytes for report in reports) > least * calm


def test_the_simulator_catches_a_wider_limit_on_time(monkeypatch):
    monkeypatch.setattr(fast, "MAX_SKEW", 2**41)
    with pytest.raises(ConformanceError, match="no validity"):
        conform(engine="fast")
