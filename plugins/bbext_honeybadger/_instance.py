"""One party's broadcast between a host's messages and the state machine, for any event loop.

An instance has two phases. Until it has its result it runs in the caller. It then lingers to
answer requests for shards, until everyone has said HAVE or the time is up. However either phase
ends, the driver calls `close`, after which this party owes the others nothing.

Timers are callbacks, so `receive` is never interrupted before the result and need not be safe to
cancel.
"""

import logging
from collections import deque
from collections.abc import Callable
from functools import partial
from typing import Any

from bbext_chain.core.committee import PartyId
from bbext_chain.core.party import Effects, Party
from bbext_chain.core.step import Fault, Timer
from bbext_chain.extension.suite import Mode
from bbext_honeybadger._codecs import as_bytes
from bbext_honeybadger._sparing import Broadcast, Sparing
from bbext_honeybadger._validated import ValidatedBroadcast, Verdict

FORMAT = "bbext/1"
"""A host carries `(FORMAT, bytes)`."""

Send = Callable[[PartyId, tuple[str, bytes]], object]
CallLater = Callable[[float, Callable[[], None]], Callable[[], object]]
"""Schedules a call in so many seconds, and returns what cancels it."""

log = logging.getLogger("bbext_honeybadger")


class Instance:
    def __init__(
        self,
        machine: Broadcast,
        leader: PartyId,
        mode: Mode,
        patience: float,
        send: Send,
        call_later: CallLater,
    ) -> None:
        self.result: Any = None
        self._machine = machine
        self._party: Party[Any, Any] = Party(
            Sparing(machine, leader) if mode is Mode.WHOLE else machine
        )
        self._leader = leader
        self._patience = patience
        self._send = send
        self._call_later = call_later
        self._outbox: deque[tuple[PartyId, tuple[str, bytes]]] = deque()
        self._cancel_timers: list[Callable[[], object]] = []
        self._reported: set[tuple[PartyId | None, Fault]] = set()

    def __str__(self) -> str:
        return f"broadcast {self._machine.context.name.decode()} at party {self._machine.me}"

    @property
    def leads(self) -> bool:
        return self._machine.me == self._leader

    @property
    def needed(self) -> bool:
        """Whether some party may still ask for shards."""
        return len(self._machine.holders) < self._machine.committee.n

    @property
    def proposal(self) -> bytes | None:
        """In a validated broadcast, the leader's value once it is there to be checked."""
        if isinstance(self._machine, ValidatedBroadcast) and self._machine.proposal is not None:
            return self._machine.proposal.value
        return None

    def input(self, value: object) -> None:
        self._apply(self._party.input(as_bytes(value)))

    def vouch(self) -> None:
        """Tell the others that the proposal is valid."""
        self._apply(self._party.input(Verdict.VALID))

    def receive(self, delivery: object) -> None:
        """Take whatever the host's `receive` gave."""
        match delivery:
            case (int(peer), message) if self._is_party(peer):
                match message:
                    case (str(tag), bytes(data)) if tag == FORMAT:
                        self._apply(self._party.receive(peer, data))
                    case _:
                        self._report(peer, Fault.MALFORMED)
            case (_, _):
                self._report(None, Fault.UNKNOWN_PEER)
            case _:
                self._report(None, Fault.MALFORMED)

    def close(self) -> None:
        """Stop the timers and send what others may still need. A failing `send` is only logged."""
        self._stop_timers()
        self._take(self._party.close())
        self._flush_logging_errors()

    def _is_party(self, peer: int) -> bool:
        known = peer in self._machine.committee.members or peer == self._leader
        return known and not isinstance(peer, bool)

    def _apply(self, effects: Effects[Any]) -> None:
        self._take(effects)
        self._flush()

    def _take(self, effects: Effects[Any]) -> None:
        for peer, fault in effects.faults:
            self._report(peer, fault)
        for peers, data in effects.packets:
            self._outbox.extend((peer, (FORMAT, data)) for peer in peers)
        for timer in effects.timers:
            self._cancel_timers.append(self._call_later(self._patience, partial(self._fire, timer)))
        if effects.outputs:
            (self.result,) = effects.outputs

    def _fire(self, timer: Timer) -> None:
        self._take(self._party.fire(timer))
        self._flush_logging_errors()

    def _stop_timers(self) -> None:
        while self._cancel_timers:
            self._cancel_timers.pop()()

    def _flush(self) -> None:
        """What a kill or an error leaves in the outbox goes out on closing."""
        while self._outbox:
            self._send(*self._outbox.popleft())

    def _flush_logging_errors(self) -> None:
        while self._outbox:
            try:
                self._flush()
            except Exception as error:
                log.warning("%s could not send: %r", self, error)

    def _report(self, peer: PartyId | None, fault: Fault) -> None:
        """Log each fault of each peer once, and none of its bytes, so it cannot flood the log."""
        if (peer, fault) not in self._reported:
            self._reported.add((peer, fault))
            source = "an unknown sender" if peer is None else f"party {peer}"
            log.warning("%s dropped a message from %s: %s", self, source, fault)


Start = Callable[[Send, CallLater], Instance]
"""Makes an instance, given a driver's ways to send and to wait."""
