import pytest

from bbext_chain import make_suite
from bbext_chain.oracles.binary import Decided
from bbext_chain.oracles.mmr import Estimate
from bbext_chain.oracles.multivalued import Back, Confirm, Offer, Report, Second
from tests.sim.harness import carries, forge, network_of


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


def lone_party():
    """Party 0 of 7, which has backed its input. The test speaks for the rest."""
    network = network_of(7, make_suite().short_agreement, absent=range(1, 7))
    network.input(0, b"a")
    hear(network, range(1, 5), Offer(b"a"))
    return network


def hear(network, sources, message, path=()):
    for source in sources:
        forge(network, source, [0], message, path)


@pytest.mark.parametrize(
    ("heard", "threshold", "answer", "path"),
    [
        (Report(b"b"), 5, Confirm(b"b"), ()),
        (Confirm(b"b"), 5, Estimate(True), (0, 0)),
        (Back(b"b"), 3, Back(None), ()),
        (Back(None), 4, Estimate(False), (0, 0)),
    ],
)
def test_thresholds(heard, threshold, answer, path):
    network = lone_party()
    for source in range(1, threshold + 1):
        assert not any(carries(packet, path, answer) for packet in network.packets)
        hear(network, [source], heard)
    assert any(carries(packet, path, answer) for packet in network.packets)


def test_two_accepted_values_are_a_vote_against():
    network = lone_party()
    for value in (b"a", b"b"):
        hear(network, range(1, 5), Back(value))
    assert any(carries(packet, (0, 0), Estimate(False)) for packet in network.packets)


def test_output_takes_an_honest_confirmation():
    network = lone_party()
    hear(network, range(1, 4), Decided(True), (0,))
    hear(network, (5, 6), Confirm(b"x"))
    hear(network, range(1, 4), Confirm(b"a"))
    assert network.outputs[0] == [b"a"]
