from functools import partial
from hashlib import sha256

import pytest

from bbext_chain.core.step import Fault
from bbext_chain.extension.sync.ganesh_patra import Piece
from bbext_chain.extension.sync.inbox import Value
from bbext_chain.oracles.dolev_strong import RELAY, Chain
from bbext_chain.registry import make_suite
from bbext_chain.sim.paper.scenarios import PROTOCOLS
from benchmarks.paper_tables import FIXED, NAIVE, UNFIXED, cost
from tests.paper.harness import Play, context, faults_of, outcome, perform, signed

VALUE = bytes(range(200))
build = partial(PROTOCOLS["ganesh-patra-ba"].build, suite=make_suite(max_value=len(VALUE)))


@pytest.mark.parametrize("adversary", ["silent", "false-need", "late-chain"])
def test_validity_equal_inputs_are_the_output(adversary):
    stage = perform("ganesh-patra-ba", 5, adversary=adversary)
    assert outcome(stage) == stage.inputs[stage.honest[0]]


def test_all_output_none_without_a_quorum_of_equal_hashes():
    assert outcome(perform("ganesh-patra-ba", 5, inputs="split", faulty=1)) is None


@pytest.mark.parametrize("from_partner", [VALUE, b"another value", None])
def test_agreement_a_party_that_its_partner_fails_decodes_from_the_helpers(from_partner):
    """Party 0 is the partner of party 4, and party 1 a helper that sends another value's piece."""
    play = Play(5, 2, build, {2: VALUE, 3: VALUE, 4: b"odd"})
    digest = sha256(VALUE).digest()
    for faulty in (0, 1):
        signature = signed(5, [faulty], RELAY + digest, context(5, 2, 0).child(faulty).name)
        play.send(1, faulty, [2, 3, 4], Chain(digest, signature), (faulty,))
        play.send(8, faulty, [4], build(context(5, 2, faulty)).piece(VALUE[::-1], 2))
    if from_partner:
        play.send(4, 0, [4], Value(from_partner))
    assert play.run() == [[VALUE]] * 3
    assert play.blamed == ({(0, Fault.WRONG_VALUE)} if from_partner == b"another value" else set())
    assert play.rounds == 2 * 2 + 4


def test_the_cost_is_quadratic_without_the_fix_and_linear_with_it():
    size = 100_000
    for n in (5, 11):
        t = n // 2
        for quadratic in (UNFIXED, NAIVE):
            assert cost(quadratic, n, size) >= t * (n - t) / n
        assert cost(FIXED, n, size) < 1.1


def test_each_bad_piece_is_a_named_fault():
    hashes = bytes(5 * 32)
    pieces = [Piece(VALUE * 2, hashes), Piece(b"", b""), Piece(b"", hashes), Piece(b"", hashes)]
    assert faults_of(build(context(5, 2, 4)), *((1, piece) for piece in pieces)) == [
        (1, Fault.OVERSIZED),
        (1, Fault.MALFORMED),
        (1, Fault.REPEATED),
    ]
