"""The misbehaviour that only the simulator's adversaries need."""

import time
from dataclasses import replace
from functools import cached_property
from typing import Any

from msgspec import structs

from bbext_chain.consensus.fast import MAX_SKEW
from bbext_chain.core import wire
from bbext_chain.core.committee import Committee, PartyId
from bbext_chain.core.step import Message, Step
from bbext_chain.crypto import bitmap
from bbext_chain.extension.blocks import Encoded
from bbext_chain.extension.relay import Missing
from bbext_chain.extension.suite import Mode, Suite
from bbext_chain.lanes import entries
from bbext_chain.lanes.entries import Entry, Label
from bbext_chain.lanes.machine import Lanes
from bbext_chain.lanes.messages import Ask, Offer, Piece, Pull, Ready, Vouch, Whole
from bbext_chain.sim.asynchronous.adversaries import NonCodeword
from bbext_chain.sim.generic import flip_byte
from bbext_lab.campaign.forgery import Forger
from bbext_lab.chaos.traitor.authors import Writes
from bbext_lab.chaos.traitor.proposers import Faces, is_proposal, proposing
from bbext_lab.chaos.traitor.trait import Trait, context_of
from bbext_node import frames
from bbext_node.home.folder import NodeHome


class Crashes(Trait):
    """It falls silent for good after some number of frames, even in mid-broadcast."""

    def start(self) -> None:
        self._left = self.traitor.random.randint(1, 10 * self.traitor.home.genesis.committee.n)

    def filter(self, peer: int, frame: frames.Frame) -> frames.Frame | None:
        self._left -= 1
        return frame if self._left >= 0 else None


class Omits(Trait):
    def filter(self, peer: int, frame: frames.Frame) -> frames.Frame | None:
        return None if self.traitor.random.random() < (0.7 if peer % 2 else 0.2) else frame


class Garbles(Trait):
    """Half of its messages in the engine and the lanes are cut short, or have a byte changed."""

    def filter(self, peer: int, frame: frames.Frame) -> frames.Frame:
        random = self.traitor.random
        if not isinstance(frame, frames.Packet | frames.Lane) or random.random() < 0.5:
            return frame
        data, at = bytes(frame.data), random.randrange(len(frame.data))
        damaged = random.choice((data[:at], flip_byte(data, at, random)))
        return structs.replace(frame, data=memoryview(damaged))


class FlipsVotes(Trait):
    """It changes a field in most of its votes, for each recipient apart."""

    def start(self) -> None:
        self._forger = Forger(self.traitor.home.key, self.traitor.random)

    def filter(self, peer: int, frame: frames.Frame) -> frames.Frame:
        if not _is_vote(self, frame) or self.traitor.random.random() < 0.3:
            return frame
        return frames.decode(self._forger.forge(frames.encode(frame), bytes)) or frame


class VotesPartially(Trait):
    def filter(self, peer: int, frame: frames.Frame) -> frames.Frame | None:
        return None if peer % 2 and _is_vote(self, frame) else frame


class ProposesTwice(Trait):
    """Every second peer gets another proposal."""

    def corrupt(self, home: NodeHome) -> NodeHome:
        others = context_of(home).lane_context.others

        def faces(height: int) -> Faces:
            return [(self.traitor.write(99).raw, set(others[side::2])) for side in (0, 1)]

        return proposing(home, faces)


class MisreadsClock(Trait):
    """Its clock is just within the voters' limit, just past it, or far past it."""

    def start(self) -> None:
        node, random = self.traitor.node, self.traitor.random
        error = round(1000 * MAX_SKEW * random.choice((0.95, 1.05, 1e6)) * random.choice((-1, 1)))
        node.clock.own = lambda: time.time_ns() + error
        # With no peers, it does not correct its clock by theirs.
        node.clock.begin_epoch({}, node.home.genesis.committee)


class WritesShards(Writes):
    mode = Mode.SHARDS


class WritesNonCodewords(WritesShards):
    """Its commitments, with true witnesses, are to shards that encode no batch."""

    _is_writing = False

    def corrupt(self, home: NodeHome) -> NodeHome:
        trait, flaw = self, self.traitor.random.choice(NonCodeword.FLAWS)

        class Crooked(Suite):
            def encode(self, committee: Committee, value: bytes) -> Encoded:
                if trait._is_writing:
                    return NonCodeword(committee, self, value, flaw)
                return super().encode(committee, value)

        return replace(home, suite=Crooked(**vars(home.suite)))

    def act(self) -> None:
        self._is_writing = True
        super().act()
        self._is_writing = False


class _InLanes(Trait):
    """It can answer each message of the lanes, and choose which entries to propose."""

    def start(self) -> None:
        lanes = self.lanes
        on_message, proposal = lanes.on_message, lanes.proposal

        def listen(peer: PartyId, message: Any) -> Step[Any]:
            self.hear(peer, message)
            return on_message(peer, message)

        vars(lanes).update(on_message=listen, proposal=lambda *at: self.propose(proposal(*at)))

    @cached_property
    def lanes(self) -> Lanes:
        assert self.traitor.node.validator
        return self.traitor.node.validator.lanes.machine

    def hear(self, peer: PartyId, message: Message) -> None:
        """Called before the node handles `message`."""

    def propose(self, due: list[Entry]) -> list[Entry]:
        return due

    def say(self, peer: PartyId, message: Message) -> None:
        self.traitor.send(peer, frames.Lane(memoryview(wire.encode((), message))))


class VouchesBlindly(_InLanes):
    """It signs that a batch is on its disk as soon as it hears of it."""

    def hear(self, peer: PartyId, message: Message) -> None:
        if isinstance(message, Offer | Whole):
            self.say(peer, Vouch(message.label, entries.sign(self.lanes.context, message.label)))


class Begs(_InLanes):
    """It asks three times, in every way, for each batch that it hears of."""

    def hear(self, peer: PartyId, message: Message) -> None:
        for _ in range(3):
            if isinstance(message, Offer | Whole):
                nothing = bitmap.pack(self.lanes.committee.n, ())
                self.say(peer, Pull(message.label))
                self.say(peer, Piece(message.label, Missing(nothing)))
            elif isinstance(message, Ready) and message.entry.inline is None:
                for other in self.lanes.context.others:
                    self.say(other, Ask(message.entry))


class Shuffles(_InLanes):
    """It proposes any entries that it has seen, some twice and some not, in any order."""

    def start(self) -> None:
        super().start()
        self._seen: list[Entry] = []

    def hear(self, peer: PartyId, message: Message) -> None:
        if isinstance(message, Ready):
            self._seen.append(message.entry)

    def propose(self, due: list[Entry]) -> list[Entry]:
        return self.traitor.random.choices(self._seen, k=min(2 * len(self._seen), 16))


class ForgesCertificates(_InLanes):
    """It announces and proposes entries that have its own signature in place of a quorum's."""

    def hear(self, peer: PartyId, message: Message) -> None:
        if isinstance(message, Ready):
            self.say(peer, Ready(self._forge(self.lanes.me)))

    def propose(self, due: list[Entry]) -> list[Entry]:
        return [*due[:1], self._forge(self.traitor.random.choice(self.lanes.committee.members))]

    def _forge(self, author: PartyId) -> Entry:
        context, (stream, number) = self.lanes.context, self.lanes.standing.cursor(author)
        label = Label(author, stream, number + 1, self.lanes.standing.height, 1, bytes(32))
        signatures = dict.fromkeys(range(context.committee.quorum), entries.sign(context, label))
        return entries.make_entry(context, label, signatures)


def _is_vote(trait: Trait, frame: frames.Frame) -> bool:
    in_consensus = isinstance(frame, frames.Packet | frames.Vote)
    return in_consensus and not is_proposal(trait.traitor.node, frame)
