"""Transactions that this node has accepted and that are not yet in a block, oldest first.

Their bytes stay on disk, in the log that makes the acknowledgement true; memory holds an index.
"""

from collections import OrderedDict
from collections.abc import Iterable
from itertools import islice
from pathlib import Path

from bbext_chain.ledger.transaction import Rejected, Transaction, batch_size, pack_batch
from bbext_node.home.config import Limits
from bbext_storage.log import Place, SegmentLog
from bbext_storage.store import ChainStore


class Mempool:
    def __init__(self, folder: Path, store: ChainStore, limits: Limits) -> None:
        self._log = SegmentLog(folder)
        self._limits = limits
        self._places: OrderedDict[bytes, Place] = OrderedDict(
            (Transaction(raw).id, place) for place, raw in self._log.recover()
        )
        self.size = sum(place.size for place in self._places.values())
        self.remove(store.committed(list(self._places)))

    def __len__(self) -> int:
        return len(self._places)

    def __contains__(self, transaction_id: bytes) -> bool:
        return transaction_id in self._places

    @property
    def oldest(self) -> bytes | None:
        return next(iter(self._places), None)

    def require_room(self, count: int, size: int) -> None:
        limits = self._limits
        if (
            len(self) + count > limits.mempool_transactions
            or self.size + size > limits.mempool_bytes
        ):
            if count > limits.mempool_transactions or size > limits.mempool_bytes:
                raise Rejected(
                    "too-large", "the request is too large for this node's whole mempool"
                )
            raise Rejected("mempool-full", "this node's mempool is full; try again shortly")

    def add(self, transactions: list[Transaction]) -> None:
        """Take all of these or none. They are durable only after `sync`."""
        new = {tx.id: tx.raw for tx in transactions if tx.id not in self._places}
        size = sum(map(len, new.values()))
        self.require_room(len(new), size)
        self.size += size
        for transaction_id, raw in new.items():
            self._places[transaction_id] = self._log.append(raw)

    def sync(self) -> None:
        self._log.sync()

    def batch(self, target: int) -> bytes:
        """The oldest transactions, up to `target` bytes but at least one."""
        return self._read(self._fitting(target, 0) or islice(self._places.values(), 1))

    def full_batch(self, target: int, skip: int) -> bytes:
        """The batch after the first `skip` bytes of batches, if no new arrival can change it."""
        if self.size - skip <= target:
            return b""
        return self._read(self._fitting(target, skip))

    def remove(self, ids: Iterable[bytes]) -> None:
        for transaction_id in ids:
            if place := self._places.pop(transaction_id, None):
                self.size -= place.size
        oldest = self.oldest
        self._log.drop_before(None if oldest is None else self._places[oldest].segment)

    def close(self) -> None:
        self._log.close()

    def _fitting(self, target: int, skip: int) -> list[Place]:
        places, end = [], -skip
        for place in self._places.values():
            end += batch_size(place.size)
            if end > target:
                break
            if end > 0:
                places.append(place)
        return places

    def _read(self, places: Iterable[Place]) -> bytes:
        self.sync()
        return pack_batch(map(self._log.read, places))
