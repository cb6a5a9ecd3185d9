"""One height's engine, fed only through the journal so that a restart rebuilds it exactly.

This module does no I/O of its own but the journal's. An event is one of

    0, time (8), payload                       this node's proposal
    1, peer (2), serial (4), packet            a packet from a peer
    2, MessagePack [wait, peer, attempt, path] a timer that fired
    3, peer (2), signature                     a peer's word that it has entered the height
    4, time (8), an event of kind 0 to 2       what the engine's clock read, if it has one
"""

import struct
from collections import Counter
from collections.abc import Callable
from typing import Any, Protocol

import msgspec

from bbext_chain.consensus.engine import Decision, Engine, Proposal
from bbext_chain.core.party import Effects, Party
from bbext_chain.core.step import Fault, Timer
from bbext_chain.core.wire import UNDECODABLE
from bbext_node import frames, tuning
from bbext_node.errors import NodeError
from bbext_node.home.folder import JOURNAL
from bbext_node.peers import NodeFault

_PROPOSAL, _PACKET, _TIMER, _WITNESS, _TIMED = range(5)
_PROPOSAL_HEAD = struct.Struct(">BQ")
_PACKET_HEAD = struct.Struct(">BHI")
_WITNESS_HEAD = struct.Struct(">BH")
_TIMED_HEAD = struct.Struct(">BQ")
_PACKET_COST = 256
"""About the memory that a packet takes beside its bytes, so empty ones are bounded too."""


class Recorder(Protocol):
    def take_events(self, height: int) -> list[memoryview]: ...
    def record(self, height: int, *event: bytes | memoryview) -> None: ...


def packet_cost(packet: frames.Packet) -> int:
    """Return what a packet takes from its sender's budget: its bytes, and their bookkeeping."""
    return len(packet.data) + _PACKET_COST


class Height:
    """`budget` bounds the bytes taken from one peer for each attempt that the engine makes.

    `signature` says that this node has entered the height. It goes out ahead of the first packet.
    `now` gives the time of each event, and is needed if the engine has a clock.
    """

    def __init__(
        self,
        number: int,
        engine: Engine,
        journal: Recorder,
        budget: int,
        report: Callable[[int, Fault | NodeFault], None],
        signature: bytes,
        now: Callable[[], int] | None = None,
    ) -> None:
        self.number = number
        self.outbox: list[tuple[tuple[int, ...], bytes]] = []
        """Every frame of this height with its recipients. None may leave before a journal sync."""
        self.timers: list[Timer] = []
        self.proposed = False
        self.wanted = False
        self.decision: Decision | None = None
        self.witnessed: dict[int, bytes] = {}
        self._entered = engine.context.others, frames.encode(frames.Entered(number, signature))
        self._party = Party(engine)
        self._clock = engine.context.clock
        self._now = now
        self._journal = journal
        self._budget = budget
        self._report = report
        self._attempts = 1
        self._packets_sent = 0
        self._serials: set[tuple[int, int]] = set()
        self._spent: Counter[int] = Counter()
        self._faults: Counter[int] = Counter()
        try:
            for event in journal.take_events(number):
                self._replay(event)
        except (ValueError, LookupError, struct.error, *UNDECODABLE) as error:
            raise NodeError(
                f"the journal of height {number} is damaged, or was written by another engine; "
                f"remove {JOURNAL} in the node's folder and start again"
            ) from error

    def witness(self, peer: int, signature: bytes) -> None:
        """Remember that `peer` has entered, in case it loses its own journal."""
        if peer not in self.witnessed:
            self._journal.record(self.number, _WITNESS_HEAD.pack(_WITNESS, peer), signature)
            self.witnessed[peer] = signature

    def propose(self, proposal: Proposal) -> None:
        head = _PROPOSAL_HEAD.pack(_PROPOSAL, proposal.time)
        self._record(head, proposal.payload)
        self._on_proposal(proposal)

    def receive(self, peer: int, packet: frames.Packet) -> None:
        is_muted = self._faults[peer] >= tuning.FAULTS_BEFORE_MUTING
        if is_muted or (peer, packet.serial) in self._serials:
            return
        if self._spent[peer] + packet_cost(packet) > self._budget * self._attempts:
            self._report(peer, NodeFault.FLOOD)
            return
        head = _PACKET_HEAD.pack(_PACKET, peer, packet.serial)
        self._record(head, packet.data)
        self._on_packet(peer, packet)

    def fire(self, timer: Timer) -> None:
        self._record(bytes((_TIMER,)), msgspec.msgpack.encode(timer))
        self._on_timer(timer)

    def _record(self, *event: bytes | memoryview) -> None:
        """Journal an event for the engine, and set the engine's clock to the time of it."""
        if self._clock:
            assert self._now
            self._clock.set(time := self._now())
            event = _TIMED_HEAD.pack(_TIMED, time), *event
        self._journal.record(self.number, *event)

    def _replay(self, event: memoryview) -> None:
        if self._clock and event[0] == _TIMED:
            self._clock.set(_TIMED_HEAD.unpack_from(event)[1])
            event = event[_TIMED_HEAD.size :]
        if event[0] == _PROPOSAL:
            _, time = _PROPOSAL_HEAD.unpack_from(event)
            self._on_proposal(Proposal(time, bytes(event[_PROPOSAL_HEAD.size :])))
        elif event[0] == _PACKET:
            _, peer, serial = _PACKET_HEAD.unpack_from(event)
            self._on_packet(peer, frames.Packet(self.number, serial, event[_PACKET_HEAD.size :]))
        elif event[0] == _WITNESS:
            self.witnessed[_WITNESS_HEAD.unpack_from(event)[1]] = bytes(event[_WITNESS_HEAD.size :])
        else:
            self._on_timer(msgspec.msgpack.decode(event[1:], type=Timer))

    def _on_proposal(self, proposal: Proposal) -> None:
        self.proposed = True
        self._apply(self._party.input(proposal))

    def _on_packet(self, peer: int, packet: frames.Packet) -> None:
        self._serials.add((peer, packet.serial))
        self._spent[peer] += packet_cost(packet)
        self._apply(self._party.receive(peer, packet.data))

    def _on_timer(self, timer: Timer) -> None:
        self.timers.remove(timer)
        self._apply(self._party.fire(timer))

    def _apply(self, effects: Effects[Any]) -> None:
        if effects.packets and not self._packets_sent:
            self.outbox.append(self._entered)
        for recipients, data in effects.packets:
            packet = frames.Packet(self.number, self._packets_sent, memoryview(data))
            self._packets_sent += 1
            self.outbox.append((recipients, frames.encode(packet)))
        for timer in effects.timers:
            self.timers.append(timer)
            self._attempts = max(self._attempts, timer.attempt + 1)
        for peer, fault in effects.faults:
            self._faults[peer] += 1
            self._report(peer, fault)
        for output in effects.outputs:
            if isinstance(output, Decision):
                self.decision = output
            else:
                self.wanted = True
