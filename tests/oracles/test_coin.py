import pytest

from bbext_chain import Fault
from bbext_chain.crypto import threshold
from bbext_chain.oracles.coin import CoinShare, ThresholdCoin
from tests.sim.harness import blamed, forge, network_of


def flip(network):
    for party in list(network.actors):
        network.input(party, None)
    network.run()
    ((bit,),) = {tuple(own) for own in network.outputs.values()}
    return bit


def test_coin_is_common_and_takes_both_values():
    assert {flip(network_of(4, ThresholdCoin, name=b"%d" % i)) for i in range(8)} == {False, True}


@pytest.mark.parametrize(
    "share", [b"", bytes(32), threshold.sign(1, b"a valid point")], ids=range(3)
)
def test_invalid_shares_among_the_first_are_reported_and_change_nothing(share):
    network = network_of(7, ThresholdCoin, absent=[0, 1])
    for source in (0, 1):
        forge(network, source, range(2, 7), CoinShare(share))
    assert flip(network) == flip(network_of(7, ThresholdCoin))
    assert blamed(network) == {(0, Fault.BAD_COIN_SHARE), (1, Fault.BAD_COIN_SHARE)}


def test_t_shares_reveal_no_coin():
    network = network_of(7, ThresholdCoin)
    network.input(0, None)
    network.input(1, None)
    network.run()
    assert not any(network.outputs.values())
