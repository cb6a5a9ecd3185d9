"""The one thing a protocol returns: messages, timers, outputs and faults."""

from __future__ import annotations

from collections.abc import Iterable
from enum import StrEnum
from typing import Any, Generic, NamedTuple, TypeVar

import msgspec

from bbext_chain.core.committee import PartyId

Out = TypeVar("Out")

Path = tuple[int, ...]
"""The keys that lead from a protocol down to one of its sub-protocols."""


class Message(msgspec.Struct, array_like=True, forbid_unknown_fields=True):
    """Base of all protocol messages. A subclass takes an integer `tag`, unique in its protocol."""


class Fault(StrEnum):
    """Misbehaviour of a peer. An honest peer on a link that adds no copies never earns one."""

    MALFORMED = "malformed"
    UNKNOWN_PEER = "unknown-peer"
    UNKNOWN_INSTANCE = "unknown-instance"
    NOT_THE_SENDER = "not-the-sender"
    REPEATED = "repeated"
    OVERSIZED = "oversized"
    FOREIGN_SHARD = "foreign-shard"
    BAD_WITNESS = "bad-witness"
    WRONG_VALUE = "wrong-value"
    NOT_A_CODEWORD = "not-a-codeword"
    BAD_SIGNATURE = "bad-signature"
    BAD_COIN_SHARE = "bad-coin-share"
    BAD_PROPOSAL = "bad-proposal"


class Wait(StrEnum):
    """What a timer waits for. The driver owns the clock and picks the duration."""

    PATIENCE = "patience"
    """For a value whose commitment is known, before asking for shards."""
    GRACE = "grace"
    """For a late proposal, before voting against it."""
    LEADER = "leader"
    """For a leader's proposal, before moving on."""
    ROUND = "round"
    """For the end of a synchronous round."""


class Timer(NamedTuple):
    """A request to be called back. `peer` is the party waited for, where there is just one."""

    wait: Wait
    peer: PartyId | None = None
    attempt: int = 0
    path: Path = ()


class Send(NamedTuple):
    """A message for the parties in `to`; None means all of them, the sender included."""

    to: tuple[PartyId, ...] | None
    message: Message
    path: Path = ()


class Step(Generic[Out]):
    """The result of one event. Steps are never changed once made, and add up with `+`."""

    __slots__ = ("faults", "outputs", "sends", "timers")

    def __init__(
        self,
        sends: tuple[Send, ...] = (),
        timers: tuple[Timer, ...] = (),
        outputs: tuple[Out, ...] = (),
        faults: tuple[tuple[PartyId, Fault], ...] = (),
    ) -> None:
        self.sends = sends
        self.timers = timers
        self.outputs = outputs
        self.faults = faults

    @staticmethod
    def broadcast(message: Message) -> Step[Any]:
        return Step((Send(None, message),))

    @staticmethod
    def send(to: Iterable[PartyId], message: Message) -> Step[Any]:
        recipients = tuple(to)
        return Step((Send(recipients, message),)) if recipients else NOTHING

    @staticmethod
    def timer(wait: Wait, peer: PartyId | None = None, attempt: int = 0) -> Step[Any]:
        return Step(timers=(Timer(wait, peer, attempt),))

    @staticmethod
    def output(value: Any) -> Step[Any]:
        return Step(outputs=(value,))

    @staticmethod
    def fault(peer: PartyId, fault: Fault) -> Step[Any]:
        return Step(faults=((peer, fault),))

    def __add__(self, other: Step[Out]) -> Step[Out]:
        if other is NOTHING:
            return self
        if self is NOTHING:
            return other
        return Step(
            self.sends + other.sends,
            self.timers + other.timers,
            self.outputs + other.outputs,
            self.faults + other.faults,
        )

    def __repr__(self) -> str:
        return f"Step({self.sends!r}, {self.timers!r}, {self.outputs!r}, {self.faults!r})"


NOTHING: Step[Any] = Step()
