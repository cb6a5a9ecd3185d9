"""One faulty party learns each coin early, and orders messages to keep the estimates split.

Parties 0 and 1 enter a round with one bit, and party 2 with the other. The attacker lets the first
two see both bits, so that they ask for the coin and take it. Knowing the coin, it shows party 2
the opposite bit only. The next round starts as this one did, and every message has been delivered.
"""

from hashlib import sha256

import msgspec

from bbext_chain import Committee
from bbext_chain.core import wire
from bbext_chain.crypto import threshold
from bbext_chain.oracles.mmr import Confirm, Estimate, MmrAgreement, MmrRound, Report
from bbext_chain.sim.network import contexts
from tests.sim.harness import carries, deliver_while, forge, network_of, path_of

EARLY, LATE, ATTACKER = (0, 1), 2, 3
ROUNDS = 24


def peek_at_coin(network, number):
    if number % 3 < 2:
        return number % 3 == 0
    context = contexts(Committee.of(4), b"test")[ATTACKER].child(number).child(0)
    leaked = next(packet for packet in network.packets if path_of(packet) == (number, 0))
    shares = {
        ATTACKER: threshold.sign(context.keys.coin_share, b"bbext/coin/1" + context.name),
        leaked.source: msgspec.msgpack.decode(wire.split(leaked.data)[1])[1],
    }
    return bool(sha256(threshold.combine(shares)).digest()[0] & 1)


def attack_round(network, number, held):
    """Returns the coin, which the early parties hold next."""
    path = (number,)

    def show(target, message):
        forge(network, ATTACKER, [target], message, path)
        deliver_while(network, lambda p: p.target == target and carries(p, path, message))

    show(0, Estimate(not held))
    show(1, Estimate(held))
    for party in EARLY:
        for message in (Estimate(held), Estimate(not held), Report(held), Confirm(3)):
            show(party, message)
    deliver_while(network, lambda p: p.target in EARLY and path_of(p) == path)
    coin = peek_at_coin(network, number)
    for message in (Estimate(not coin), Report(not coin), Confirm(1 if coin else 2)):
        show(LATE, message)
    deliver_while(network, lambda packet: path_of(packet)[:1] <= path)
    return coin


def rounds_survived():
    network = network_of(4, MmrAgreement, absent=[ATTACKER])
    for party, bit in enumerate((True, True, False)):
        network.input(party, bit)
    held = True
    for number in range(ROUNDS):
        estimates = {network.actors[party].machine._estimate for party in range(3)}
        if len(estimates) == 1:
            network.run()
            assert list(network.outputs.values()) == [list(estimates)] * 3
            return number
        held = attack_round(network, number, held)
    assert not any(network.outputs.values())
    assert {party.machine.round for party in network.actors.values()} == {ROUNDS}
    return ROUNDS


def test_the_attack_ends_at_the_first_real_coin():
    assert rounds_survived() == 3


def test_without_the_confirmation_round_it_never_ends(monkeypatch):
    monkeypatch.setattr(MmrRound, "_confirmed_bits", lambda self: self._reported)
    assert rounds_survived() == ROUNDS


def test_a_party_confirms_what_was_reported_and_not_all_that_it_has_accepted():
    """Or parties could confirm both bits, take the coin, and leave the only bit reported behind."""
    network = network_of(4, lambda context: MmrRound(context, None), absent=[1, 2, 3])
    network.input(0, True)
    for message in (Estimate(True), Estimate(False), Report(True)):
        for source in (1, 2, 3):
            forge(network, source, [0], message)
    confirmed = [
        bits for bits in (1, 2, 3) for p in network.packets if carries(p, (), Confirm(bits))
    ]
    assert set(confirmed) == {2}
