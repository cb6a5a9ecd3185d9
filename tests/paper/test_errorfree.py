"""The error-free protocols, claim by claim. The lemma on cores is tested with STAR."""

import sys
from functools import partial
from random import Random

import pytest

from bbext_chain.coding.erasure import erasure_code
from bbext_chain.core import wire
from bbext_chain.core.committee import Committee
from bbext_chain.core.party import Effects, Party
from bbext_chain.core.step import NOTHING, Fault
from bbext_chain.crypto.bitmap import pack
from bbext_chain.extension.errorfree.async_ba import (
    SHARDS,
    VECTORS,
    ErrorFreeAsyncAgreement,
    Subset,
)
from bbext_chain.extension.errorfree.async_rb import ErrorFreeReliableBroadcast, Ok
from bbext_chain.extension.errorfree.compare import Core, Extraction, Majority, Pair
from bbext_chain.extension.errorfree.sync import ErrorFreeAgreement, ErrorFreeBroadcast, Vector
from bbext_chain.extension.sync.inbox import Value
from bbext_chain.oracles.bracha import BrachaBroadcast, Initial
from bbext_chain.oracles.local_coin import LocalCoinAgreement
from bbext_chain.oracles.mmr import MmrAgreement
from bbext_chain.oracles.phase_king import PhaseKing
from bbext_chain.sim.network import Network, contexts
from bbext_chain.sim.schedules import SCHEDULES
from tests.paper.harness import Play, context, faults_of, outcome, perform

VALUE, OTHER = bytes(range(100)), bytes(range(100, 200))
agreement = partial(ErrorFreeAgreement, agreement=PhaseKing, max_value=100)
reliable = partial(ErrorFreeReliableBroadcast, broadcast=BrachaBroadcast, sender=0, max_value=100)


def shards_of(value, n=4):
    return list(map(bytes, erasure_code(n, Committee.of(n).one_honest).encode(value)))


def cores(stage):
    return [stage.actors[party].machine._extraction.cores.get(party) for party in stage.honest]


@pytest.mark.parametrize("adversary", ["silent", "rushing", "two-faced", "false-shards"])
@pytest.mark.parametrize("n", [4, 5, 6, 7, 10])
def test_lemma_equal_inputs_give_every_honest_party_a_core_and_are_the_output(n, adversary, seed):
    stage = perform("errorfree-sync-ba", n, adversary=adversary, seed=seed)
    assert all(core >= set(stage.honest) for core in cores(stage))
    assert outcome(stage) == stage.inputs[stage.honest[0]]
    assert stage.rounds == 3 * stage.case.tolerate + 7


def test_lemma_agreement_when_different_vectors_go_to_different_parties():
    options = {"adversary": "two-faced", "inputs": "one-differs"}
    stages = [perform("errorfree-sync-ba", 7, seed=seed, **options) for seed in range(60)]
    divided = [stage for stage in stages if len(set(cores(stage))) > 1]
    assert {outcome(stage) is None for stage in divided} == {True, False}


@pytest.mark.parametrize(
    "protocol", ["errorfree-sync-ba", "errorfree-sync-bb", "errorfree-async-rb"]
)
@pytest.mark.parametrize(("n", "t"), [(5, 1), (6, 1), (8, 2), (9, 2), (7, 1), (3, 0)])
def test_lemma_agreement_holds_when_n_is_above_3t_plus_1(protocol, n, t):
    """Here two sets of 2t + 1 need share no honest party, so each half could keep its value."""
    for seed in range(6):
        stage = perform(protocol, n, tolerate=t, adversary="twins", inputs="split", seed=seed)
        assert stage.report.agreement


@pytest.mark.parametrize(("cores_sent", "output"), [([1, 2, 3], VALUE), ([], None)])
def test_a_party_outside_every_core_learns_the_value_or_all_give_up(cores_sent, output):
    play, shards = Play(4, 1, agreement, {1: VALUE, 2: VALUE, 3: OTHER}), shards_of(VALUE)
    for party in (1, 2):
        play.send(1, 0, [party], Pair(shards[0], shards[party]))
    play.send(1, 0, [3], Pair(shards[0], shards_of(OTHER)[3]))
    play.send(2, 0, [1, 2], Vector(pack(4, [0, 1, 2])))
    play.send(3, 0, cores_sent, Core(pack(4, [0, 1, 3])))
    play.send(10, 0, [1, 2, 3], Majority(shards_of(OTHER)[0]))
    assert play.run() == [[output]] * 3
    assert play.blamed == ({(0, Fault.WRONG_VALUE)} if output else set())


def test_a_silent_sender_gives_none():
    build = partial(ErrorFreeBroadcast, agreement=PhaseKing, sender=0)
    assert Play(4, 1, build, dict.fromkeys([1, 2, 3])).run() == [[None]] * 3


def test_agreeing_takes_both_shards():
    shards = shards_of(VALUE)
    extraction = Extraction(context(4, 1, 0), 100)
    extraction.swap(VALUE)
    for peer, pair in {1: (shards[1], shards[0]), 2: (shards[2], b""), 3: (b"", shards[0])}.items():
        assert extraction.add(peer, Pair(*pair)) is NOTHING
    assert list(filter(extraction.agrees_with, range(4))) == [1]


def test_a_shard_needs_a_strict_majority_in_t_plus_1_cores():
    extraction = Extraction(context(5, 1, 0), 100)
    for peer, shard in enumerate([b"a", b"a", b"b", b"b"]):
        extraction.add(peer, Pair(b"", shard))
    for peer, core in enumerate([(0, 1, 2, 3), (0, 1, 2, 3), (1, 2, 3, 4)]):
        extraction.add(peer, Core(pack(5, core)))
    extraction.add(4, Pair(b"", b"b"))
    assert extraction.majority() is None
    extraction.add(3, Core(pack(5, (0, 2, 3, 4))))
    assert extraction.majority() == Majority(b"b")


def test_online_decoding_waits_for_a_quorum_that_agrees():
    """The first five shards are within one error of another value, which two faulty ones fit."""
    near = bytearray(VALUE)
    near[-1] ^= 1
    right, wrong = shards_of(VALUE, 7), shards_of(bytes(near), 7)
    assert right[:2] == wrong[:2]
    extraction = Extraction(context(7, 2, 0), 100)
    for peer in range(7):
        assert extraction.decode()[0] is None
        extraction.add(peer, Majority((wrong if peer in (2, 3) else right)[peer]))
    value, step = extraction.decode()
    assert (value, step.faults) == (VALUE, ((2, Fault.WRONG_VALUE), (3, Fault.WRONG_VALUE)))


@pytest.mark.parametrize("schedule", SCHEDULES)
def test_lemma_rb_an_honest_sender_gives_every_party_a_core_and_its_value(schedule, seed):
    stage = perform("errorfree-async-rb", 7, faulty=2, schedule=schedule, seed=seed)
    assert all(cores(stage))
    assert outcome(stage) == stage.inputs[0]


@pytest.mark.parametrize("helped", [[1, 2], [1], []])
def test_lemma_rb_totality_reaches_a_party_that_never_hears_from_the_sender(helped, seed):
    network = Network({party: Party(reliable(context(4, 1, party))) for party in (1, 2, 3)}, seed)
    shards = shards_of(VALUE)
    sends = [((1, 2), (), Value(VALUE)), ((1, 2, 3), (0,), Initial(b""))]
    sends += [((party,), (), Pair(shards[0], shards[party])) for party in (1, 2)]
    sends += [(tuple(helped), (), Ok(party)) for party in (1, 2)]
    sends += [((1, 2), (), Core(pack(4, [0, 1, 2]))), ((1,), (), Majority(shards[0]))]
    network.apply(0, Effects([(to, wire.encode(path, message)) for to, path, message in sends]))
    network.run()
    assert list(network.outputs.values()) == [[VALUE] if len(helped) == 2 else []] * 3


@pytest.mark.parametrize("adversary", ["silent", "two-faced", "equivocator", "vote-flipper"])
def test_async_ba_validity_equal_inputs_are_the_output(adversary, seed):
    stage = perform("errorfree-async-ba", 4, adversary=adversary, seed=seed)
    assert outcome(stage) == stage.inputs[stage.honest[0]]


def test_async_ba_agreement_on_an_honest_input_or_none():
    stage = perform("errorfree-async-ba", 4, inputs="one-differs")
    assert list(stage.inputs.values()).count(outcome(stage)) == 3
    assert outcome(perform("errorfree-async-ba", 4, inputs="distinct")) is None


def test_async_ba_decodes_only_what_t_plus_1_equal_vectors_name():
    chosen = dict(enumerate(shards_of(OTHER)[:2] + shards_of(VALUE)[2:]))
    for vectors, output in [
        ([(0, 1), (2, 3), (2, 3)], VALUE),
        ([(0, 1), (2, 3), (1, 2)], None),
        ([(2,), (2,), (2,)], None),
    ]:
        machine = ErrorFreeAsyncAgreement(
            contexts(Committee(4, 1), b"")[0], BrachaBroadcast, MmrAgreement
        )
        assert not machine.on_output(VECTORS, dict(enumerate(pack(4, v) for v in vectors))).outputs
        assert machine.on_output(SHARDS, chosen).outputs == (output,)


def test_a_common_subset_waits_for_a_quorum_of_inputs(seed):
    own = contexts(Committee(4, 1), b"subset")
    network = Network({c.me: Party(Subset(c, BrachaBroadcast, MmrAgreement)) for c in own}, seed)
    for party in range(3):
        assert not any(network.outputs.values())
        network.input(party, b"%d" % party)
        network.run()
    assert list(network.outputs.values()) == [[{0: b"0", 1: b"1", 2: b"2"}]] * 4


def test_async_ba_also_runs_on_a_common_coin(seed):
    build = partial(ErrorFreeAsyncAgreement, broadcast=BrachaBroadcast, agreement=MmrAgreement)
    network = Network({c.me: Party(build(c)) for c in contexts(Committee(4, 1), b"coin")}, seed)
    for party in network.actors:
        network.input(party, VALUE)
    network.run()
    assert list(network.outputs.values()) == [[VALUE]] * 4


def test_no_key_hash_signature_or_accumulator_is_used():
    bits = Random(0)
    local = partial(LocalCoinAgreement, coin=lambda name: bits.random() < 0.5)
    parties = [ErrorFreeAsyncAgreement(context(4, 1, p), BrachaBroadcast, local) for p in range(3)]
    network = Network(dict(enumerate(map(Party, parties))), 0)
    play = Play(4, 1, agreement, dict.fromkeys(range(3), VALUE))
    modules = set()

    def note(frame, event, function):
        modules.add(function.__module__ if event == "c_call" else frame.f_globals.get("__name__"))

    sys.setprofile(note)
    try:
        for party in network.actors:
            network.input(party, VALUE)
        network.run()
        outputs = play.run()
    finally:
        sys.setprofile(None)
    assert outputs == list(network.outputs.values()) == [[VALUE]] * 3
    suspects = {
        m for m in map(str, modules) if any(w in m for w in ("crypto", "hash", "hmac", "blake"))
    }
    assert suspects == {"bbext_chain.crypto.bitmap"}


@pytest.mark.parametrize(
    ("build", "messages", "fault"),
    [
        (agreement, [Core(pack(4, [0, 1]))], Fault.MALFORMED),
        (agreement, [Core(b"\xff")], Fault.MALFORMED),
        (agreement, [Core(b"\7"), Core(b"\17")], Fault.REPEATED),
        (agreement, [Vector(b"")], Fault.MALFORMED),
        (agreement, [Vector(b"\1")] * 2, Fault.REPEATED),
        (agreement, [Pair(b"", VALUE)], Fault.OVERSIZED),
        (agreement, [Majority(VALUE)], Fault.OVERSIZED),
        (reliable, [Pair(b"", b"")] * 2, Fault.REPEATED),
        (reliable, [Ok(4)], Fault.MALFORMED),
        (reliable, [Ok(2)] * 2, Fault.REPEATED),
        (reliable, [Value(b"")], Fault.NOT_THE_SENDER),
    ],
)
def test_each_bad_message_is_a_named_fault(build, messages, fault):
    machine = build(context(4, 1, 3))
    assert faults_of(machine, *((1, message) for message in messages)) == [(1, fault)]
