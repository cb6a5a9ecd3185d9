"""Values shorter than a commitment, which the reliable broadcast hands to its oracle whole."""

import pytest

from bbext_chain import Committee, ReliableBroadcast, make_suite
from bbext_chain.extension.async_rb import COMMITMENT, Value
from bbext_chain.oracles.bracha import Initial
from tests.sim.harness import forge, network_of

HONEST = [1, 2, 3]


def broadcast(max_value=100, **options):
    suite = make_suite(max_value=max_value)
    return network_of(4, lambda c: ReliableBroadcast(c, suite, 0, inline=True), **options)


@pytest.mark.parametrize("size", [0, 8, 31, 32, 33])
def test_a_value_at_the_limit_is_delivered_and_one_byte_more_is_refused(size):
    with pytest.raises(ValueError, match=f"from 0 to {size} bytes"):
        broadcast(size).input(0, bytes(size + 1))
    network = broadcast(size)
    network.input(0, bytes(size))
    network.run()
    assert list(network.outputs.values()) == [[bytes(size)]] * 4


def test_a_faulty_sender_cannot_pass_the_limit():
    network = broadcast(8, absent=[0])
    forge(network, 0, HONEST, Initial(bytes(9)), (COMMITMENT,))
    network.run()
    assert list(network.outputs.values()) == [[]] * 3


@pytest.mark.parametrize("committed", [False, True])
def test_a_sender_that_takes_both_paths_has_one_value_delivered(committed):
    network = broadcast(absent=[0])
    commitment = make_suite().encode(Committee.of(4), b"direct").commitment
    forge(network, 0, [1], Value(b"direct"))
    forge(network, 0, HONEST, Initial(commitment if committed else b"short"), (COMMITMENT,))
    network.run()
    forge(network, 0, [2], Value(b"late"))
    network.run()
    assert list(network.outputs.values()) == [[b"direct" if committed else b"short"]] * 3
