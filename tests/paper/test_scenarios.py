"""All eight protocols as a user meets them: the command, the campaign and the ranges."""

import json
from dataclasses import replace

import pytest
from typer.testing import CliRunner

from bbext_chain.core.party import Effects
from bbext_chain.core.step import Timer, Wait
from bbext_chain.extension.errorfree.async_rb import ErrorFreeReliableBroadcast
from bbext_chain.oracles.bracha import BrachaBroadcast
from bbext_chain.registry import make_suite
from bbext_chain.sim.campaign import run_campaign
from bbext_chain.sim.catalogue import make_case
from bbext_chain.sim.network import Network, contexts
from bbext_chain.sim.paper.lockstep import run_lockstep
from bbext_chain.sim.paper.scenarios import PROTOCOLS, SCENARIOS
from bbext_chain.sim.paper.stage import PaperStage
from bbext_tools.cli import simulate
from tests.paper.harness import context, outcome, perform

LARGEST = {
    "sync-ba": (16, 7),
    "sync-bb": (16, 7),
    "sync-bb-majority": (16, 15),
    "ganesh-patra-ba": (16, 7),
    "errorfree-sync-ba": (16, 5),
    "errorfree-sync-bb": (16, 5),
    "errorfree-async-rb": (16, 5),
    "errorfree-async-ba": (7, 2),
}
each_protocol = pytest.mark.parametrize("protocol", LARGEST)


def bbext_simulate(protocol, nodes, faulty):
    options = f"--nodes {nodes} --faulty {faulty} --size {2**20} --json"
    return CliRunner().invoke(simulate.app, ["simulate", protocol, *options.split()])


@each_protocol
def test_a_mebibyte_runs_with_the_largest_t_and_one_more_is_refused(protocol):
    n, t = LARGEST[protocol]
    run = json.loads(bbext_simulate(protocol, n, t).stdout)
    assert (run["agreement"], run["validity"], run["termination"]) == (True, True, True)
    assert (run["tolerate"], run["breaches"]) == (t, [])
    refused = bbext_simulate(protocol, n, t + 1)
    assert refused.exit_code == 2
    assert f"from 0 to {t}, not {t + 1}" in refused.stderr


@each_protocol
def test_a_short_campaign_finds_no_breach(protocol, seed):
    runs = 60 if protocol.startswith("errorfree-sync") else 15
    for result in run_campaign({protocol: SCENARIOS[protocol]}, runs, seed):
        assert not result.breaches, result.case.command


@each_protocol
@pytest.mark.parametrize(("n", "size"), [(1, 9), (2, 0), (3, 1)])
def test_the_smallest_committees_and_values_work(protocol, n, size):
    stage = perform(protocol, n, size)
    assert outcome(stage) == stage.inputs[0]


@each_protocol
def test_the_same_seed_gives_the_same_run(protocol):
    first, second = (perform(protocol, 4, adversary="mixed", seed=7) for _ in range(2))
    assert (first.bytes_sent, first.faults) == (second.bytes_sent, second.faults)


@each_protocol
def test_a_protocol_refuses_a_t_or_a_value_out_of_range(protocol):
    n, t = LARGEST[protocol]
    build, suite = PROTOCOLS[protocol].build, make_suite(max_value=10)
    with pytest.raises(ValueError, match=f"from 0 to {t}"):
        build(context(n, t + 1, 0), suite)
    own = contexts(context(4, 1, 0).committee, b"test")
    with pytest.raises(ValueError, match="from 0 to 10 bytes, not 11"):
        build(own[0], suite).input(bytes(11))
    if PROTOCOLS[protocol].has_sender:
        with pytest.raises(ValueError, match="the sender is 0"):
            build(own[1], suite).input(b"")


def test_a_sender_outside_the_committee_is_refused():
    with pytest.raises(ValueError, match="from 0 to 3, not 4"):
        ErrorFreeReliableBroadcast(context(4, 1, 0), BrachaBroadcast, 4)


class Fixed:
    def __init__(self, *outputs):
        self.input = lambda value: Effects(outputs=list(outputs))
        self.receive = lambda peer, data: Effects()


@pytest.mark.parametrize(
    ("outputs", "breaches"),
    [((), ["no termination"]), ((None,), ["no agreement", "no validity"])],
)
def test_the_verdict_comes_from_the_outputs(outputs, breaches):
    case = make_case("errorfree-sync-ba", nodes=4, size=9)
    stage = PaperStage(PROTOCOLS[case.protocol], case)
    stage.actors[0] = Fixed(*outputs)
    assert stage.perform().breaches == breaches


def test_bytes_above_the_bound_are_a_breach():
    case = make_case("errorfree-sync-ba", nodes=4, size=9000)
    frugal = replace(PROTOCOLS[case.protocol], payload=lambda committee, size: 17 * size)
    [breach] = PaperStage(frugal, case).perform().breaches
    assert "over the bound" in breach


def test_lockstep_is_rushing_and_delivers_early_but_never_late():
    heard = []

    class Clock:
        """Tells the others each round that it starts. Party 2 only repeats what it hears."""

        def __init__(self, me):
            self.me, self.round = me, 0

        def fire(self, timer=None):
            self.round += 1
            if self.round > 30:
                return Effects()
            return Effects([((1 - self.me, 2), bytes([self.round]))], [Timer(Wait.ROUND)])

        def receive(self, peer, data):
            if self.me == 2:
                return Effects([((peer,), data)])
            heard.append((peer == 2, data[0] - self.round))
            return Effects()

    network = Network({party: Clock(party) for party in range(3)}, 0)
    starts = {p: [lambda p=p: network.apply(p, network.actors[p].fire())] for p in (0, 1)}
    assert run_lockstep(network, (0, 1), starts) == 30
    assert len(heard) == 4 * 30
    assert set(heard) == {(False, 0), (False, 1), (True, 0)}
