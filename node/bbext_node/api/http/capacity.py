"""How much of the process's descriptors and memory its clients may have."""

import logging
from dataclasses import dataclass
from typing import Self

from bbext_chain.ledger.genesis import MIB
from bbext_node.api.http.budgets import Budgets
from bbext_node.home.config import Limits
from bbext_storage.log import SEGMENT_BYTES, SEGMENT_RECORDS

MAX_CONNECTIONS = 512
MIN_CONNECTIONS = 4

_CONNECTIONS_PER_REFUSAL = 4
_OTHER_FILES = 64
"""The database, the journal, listeners, and connections on their way in or out."""
_IDLE_NODE_BYTES = 128 * MIB
_ALL_CLIENTS_BYTES = 256 * MIB
"""What the most connections and full budgets take, with the kernel's buffers."""
_LEAST_FRACTION = 1 / 32
_ADVISED_BYTES = 512 * 10**6

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Capacity:
    connections: int
    budgets: Budgets

    @property
    def refusals(self) -> int:
        """Further connections that are being told so. Any beyond these are closed unanswered."""
        return self.connections // _CONNECTIONS_PER_REFUSAL

    @classmethod
    def within(cls, descriptors: int, memory: int, peers: int, limits: Limits) -> Self:
        """Clients get the descriptors that nothing else can need, and half of the spare memory."""
        segments = (
            limits.mempool_bytes // SEGMENT_BYTES + limits.mempool_transactions // SEGMENT_RECORDS
        )
        handshakes = descriptors // 4
        sockets = descriptors - handshakes - peers - segments - _OTHER_FILES
        by_descriptors = sockets * _CONNECTIONS_PER_REFUSAL // (_CONNECTIONS_PER_REFUSAL + 1)
        spare = (memory - _IDLE_NODE_BYTES) / 2
        fraction = min(max(spare / _ALL_CLIENTS_BYTES, _LEAST_FRACTION), 1)
        connections = min(max(by_descriptors, MIN_CONNECTIONS), int(fraction * MAX_CONNECTIONS))
        budgets = Budgets.scaled(fraction)
        logger.info(
            "with %d descriptors and %d MiB of memory, the API takes %d connections, "
            "%.1f MiB each of uploads and replies, and %d awaited transactions",
            descriptors,
            memory // MIB,
            connections,
            budgets.upload_bytes.limit / MIB,
            budgets.awaited_transactions.limit,
        )
        if by_descriptors < MIN_CONNECTIONS:
            logger.warning(
                "%d descriptors are too few for %d peers and a full mempool; "
                "raise `ulimit -n` or LimitNOFILE, or lower `limits.mempool_bytes`",
                descriptors,
                peers,
            )
        if memory < _ADVISED_BYTES:
            logger.warning(
                "%d MiB of memory may be too little for blocks of large values; allow 512 MB",
                memory // MIB,
            )
        return cls(connections, budgets)
