"""The batches that this node keeps. Their bytes are in the body files, and memory holds an index.

Another author's batch is a record of its label's length (2), the label, the number of changes of
validators before it (4), and the batch. One of our own lists, in place of the batch, where its
transactions were put when they were accepted.
"""

import struct
from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import accumulate

import msgspec

from bbext_chain.lanes import entries
from bbext_chain.lanes.entries import Label
from bbext_chain.lanes.order import Standing
from bbext_chain.ledger.transaction import (
    Transaction,
    batch_size,
    pack_batch,
    reloaded,
    unpack_batch,
)
from bbext_node import tuning
from bbext_storage.bodies import Bodies, Record
from bbext_storage.log import Place
from bbext_storage.store import ChainStore

_PLACE = struct.Struct(">QQI")
_EPOCH_BYTES = 4


@dataclass
class _Kept:
    places: dict[bytes, Place] = field(default_factory=dict)
    parsed: list[Transaction] = field(default_factory=list)
    """All its transactions, if it is inline or memory has room for them."""
    fresh: dict[bytes, bytes] = field(default_factory=dict)
    """The signer of each transaction that is in no block."""
    pinned: set[int] = field(default_factory=set)
    source: Place | bytes = b""
    """Where the whole batch lies, or for one of our own, the list in its record."""


class BatchStore:
    """Each epoch has its own, since labels number their authors within one validator set.

    `me` is this node's number in that set, or None if it has none or the set is not known yet.
    """

    def __init__(self, bodies: Bodies, store: ChainStore, me: int | None, epoch: int) -> None:
        self._bodies = bodies
        self._store = store
        self.me = me
        self.epoch = epoch
        self._waiting: dict[Label, _Kept] = {}
        self._ordered: dict[Label, Place | bytes] = {}

    def __contains__(self, label: Label) -> bool:
        return label in self._waiting

    @property
    def labels(self) -> list[Label]:
        """The labels of the batches that are not yet ordered."""
        return list(self._waiting)

    def fresh(self, label: Label) -> Mapping[bytes, bytes]:
        """Return the signers, by transaction, of what the batch would add to the chain."""
        return self._waiting[label].fresh if label in self._waiting else {}

    def put(self, label: Label, batch: bytes, transactions: list[Transaction]) -> None:
        """Add another author's batch, which is durable after `sync`."""
        head = self._head(label)
        record = self._bodies.append(Record.BATCH, head, batch)
        self._index(label, transactions, record, _after(record, len(head)))
        places = self._waiting[label].places
        for tx in transactions:
            self._bodies.hold(places[tx.id], tx.raw)

    def put_own(self, label: Label, transactions: list[Transaction], places: list[Place]) -> None:
        listed = b"".join(_PLACE.pack(*place) for place in places)
        record = self._bodies.append(Record.OWN_BATCH, self._head(label), listed)
        self._index(label, transactions, record, listed)

    def put_inline(self, label: Label, transactions: list[Transaction]) -> None:
        """Add an inline batch, in memory only. Its entry brings it back after a restart."""
        self._waiting[label] = _Kept(parsed=transactions, fresh=self._fresh_of(transactions))

    def restore(self, kind: Record, record: Place, data: bytes, standing: Standing) -> None:
        """Take back a batch that the body files hold, unless its lane has moved past it."""
        end = 2 + int.from_bytes(data[:2])
        label, start = msgspec.msgpack.decode(data[2:end], type=Label), end + _EPOCH_BYTES
        if not standing.is_ahead(label):
            return
        self.drop(label)
        if kind is Record.BATCH:
            self._index(label, list(unpack_batch(data[start:])), record, _after(record, start))
            return
        places = _listed(data[start:])
        # They are gone only if the database is older than the body files.
        if all(self._bodies.is_open(place.segment) for place in places):
            transactions = [Transaction(self._bodies.read(place)) for place in places]
            self._index(label, transactions, record, data[start:])

    def sync(self) -> None:
        self._bodies.sync()

    def load(self, places: Mapping[bytes, Place]) -> list[Transaction]:
        self.sync()
        return [reloaded(self._bodies.read(place), i) for i, place in places.items()]

    def new_transactions(self, label: Label) -> tuple[list[Transaction], dict[bytes, Place]]:
        """Return the transactions of a batch that are in no block, and where they lie."""
        kept = self._waiting[label]
        places = {i: place for i, place in kept.places.items() if i in kept.fresh}
        return [tx for tx in kept.parsed if tx.id in kept.fresh] or self.load(places), places

    def read(self, label: Label) -> bytes | None:
        """Read a whole batch. After it is ordered, sealing may have dropped parts of it."""
        source = self._waiting[label].source if label in self else self._ordered.get(label)
        places = [source] if isinstance(source, Place) else _listed(source or b"")
        if not places or not all(self._bodies.is_whole(place.segment) for place in places):
            return None
        self.sync()
        parts = map(self._bodies.read, places)
        return next(parts) if isinstance(source, Place) else pack_batch(parts)

    def drop(self, label: Label) -> None:
        self._ordered.pop(label, None)
        if kept := self._waiting.pop(label, None):
            self._let_go(kept)

    def advance(self, standing: Standing, committed: set[bytes]) -> None:
        """Move past a block that holds `committed`, and has left the lanes at `standing`."""
        for label, kept in list(self._waiting.items()):
            if not standing.is_ahead(label):
                self.drop(label)
                if kept.source:
                    self._ordered[label] = kept.source
                continue
            for transaction_id in kept.fresh.keys() & committed:
                del kept.fresh[transaction_id]
            oldest = min(kept.pinned, default=self._bodies.newest)
            if label.author != self.me and oldest < self._bodies.newest - tuning.OLD_SEGMENTS:
                self._move(label, kept)

    def _move(self, label: Label, kept: _Kept) -> None:
        transactions = self.load(kept.places)
        self.put(label, pack_batch(tx.raw for tx in transactions), transactions)
        self.sync()
        self._let_go(kept)

    def _let_go(self, kept: _Kept) -> None:
        self._bodies.pins.subtract(kept.pinned)
        self._bodies.release(kept.places.values())

    def _index(
        self, label: Label, transactions: list[Transaction], record: Place, source: Place | bytes
    ) -> None:
        places = _places(source, transactions) if isinstance(source, Place) else _listed(source)
        by_id = {tx.id: place for tx, place in zip(transactions, places, strict=True)}
        pinned = {record.segment, *(place.segment for place in by_id.values())}
        fresh = self._fresh_of(transactions)
        in_memory = sum(other.size for other, kept in self._waiting.items() if kept.parsed)
        parsed = transactions if in_memory + label.size <= tuning.PARSED_BYTES else []
        self._waiting[label] = _Kept(by_id, parsed, fresh, pinned, source)
        self._bodies.pins.update(pinned)

    def _fresh_of(self, transactions: list[Transaction]) -> dict[bytes, bytes]:
        committed = self._store.committed([tx.id for tx in transactions])
        return {tx.id: tx.signer for tx in transactions if tx.id not in committed}

    def _head(self, label: Label) -> bytes:
        encoded = entries.encode(label)
        return len(encoded).to_bytes(2) + encoded + self.epoch.to_bytes(_EPOCH_BYTES)


def epoch_of(record: bytes) -> int:
    """Return the epoch that a batch's record belongs to."""
    end = 2 + int.from_bytes(record[:2])
    return int.from_bytes(record[end : end + _EPOCH_BYTES])


def _after(record: Place, start: int) -> Place:
    return Place(record.segment, record.offset + start, record.size - start)


def _listed(places: bytes) -> list[Place]:
    return [Place(*fields) for fields in _PLACE.iter_unpack(places)]


def _places(batch: Place, transactions: list[Transaction]) -> list[Place]:
    sizes = [len(tx.raw) for tx in transactions]
    ends = accumulate(map(batch_size, sizes))
    return [
        Place(batch.segment, batch.offset + end - size, size)
        for size, end in zip(sizes, ends, strict=True)
    ]
