"""Hand-driven networks, for tests that need one particular schedule."""

import inspect
from types import CodeType

import msgspec

from bbext_chain.core import wire
from bbext_chain.core.committee import Committee
from bbext_chain.core.party import Party
from bbext_chain.sim.network import Network, Packet, contexts


def network_of(n, build, absent=(), seed=0, name=b"test", on_output=None):
    """Honest parties made by `build(context)`. The test speaks for the absent ones."""
    present = (context for context in contexts(Committee.of(n), name) if context.me not in absent)
    return Network({context.me: Party(build(context)) for context in present}, seed, on_output)


def forge(network, source, targets, message, path=()):
    """Deliver a message from an absent party at once."""
    for target in targets:
        network.hand_over(Packet(source, target, wire.encode(path, message)))


def path_of(packet):
    return wire.split(packet.data)[0]


def carries(packet, path, message):
    return packet.data == wire.encode(path, message)


def tag_of(packet):
    return msgspec.msgpack.decode(wire.split(packet.data)[1])[0]


def deliver_while(network, wanted):
    """Deliver, in random order, until no packet that is `wanted` is left. Timers do not fire."""
    held = []
    while network.packets:
        packet = network.packets.pop(network.random.randrange(len(network.packets)))
        if wanted(packet):
            network.hand_over(packet)
        else:
            held.append(packet)
    network.packets += held


def blamed(network):
    return {(whom, fault) for _, whom, fault in network.faults}


def mutate(monkeypatch, function, old, new):
    """Run `function` as if its source had `new` in place of `old`."""
    body, code = inspect.getsource(function), function.__code__
    assert body.count(old) == 1
    source = inspect.getsource(inspect.getmodule(function)).replace(body, body.replace(old, new))
    found = compile(source, code.co_filename, "exec", dont_inherit=True)
    for name in code.co_qualname.split("."):
        found = next(c for c in found.co_consts if isinstance(c, CodeType) and c.co_name == name)
    monkeypatch.setattr(function, "__code__", found)


def machine_count(machine):
    return 1 + sum(map(machine_count, machine.children.values()))
