"""What a node knows about each other validator."""

import logging
from collections import Counter
from dataclasses import dataclass, field
from typing import NamedTuple

from bbext_chain.core.committee import Committee
from bbext_chain.ledger.transaction import Rejected
from bbext_node.links.mesh import Mesh
from bbext_node.links.secure import Traffic

logger = logging.getLogger(__name__)


class Tally(NamedTuple):
    """The bytes that a node had received from peers at its last commit, and had committed."""

    received: int = 0
    committed: int = 0


@dataclass
class Peer:
    link: int
    traffic: Traffic
    index: int
    """Its number among the validators of this node's next block, if it is one of them."""
    name: str = ""
    height: int | None = None
    """The height that it claims to have committed; None while it is not connected."""
    heard_at: int = 0
    proof: bytes = b""
    """The highest height that it has entered, as far as this node has seen, and its signature."""
    faults: Counter[str] = field(default_factory=Counter)
    tally: Tally = field(default_factory=Tally)

    def report(self, fault: str) -> None:
        self.faults[fault] += 1
        if self.faults[fault].bit_count() == 1:
            logger.warning("%s is faulty: %s (%d so far)", self.name, fault, self.faults[fault])

    def report_transactions(self, rejection: Rejected) -> None:
        self.report("stale-transaction" if rejection.code == "stale" else "invalid-transaction")

    def note_entered(self, height: int, signature: bytes) -> None:
        if height > self.heard_at:
            self.heard_at, self.proof = height, signature

    def has_reached(self, height: int) -> bool:
        return self.height is not None and self.height >= height


Peers = dict[int, Peer]


class Links:
    """The links to one set of validators, by their numbers in it."""

    def __init__(self, mesh: Mesh, peers: Peers) -> None:
        self._mesh = mesh
        self._links = {index: peer.link for index, peer in peers.items()}

    def queued(self, peer: int) -> int:
        return self._mesh.queued(self._links[peer])

    def send(self, peer: int, frame: bytes) -> None:
        self._mesh.send(self._links[peer], frame)


def round_trip(peers: Peers, committee: Committee) -> float:
    """The seconds to the slowest peer but t, so that no faulty peer can stretch it.

    Peers that are down count among those t.
    """
    times = sorted(p.traffic.busy_round_trip for p in peers.values() if p.height is not None)
    return max(times[: committee.quorum - 1], default=0.0)
