import weakref

import pytest

from bbext_chain import ByzantineAgreement, Committee, make_suite
from bbext_chain.extension.async_ba import REPAIR
from tests.sim.harness import deliver_while, network_of, path_of, tag_of

every_mode = pytest.mark.parametrize("mode", ["eager", "whole", "shards"])


def agreement(letters, mode="whole", n=4, **options):
    network = network_of(n, lambda c: ByzantineAgreement(c, make_suite(mode=mode)), **options)
    for party, letter in zip(list(network.actors), letters, strict=False):
        network.input(party, letter.encode() * 500)
    return network


def result(network):
    network.run()
    assert not network.faults
    ((value,),) = {tuple(own) for own in network.outputs.values()}
    return value


@every_mode
def test_theorem_validity_equal_inputs_are_the_output(mode, seed):
    assert result(agreement("aaa", mode, absent=[1], seed=seed)) == b"a" * 500


@every_mode
def test_theorem_termination_distinct_inputs_give_none(mode, seed):
    assert result(agreement("abcd", mode, seed=seed)) is None


@every_mode
@pytest.mark.parametrize("letters", ["aaab", "aaa"], ids=["unhappy", "without-input"])
def test_theorem_agreement_a_party_without_the_value_gets_it(mode, letters):
    network = agreement(letters, mode)
    deliver_while(network, lambda packet: 3 not in (packet.source, packet.target))
    assert result(network) == b"a" * 500


@pytest.mark.parametrize(("letters", "targets"), [("aaaa", set()), ("aaab", {3})])
def test_shards_go_only_to_a_party_that_lacks_the_value(letters, targets):
    network, served = agreement(letters), set()

    def note(packet):
        if path_of(packet) == (REPAIR,) and tag_of(packet) == 0:
            served.add(packet.target)
        return True

    deliver_while(network, lambda packet: packet.source != 3 and note(packet))
    while network.timers:
        network.fire(0)
    deliver_while(network, note)
    assert served == targets
    assert result(network) == b"a" * 500


def test_input_is_not_kept_after_an_output_of_none():
    network, encoded = agreement("abc"), make_suite().encode(Committee.of(4), b"d")
    network.input(3, encoded)
    kept = weakref.ref(encoded)
    del encoded
    assert result(network) is None
    assert kept() is None
