from random import Random

import msgspec
import pytest

from bbext_chain import Committee, Fault, Proposal, ReliableBroadcast, make_suite
from bbext_chain.core import wire
from bbext_chain.extension.blocks import Shard
from bbext_chain.oracles.bracha import Echo
from bbext_chain.registry import load, load_engine, make_accumulator
from tests.sim.harness import deliver_while, network_of


@pytest.fixture
def party():
    return network_of(4, lambda context: ReliableBroadcast(context, make_suite(), 0)).actors[1]


def test_wire_format_is_pinned():
    assert wire.encode((0,), Echo(b"z")).hex() == "9291009201c4017a"
    assert wire.encode((6, 1), Shard(3, b"s", b"w")).hex() == "92920601940003c40173c40177"


@pytest.mark.parametrize(
    ("data", "fault"),
    [
        (b"", Fault.MALFORMED),
        (b"\x92\x90" + b"\x91" * 100_000 + b"\0", Fault.MALFORMED),
        (b"\x92\xdd\xff\xff\xff\xff", Fault.MALFORMED),
        (b"\x92\x90\x92\x00\xc6\xff\xff\xff\xff", Fault.MALFORMED),
        (wire.encode((0,), Echo(b"z")) + b"\0", Fault.MALFORMED),
        (wire.encode((0,), Echo(bytes(129))), Fault.MALFORMED),
        (wire.encode((-1,), Echo(b"z")), Fault.MALFORMED),
        (wire.encode((2,), Echo(b"z")), Fault.UNKNOWN_INSTANCE),
        (wire.encode((0, 0), Echo(b"z")), Fault.UNKNOWN_INSTANCE),
    ],
    ids=range(9),
)
def test_bad_bytes_are_a_named_fault(party, data, fault):
    effects = party.receive(2, data)
    assert (effects.faults, effects.packets) == ([(2, fault)], [])


@pytest.mark.parametrize("peer", [-1, 1, 4, 5])
def test_only_other_members_vote(party, peer):
    assert party.receive(peer, wire.encode((0,), Echo(b"z"))).faults == [(peer, Fault.UNKNOWN_PEER)]


@pytest.mark.parametrize("engine", ["acs", "leader"])
@pytest.mark.parametrize("oracles", [("bracha", "mmr"), ("signed", "local-coin")])
def test_no_field_of_any_message_raises(engine, oracles):
    suite = make_suite(mode="eager", broadcast=oracles[0], agreement=oracles[1])

    def fresh():
        return network_of(4, lambda context: load_engine(engine)(context, suite, 0))

    network, seen = fresh(), {}
    for node in range(4):
        network.input(node, Proposal(1, b"payload"))
    deliver_while(network, lambda packet: seen.setdefault(packet.data, packet))
    oddities = [None, -1, 4, 2**64 - 1, True, b"", "text", 1.5, [], {}, {-1: b""}, {2**63: b""}]
    random, faults = Random(0), set()
    for _ in range(12):
        party = fresh().actors[0]
        party.input(Proposal(1, b"payload"))
        for data in random.choices(list(seen), k=50):
            path, body = msgspec.msgpack.decode(data)
            body[random.randrange(len(body))] = random.choice(oddities)
            effects = party.receive(random.randint(1, 4), msgspec.msgpack.encode((path, body)))
            faults.update(fault for _, fault in effects.faults)
    assert Fault.MALFORMED in faults


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: Committee(257, 0), "from 1 to 256"),
        (lambda: Committee(6, 2).require_faults_below(3), "t must be from 0 to 1"),
        (lambda: make_suite(mode="half"), "choose from eager, whole, shards"),
        (lambda: load("agreement", "bracha"), "choose from .*mmr"),
        (lambda: make_accumulator("bilinear"), "dealer's key"),
    ],
)
def test_bad_set_up_names_the_way_out(make, cause):
    with pytest.raises(ValueError, match=cause):
        make()
