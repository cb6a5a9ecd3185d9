"""What a party has been sent, in protocols where a peer sends each kind of message once."""

from collections import defaultdict
from typing import Any, TypeVar

from bbext_chain.core.committee import Committee, PartyId
from bbext_chain.core.step import NOTHING, Fault, Message, Step

Kind = TypeVar("Kind", bound=Message)

MAX_VALUE = 2**30


class Value(Message, tag=1):
    """A whole long value."""

    value: bytes


class Inbox:
    def __init__(self) -> None:
        self._kept: defaultdict[type[Message], dict[PartyId, Any]] = defaultdict(dict)

    def add(self, peer: PartyId, message: Message, fault: Fault | None = None) -> Step[Any]:
        """Keep a message and return NOTHING, unless it has a `fault` or is a repeat."""
        kept = self._kept[type(message)]
        if fault or peer in kept:
            return Step.fault(peer, fault or Fault.REPEATED)
        kept[peer] = message
        return NOTHING

    def add_value(self, peer: PartyId, message: Value, sender: PartyId, limit: int) -> Step[Any]:
        """Keep a value of at most `limit` bytes, which only `sender` may send."""
        if peer != sender:
            return Step.fault(peer, Fault.NOT_THE_SENDER)
        return self.add(peer, message, Fault.OVERSIZED if len(message.value) > limit else None)

    def value_from(self, peer: PartyId) -> bytes | None:
        message = self[Value].get(peer)
        return None if message is None else message.value

    def __getitem__(self, kind: type[Kind]) -> dict[PartyId, Kind]:
        return self._kept[kind]


def require_value(value: bytes | None, limit: int) -> bytes:
    """A party's own input, or ValueError with the range if it is missing or too long."""
    if value is None or len(value) > limit:
        raise ValueError(
            f"a value is from 0 to {limit} bytes, not {None if value is None else len(value)}"
        )
    return value


def require_sender(committee: Committee, sender: PartyId) -> PartyId:
    if sender not in committee.members:
        raise ValueError(f"the sender must be from 0 to {committee.n - 1}, not {sender}")
    return sender


def require_no_value(value: bytes | None, me: PartyId, sender: PartyId) -> None:
    if value is not None:
        raise ValueError(f"party {me} must input None: the sender is {sender}")
