from random import Random

import pytest

from bbext_chain import Committee, Context, Fault, Party, ReliableBroadcast, make_suite
from bbext_chain.extension.async_rb import COMMITMENT, REPAIR, Value
from bbext_chain.extension.blocks import Reconstruction, Shard
from bbext_chain.extension.repair import Have, Need
from bbext_chain.oracles.bracha import Initial
from bbext_chain.sim.asynchronous.adversaries import NonCodeword
from bbext_chain.sim.network import Packet
from bbext_chain.sim.stage import simulated_accumulator
from tests.sim.harness import blamed, deliver_while, forge, network_of, path_of, tag_of

VALUE = Random(0).randbytes(1024)
FOUR = Committee.of(4)

every_mode = pytest.mark.parametrize("mode", ["eager", "whole", "shards", "relay"])


def broadcast(suite, n=4, sender=0, **options):
    return network_of(n, lambda context: ReliableBroadcast(context, suite, sender), **options)


def commit(network, encoded):
    """As the faulty sender 0, have everyone agree on a commitment."""
    forge(network, 0, list(network.actors), Initial(encoded.commitment), (COMMITMENT,))
    deliver_while(network, lambda packet: path_of(packet) == (COMMITMENT,))


def delivered(network):
    (outputs,) = {tuple(own) for own in network.outputs.values()}
    return outputs


@pytest.fixture(params=["bilinear", "merkle"])
def suite(request):
    return make_suite(accumulator=simulated_accumulator(request.param, FOUR), max_value=2000)


@every_mode
@pytest.mark.parametrize(
    ("n", "absent"), [(1, []), (2, []), (3, []), (4, [2]), (6, [5]), (7, [1, 2])]
)
@pytest.mark.parametrize("value", [b"", VALUE], ids=len)
def test_lemma_validity_an_honest_senders_value_is_output_by_all(mode, n, absent, value, seed):
    network = broadcast(make_suite(mode=mode), n, absent=absent, seed=seed)
    network.input(0, value)
    network.run(early_timers=0.1)
    assert delivered(network) == (value,)
    assert not network.faults


@every_mode
@pytest.mark.parametrize("leaves", [False, True])
def test_lemma_one_honest_holder_brings_the_value_to_all(mode, leaves, seed):
    suite = make_suite(mode=mode)
    network = broadcast(suite, 7, absent=[0, 6], seed=seed)
    commit(network, suite.encode(Committee.of(7), VALUE))
    forge(network, 0, [1], Value(VALUE))
    if leaves:
        network.close([1])
    network.run()
    assert delivered(network) == (VALUE,)


def test_lemma_agreement_a_party_that_reconstructs_distributes_in_turn(suite):
    """Party 3 gets nothing from the sender, and only party 1 has enough shards."""
    network, encoded = broadcast(suite, absent=[0]), suite.encode(FOUR, VALUE)
    commit(network, encoded)
    for target, index in ((1, 0), (1, 1), (2, 2)):
        forge(network, 0, [target], encoded.shard(index), (REPAIR,))
    network.run()
    assert delivered(network) == (VALUE,)


def test_lemma_another_value_has_another_commitment(suite):
    network = broadcast(suite, absent=[0])
    commit(network, suite.encode(FOUR, VALUE))
    forge(network, 0, [1], Value(VALUE))
    forge(network, 0, [2, 3], Value(VALUE + b"\0"))
    network.run()
    assert delivered(network) == (VALUE,)
    assert blamed(network) == {(0, Fault.WRONG_VALUE)}


def scatter_as_sender(suite, encoded):
    """Party 1 decodes from shards 0, 1 and 2, and the others from 1, 2 and 3."""
    network = broadcast(suite, absent=[0])
    commit(network, encoded)
    while network.timers:
        network.fire(0)
    forge(network, 0, [1], encoded.shard(0), (REPAIR,))
    for party in (1, 2, 3):
        forge(network, 0, [party], encoded.shard(party), (REPAIR,))
    deliver_while(network, lambda p: tag_of(p) != 0 or (p.source, p.target) != (3, 1))
    network.run()
    return network


@pytest.mark.parametrize("flaw", NonCodeword.FLAWS)
def test_shards_that_are_no_codeword_are_delivered_by_nobody(suite, flaw):
    network = scatter_as_sender(suite, NonCodeword(FOUR, suite, VALUE, flaw))
    assert delivered(network) == ()
    assert blamed(network) == {(0, Fault.NOT_A_CODEWORD)}


def test_as_printed_in_the_paper_such_shards_split_the_parties(monkeypatch):
    monkeypatch.setattr(Reconstruction, "_matches", lambda *_: True)
    suite = make_suite()
    network = scatter_as_sender(suite, NonCodeword(FOUR, suite, VALUE, "altered"))
    assert network.outputs[1] == [VALUE]
    assert network.outputs[3] not in ([], [VALUE])


@pytest.mark.parametrize("size", [2001, 9000])
def test_value_over_the_limit_is_delivered_by_nobody(size):
    suite, value = make_suite(max_value=2000), bytes(size)
    network = scatter_as_sender(suite, make_suite().encode(FOUR, value))
    assert blamed(network) == {(0, Fault.OVERSIZED)}
    forge(network, 0, [1], Value(value))
    assert delivered(network) == ()
    with pytest.raises(ValueError, match="from 0 to 2000 bytes"):
        broadcast(suite).input(0, value)


@pytest.mark.parametrize("index", [0, 3], ids=["the-forgers-shard", "the-recipients-shard"])
def test_false_shard_is_dropped_and_never_passed_on(suite, index):
    network, encoded = broadcast(suite, absent=[0]), suite.encode(FOUR, VALUE)
    commit(network, encoded)
    true = encoded.shard(index)
    forge(network, 0, [3], Shard(index, true.data[::-1], true.witness), (REPAIR,))
    forge(network, 0, [1], Value(VALUE))
    network.run()
    assert delivered(network) == (VALUE,)
    assert blamed(network) == {(0, Fault.BAD_WITNESS)}


@pytest.mark.parametrize(
    ("messages", "path", "fault"),
    [
        ([Value(VALUE)], (), Fault.NOT_THE_SENDER),
        ([Shard(2, b"s", b"")], (REPAIR,), Fault.FOREIGN_SHARD),
        ([Shard(3, b"s", b"")] * 2, (REPAIR,), Fault.REPEATED),
        ([Have()] * 2, (REPAIR,), Fault.REPEATED),
    ],
)
def test_message_out_of_place_is_a_named_fault(messages, path, fault):
    network = broadcast(make_suite(), absent=[3])
    for message in messages:
        forge(network, 3, [1], message, path)
    assert blamed(network) == {(3, fault)}


def test_each_shard_goes_to_a_party_once_however_often_it_asks():
    network = broadcast(make_suite(), absent=[3])
    network.input(0, VALUE)
    network.run()
    forge(network, 3, [1] * 5, Need(), (REPAIR,))
    network.close([1])
    assert [packet.target for packet in network.packets] == [3, 3]


def test_without_faults_whole_mode_checks_no_witness(suite, monkeypatch):
    monkeypatch.setattr(type(suite.accumulator), "verify", None)
    network = broadcast(suite)
    network.input(0, VALUE)
    network.run()
    assert delivered(network) == (VALUE,)


@every_mode
@pytest.mark.parametrize("oracle", ["bracha", "signed"])
def test_outsider_without_keys_can_be_the_sender(mode, oracle):
    suite = make_suite(mode=mode, broadcast=oracle)
    network = broadcast(suite, sender=4, absent=[2])
    network.apply(4, Party(ReliableBroadcast(Context(FOUR, 4, b"test"), suite, 4)).input(VALUE))
    network.run()
    assert delivered(network) == (VALUE,)
    assert not network.faults


@pytest.mark.parametrize("down", range(4))
def test_an_outsider_that_leaves_depends_on_no_relay(down):
    suite, value = make_suite(mode="relay"), bytes(5000)
    network = network_of(4, lambda context: ReliableBroadcast(context, suite, 4), absent=[down])
    outsider = Party(ReliableBroadcast(Context(Committee.of(4), 4, b"test"), suite, 4))
    for recipients, data in outsider.input(value).packets:
        network.packets += [Packet(4, party, data) for party in recipients if party != down]
    network.run()
    assert list(network.outputs.values()) == [[value]] * 3
