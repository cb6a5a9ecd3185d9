"""Timestamp certificates, which keep any engine from dating a block before its content existed.

An engine takes the nodes' clocks as they propose, and a height may then stay open for a day and
still take a new payload. So a proposer first sends its payload's digest, and each node answers with
a *stamp*: its present clock, signed together with the digest. The *certificate* is 2t + 1 stamps.
Their median lies between two honest clocks, both read after the payload was fixed.

The engine orders payloads with their certificates, and knows nothing of them. A chosen payload with
no valid certificate counts as empty. The engine's time stands, unless the latest median is over a
second after it, and then replaces it. Every honest node answers at once, so no clock or delay can
withhold a certificate.

An empty proposal needs no certificate, but waits for its stamps all the same. It would otherwise
start a round trip ahead of the others, and could vote them out in every height.
"""

from dataclasses import replace
from hashlib import sha256
from typing import Annotated

import msgspec
from msgspec import Meta

from bbext_chain.consensus.engine import (
    MAX_TIME,
    Decision,
    Engine,
    EngineFactory,
    Proposal,
    Wanted,
    agreed_time,
)
from bbext_chain.core.committee import Committee, Context, PartyId
from bbext_chain.core.machine import Machine
from bbext_chain.core.step import NOTHING, Fault, Message, Step
from bbext_chain.core.wire import UNDECODABLE, Short
from bbext_chain.extension.suite import Suite

ENGINE = 0

MAX_STALENESS = 1_000_000
"""In microseconds. An engine may choose its times as it likes, as long as they are this true."""

# In MessagePack: a signer, a time and a signature; and the lengths of the stamps and the payload.
_STAMP_BYTES, _FRAMING_BYTES = 80, 16

Output = Wanted | Decision


class StampRequest(Message, tag=0):
    digest: Annotated[bytes, Meta(min_length=32, max_length=32)]


class Stamp(Message, tag=1):
    time: Annotated[int, Meta(ge=0, le=MAX_TIME)]
    signature: Short


class Certified(msgspec.Struct, array_like=True, forbid_unknown_fields=True):
    """What the engine gets in place of a payload that is not empty."""

    stamps: dict[PartyId, Stamp]
    payload: bytes


def build_engine(factory: EngineFactory, context: Context, suite: Suite, height: int) -> Engine:
    """Build a height's engine. If `context` has a clock, it never backdates a block.

    An engine that sees to that by itself says so with the class attribute `reads_clock`.
    """
    if context.clock is None or getattr(factory, "reads_clock", False):
        return factory(context, suite, height)
    return Timestamped(factory, context, suite, height)


def certificate_bytes(committee: Committee) -> int:
    """The most that a certificate adds to a payload."""
    return committee.honest_majority * _STAMP_BYTES + _FRAMING_BYTES


class Timestamped(Machine[Proposal, Output]):
    """Child 0 is the engine. It gets no clock, and keeps all the room that `suite` gives it."""

    messages = (StampRequest, Stamp)

    def __init__(self, factory: EngineFactory, context: Context, suite: Suite, height: int) -> None:
        super().__init__(context)
        assert context.clock is not None
        self._clock = context.clock
        roomier = replace(suite, max_value=suite.max_value + certificate_bytes(self.committee))
        self.children[ENGINE] = factory(replace(context.child(ENGINE), clock=None), roomier, height)
        self._payload = b""
        self._digest: bytes | None = None
        self._received: set[tuple[PartyId, type[Message]]] = set()
        self._stamps: dict[PartyId, Stamp] = {}

    def input(self, value: Proposal) -> Step[Output]:
        self._payload, self._digest = value.payload, sha256(value.payload).digest()
        return Step.broadcast(StampRequest(self._digest))

    def on_message(self, peer: PartyId, message: StampRequest | Stamp) -> Step[Output]:
        if (peer, type(message)) in self._received:
            return Step.fault(peer, Fault.REPEATED)
        self._received.add((peer, type(message)))
        if isinstance(message, Stamp):
            return self._on_stamp(peer, message)
        time = self._clock.read()
        signature = self.context.keys.sign(self.context.name, _statement(message.digest, time))
        return Step.send((peer,), Stamp(time, signature))

    def on_output(self, key: int, output: Output) -> Step[Output]:
        if isinstance(output, Decision):
            return self._decide(output)
        return Step.output(output) if self._digest is None else NOTHING

    def _on_stamp(self, peer: PartyId, stamp: Stamp) -> Step[Output]:
        needed = self.committee.honest_majority
        if len(self._stamps) == needed:
            return NOTHING
        if self._digest is None or not self._is_signed(peer, self._digest, stamp):
            return Step.fault(peer, Fault.BAD_SIGNATURE)
        self._stamps[peer] = stamp
        if len(self._stamps) < needed:
            return NOTHING
        payload = self._payload and msgspec.msgpack.encode(Certified(self._stamps, self._payload))
        proposal = Proposal(self._clock.read(), payload)
        return self.absorb(ENGINE, self.children[ENGINE].input(proposal))

    def _decide(self, chosen: Decision) -> Step[Output]:
        step, time, payloads = NOTHING, chosen.time, []
        for proposer, value in chosen.payloads:
            certified = self._verified(value)
            if certified is not None:
                time = max(time, agreed_time(stamp.time for stamp in certified.stamps.values()))
            elif value:
                step += Step.fault(proposer, Fault.BAD_PROPOSAL)
            payloads.append((proposer, certified.payload if certified else b""))
        time = time if time > chosen.time + MAX_STALENESS else chosen.time
        return step + Step.output(Decision(time, tuple(payloads)))

    def _verified(self, value: bytes) -> Certified | None:
        try:
            certified = msgspec.msgpack.decode(value, type=Certified)
        except UNDECODABLE:
            return None
        if len(certified.stamps) != self.committee.honest_majority:
            return None
        digest = sha256(certified.payload).digest()
        signed = (self._is_signed(node, digest, stamp) for node, stamp in certified.stamps.items())
        return certified if all(signed) else None

    def _is_signed(self, node: PartyId, digest: bytes, stamp: Stamp) -> bool:
        statement = _statement(digest, stamp.time)
        return self.context.keys.verify(node, self.context.name, statement, stamp.signature)


def _statement(digest: bytes, time: int) -> bytes:
    return b"stamp" + digest + time.to_bytes(8)
