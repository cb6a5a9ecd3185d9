"""Faulty parties for the synchronous and error-free protocols, each named for what it does."""

from functools import reduce
from typing import Any

from msgspec.structs import replace

from bbext_chain.core import wire
from bbext_chain.core.committee import Context, PartyId
from bbext_chain.core.machine import Machine
from bbext_chain.core.party import Party
from bbext_chain.core.step import NOTHING, Message, Path, Send, Step, Timer, Wait
from bbext_chain.crypto import bitmap
from bbext_chain.crypto.multisig import MultiSignature
from bbext_chain.extension.blocks import Shard
from bbext_chain.extension.errorfree.async_rb import Ok
from bbext_chain.extension.errorfree.compare import Core, Majority, Pair
from bbext_chain.extension.errorfree.sync import Vector
from bbext_chain.extension.sync.ganesh_patra import Piece
from bbext_chain.extension.sync.inbox import Value
from bbext_chain.extension.sync.majority import Happy, happy_statement
from bbext_chain.extension.sync.shards import ShardRounds
from bbext_chain.oracles.dolev_strong import INPUT, RELAY, Chain, Input
from bbext_chain.oracles.phase_king import Vote
from bbext_chain.sim.asynchronous import adversaries
from bbext_chain.sim.asynchronous.adversaries import NonCodeword
from bbext_chain.sim.faulty import Adversary, Plot, Tamperer, tampering
from bbext_chain.sim.generic import GENERIC
from bbext_chain.sim.network import Actor
from bbext_chain.sim.paper.signers import simulated_signers

_PAYLOAD = {Value: "value", Shard: "data", Piece: "shard", Pair: "recipients", Majority: "shard"}
"""The messages that carry a value or a shard, and the field that it is in."""


class Insider(Tamperer):
    """A tamperer that also reads what it is sent, and can sign for every faulty party."""

    def __init__(self, context: Context, plot: Plot) -> None:
        super().__init__(context, plot)
        self.faulty = [party for party in self.committee.members if party not in plot.honest]

    def machine_at(self, path: Path) -> Machine[Any, Any] | None:
        machine: Machine[Any, Any] | None = self._inner
        for key in path:
            machine = machine and machine.children.get(key)
        return machine

    def read(self, path: Path, body: Message | wire.Raw) -> Message | None:
        machine = self.machine_at(path)
        if machine is None or isinstance(body, Message):
            return None
        return wire.decode(machine.messages, body)

    def sign(self, path: Path, statement: bytes, parties: list[PartyId]) -> MultiSignature:
        name = reduce(Context.child, path, self.context).name
        signers = simulated_signers(self.committee.n)
        return signers[0].roster.merge(signers[party].sign(name, statement) for party in parties)


class Rusher(Insider):
    """Waits for each honest party's message of a round, then tells it just what it said itself."""

    mirrored: tuple[type[Message], ...] = (Pair, Vector, Core, Vote, Input)

    def rewrite(self, peer: PartyId, message: Message) -> Message | None:
        return None if peer in self.plot.honest and isinstance(message, self.mirrored) else message

    def route(self, peer: PartyId, path: Path, body: Message | wire.Raw) -> Step[Any]:
        step = super().route(peer, path, body)
        heard = self.read(path, body) if peer in self.plot.honest else None
        if heard is None or not isinstance(heard, self.mirrored):
            return step
        return step + Step((Send((peer,), self._mirror(path, heard), path),))

    def _mirror(self, path: Path, heard: Message) -> Message:
        if isinstance(heard, Pair):
            return Pair(heard.recipients, heard.authors)
        if isinstance(heard, Input):
            return Input(heard.value, self.sign(path, INPUT + heard.value, [self.me]))
        return heard


class TwoFaced(Rusher):
    """Agrees with everyone's shards, then sends each party another vector and another core."""

    mirrored = (Pair,)

    def rewrite(self, peer: PartyId, message: Message) -> Message | None:
        members, random = self.committee.members, self.random
        if isinstance(message, Vector):
            share = random.choice((0.5, 1.0))
            claimed = (party for party in members if random.random() < share)
            return Vector(bitmap.pack(len(members), claimed))
        if isinstance(message, Ok):
            return Ok(random.choice(members)) if peer in self.plot.victims else message
        return None if isinstance(message, Core) else super().rewrite(peer, message)

    def route(self, peer: PartyId, path: Path, body: Message | wire.Raw) -> Step[Any]:
        step = super().route(peer, path, body)
        if isinstance(self.read(path, body), Pair) and self.random.random() < 0.8:
            honest = self.random.sample(self.plot.honest, self.committee.quorum - len(self.faulty))
            core = Core(bitmap.pack(self.committee.n, [*self.faulty, *honest]))
            step += Step((Send((peer,), core, path),))
        return step


class Withholder(Tamperer):
    """Sends values and shards to some parties only."""

    def rewrite(self, peer: PartyId, message: Message) -> Message | None:
        return None if peer in self.plot.victims and type(message) in _PAYLOAD else message


class Forger(Tamperer):
    """Sends shards with one byte changed, or of the wrong length, and some parties such values."""

    def rewrite(self, peer: PartyId, message: Message) -> Message | None:
        field = _PAYLOAD.get(type(message))
        if field is None or (isinstance(message, Value | Pair) and peer not in self.plot.victims):
            return message
        data = bytearray(getattr(message, field))
        if data and self.random.random() < 0.8:
            data[self.random.randrange(len(data))] ^= self.random.randint(1, 255)
        else:
            del data[self.random.randint(0, len(data)) :]
        return replace(message, **{field: bytes(data)})


class Requester(Insider):
    """Has an input of its own and ignores every value and shard, so it asks for all it can get."""

    def input(self, value: Any) -> Step[Any]:
        return super().input(value and self.random.randbytes(len(value)))

    def route(self, peer: PartyId, path: Path, body: Message | wire.Raw) -> Step[Any]:
        deaf = isinstance(self.read(path, body), Value | Shard)
        return NOTHING if deaf else super().route(peer, path, body)


class LateChain(Insider):
    """Starts a chain with all faulty parties' signatures, and shows it to some parties only.

    It is released in the last round that it is good for, or in the first that it is not.
    """

    def __init__(self, context: Context, plot: Plot) -> None:
        super().__init__(context, plot)
        self._held: list[Send] = []

    def forge(self, send: Send) -> tuple[Message, int] | None:
        """The chain to send in place of `send`, and how many rounds later."""
        if not isinstance(send.message, Chain):
            return None
        signature = self.sign(send.path, RELAY + send.message.value, self.faulty)
        rounds = len(self.faulty) - self.random.randrange(2)
        return replace(send.message, signature=signature), rounds

    def input(self, value: Any) -> Step[Any]:
        return self._hold_back(super().input(value))

    def expire(self, timer: Timer) -> Step[Any]:
        if timer.peer is None:
            return self._hold_back(super().expire(timer))
        return self._count_down(timer.peer, timer.attempt - 1)

    def _hold_back(self, step: Step[Any]) -> Step[Any]:
        changed: Step[Any] = Step(timers=step.timers)
        for send in step.sends:
            forged = self.forge(send)
            if forged is None:
                changed += Step((send,))
            elif self.plot.victims.issuperset(send.to or ()):
                self._held.append(send._replace(message=forged[0]))
                changed += self._count_down(len(self._held) - 1, forged[1])
        return changed

    def _count_down(self, slot: int, rounds: int) -> Step[Any]:
        return Step.timer(Wait.ROUND, slot, rounds) if rounds else Step((self._held[slot],))


class LateHappy(LateChain):
    """Does the same with the chain of HAPPY, whose iterations take two rounds."""

    def forge(self, send: Send) -> tuple[Message, int] | None:
        if not isinstance(send.message, Happy):
            return None
        assert isinstance(self._inner, ShardRounds)
        signature = self.sign((), happy_statement(self._inner.commitment), self.faulty)
        return Happy(signature), 2 * len(self.faulty) + self.random.randint(-2, 1)


def _non_codeword_sender(context: Context, plot: Plot) -> Actor:
    machine = plot.build(context, plot.suite)
    flaw = plot.random.choice(NonCodeword.FLAWS)
    vars(machine)["encode"] = lambda value: NonCodeword(context.committee, plot.suite, value, flaw)
    return Party(machine)


ADVERSARIES: dict[str, Adversary] = {
    **GENERIC,
    "rushing": tampering(Rusher),
    "withholder": tampering(Withholder),
    "false-shards": tampering(Forger),
    "false-need": tampering(Requester),
    "two-faced": tampering(TwoFaced),
    "late-chain": tampering(LateChain),
    "late-happy": tampering(LateHappy),
    "non-codeword": _non_codeword_sender,
}

COMMON = (*GENERIC, "rushing", "withholder", "false-shards")
"""The adversaries that have something to attack in every protocol."""

AS_SENDER = (*adversaries.AS_SENDER, "late-chain", "late-happy")
"""The adversaries that always control a broadcast's sender."""
