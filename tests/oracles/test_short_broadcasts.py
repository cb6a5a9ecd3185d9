from dataclasses import replace
from random import Random

import pytest

from bbext_chain import Fault, deal
from bbext_chain.oracles.bracha import BrachaBroadcast, Echo, Initial, Ready
from bbext_chain.oracles.signed import Certificate, Propose, SignedBroadcast, Vote
from tests.sim.harness import blamed, deliver_while, forge, network_of


def broadcast(oracle, sender=0, n=4, **options):
    return network_of(n, lambda context: oracle(context, sender), **options)


def signatures(value, signers, name=b"test"):
    actors = broadcast(SignedBroadcast).actors
    return {p: actors[p].machine.context.keys.sign(name, b"vote" + value) for p in signers}


@pytest.mark.parametrize(("oracle", "delays"), [(BrachaBroadcast, 3), (SignedBroadcast, 2)])
def test_message_delays_to_deliver(oracle, delays):
    network = broadcast(oracle, n=7)
    network.input(0, b"z")
    for _ in range(delays):
        assert not any(network.outputs.values())
        wave, network.packets = network.packets, []
        for packet in wave:
            network.hand_over(packet)
    assert list(network.outputs.values()) == [[b"z"]] * 7


@pytest.mark.parametrize(
    ("oracle", "start"), [(BrachaBroadcast, Initial), (SignedBroadcast, Propose)]
)
def test_only_the_sender_starts_and_only_once(oracle, start):
    network = broadcast(oracle, absent=[0, 3])
    forge(network, 3, [1], start(b"a"))
    assert not network.packets
    forge(network, 0, [1], start(b"b"))
    forge(network, 0, [1], start(b"c"))
    assert len(network.packets) == 3
    assert blamed(network) == {(3, Fault.NOT_THE_SENDER), (0, Fault.REPEATED)}


@pytest.mark.parametrize("vote", [Echo(b"z"), Ready(b"z")])
def test_the_same_vote_twice_counts_once(vote):
    network = broadcast(BrachaBroadcast, absent=[3])
    forge(network, 3, [1] * 3, vote)
    assert not network.packets
    assert blamed(network) == {(3, Fault.REPEATED)}


@pytest.mark.parametrize("n", [4, 5, 6])
def test_two_halves_cannot_both_deliver_at_any_n(n):
    network = broadcast(BrachaBroadcast, n=n, absent=[0])
    halves = {b"a": range(1, n // 2 + 1), b"b": range(n // 2 + 1, n)}
    for value, half in halves.items():
        for kind in (Initial, Echo, Ready):
            forge(network, 0, half, kind(value))
    deliver_while(network, lambda p: (p.source in halves[b"a"]) == (p.target in halves[b"a"]))
    network.run()
    assert len({tuple(own) for own in network.outputs.values()}) == 1


def test_certificate_shown_to_one_party_reaches_all():
    network = broadcast(SignedBroadcast, absent=[0])
    forge(network, 0, [1], Certificate(b"z", signatures(b"z", [0, 1, 2])))
    network.close([1])
    network.run()
    assert list(network.outputs.values()) == [[b"z"]] * 3


@pytest.mark.parametrize(
    ("message", "fault"),
    [
        (Certificate(b"z", signatures(b"z", [0, 2])), Fault.MALFORMED),
        (Certificate(b"z", signatures(b"y", [0, 2, 3])), Fault.BAD_SIGNATURE),
        (Certificate(b"z", signatures(b"z", [0, 2, 3], name=b"other")), Fault.BAD_SIGNATURE),
        (
            Certificate(b"z", dict.fromkeys([0, 2, 3], signatures(b"z", [0])[0])),
            Fault.BAD_SIGNATURE,
        ),
        (Vote(b"z", signatures(b"z", [2])[2]), Fault.BAD_SIGNATURE),
    ],
    ids=["too-few", "other-value", "other-instance", "one-signer-thrice", "borrowed-vote"],
)
def test_false_signatures_deliver_nothing(message, fault):
    network = broadcast(SignedBroadcast, absent=[0])
    forge(network, 0, [1], message)
    assert network.outputs[1] == []
    assert blamed(network) == {(0, fault)}


def test_delivery_takes_t_plus_one_honest_readies():
    network = broadcast(BrachaBroadcast, n=7, absent=range(1, 7))
    for source in (1, 2, 3):
        forge(network, source, [0], Ready(b"z"))
    assert network.outputs[0] == []
    forge(network, 4, [0], Ready(b"z"))
    assert network.outputs[0] == [b"z"]


def test_a_key_from_outside_the_committee_is_no_vote():
    keyrings = deal(6, 1, Random(0).randbytes).keyrings
    network = network_of(
        4, lambda c: SignedBroadcast(replace(c, keyring=keyrings[c.me]), 0), absent=[0]
    )
    for party, value in ((1, b"a"), (2, b"b")):
        votes = {p: keyrings[p].sign(b"test", b"vote" + value) for p in (0, 4, 5)}
        forge(network, 0, [party], Certificate(value, votes))
    assert list(network.outputs.values()) == [[]] * 3
    assert blamed(network) == {(0, Fault.BAD_SIGNATURE)}
