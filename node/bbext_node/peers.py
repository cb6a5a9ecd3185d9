"""What a node knows about each of its peers.

A peer has two numbers. Its `LinkId` is private to this process, and lasts as long as that does. Its
`PartyId` is its place in a validator set, on which all nodes agree, and can change with the epoch.
"""

import logging
from collections import Counter
from enum import StrEnum
from typing import NamedTuple, NewType

from bbext_chain.core.committee import Committee, PartyId
from bbext_chain.core.step import Fault
from bbext_chain.ledger.transaction import Rejected
from bbext_node import tuning
from bbext_node.links.mesh import Mesh

LinkId = NewType("LinkId", int)

logger = logging.getLogger(__name__)


class NodeFault(StrEnum):
    """Misbehaviour outside the protocols, which have their own `Fault`. No honest node has one."""

    BAD_FRAMING = "bad-framing"
    FUTURE_HEIGHT = "future-height"
    FLOOD = "flood"
    INVALID_TRANSACTION = "invalid-transaction"
    STALE_TRANSACTION = "stale-transaction"
    BAD_BLOCK = "bad-block"
    BAD_VOTE = "bad-vote"

    @classmethod
    def of(cls, rejection: Rejected) -> "NodeFault":
        """Return the fault of a peer whose batch was rejected for this reason."""
        return cls.STALE_TRANSACTION if rejection.code == "stale" else cls.INVALID_TRANSACTION


class Tally(NamedTuple):
    """The bytes that a node had received from peers at its last commit, and had committed."""

    received: int = 0
    committed: int = 0


class Peer:
    def __init__(self, link: LinkId, mesh: Mesh) -> None:
        self.link = link
        self.name = ""
        self.traffic = mesh.traffic[link]
        self.height: int | None = None
        """The height that it claims to have committed; None while it is not connected."""
        self.left_at: int | None = None
        """Its last height as a validator, if it is one no more."""
        self.heard_at = 0
        """The highest height that it has entered, as far as this node has seen."""
        self.proof = b""
        """Its signature on having entered that height."""
        self.faults: Counter[str] = Counter()
        self.tally = Tally()
        self._mesh = mesh

    @property
    def queued(self) -> int:
        """The bytes that wait to be sent to it."""
        return self._mesh.queued(self.link)

    def send(self, frame: bytes, *, urgent: bool = False) -> None:
        """Queue an encoded frame. It is lost if the link is down, or breaks.

        An `urgent` one does not wait behind batches on a far link, even if it is large.
        """
        self._mesh.send(self.link, frame, urgent)

    def report(self, fault: Fault | NodeFault) -> None:
        count = self.faults[fault.value] = self.faults[fault.value] + 1
        if count.bit_count() == 1:
            logger.warning("%s is faulty: %s (%d so far)", self.name, fault, count)

    def note_entered(self, height: int, signature: bytes) -> None:
        if height > self.heard_at:
            self.heard_at, self.proof = height, signature

    def has_reached(self, height: int) -> bool:
        return self.height is not None and self.height >= height


Peers = dict[PartyId, Peer]
"""The validators of one epoch, without this node."""


def round_trip(peers: Peers, committee: Committee) -> float:
    """Return the seconds to the slowest peer but t, so that no faulty peer can stretch it.

    Peers that are down count among those t.
    """
    times = sorted(p.traffic.busy_round_trip for p in peers.values() if p.height is not None)
    return max(times[: committee.quorum - 1], default=0.0)


def answer_seconds(peers: Peers, committee: Committee) -> float:
    """Return how long a healthy peer takes to answer a message: the round trip, and its work."""
    work = tuning.WORK_SECONDS + tuning.WORK_SECONDS_PER_NODE * committee.n
    return round_trip(peers, committee) + work
