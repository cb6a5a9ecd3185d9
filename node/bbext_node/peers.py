"""What a node knows about each other validator."""

import logging
from collections import Counter
from dataclasses import dataclass, field

from bbext_node.links.secure import Traffic

logger = logging.getLogger(__name__)


@dataclass
class Peer:
    index: int
    traffic: Traffic
    height: int | None = None
    """The height that it claims to have committed; None while it is not connected."""
    heard_at: int = 0
    """The highest height at which it has voted, as far as this node has seen."""
    faults: Counter[str] = field(default_factory=Counter)

    def report(self, fault: str) -> None:
        self.faults[fault] += 1
        if self.faults[fault].bit_count() == 1:
            logger.warning(
                "node %d is faulty: %s (%d so far)", self.index, fault, self.faults[fault]
            )

    def has_reached(self, height: int) -> bool:
        return self.height is not None and self.height >= height


Peers = dict[int, Peer]
