"""Error-free synchronous agreement and broadcast of a long value, t < n/3.

They use no hash, signature or accumulator, and hold against an adversary of unbounded power.
Parties swap shards, tell everyone whom they agree with, and look for a core in the graph of those
claims. A faulty party can claim different things to different parties, so cores differ; see
`compare` for why they lead to one value all the same.

That takes the cores of t + 1 honest parties. The paper has n broadcasts of a bit establish that a
quorum found one. Here a party votes in one agreement on whether it was sent a quorum of cores: if
1 wins, an honest party was, which is as good. With equal honest inputs, all honest parties find a
core and vote 1.
"""

from typing import Any, ClassVar

from bbext_chain.core.committee import Context, PartyId
from bbext_chain.core.step import Fault, Message, Step, Wait
from bbext_chain.crypto import bitmap
from bbext_chain.extension.errorfree.compare import Core, Extraction, Majority, Pair
from bbext_chain.extension.errorfree.star import Graph, find_core
from bbext_chain.extension.sync.inbox import (
    MAX_VALUE,
    Value,
    require_no_value,
    require_sender,
    require_value,
)
from bbext_chain.extension.sync.scripted import Result, Script, Scripted, SyncBitAgreement

ENOUGH_CORES = 0


class Vector(Message, tag=4):
    """The parties that the sender agrees with (v_i)."""

    parties: bytes


class ErrorFreeAgreement(Scripted):
    """A party with an input of None agrees with nobody."""

    messages: ClassVar[tuple[type[Message], ...]] = (Pair, Vector, Core, Majority)

    def __init__(
        self, context: Context, agreement: SyncBitAgreement, max_value: int = MAX_VALUE
    ) -> None:
        super().__init__(context)
        self._max_value = max_value
        self._extraction = Extraction(context, max_value)
        self.children[ENOUGH_CORES] = agreement(context.child(ENOUGH_CORES))

    def on_message(self, peer: PartyId, message: Any) -> Step[Result]:
        if not isinstance(message, Vector):
            return self._extraction.add(peer, message)
        malformed = bitmap.unpack(self.committee.n, message.parties) is None
        return self.inbox.add(peer, message, Fault.MALFORMED if malformed else None)

    def script(self, value: Result) -> Script:
        committee, extraction = self.committee, self._extraction
        if value is not None:
            yield extraction.swap(require_value(value, self._max_value))
        yield Wait.ROUND
        agreeing = filter(extraction.agrees_with, committee.members)
        yield Step.broadcast(Vector(bitmap.pack(committee.n, agreeing)))
        yield Wait.ROUND
        if core := find_core(committee, self._graph()):
            yield extraction.announce(core)
        yield Wait.ROUND
        votes = yield {ENOUGH_CORES: len(extraction.cores) >= committee.quorum}
        if not votes[ENOUGH_CORES]:
            return None
        if majority := extraction.majority():
            yield Step.broadcast(majority)
        yield Wait.ROUND
        decoded, faults = extraction.decode()
        yield faults
        return decoded

    def _graph(self) -> Graph:
        claims: list[frozenset[PartyId]] = [frozenset()] * self.committee.n
        for peer, vector in self.inbox[Vector].items():
            claims[peer] = bitmap.unpack(self.committee.n, vector.parties) or frozenset()
        return [{x} | {y for y in claims[x] if x in claims[y]} for x in self.committee.members]


class ErrorFreeBroadcast(ErrorFreeAgreement):
    """The sender sends its value, and all agree on what they got. The others input None."""

    messages = (*ErrorFreeAgreement.messages, Value)

    def __init__(
        self,
        context: Context,
        agreement: SyncBitAgreement,
        sender: PartyId,
        max_value: int = MAX_VALUE,
    ) -> None:
        super().__init__(context, agreement, max_value)
        self._sender = require_sender(self.committee, sender)

    def on_message(self, peer: PartyId, message: Any) -> Step[Result]:
        if isinstance(message, Value):
            return self.inbox.add_value(peer, message, self._sender, self._max_value)
        return super().on_message(peer, message)

    def script(self, value: Result) -> Script:
        if self.me == self._sender:
            yield Step.broadcast(Value(require_value(value, self._max_value)))
        else:
            require_no_value(value, self.me, self._sender)
        yield Wait.ROUND
        return (yield from super().script(self.inbox.value_from(self._sender)))
