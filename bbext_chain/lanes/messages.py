"""What parties say about lanes, and what the lanes need from whoever runs them."""

from typing import Any, NamedTuple, Protocol

from bbext_chain.core.committee import PartyId
from bbext_chain.core.step import Message, Send, Step
from bbext_chain.core.wire import Short
from bbext_chain.extension.blocks import Shard
from bbext_chain.extension.relay import Missing, Relayed, Substitute
from bbext_chain.lanes.entries import Entry, Label


class Offer(Message, tag=0):
    """The author says that this batch is coming. With `again`, it asks if it has come."""

    label: Label
    again: bool


class Pull(Message, tag=1):
    """The reply to a repeated `Offer` whose batch has not come. It asks for the whole batch."""

    label: Label


class Whole(Message, tag=2):
    """A batch in one piece, from its author."""

    label: Label
    batch: bytes


class Handed(Shard, tag=6):
    """The author's own shard: for its deputy to pass on, or from that deputy."""


class Piece(Message, tag=3):
    """A message of the batch's `Repair`."""

    label: Label
    message: Shard | Relayed | Substitute | Missing | Handed


class Vouch(Message, tag=4):
    """HAVE: the batch is on this party's disk until its lane has moved past it."""

    label: Label
    signature: Short


class Ready(Message, tag=5):
    """The author's entry, for anyone to propose."""

    entry: Entry


class Ask(Message, tag=6):
    """NEED, with the proof that the batch is worth repairing."""

    entry: Entry


class Reached(Message, tag=7):
    """For the author: the batch has come, and this party signs only if the others fail to."""

    label: Label


class Opened(NamedTuple):
    """Output: a batch is on its way. Timers about it have this `path`."""

    path: tuple[int, ...]
    label: Label


class Arrived(NamedTuple):
    """Output: a batch is here. Unless it is `inline`, the host is to `keep` or `discard` it."""

    label: Label
    batch: bytes
    inline: bool = False


class Dropped(NamedTuple):
    """Output: a batch that had arrived is of no more use to the lanes."""

    label: Label


Output = Opened | Arrived | Dropped


def as_pieces(label: Label, step: Step[Any]) -> Step[Output]:
    """An extension step's shards, requests for them and faults, as a step of the lanes."""
    sends = ((to, m) for to, m, _ in step.sends if isinstance(m, Shard | Missing))
    return Step(tuple(Send(to, Piece(label, m)) for to, m in sends), faults=step.faults)


class Host(Protocol):
    def read(self, label: Label) -> bytes | None:
        """A batch that the host keeps, or one of our own. One that is committed may be gone."""

    def can_send(self, peer: PartyId) -> bool:
        """Whether `peer` is linked, and its link has room for a batch."""

    def is_worth_awaiting(self, author: PartyId) -> bool:
        """Whether batches are coming from `author`, and the chain goes on without this party."""

    def shares_vouches(self) -> bool:
        """Whether vouches go to everyone, which saves a message delay and costs n² messages."""


class Bounds(NamedTuple):
    """In bytes: the largest batch, an author's share of a block, and its quota at each party."""

    batch: int
    block: int
    quota: int
