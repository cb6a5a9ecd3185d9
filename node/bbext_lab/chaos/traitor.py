"""A faulty validator, made of the real node's parts: `python -m ... FOLDER SEED`.

At each height it either equivocates or proposes a forged transaction. It signs falsely to some
peers, and lies in every catch-up reply. It takes no clients.
"""

import sys
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from random import Random
from typing import Any, cast

import msgspec
import trio

from bbext_chain.consensus.engine import Decision, Engine, Proposal, Wanted
from bbext_chain.core import wire
from bbext_chain.core.committee import PartyId
from bbext_chain.core.machine import Machine
from bbext_chain.core.party import Effects, Party
from bbext_chain.core.step import Message, Send, Step, Timer
from bbext_chain.core.step import Path as Route
from bbext_chain.lanes import entries
from bbext_chain.lanes.entries import Label
from bbext_chain.ledger.transaction import pack_batch
from bbext_client.home import CLIENT_KEY, read_key
from bbext_lab.chaos.load import signed_write
from bbext_node import frames
from bbext_node.address import Address, listen
from bbext_node.home.folder import NodeHome
from bbext_node.links.mesh import Mesh
from bbext_node.node import open_node

FORGED_KEY = "forged"

Output = Wanted | Decision


class Twins(Machine[Proposal, Output]):
    """Two engines under one name. Both hear everything; each has its own payload and audience."""

    def __init__(
        self, make: Callable[[], Engine], payloads: list[bytes], second_audience: set[PartyId]
    ) -> None:
        self._twins = [Party(make()), Party(make())]
        super().__init__(self._twins[0].machine.context)
        self._payloads = payloads
        self._audiences = [set(self.context.others) - second_audience, second_audience]

    def input(self, value: Proposal) -> Step[Output]:
        first, second = (
            self._lift(i, twin.input(Proposal(value.time + i, self._payloads[i])))
            for i, twin in enumerate(self._twins)
        )
        return first + second

    def route(self, peer: PartyId, path: Route, body: Message | wire.Raw) -> Step[Output]:
        data = wire.encode(path, cast(Message, body))
        first, second = (self._lift(i, t.receive(peer, data)) for i, t in enumerate(self._twins))
        return first + second

    def expire(self, timer: Timer) -> Step[Output]:
        twin = timer.path[0]
        return self._lift(twin, self._twins[twin].fire(timer._replace(path=timer.path[1:])))

    def _lift(self, twin: int, effects: Effects[Any]) -> Step[Output]:
        sends = []
        for recipients, data in effects.packets:
            to = tuple(peer for peer in recipients if peer in self._audiences[twin])
            if to and (envelope := wire.split(data)):
                sends.append(Send(to, cast(Message, envelope[1]), envelope[0]))
        timers = tuple(timer._replace(path=(twin, *timer.path)) for timer in effects.timers)
        return Step(tuple(sends), timers, () if twin else tuple(effects.outputs))


def treacherous(home: NodeHome, seed: int) -> NodeHome:
    """`home` with a faulty engine. What it does follows from the height, so it can be replayed."""
    signer, chain_id = read_key(home.folder.parent / CLIENT_KEY), home.genesis.chain_id
    others = [node for node in home.genesis.committee.members if node != home.me]

    def payload(height: int, raw: bytes) -> bytes:
        batch, context = pack_batch([raw]), home.lane_context
        label = Label(home.me, height, 0, 0, len(batch), entries.inline_commitment(batch))
        signature = {home.me: entries.sign(context, label, inline=True)}
        return entries.pack_payload([entries.make_entry(context, label, signature, batch)])

    def make_engine(height: int, rules: int) -> Engine:
        random = Random(f"{seed} {height}")
        if random.random() < 0.5:
            raws = [signed_write(signer, chain_id, f"twin/{i}", 99, random).raw for i in range(2)]
            audience = set(random.sample(others, random.randint(1, len(others) - 1)))
        else:
            raws = 2 * [_flip_last(signed_write(signer, chain_id, FORGED_KEY, 99, random).raw)]
            audience = set()
        return Twins(
            lambda: home.make_engine(height, rules),
            [payload(height, raw) for raw in raws],
            audience,
        )

    return replace(home, make_engine=make_engine)


def _alter_a_transaction(parts: list[frames.BlockPart]) -> list[frames.BlockPart]:
    for part in parts:
        part.transactions[:1] = map(_flip_last, part.transactions[:1])
    return parts


def _forge_certificates(parts: list[frames.BlockPart]) -> list[frames.BlockPart]:
    return [msgspec.structs.replace(p, certificate=_flip_last(p.certificate)) for p in parts]


LIES: dict[str, Callable[[list[frames.BlockPart]], list[frames.BlockPart]]] = {
    "altered transaction": _alter_a_transaction,
    "missing transaction": lambda parts: [
        msgspec.structs.replace(part, transactions=part.transactions[1:]) for part in parts
    ],
    "forged certificate": _forge_certificates,
    "reversed": lambda parts: parts[::-1],
    "doubled": lambda parts: [part for part in parts for _ in range(2)][: frames.REPLY_BLOCKS],
    "gap": lambda parts: parts[1:],
}


class _LyingMesh(Mesh):
    random = Random()

    def send(self, peer: int, frame: bytes) -> None:
        match message := frames.decode(frame):
            case frames.Blocks():
                message.parts = self.random.choice(list(LIES.values()))(message.parts)
            case frames.Vote() if self.random.random() < 0.3:
                message.signature = _flip_last(message.signature)
            case frames.Hello():
                message.heard_at += self.random.choice((0, 1000))
        super().send(peer, frames.encode(message))


def _flip_last(data: bytes) -> bytes:
    return data[:-1] + bytes((data[-1] ^ 1,))


async def _run(folder: Path, seed: int) -> None:
    home = treacherous(NodeHome.load(folder), seed)
    _LyingMesh.random.seed(seed)
    with open_node(home, _LyingMesh) as node:
        await node.run(trio.SocketListener(listen(Address.parse(home.config.peers.listen))))


if __name__ == "__main__":
    trio.run(_run, Path(sys.argv[1]), int(sys.argv[2]))
