import pytest

from bbext_chain import make_suite
from bbext_chain.oracles.multivalued import Back, Confirm, Offer, Report, Second
from tests.sim.harness import forge, network_of


def agree(network, letters):
    for party, letter in zip(list(network.actors), letters, strict=True):
        network.input(party, letter.encode())
    network.run()
    ((result,),) = {tuple(own) for own in network.outputs.values()}
    return result


@pytest.mark.parametrize("letters", ["a", "ab", "aab", "aaab", "aabb", "abcd", "aabbc", "aaabbbc"])
def test_result_is_an_input_or_none(letters):
    for seed in range(5):
        network = network_of(len(letters), make_suite().short_agreement, seed=seed)
        assert agree(network, letters) in {None, *(letter.encode() for letter in letters)}
        assert not network.faults


@pytest.mark.parametrize(("letters", "result"), [("aaaaa", b"a"), ("abcde", None)])
def test_faulty_parties_cannot_plant_a_value_or_spoil_a_unanimous_one(letters, result):
    network = network_of(7, make_suite().short_agreement, absent=[5, 6])
    for message in (Offer(b"x"), Second(b"x"), Back(b"x"), Back(None), Report(b"x"), Confirm(b"x")):
        for source in (5, 6):
            forge(network, source, range(5), message)
    assert agree(network, letters) == result


def test_flood_of_values_takes_bounded_memory():
    network = network_of(4, make_suite().short_agreement, absent=[3])
    for number in range(100):
        forge(network, 3, [0], Back(b"%d" % number))
    assert len(network.faults) == 100 - 5
