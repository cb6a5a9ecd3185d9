from itertools import product
from random import Random

import pytest

from bbext_chain import Committee, Context, Fault, Party
from bbext_chain.core.rounds import Reached
from bbext_chain.oracles.binary import Decided
from bbext_chain.oracles.bracha import Initial
from bbext_chain.oracles.local_coin import LocalCoinAgreement, LocalCoinRound
from bbext_chain.oracles.mmr import Estimate, MmrAgreement, Report
from bbext_chain.sim.network import Network
from tests.sim.harness import blamed, deliver_while, forge, network_of, path_of

both = pytest.mark.parametrize("oracle", [MmrAgreement, LocalCoinAgreement])


def start(network, bits):
    for party, bit in zip(list(network.actors), bits, strict=True):
        network.input(party, bit)


def decision(network):
    ((bit,),) = {tuple(own) for own in network.outputs.values()}
    return bit


@both
@pytest.mark.parametrize(("n", "absent"), [(1, []), (2, []), (4, []), (4, [3]), (5, [0])])
def test_every_mix_of_inputs_decides_one_of_them(oracle, n, absent):
    for seed, bits in enumerate(product((False, True), repeat=n - len(absent))):
        network = network_of(n, oracle, absent, seed)
        start(network, bits)
        network.run()
        assert decision(network) in bits
        assert not network.faults


@both
def test_party_without_an_input_learns_the_decision(oracle):
    network = network_of(4, oracle)
    for party in range(3):
        network.input(party, False)
    network.run()
    network.input(3, True)
    network.run()
    assert decision(network) is False


@both
def test_t_false_decisions_decide_nobody(oracle):
    network = network_of(7, oracle, absent=[5, 6])
    for source in (5, 6, 6):
        forge(network, source, range(5), Decided(True))
    start(network, [False] * 5)
    network.run()
    assert decision(network) is False
    assert blamed(network) == {(6, Fault.REPEATED)}


def test_early_decider_keeps_the_others_in_quorum():
    """Party 0 alone decides in round 0, and the faulty party that helped it falls silent."""
    network = network_of(4, MmrAgreement, absent=[3])
    start(network, [True, True, False])
    forge(network, 3, [0, 1], Estimate(True), (0,))
    deliver_while(network, lambda p: p.target != 2)
    forge(network, 3, [0], Report(True), (0,))
    assert list(network.outputs.values()) == [[True], [], []]
    forge(network, 3, [1, 2], Estimate(False), (0,))
    forge(network, 3, [0], Estimate(False), (0,))
    forge(network, 3, [1, 2], Report(False), (0,))
    deliver_while(network, lambda p: p.data[-1:] == b"\xc2")
    assert list(network.outputs.values()) == [[True], [], []]
    network.run()
    assert decision(network) is True
    assert network.actors[0].machine.round > 1


def test_unanimous_round_uses_no_coin_and_no_spare_round():
    network = network_of(4, MmrAgreement)
    start(network, [True] * 4)
    paths = set()
    deliver_while(network, lambda packet: paths.add(path_of(packet)) or True)
    assert decision(network) is True
    assert paths == {(), (0,)}


@both
def test_flood_of_future_rounds_takes_bounded_memory(oracle):
    network = network_of(4, oracle, absent=[3])
    for number in range(2000):
        forge(network, 3, [0], Estimate(True), (number,))
        forge(network, 3, [0], Reached(number + 1))
    assert len(network.actors[0].machine.children) == oracle.window + 1
    start(network, [True, False, False])
    network.run()
    assert decision(network) in (False, True)


def test_local_coin_needs_no_keys_and_replays(seed):
    def run():
        def coin(me):
            return lambda name: Random(f"{seed} {me} {name}").random() < 0.5

        parties = (Context(Committee.of(4), me) for me in range(4))
        network = Network({c.me: Party(LocalCoinAgreement(c, coin(c.me))) for c in parties}, seed)
        start(network, [False, True, False, True])
        network.run()
        return decision(network), network.bytes_sent

    assert run() == run()


@pytest.mark.parametrize("bit", [False, True])
def test_local_coin_ignores_votes_that_no_honest_party_could_cast(bit):
    """Counted, these votes would arrive first and stop a decision in the first round."""
    network = network_of(4, LocalCoinAgreement, absent=[3])
    for phase, vote in enumerate((not bit, not bit, 2)):
        forge(network, 3, range(3), Initial(bytes([vote])), (0, 4 * phase + 3))
    network.run()
    start(network, [bit] * 3)
    deliver_while(network, lambda packet: path_of(packet)[:1] == (0,))
    assert decision(network) is bit


@pytest.mark.parametrize(("deciders", "still_votes"), [(3, True), (4, False)])
def test_party_halts_only_once_everyone_is_sure_to_decide(deciders, still_votes):
    network = network_of(7, MmrAgreement, absent=range(1, 7))
    for source in range(1, 1 + deciders):
        forge(network, source, [0], Decided(True))
    network.packets.clear()
    forge(network, 6, [0], Estimate(True), (0,))
    assert network.outputs[0] == [True]
    assert bool(network.packets) == still_votes


def test_report_of_a_bit_that_no_honest_party_holds_is_not_counted():
    network = network_of(4, MmrAgreement, absent=[3])
    forge(network, 3, range(3), Report(True), (0,))
    start(network, [False] * 3)
    network.run()
    assert decision(network) is False


@pytest.mark.parametrize(
    ("third_votes", "result"),
    [((1, 1, 1), (True, True)), ((1, 1, 2), (True, False)), ((1, 2, 2), ("flipped", False))],
)
def test_local_coin_decides_above_2t_votes_and_keeps_a_bit_above_t(third_votes, result):
    machine = LocalCoinRound(Context(Committee.of(4), 3), lambda: "flipped")
    for key, vote in enumerate((1, 1, 0, 0, 1, 1, 0, 1, *third_votes)):
        machine.on_output(key, bytes([vote]))
    assert machine.input(False).outputs == (result,)
