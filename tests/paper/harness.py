"""Simulated runs, and faulty parties that send just what a test tells them to."""

from collections import defaultdict

from bbext_chain.core import wire
from bbext_chain.core.committee import Committee, Context
from bbext_chain.core.party import Effects, Party
from bbext_chain.core.step import Timer, Wait
from bbext_chain.sim.catalogue import make_case
from bbext_chain.sim.network import Network
from bbext_chain.sim.paper.lockstep import run_lockstep
from bbext_chain.sim.paper.scenarios import PROTOCOLS
from bbext_chain.sim.paper.signers import simulated_signers
from bbext_chain.sim.paper.stage import PaperStage

NAME = b"test"


def perform(protocol, nodes, size=600, accumulator="merkle", **options):
    """One run, which must break no promise."""
    case = make_case(protocol, nodes=nodes, size=size, accumulator=accumulator, **options)
    stage = PaperStage(PROTOCOLS[protocol], case)
    stage.report = stage.perform()
    assert not stage.report.breaches, case.command
    return stage


def outcome(stage):
    """The one thing that all honest parties output."""
    [[output]] = {tuple(stage.outputs[party]) for party in stage.honest}
    return output


def context(n, t, me, name=NAME):
    return Context(Committee(n, t), me, name)


def signed(n, parties, statement, name=NAME):
    signers = simulated_signers(n)
    return signers[0].roster.merge(signers[party].sign(name, statement) for party in parties)


def faults_of(machine, *deliveries):
    """The faults that a machine finds in messages, each given with its author."""
    party = Party(machine)
    effects = [party.receive(peer, wire.encode((), message)) for peer, message in deliveries]
    return [fault for effect in effects for fault in effect.faults]


class Puppet:
    """Sends `plan[r]` in round r, counted from 1, and hears nothing."""

    def __init__(self, plan):
        self._plan = plan
        self._round = 0

    def input(self, value):
        self._round += 1
        more = self._round < max(self._plan, default=0)
        return Effects(list(self._plan[self._round]), [Timer(Wait.ROUND)] * more)

    fire = input

    def receive(self, peer, data):
        return Effects()


class Play:
    """Honest parties, one for each input, among puppets."""

    def __init__(self, n, t, build, inputs):
        self._inputs = dict.fromkeys(range(n)) | inputs
        self._plans = {party: defaultdict(list) for party in range(n) if party not in inputs}
        self._honest = {party: Party(build(context(n, t, party))) for party in inputs}

    def send(self, number, author, to, message, path=()):
        self._plans[author][number].append((tuple(to), wire.encode(path, message)))

    def run(self, seed=0):
        """Each honest party's outputs. Leaves `rounds`, `blamed` and `bytes_sent` behind."""
        puppets = {party: Puppet(plan) for party, plan in self._plans.items()}
        network = Network(self._honest | puppets, seed)
        starts = {p: [lambda p=p: network.input(p, self._inputs[p])] for p in network.actors}
        self.rounds = run_lockstep(network, self._honest, starts)
        self.blamed = {(whom, what) for _, whom, what in network.faults}
        self.bytes_sent = network.bytes_sent
        return [network.outputs[party] for party in self._honest]
