"""Faulty parties that attack values and shards in the asynchronous extensions."""

from collections.abc import Iterable
from dataclasses import replace
from random import Random

from bbext_chain.coding.erasure import erasure_code
from bbext_chain.consensus.fast import Propose
from bbext_chain.core.committee import Committee, Context, PartyId
from bbext_chain.core.step import Message
from bbext_chain.extension.async_rb import Value
from bbext_chain.extension.blocks import Encoded, Shard
from bbext_chain.extension.repair import Have, Need
from bbext_chain.extension.suite import Mode, Suite
from bbext_chain.sim.faulty import Adversary, Plot, Tamperer, Wiretap, tampering
from bbext_chain.sim.generic import GENERIC, flip_byte, mixed
from bbext_chain.sim.network import Actor


class Withholder(Tamperer):
    """Sends the value and its shards to some parties only."""

    def rewrite(self, peer: PartyId, message: Message) -> Message | None:
        starved = peer in self.plot.victims and isinstance(message, Value | Shard | Propose)
        return None if starved else message


class Forger(Tamperer):
    """Sends false shards and false witnesses, asked or not."""

    def __init__(self, context: Context, plot: Plot) -> None:
        super().__init__(context, replace(plot, suite=replace(plot.suite, mode=Mode.EAGER)))

    def ambush(self, peer: PartyId) -> Iterable[Message]:
        indices = (index for index in (peer, self.me) if self.random.random() < 0.5)
        return [Shard(index, b"forged", self.random.randbytes(32)) for index in indices]

    def rewrite(self, peer: PartyId, message: Message) -> Message | None:
        if isinstance(message, Value) and peer in self.plot.victims:
            return None
        return falsify(message, self.random) if isinstance(message, Shard) else message


def falsify(shard: Shard, random: Random) -> Shard:
    index, data, witness = shard.index, shard.data, shard.witness
    if random.random() < 0.7:
        return Shard(index, flip_byte(data, len(data) // 2, random), witness)
    return Shard(index, data, random.choice((b"", bytes(32), witness[::-1])))


class FalseHolder(Tamperer):
    """Says HAVE at once, and never sends a shard."""

    def ambush(self, peer: PartyId) -> Iterable[Message]:
        return [Have()]

    def rewrite(self, peer: PartyId, message: Message) -> Message | None:
        return None if isinstance(message, Have | Shard) else message


class Beggar(Tamperer):
    """Says NEED at once and again in place of HAVE, to draw as many bytes as it can."""

    def ambush(self, peer: PartyId) -> Iterable[Message]:
        return [Need()]

    def rewrite(self, peer: PartyId, message: Message) -> Message | None:
        return Need() if isinstance(message, Have) else message


class NonCodeword(Encoded):
    """A commitment, with true witnesses, to shards that are the encoding of no value."""

    FLAWS = ("altered", "unequal", "padding")

    def __init__(self, committee: Committee, suite: Suite, value: bytes, flaw: str) -> None:
        self.value = value
        code = erasure_code(committee.n, committee.quorum)
        shards = [bytes(shard) for shard in code.encode(value)]
        if flaw == "altered":
            # A middle column spares the framing, so that subsets do decode, to different values.
            shards[-1] = flip_byte(shards[-1], len(shards[-1]) // 2, Random(0))
        elif flaw == "unequal":
            shards[-1] += b"\0"
        else:
            padded = b"".join(shards[: code.k]) + bytes(code.k)
            shards = [bytes(shard) for shard in code.encode_data(padded)]
        self._shards = [memoryview(shard) for shard in shards]
        self.commitment, self._witness = suite.accumulator.accumulate(shards)


def _non_codeword_sender(context: Context, plot: Plot) -> Actor:
    flaw = plot.random.choice(("altered", *NonCodeword.FLAWS))

    class Crooked(Suite):
        def encode(self, committee: Committee, value: bytes) -> Encoded:
            return NonCodeword(committee, self, value, flaw)

    return Wiretap(context, replace(plot, suite=Crooked(**vars(plot.suite))))


ADVERSARIES: dict[str, Adversary] = {
    **GENERIC,
    "non-codeword": _non_codeword_sender,
    "withholder": tampering(Withholder),
    "false-shards": tampering(Forger),
    "false-have": tampering(FalseHolder),
    "false-need": tampering(Beggar),
}
ADVERSARIES["mixed"] = mixed(ADVERSARIES)

AS_SENDER = ("omitter", "equivocator", "twins", "non-codeword", "withholder", "mixed")
"""The adversaries that always control the sender, or the first leader."""

NEVER_SENDER = ("silent", "false-have", "false-need")
"""The adversaries that never control a broadcast's sender."""

ON_SHARDS = ("non-codeword", "withholder", "false-shards", "false-have", "false-need")
"""The adversaries that have nothing to attack in a short oracle."""
