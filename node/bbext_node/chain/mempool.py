"""Transactions that this node has accepted and that are not yet in a block, oldest first.

Their bytes stay in the body files, which makes the acknowledgement true; memory holds an index.
"""

import shutil
from collections import OrderedDict
from collections.abc import Iterable, Iterator
from contextlib import closing
from pathlib import Path

from bbext_chain.ledger.transaction import Rejected, Transaction, batch_size, reloaded
from bbext_node.home.config import Limits
from bbext_storage.bodies import Bodies, Record
from bbext_storage.errors import file_errors
from bbext_storage.folder import sync_folder
from bbext_storage.log import Place, SegmentLog

_ID_BYTES = 32


class Mempool:
    def __init__(self, bodies: Bodies, limits: Limits) -> None:
        self._bodies = bodies
        self._limits = limits
        self._places: dict[bytes, Place] = {}
        self._unsent: OrderedDict[bytes, Place] = OrderedDict()
        self.size = 0
        self.unsent_bytes = 0
        """The size, as one batch, of the transactions that are in no batch yet."""

    def __len__(self) -> int:
        return len(self._places)

    def __contains__(self, transaction_id: bytes) -> bool:
        return transaction_id in self._places

    @property
    def ids(self) -> list[bytes]:
        return list(self._places)

    def transactions(self) -> Iterator[Transaction]:
        """Yield the waiting transactions, oldest first, skipping any that commit meanwhile."""
        self.sync()
        listed = list(self._places.items())
        return (reloaded(self._bodies.read(at), i) for i, at in listed if i in self._places)

    def restore(self, place: Place, raw: bytes) -> None:
        """Take back a transaction that the body files hold."""
        if (transaction_id := Transaction(raw).id) not in self._places:
            self._index(transaction_id, place)

    def take_over(self, folder: Path) -> None:
        """Move in the mempool that the first release kept in a log of its own."""
        if not folder.exists():
            return
        with closing(SegmentLog(folder)) as log:
            for _, raw in log.recover():
                self.restore(self._bodies.append(Record.ACCEPTED, raw), raw)
                self.sync(beyond=2**20)
        self.sync()
        with file_errors(folder):
            shutil.rmtree(folder)
            sync_folder(folder.parent)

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
        self.require_room(len(new), sum(map(len, new.values())))
        for transaction_id, raw in new.items():
            place = self._bodies.append(Record.ACCEPTED, raw)
            self._bodies.hold(place, raw)
            self._index(transaction_id, place)

    def sync(self, beyond: int = 0) -> None:
        self._bodies.sync(beyond)

    def next_batch(self, size: int, count: int) -> dict[bytes, Place]:
        """Return the oldest unsent ones: up to `size` bytes and `count`, but at least one."""
        batch: dict[bytes, Place] = {}
        for transaction_id, place in self._unsent.items():
            size -= batch_size(place.size)
            if batch and (size < 0 or len(batch) == count):
                break
            batch[transaction_id] = place
        return batch

    def mark_sent(self, ids: Iterable[bytes]) -> None:
        for transaction_id in ids:
            if place := self._unsent.pop(transaction_id, None):
                self.unsent_bytes -= batch_size(place.size)

    def rewind(self) -> None:
        """Count all as unsent again."""
        self._unsent = OrderedDict(self._places)
        self.unsent_bytes = sum(batch_size(place.size) for place in self._places.values())

    def drop(self, ids: list[bytes]) -> None:
        """Remove these for good, although no block holds them.

        The record of that keeps its segment open until a start finds them gone.
        """
        if ids:
            self._bodies.pins[self._bodies.append(Record.DROPPED, *ids).segment] += 1
            self.sync()
            self.remove(ids)

    def restore_dropped(self, place: Place, ids: bytes) -> None:
        before = len(self)
        self.remove(ids[at : at + _ID_BYTES] for at in range(0, len(ids), _ID_BYTES))
        if len(self) < before:
            self._bodies.pins[place.segment] += 1

    def remove(self, ids: Iterable[bytes]) -> None:
        gone = [transaction_id for transaction_id in ids if transaction_id in self._places]
        self.mark_sent(gone)
        self._bodies.release(self._places[transaction_id] for transaction_id in gone)
        for transaction_id in gone:
            place = self._places.pop(transaction_id)
            self.size -= place.size
            self._bodies.pins[place.segment] -= 1

    def _index(self, transaction_id: bytes, place: Place) -> None:
        self._places[transaction_id] = self._unsent[transaction_id] = place
        self.size += place.size
        self.unsent_bytes += batch_size(place.size)
        self._bodies.pins[place.segment] += 1
