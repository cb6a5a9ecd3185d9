"""Faulty authors, relays and proposers for the lanes, each named for what it does.

The adversaries of the asynchronous protocols run here too. Those that know a message of the
extension by its type have a counterpart below, under the same name.
"""

from dataclasses import replace
from random import Random

from msgspec import structs

from bbext_chain.consensus.engine import Proposal
from bbext_chain.core import wire
from bbext_chain.core.committee import Context, PartyId
from bbext_chain.core.party import Party
from bbext_chain.core.step import NOTHING, Message, Step
from bbext_chain.crypto import bitmap
from bbext_chain.extension.blocks import Shard
from bbext_chain.extension.relay import Missing, Relayed, Substitute
from bbext_chain.lanes import entries
from bbext_chain.lanes.entries import START, Entry, Label, Position
from bbext_chain.lanes.holder import LEAST_COST
from bbext_chain.lanes.machine import Lanes
from bbext_chain.lanes.messages import Ask, Offer, Piece, Pull, Ready, Vouch, Whole
from bbext_chain.sim.asynchronous import adversaries as plain
from bbext_chain.sim.asynchronous import leaders
from bbext_chain.sim.faulty import Adversary, Packets, Plot, Tamperer, open_packet, tampering
from bbext_chain.sim.generic import Equivocator, mixed
from bbext_chain.sim.lanes.validator import LANES, Validator, Work
from bbext_chain.sim.network import Actor, simulated_keys


def _shard_in(message: Message) -> Shard | None:
    inner = message.message if isinstance(message, Piece) else None
    return inner if isinstance(inner, Shard) else None


def _is_payload(message: Message) -> bool:
    return isinstance(message, Whole) or _shard_in(message) is not None


def _falsified(piece: Piece, random: Random) -> Piece:
    shard = _shard_in(piece)
    assert shard is not None
    false = plain.falsify(shard, random)
    return Piece(piece.label, type(shard)(false.index, false.data, false.witness))


class Rogue(Validator):
    """A validator that is in on the plot."""

    def __init__(self, context: Context, plot: Plot) -> None:
        honest = plot.build(context, plot.suite)
        assert isinstance(honest, Validator)
        super().__init__(context, plot.suite, honest.setup)
        self.plot = plot


def _playing(rogue: type[Rogue], tamperer: type[Tamperer] = Tamperer) -> Adversary:
    def make(context: Context, plot: Plot) -> Actor:
        return Party(tamperer(context, replace(plot, build=lambda *_: rogue(context, plot))))

    return make


class Withholder(plain.Withholder):
    def rewrite(self, peer: PartyId, message: Message) -> Message | None:
        starved = peer in self.plot.victims and _is_payload(message)
        return None if starved else super().rewrite(peer, message)


class Forger(plain.Forger):
    def rewrite(self, peer: PartyId, message: Message) -> Message | None:
        if isinstance(message, Piece) and _is_payload(message):
            return _falsified(message, self.random)
        return super().rewrite(peer, message)


class FalseVoucher(Rogue):
    """Vouches for a batch as soon as it hears of it."""

    def on_lanes_message(self, peer: PartyId, label: Label, message: Message) -> Step[Entry]:
        step = super().on_lanes_message(peer, label, message)
        if not isinstance(message, Offer | Whole):
            return step
        vouch = Vouch(label, entries.sign(self.lanes.context, label))
        return self.apply(Step.send((peer,), vouch)) + step


class FalseHolder(plain.FalseHolder):
    def rewrite(self, peer: PartyId, message: Message) -> Message | None:
        return None if _shard_in(message) else super().rewrite(peer, message)


class Greedy(Rogue):
    """Asks again and again, in every way, for each batch of an honest author."""

    def on_lanes_message(self, peer: PartyId, label: Label, message: Message) -> Step[Entry]:
        begging = NOTHING
        if peer in self.plot.honest and isinstance(message, Offer | Whole):
            missing = Piece(label, Missing(bitmap.pack(self.committee.n, ())))
            begging = Step.send((peer,), Pull(label)) + Step.send((peer,), missing)
        elif isinstance(message, Ready) and message.entry.inline is None:
            begging = Step.send(self.plot.honest, Ask(message.entry))
        thrice = begging + begging + begging
        return super().on_lanes_message(peer, label, message) + self.apply(thrice)


class Beggar(plain.Beggar):
    def rewrite(self, peer: PartyId, message: Message) -> Message | None:
        return None if isinstance(message, Vouch) else super().rewrite(peer, message)


class TwoFacedAuthor(Equivocator):
    """Has two batches certified at each position, and shows each party the entry of one."""

    def _address(self, side: int, to: tuple[PartyId, ...], data: bytes) -> Packets:
        path, body = open_packet(data)
        if path != (LANES,):
            return [] if side else [(to, data)]
        if isinstance(wire.decode(Lanes.messages, body), Ready):
            to = tuple(peer for peer in to if (peer in self._plot.victims) == side)
        return [(to, data)]


class SkippingAuthor(Rogue):
    """Leaves out numbers, takes one again, or starts a stream at any number."""

    def send(self, batch: bytes) -> Step[Entry]:
        self.own.window += max(len(batch), LEAST_COST)
        stream, number = self.lanes.author.next
        moves = [(0, 0), (0, 1), (0, -min(number, 1)), (1, -number), (1, 1), (-min(stream, 1), 0)]
        streams, numbers = self.random.choice(moves)
        self.lanes.author.next = Position(stream + streams, number + numbers)
        return super().send(batch)


class FloodingAuthor(Rogue):
    """Sends twice a quota of each kind of batch, beyond a gap, so that none is ever ordered."""

    def input(self, value: Work) -> Step[Entry]:
        step, context = NOTHING, self.lanes.context
        batch = self.random.randbytes(min(self.setup.bounds.batch, 100))
        commitment = self.suite.encode(self.committee, batch).commitment
        kind = self.random.choice(("whole", "offer", "inline"))
        for number in range(4 * self.setup.bounds.quota // LEAST_COST)[: 2**6]:
            label = Label(self.me, 2**40, number + 1, 0, len(batch), commitment)
            message: Message = Whole(label, batch) if kind == "whole" else Offer(label, True)
            if kind == "inline":
                label = structs.replace(label, commitment=entries.inline_commitment(batch))
                signature = {self.me: entries.sign(context, label, inline=True)}
                message = Ready(entries.make_entry(context, label, signature, batch))
            step += Step.send(self.plot.honest, message)
        return self.apply(step) + super().input(value)


class PartialAuthor(Tamperer):
    """Serves as few as a certificate takes, helps with no repair, and tells only some of it."""

    def __init__(self, context: Context, plot: Plot) -> None:
        super().__init__(context, plot)
        self._starved = self.random.sample(plot.honest, self.committee.t)
        self._untold = plot.victims if self.random.random() < 0.5 else frozenset()

    def rewrite(self, peer: PartyId, message: Message) -> Message | None:
        if isinstance(message, Ready):
            return None if peer in self._untold else message
        starved = peer in self._starved and (_is_payload(message) or isinstance(message, Offer))
        return None if starved else message


class FalseCertifier(Rogue):
    """Announces and proposes entries that only faulty parties have signed, in any lane."""

    def propose(self, height: int) -> Proposal:
        payload = entries.pack_payload([self._forge(self.random.randrange(self.committee.n))])
        return super().propose(height)._replace(payload=payload)

    def send(self, batch: bytes) -> Step[Entry]:
        step = super().send(batch)
        return self.apply(Step.send(self.plot.honest, Ready(self._forge(self.me)))) + step

    def _forge(self, author: PartyId) -> Entry:
        stream, number = self.lanes.cursors.get(author, START)
        inline = b"!" if self.random.random() < 0.3 else None
        label = Label(author, stream, number + 1, 0, 1, entries.inline_commitment(b"!"))
        keyrings = simulated_keys(self.committee).keyrings
        signatures = {
            party: entries.sign(
                replace(self.lanes.context, keyring=keyrings[party]), label, inline=bool(inline)
            )
            for party in self.committee.members
            if party not in self.plot.honest
        }
        if self.random.random() < 0.5:
            claimed = [author] if inline else range(self.committee.quorum)
            signatures = {party: signatures.get(party, signatures[self.me]) for party in claimed}
        return entries.make_entry(self.context, label, signatures, inline)


class SilentRelay(Tamperer):
    """Vouches, and passes on no shard of another's batch."""

    def relay(self, piece: Piece) -> Piece | None:
        return None

    def rewrite(self, peer: PartyId, message: Message) -> Message | None:
        if isinstance(message, Piece) and _is_payload(message) and message.label.author != self.me:
            return self.relay(message)
        return message


class LyingRelay(SilentRelay):
    """Passes on false shards, or true ones as if it were the author."""

    def relay(self, piece: Piece) -> Piece | None:
        shard = _shard_in(piece)
        if shard is None or self.random.random() < 0.8:
            return _falsified(piece, self.random)
        kind = self.random.choice((Relayed, Substitute))
        return Piece(piece.label, kind(shard.index, shard.data, shard.witness))


class Censor(Rogue):
    """Leaves the victims' lanes out of its proposals, or everything."""

    def propose(self, height: int) -> Proposal:
        proposal = super().propose(height)
        if self.random.random() < 0.3:
            return leaders.censored(proposal, self.random)
        due = entries.unpack_payload(proposal.payload) or []
        kept = (entry for entry in due if entry.label.author not in self.plot.victims)
        return proposal._replace(payload=entries.pack_payload(kept) or b"\0")


class Shuffler(Rogue):
    """Proposes the entries that it has ever seen, some twice and some not, in any order."""

    def __init__(self, context: Context, plot: Plot) -> None:
        super().__init__(context, plot)
        self._seen: list[Entry] = []

    def on_lanes_message(self, peer: PartyId, label: Label, message: Message) -> Step[Entry]:
        if isinstance(message, Ready):
            self._seen.append(message.entry)
        return super().on_lanes_message(peer, label, message)

    def propose(self, height: int) -> Proposal:
        chosen = self.random.choices(self._seen, k=min(2 * len(self._seen), 16))
        return super().propose(height)._replace(payload=entries.pack_payload(chosen))


class FalseClock(Rogue):
    def propose(self, height: int) -> Proposal:
        return leaders.mistimed(super().propose(height), self.random)


ON_RELAYS = ("silent-relay", "lying-relay")

ADVERSARIES: dict[str, Adversary] = {
    **plain.ADVERSARIES,
    **leaders.ON_FAST,
    "withholder": tampering(Withholder),
    "false-shards": tampering(Forger),
    "false-have": _playing(FalseVoucher, FalseHolder),
    "false-need": _playing(Greedy, Beggar),
    "false-clock": _playing(FalseClock),
    "censor": _playing(Censor),
    "shuffler": _playing(Shuffler),
    "two-faced-author": TwoFacedAuthor,
    "skipping-author": _playing(SkippingAuthor),
    "flooding-author": _playing(FloodingAuthor),
    "partial-author": tampering(PartialAuthor),
    "false-certificate": _playing(FalseCertifier),
    "silent-relay": tampering(SilentRelay),
    "lying-relay": tampering(LyingRelay),
}
ADVERSARIES["mixed"] = mixed(ADVERSARIES)
