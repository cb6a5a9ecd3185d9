"""The synchronous protocols for t < n/2 and t < n, claim by claim."""

from functools import partial

import pytest

from bbext_chain.core.committee import Committee
from bbext_chain.core.step import Fault
from bbext_chain.extension.blocks import Encoded, Shard
from bbext_chain.extension.sync.inbox import Value
from bbext_chain.extension.sync.majority import Happy, happy_statement
from bbext_chain.extension.sync.shards import COMMITMENT, Need
from bbext_chain.oracles.dolev_strong import RELAY, Chain
from bbext_chain.registry import make_suite
from bbext_chain.sim.asynchronous.adversaries import NonCodeword
from bbext_chain.sim.paper.scenarios import PROTOCOLS
from tests.paper.harness import NAME, Play, context, faults_of, outcome, perform, signed

VALUE = bytes(range(200))
SUITE = make_suite(max_value=len(VALUE))


def build(protocol, suite=SUITE):
    return partial(PROTOCOLS[protocol].build, suite=suite)


def broadcast_commitment(play, commitment, to):
    name = context(5, 2, 0).child(COMMITMENT).name
    play.send(1, 0, to, Chain(commitment, signed(5, [0], RELAY + commitment, name)), (COMMITMENT,))


@pytest.mark.parametrize("adversary", ["silent", "rushing", "equivocator", "late-chain"])
def test_lemma_ba_validity_equal_inputs_are_the_output(adversary):
    stage = perform("sync-ba", 5, adversary=adversary)
    assert outcome(stage) == stage.inputs[stage.honest[0]]
    assert stage.rounds == 2 * 2 + 6


@pytest.mark.parametrize("mode", ["whole", "eager"])
def test_lemma_ba_agreement_an_unhappy_party_reconstructs_the_value(mode):
    for seed in range(3):
        options = {"inputs": "one-differs", "faulty": 1, "mode": mode, "seed": seed}
        stage = perform("sync-ba", 5, adversary="false-shards", **options)
        assert [stage.inputs[party] for party in stage.honest].count(outcome(stage)) == 3


def test_lemma_ba_agreement_all_output_none_if_no_value_is_backed():
    assert outcome(perform("sync-ba", 5, inputs="distinct")) is None


def test_theorem_ba_costs_two_shards_a_pair_and_none_if_all_are_happy():
    size, shards = 60_000, 2 * 5 * 4 * 20_000
    assert shards < perform("sync-ba", 5, size, mode="eager").report.honest_bytes < 1.02 * shards
    assert perform("sync-ba", 5, size).report.honest_bytes < 0.02 * shards
    begged = perform("sync-ba", 5, size, adversary="false-need").report.honest_bytes
    assert begged == pytest.approx(2 * 3 * 2 * 20_000, rel=0.03)


@pytest.mark.parametrize("protocol", ["sync-bb", "sync-bb-majority"])
@pytest.mark.parametrize("adversary", ["silent", "false-need"])
def test_lemma_bb_validity_an_honest_senders_value_is_the_output(protocol, adversary):
    stage = perform(protocol, 5, adversary=adversary, accumulator="bilinear")
    assert outcome(stage) == stage.inputs[0]


@pytest.mark.parametrize(("served", "output"), [([1, 2, 3], VALUE), ([1], None), ([], None)])
def test_lemma_bb_agreement_when_the_sender_leaves_parties_out(served, output):
    play = Play(5, 2, build("sync-bb"), dict.fromkeys([1, 2, 3, 4]))
    broadcast_commitment(play, SUITE.encode(Committee(5, 2), VALUE).commitment, [1])
    play.send(1, 0, served, Value(VALUE))
    play.send(1, 0, {1, 2, 3, 4} - {*served}, Value(b"another"))
    assert play.run() == [[output]] * 4


class Majority(Play):
    """Parties 0 to 2 of five are faulty. The sender has given parties 3 and 4 their shards."""

    def __init__(self, encoded=None, suite=SUITE):
        super().__init__(5, 3, build("sync-bb-majority", suite), {3: None, 4: None})
        encoded = encoded or SUITE.encode(Committee(5, 3), VALUE)
        self.statement = happy_statement(encoded.commitment)
        broadcast_commitment(self, encoded.commitment, [3, 4])
        for party in (3, 4):
            self.send(5, 0, [party], encoded.shard(party))

    def release(self, iteration, signature, sharing_round=False):
        self.send(3 + 2 * iteration + sharing_round, 1, [3], Happy(signature))
        return self.run()


@pytest.mark.parametrize("sharing_round", [False, True])
@pytest.mark.parametrize("iteration", [1, 2, 3])
def test_lemma_one_honest_party_distributes_and_all_output(iteration, sharing_round):
    play = Majority()
    signature = signed(5, range(iteration), play.statement)
    assert play.release(iteration, signature, sharing_round) == [[VALUE]] * 2


@pytest.mark.parametrize("sharing_round", [False, True])
def test_lemma_majority_agreement_a_happy_chain_released_in_the_last_round(sharing_round):
    play = Majority()
    assert play.release(4, signed(5, range(3), play.statement), sharing_round) == [[None]] * 2
    assert play.rounds == 3 * 4


@pytest.mark.parametrize("source", ["another instance", "another value", "a false bitmap"])
def test_an_honest_signature_from_elsewhere_does_not_complete_a_chain(source):
    play = Majority()
    signature = {
        "another instance": signed(5, [0, 1, 2, 4], play.statement, NAME + b"2"),
        "another value": signed(5, [0, 1, 2, 4], happy_statement(bytes(32))),
        "a false bitmap": signed(5, [0, 1, 2], play.statement)._replace(signers=b"\x17"),
    }[source]
    assert play.release(4, signature) == [[None]] * 2
    assert play.blamed == {(1, Fault.BAD_SIGNATURE)}


def test_a_party_that_alone_can_reconstruct_takes_the_value_to_all():
    encoded = SUITE.encode(Committee(5, 3), VALUE)
    play = Play(5, 3, build("sync-bb-majority"), {3: None, 4: None})
    broadcast_commitment(play, encoded.commitment, [3])
    for faulty in (0, 1):
        play.send(10, faulty, [3], encoded.shard(faulty))
    play.send(9, 2, [3], Happy(signed(5, range(3), happy_statement(encoded.commitment))))
    play.send(5, 2, [4], Shard(4, b"false", b""))
    assert play.run() == [[VALUE]] * 2
    assert play.blamed == {(2, Fault.BAD_WITNESS)}


@pytest.mark.parametrize("flaw", NonCodeword.FLAWS)
def test_shards_of_no_value_make_nobody_happy(flaw):
    play = Majority(NonCodeword(Committee(5, 3), SUITE, VALUE[:150], flaw))
    assert play.release(1, signed(5, [0], play.statement)) == [[None]] * 2


def test_a_value_over_the_limit_makes_nobody_happy():
    encoded = Encoded(Committee(5, 3), SUITE.accumulator, VALUE)
    play = Majority(encoded, make_suite(max_value=len(VALUE) - 1))
    assert play.release(1, signed(5, [0], play.statement)) == [[None]] * 2
    assert not play.blamed


def test_late_happy_chains_in_the_simulator_go_both_ways():
    stages = [perform("sync-bb-majority", 5, adversary="late-happy", seed=s) for s in range(10)]
    assert {outcome(stage) is None for stage in stages} == {True, False}


@pytest.mark.parametrize("n", [1, 2, 3, 6])
def test_theorem_majority_holds_up_to_n_minus_1_faults(n):
    for faulty in {0, n - 1}:
        stage = perform("sync-bb-majority", n, tolerate=n - 1, faulty=faulty)
        assert outcome(stage) == stage.inputs[0]


@pytest.mark.parametrize(
    ("peer", "messages", "fault"),
    [
        (1, [Value(b"")], Fault.NOT_THE_SENDER),
        (0, [Value(VALUE + b"!")], Fault.OVERSIZED),
        (0, [Value(b"")] * 2, Fault.REPEATED),
        (1, [Need()] * 2, Fault.REPEATED),
        (1, [Shard(2, b"", b"")], Fault.FOREIGN_SHARD),
        (1, [Shard(1, VALUE, b"")], Fault.OVERSIZED),
        (1, [Shard(1, b"", b"")] * 2, Fault.REPEATED),
        (1, [Shard(4, b"", b"")] * 2, Fault.REPEATED),
    ],
)
def test_each_bad_message_is_a_named_fault(peer, messages, fault):
    machine = build("sync-bb")(context(5, 2, 4))
    assert faults_of(machine, *((peer, message) for message in messages)) == [(peer, fault)]
