"""The provable broadcast as a state machine, under random schedules."""

import hmac
from functools import partial

import pytest

from bbext_chain.core.committee import Committee, Context
from bbext_chain.core.party import Party
from bbext_chain.core.step import Fault
from bbext_chain.extension.provable import ProvableBroadcast
from bbext_chain.registry import make_suite
from bbext_chain.sim.network import Network

VALUE = bytes(range(256)) * 4


def sign(party, commitment):
    return hmac.digest(bytes([party]), commitment, "sha256")


def verify(party, commitment, signature):
    return signature == sign(party, commitment)


def network(n, seed, mode="whole", signer=sign):
    suite = make_suite(mode=mode)
    machines = [
        ProvableBroadcast(
            Context(Committee.of(n), me), suite, 0, sign=partial(signer, me), verify=verify
        )
        for me in range(n)
    ]
    return Network(dict(enumerate(map(Party, machines))), seed)


@pytest.mark.parametrize("mode", ["whole", "shards", "relay", "eager"])
@pytest.mark.parametrize("n", [1, 4, 6, 7])
def test_everyone_outputs_once_with_a_quorum_of_true_signatures(n, mode, seed):
    quorum = Committee.of(n).quorum

    def forging(party, commitment):
        return sign(party if party < quorum else 0, commitment)

    for run in range(5):
        net = network(n, seed + run, mode, forging)
        net.input(0, VALUE)
        net.run(early_timers=0.1)
        for (proved,) in net.outputs.values():
            assert proved.value == VALUE
            assert proved.signatures == tuple(
                (i, sign(i, proved.commitment)) for i in range(quorum)
            )
        assert all(p >= quorum and fault is Fault.BAD_SIGNATURE for _, p, fault in net.faults)


def test_a_proof_takes_no_more_than_a_quorum(seed):
    net = network(7, seed)
    net.input(0, VALUE)
    net.run()
    assert [len(proved.signatures) for (proved,) in net.outputs.values()] == [5] * 7


def test_nobody_signs_a_commitment_whose_value_is_withheld(seed):
    signed = []
    net = network(4, seed, signer=lambda party, commitment: signed.append(party) or b"")
    net.input(0, VALUE)
    del net.actors[0]
    net.packets = [packet for packet in net.packets if len(packet.data) < len(VALUE)]
    while net.packets:
        net.deliver(0)
    assert len(net.timers) == 3, "the commitment is agreed"
    net.run()
    assert not signed
    assert not any(net.outputs.values())
