"""Runs one synchronous protocol between processes, over the peer links.

Round r lasts from `start + r * round_seconds` by each party's own clock. The start is fixed
beforehand, since parties cannot agree on one without the very protocol that is to run.

A synchronous protocol is safe only if every honest message arrives within its round. So a round
must outlast the computing, the transfer and the difference between clocks together. No party can
tell a slow honest peer from a faulty one, but `Run.late` shows whose messages missed their round.

A frame is its round and its serial number, in 2 big-endian bytes each, then the message. The links
drop what they cannot deliver, so recent frames are sent again on each connection, and the serial
number lets the receiver take each once.
"""

import math
import struct
import time
from collections import Counter, defaultdict
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import trio

from bbext_chain.core.committee import PartyId
from bbext_chain.core.party import Effects, Party
from bbext_chain.core.step import Fault, Timer, Wait
from bbext_node.errors import NodeError, first_cause
from bbext_node.links.mesh import Mesh

In = TypeVar("In")
Out = TypeVar("Out")

_HEAD = struct.Struct(">HH")


@dataclass(frozen=True)
class Run(Generic[Out]):
    output: Out
    rounds: int
    faults: Counter[tuple[PartyId, Fault]]
    late: Counter[PartyId]
    """How many of each peer's messages came after their round had ended here."""


async def run_rounds(
    party: Party[In, Out],
    value: In,
    mesh: Mesh,
    incoming: trio.SocketListener,
    *,
    start: float,
    round_seconds: float,
) -> Run[Out]:
    """Give `party` its input at the Unix time `start`, and drive it to its output.

    Call it early enough for the links to connect. The mesh's network id must be this run's alone.
    """
    if not 0 < round_seconds < math.inf:
        raise ValueError(f"a round must last more than 0 seconds and end, not {round_seconds}")
    lead = start - time.time()
    if not 0 <= lead < math.inf:
        raise NodeError(f"the start is {-lead:.1f} s in the past; give all parties a later one")
    driver = _Driver(party, mesh)
    origin = trio.current_time() + lead
    try:
        async with trio.open_nursery() as nursery:
            nursery.start_soon(mesh.run, incoming, driver)
            await trio.sleep_until(origin)
            driver.apply(party.input(value))
            # What a party sends along with its output needs its round too.
            while driver.timers or driver.sent[driver.round]:
                await trio.sleep_until(origin + (driver.round + 1) * round_seconds)
                driver.end_round()
            nursery.cancel_scope.cancel()
    except ExceptionGroup as group:
        raise first_cause(group) from None
    if not driver.outputs:
        raise NodeError("the protocol stopped without an output; only synchronous ones run here")
    return Run(driver.outputs[0], driver.round, driver.faults, driver.late)


class _Driver(Generic[Out]):
    def __init__(self, party: Party[Any, Out], mesh: Mesh) -> None:
        self.round = 0
        self.timers: list[Timer] = []
        self.outputs: list[Out] = []
        self.faults: Counter[tuple[PartyId, Fault]] = Counter()
        self.late: Counter[PartyId] = Counter()
        self.sent: defaultdict[int, list[tuple[PartyId, bytes, bytes]]] = defaultdict(list)
        """By round, each message with its recipient and its head."""
        self._party = party
        self._mesh = mesh
        self._serials: Counter[PartyId] = Counter()
        self._taken: set[tuple[PartyId, int]] = set()

    def apply(self, effects: Effects[Out]) -> None:
        if any(timer.wait is not Wait.ROUND for timer in effects.timers):
            raise NodeError(
                "the protocol waits for more than rounds; only synchronous ones run here"
            )
        self.timers += effects.timers
        self.outputs += effects.outputs
        self.faults.update(effects.faults)
        for peers, data in effects.packets:
            for peer in peers:
                head = _HEAD.pack(self.round, self._serials[peer])
                self._serials[peer] += 1
                self.sent[self.round].append((peer, head, data))
                self._mesh.send(peer, head + data)

    def end_round(self) -> None:
        # A peer whose clock is behind may still be in the round that ends here, but in no earlier.
        self.sent.pop(self.round - 1, None)
        self.round += 1
        timers, self.timers = self.timers, []
        for timer in timers:
            self.apply(self._party.fire(timer))

    def on_connect(self, peer: PartyId) -> None:
        for frames in self.sent.values():
            for recipient, head, data in frames:
                if recipient == peer:
                    self._mesh.send(peer, head + data)

    def on_frame(self, peer: PartyId, frame: bytes) -> None:
        if len(frame) < _HEAD.size:
            self.faults[peer, Fault.MALFORMED] += 1
            return
        number, serial = _HEAD.unpack_from(frame)
        if (peer, serial) in self._taken:
            return
        self._taken.add((peer, serial))
        if number < self.round:
            self.late[peer] += 1
        self.apply(self._party.receive(peer, memoryview(frame)[_HEAD.size :]))

    def on_disconnect(self, peer: PartyId, broke_framing: bool) -> None:
        if broke_framing:
            self.faults[peer, Fault.MALFORMED] += 1
