from itertools import product
from random import Random

import pytest

from bbext_chain.core.step import Fault, Timer, Wait
from bbext_chain.oracles.dolev_strong import (
    INPUT,
    RELAY,
    Chain,
    DolevStrongAgreement,
    DolevStrongBroadcast,
    Input,
)
from bbext_chain.oracles.phase_king import PhaseKing, Vote
from bbext_chain.sim.paper.signers import simulated_signers
from tests.paper.harness import NAME, Play, context, faults_of, signed


def broadcast(own):
    return DolevStrongBroadcast(own, 0, simulated_signers(5)[own.me])


def agreement(own):
    return DolevStrongAgreement(own, simulated_signers(5)[own.me])


def chain(value, signers, backing=None, name=NAME):
    return Chain(value, signed(5, signers, RELAY + value, name), backing)


def three_faulty():
    return Play(5, 3, broadcast, {3: None, 4: None})


@pytest.mark.parametrize("t", range(5))
def test_dolev_strong_delivers_an_honest_senders_value_in_t_plus_1_rounds(t):
    play = Play(5, t, broadcast, dict.fromkeys(range(5 - t)) | {0: b"v"})
    assert play.run() == [[b"v"]] * (5 - t)
    assert play.rounds == t + 1


@pytest.mark.parametrize(("number", "output"), [(1, b"v"), (3, b"v"), (4, None)])
def test_a_chain_shown_to_one_party_reaches_all_or_none(number, output):
    play = three_faulty()
    play.send(number, 1, [3], chain(b"v", [0, 1, 2]))
    assert play.run() == [[output]] * 2


def test_a_second_value_at_the_last_moment_makes_all_output_none():
    play = three_faulty()
    play.send(1, 0, [3, 4], chain(b"v", [0]))
    play.send(3, 0, [4], chain(b"w", [0, 1, 2]))
    assert play.run() == [[None]] * 2


def test_a_party_relays_two_values_at_most():
    sent = []
    for count in (2, 6):
        play = three_faulty()
        for index in range(count):
            play.send(1, index // 2, [3], chain(bytes([index]), [0]))
        assert play.run() == [[None]] * 2
        sent.append(play.bytes_sent[3])
    assert sent[0] == sent[1]


def test_chains_without_the_senders_signature_in_this_instance_are_faults():
    for bad in (
        chain(b"v", [1, 2]),
        chain(b"v", [0], name=b"other"),
        Chain(b"w", chain(b"v", [0]).signature),
        chain(b"v", [0], backing=signed(5, [0], b"")),
    ):
        assert faults_of(broadcast(context(5, 3, 4)), (1, bad)) == [(1, Fault.BAD_SIGNATURE)]
    thrice = [(1, chain(b"v", [0]))] * 3
    assert faults_of(broadcast(context(5, 3, 4)), *thrice) == [(1, Fault.REPEATED)]


@pytest.mark.parametrize("backers", [None, [0, 1]])
def test_faulty_parties_alone_cannot_make_a_value_admissible(backers):
    play = Play(5, 2, agreement, dict.fromkeys([2, 3, 4], b"v"))
    backing = backers and signed(5, backers, INPUT + b"w")
    play.send(2, 0, [2, 3, 4], chain(b"w", [0, 1], backing))
    forged = signed(5, [0, 1], INPUT + b"w")._replace(signers=b"\7")
    play.send(2, 1, [2, 3, 4], chain(b"w", [0, 1], forged))
    assert play.run() == [[b"v"]] * 3
    assert play.blamed == {(0, Fault.BAD_SIGNATURE), (1, Fault.BAD_SIGNATURE)}
    assert play.rounds == 4


def test_false_input_signatures_do_not_spoil_the_honest_ones():
    play = Play(5, 2, agreement, dict.fromkeys([2, 3, 4], b"v"))
    play.send(1, 0, [2, 3, 4], Input(b"v", signed(5, [0], b"something else")))
    play.send(1, 1, [2, 3, 4], Input(b"v", signed(5, [2], INPUT + b"v")))
    assert play.run() == [[b"v"]] * 3
    assert play.blamed == {(0, Fault.BAD_SIGNATURE), (1, Fault.BAD_SIGNATURE)}


def test_a_value_that_one_party_sees_backed_reaches_all():
    play = Play(5, 2, agreement, {2: b"u", 3: b"v", 4: b"w"})
    for faulty in (0, 1):
        play.send(1, faulty, [2], Input(b"w", signed(5, [faulty], INPUT + b"w")))
    assert play.run() == [[b"w"]] * 3


def test_dolev_strong_refuses_a_long_value_and_another_partys_key():
    with pytest.raises(ValueError, match="from 0 to 128 bytes, not 129"):
        broadcast(context(5, 3, 0)).input(bytes(129))
    with pytest.raises(ValueError, match="party 1 of 5 was given the key of party 0 of 5"):
        DolevStrongBroadcast(context(5, 3, 1), 0, simulated_signers(5)[0])


@pytest.mark.parametrize(("n", "t"), [(1, 0), (3, 0), (4, 1), (5, 1), (6, 1), (7, 1), (7, 2)])
def test_phase_king_agrees_on_an_honest_bit_whatever_faulty_parties_vote(n, t, seed):
    random = Random(seed)
    for _ in range(120 if t else 4):
        inputs = {party: random.random() < 0.5 for party in random.sample(range(n), n - t)}
        play = Play(n, t, PhaseKing, inputs)
        for faulty, number, peer in product({*range(n)} - {*inputs}, range(3 * t + 3), inputs):
            play.send(number + 1, faulty, [peer], Vote(number, random.random() < 0.5))
        [(output,)] = set(map(tuple, play.run(random.random())))
        assert output in inputs.values()
        assert play.rounds == 3 * (t + 1)


def test_phase_king_names_each_bad_vote():
    votes = [Vote(6, True), Vote(2, True), Vote(0, True), Vote(0, False)]
    assert faults_of(PhaseKing(context(4, 1, 3)), *((1, vote) for vote in votes)) == [
        (1, Fault.MALFORMED),
        (1, Fault.NOT_THE_SENDER),
        (1, Fault.REPEATED),
    ]


def test_phase_king_proposes_on_a_quorum_and_adopts_on_t_plus_1():
    king = PhaseKing(context(6, 1, 0))
    king.input(False)
    for peer in range(1, 5):
        king.on_message(peer, Vote(0, True))
    assert not king.on_timer(Timer(Wait.ROUND)).sends
    king.on_message(1, Vote(1, True))
    [send] = king.on_timer(Timer(Wait.ROUND)).sends
    assert send.message == Vote(2, False)
