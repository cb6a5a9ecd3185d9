"""Error-free asynchronous reliable broadcast of a long value, t < n/3.

The sender sends the value to all. Parties swap shards, say OK for each peer that they agree with,
and look for a core whenever their graph gains an edge. One that finds a core sends it to all and
reliably broadcasts that it has. A quorum of those broadcasts means t + 1 honest cores, which lead
every party to its shard of one value (see `compare`).

Totality: an output rests on an honest party's shard, so on a quorum of broadcasts, which all
deliver. Every party then sends its shard, whether or not it ever heard from the sender. Decoding
is tried again with each shard past a quorum, allowing one more error each time.
"""

from typing import Annotated, Any

from msgspec import Meta

from bbext_chain.core.committee import Context, PartyId
from bbext_chain.core.machine import Machine
from bbext_chain.core.slots import ShortBroadcast
from bbext_chain.core.step import NOTHING, Fault, Message, Step
from bbext_chain.extension.errorfree.compare import Core, Extraction, Majority, Pair
from bbext_chain.extension.errorfree.star import find_core
from bbext_chain.extension.sync.inbox import MAX_VALUE, Inbox, Value, require_sender, require_value


class Ok(Message, tag=4):
    party: Annotated[int, Meta(ge=0)]


class ErrorFreeReliableBroadcast(Machine[bytes, bytes]):
    """Only the sender has an input. Child i broadcasts that party i has found a core."""

    messages = (Value, Pair, Ok, Core, Majority)

    def __init__(
        self,
        context: Context,
        broadcast: ShortBroadcast,
        sender: PartyId,
        max_value: int = MAX_VALUE,
    ) -> None:
        super().__init__(context)
        self._sender = require_sender(self.committee, sender)
        self._max_value = max_value
        self._extraction = Extraction(context, max_value)
        members = self.committee.members
        for party in members:
            self.children[party] = broadcast(context.child(party), party)
        self._inbox = Inbox()
        self._claims: list[set[PartyId]] = [set() for _ in members]
        self._graph = [{party} for party in members]
        self._with_core = 0
        self._announced = self._shared = self._delivered = False

    def input(self, value: bytes) -> Step[bytes]:
        if self.me != self._sender:
            raise ValueError(f"party {self.me} cannot input: the sender is {self._sender}")
        return Step.broadcast(Value(require_value(value, self._max_value)))

    def on_message(self, peer: PartyId, message: Any) -> Step[bytes]:
        if isinstance(message, Value):
            return self._on_value(peer, message)
        if isinstance(message, Ok):
            return self._on_ok(peer, message.party)
        if (fault := self._extraction.add(peer, message)) is not NOTHING:
            return fault
        if isinstance(message, Majority):
            return self._try_decode()
        return (self._vouch(peer) if isinstance(message, Pair) else NOTHING) + self._try_share()

    def on_output(self, key: int, output: bytes) -> Step[bytes]:
        self._with_core += 1
        return self._try_share()

    def _on_value(self, peer: PartyId, message: Value) -> Step[bytes]:
        fault = self._inbox.add_value(peer, message, self._sender, self._max_value)
        if fault is not NOTHING:
            return fault
        step = self._extraction.swap(message.value)
        return sum(map(self._vouch, self.committee.members), step)

    def _vouch(self, peer: PartyId) -> Step[bytes]:
        return Step.broadcast(Ok(peer)) if self._extraction.agrees_with(peer) else NOTHING

    def _on_ok(self, peer: PartyId, other: PartyId) -> Step[bytes]:
        if other >= self.committee.n:
            return Step.fault(peer, Fault.MALFORMED)
        if other in self._claims[peer]:
            return Step.fault(peer, Fault.REPEATED)
        self._claims[peer].add(other)
        if self._announced or peer not in self._claims[other]:
            return NOTHING
        self._graph[peer].add(other)
        self._graph[other].add(peer)
        core = find_core(self.committee, self._graph)
        if core is None:
            return NOTHING
        self._announced = True
        found = self.absorb(self.me, self.children[self.me].input(b""))
        return self._extraction.announce(core) + found

    def _try_share(self) -> Step[bytes]:
        if self._shared or self._with_core < self.committee.quorum:
            return NOTHING
        majority = self._extraction.majority()
        if majority is None:
            return NOTHING
        self._shared = True
        return Step.broadcast(majority)

    def _try_decode(self) -> Step[bytes]:
        if self._delivered:
            return NOTHING
        value, faults = self._extraction.decode()
        if value is None:
            return NOTHING
        self._delivered = True
        return faults + Step.output(value)
