"""Faulty leaders and voters for the `fast` engine, each named for what it does."""

from random import Random
from typing import Any

from msgspec.structs import replace

from bbext_chain.consensus.ballot import BLANK, Stance, Vote
from bbext_chain.consensus.engine import MAX_TIME, Proposal
from bbext_chain.consensus.fast import Copy, Propose
from bbext_chain.core.committee import Context, PartyId
from bbext_chain.core.party import Effects
from bbext_chain.core.step import Message
from bbext_chain.oracles.multivalued import Offer
from bbext_chain.sim.faulty import Adversary, Plot, Tamperer, Wiretap, tampering

PROMISED_SKEW = 2_000_000
"""How far the time that `fast` takes from a leader may be from the nearest honest clock."""


class TwoFaced(Tamperer):
    """Sends the victims another proposal, and backs either one, or neither, for each recipient."""

    def __init__(self, context: Context, plot: Plot) -> None:
        super().__init__(context, plot)
        self._digests = [BLANK]

    def rewrite(self, peer: PartyId, message: Message) -> Message | None:
        if isinstance(message, Propose):
            other = replace(message, payload=b"!" + message.payload[1:])
            self._digests += [message.digest, other.digest]
            return other if peer in self.plot.victims else message
        if self.random.random() < 0.5:
            return message
        if isinstance(message, Stance):
            return Stance(self.random.choice([None, *self._digests]))
        if isinstance(message, Vote | Offer):
            return type(message)(self.random.choice(self._digests))
        return message


class PartialLeader(Tamperer):
    """Sends its proposal to some parties only, and a copy to nobody."""

    def rewrite(self, peer: PartyId, message: Message) -> Message | None:
        starved = isinstance(message, Propose) and peer in self.plot.victims
        return None if starved or isinstance(message, Copy) else message


class PartialVoter(Tamperer):
    """Shows its votes and stances to some parties only, and sends nothing else."""

    def rewrite(self, peer: PartyId, message: Message) -> Message | None:
        shown = isinstance(message, Vote | Stance) and peer not in self.plot.victims
        return message if shown or isinstance(message, Propose) else None


def mistimed(proposal: Proposal, random: Random) -> Proposal:
    """With a time that is just within the voters' limit, just past it, or far past it."""
    error = random.choice((PROMISED_SKEW + random.randint(-1000, 2000), 2**40))
    time = proposal.time + random.choice((-error, error))
    return proposal._replace(time=min(max(time, 0), MAX_TIME))


def censored(proposal: Proposal, random: Random) -> Proposal:
    """With nothing, or one byte, in place of what it has."""
    return proposal._replace(payload=random.choice((b"", b"\0")))


class FalseClock(Wiretap):
    def input(self, value: Proposal) -> Effects[Any]:
        proposal = mistimed(value, self.random)
        if clock := self.machine.context.clock:
            clock.set(proposal.time)
        return super().input(proposal)


class Censor(Wiretap):
    def input(self, value: Proposal) -> Effects[Any]:
        return super().input(censored(value, self.random))


ON_FAST: dict[str, Adversary] = {
    "silent-leader": lambda context, plot: None,
    "two-faced-leader": tampering(TwoFaced),
    "partial-leader": tampering(PartialLeader),
    "false-clock": FalseClock,
    "censor": Censor,
    "partial-voter": tampering(PartialVoter),
}

AS_LEADERS = tuple(name for name in ON_FAST if name != "partial-voter")
"""The adversaries that control the first leader, and often those after it."""
