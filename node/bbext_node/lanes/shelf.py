"""The batches that this node keeps. Their bytes are in the body files, and memory holds an index.

Another author's batch is a record of its label's length (2), the label and the batch. One of our
own lists, in place of the batch, where its transactions were put when they were accepted.
"""

import struct
from collections.abc import Iterable, Mapping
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
from bbext_storage.bodies import Bodies, Record
from bbext_storage.log import Place
from bbext_storage.store import ChainStore

_PLACE = struct.Struct(">QQI")
_OLD_SEGMENTS = 32
"""A batch that waits this long is moved, or one small batch could keep a whole segment open."""


@dataclass
class _Kept:
    places: dict[bytes, Place] = field(default_factory=dict)
    inline: list[Transaction] = field(default_factory=list)
    fresh: dict[bytes, bytes] = field(default_factory=dict)
    """The signer of each transaction that is in no block."""
    pinned: set[int] = field(default_factory=set)


class Shelf:
    def __init__(self, bodies: Bodies, store: ChainStore, me: int) -> None:
        self._bodies = bodies
        self._store = store
        self._me = me
        self._waiting: dict[Label, _Kept] = {}
        self._ordered: dict[Label, _Kept] = {}

    def __contains__(self, label: Label) -> bool:
        return label in self._waiting

    @property
    def labels(self) -> list[Label]:
        """Of the batches that are not yet ordered."""
        return list(self._waiting)

    def fresh(self, label: Label) -> Mapping[bytes, bytes]:
        """The signers, by transaction, of what the batch would add to the chain."""
        return self._waiting[label].fresh if label in self._waiting else {}

    def put(self, label: Label, batch: bytes, transactions: list[Transaction]) -> None:
        """Add another's batch. It is durable after `sync`."""
        head = _head(label)
        record = self._bodies.append(Record.BATCH, head, batch)
        self._index(label, transactions, _places(record, len(head), transactions), record)

    def put_own(self, label: Label, transactions: list[Transaction], places: list[Place]) -> None:
        listed = b"".join(_PLACE.pack(*place) for place in places)
        record = self._bodies.append(Record.OWN_BATCH, _head(label), listed)
        self._index(label, transactions, places, record)

    def put_inline(self, label: Label, transactions: list[Transaction]) -> None:
        """Its entry holds it, so it need not survive a restart."""
        self._waiting[label] = _Kept(inline=transactions, fresh=self._fresh_of(transactions))

    def restore(self, kind: Record, record: Place, data: bytes, standing: Standing) -> None:
        """Take back a batch that the body files hold, unless its lane has moved past it."""
        start = 2 + int.from_bytes(data[:2])
        label = msgspec.msgpack.decode(data[2:start], type=Label)
        if not standing.is_ahead(label):
            return
        self.drop(label)
        if kind is Record.BATCH:
            transactions = list(unpack_batch(data[start:]))
            self._index(label, transactions, _places(record, start, transactions), record)
            return
        places = [Place(*fields) for fields in _PLACE.iter_unpack(data[start:])]
        # They are gone only if the database is older than the body files.
        if all(self._bodies.is_open(place.segment) for place in places):
            self._index(label, [Transaction(self._bodies.read(p)) for p in places], places, record)

    def sync(self) -> None:
        self._bodies.sync()

    def load(self, places: Mapping[bytes, Place]) -> list[Transaction]:
        self.sync()
        return [reloaded(self._bodies.read(place), i) for i, place in places.items()]

    def new_transactions(self, label: Label) -> tuple[list[Transaction], dict[bytes, Place]]:
        """Those of a batch that are in no block, and where they lie."""
        kept = self._waiting[label]
        places = {i: place for i, place in kept.places.items() if i in kept.fresh}
        return kept.inline or self.load(places), places

    def read(self, label: Label) -> bytes | None:
        """The whole batch. Once it is ordered, what no block names of it may be gone."""
        kept = self._waiting.get(label) or self._ordered.get(label)
        if kept is None or not all(self._bodies.is_whole(p.segment) for p in kept.places.values()):
            return None
        self.sync()
        return pack_batch(map(self._bodies.read, kept.places.values()))

    def drop(self, label: Label) -> None:
        self._ordered.pop(label, None)
        if kept := self._waiting.pop(label, None):
            self._bodies.pins.subtract(kept.pinned)

    def advance(self, standing: Standing, committed: set[bytes]) -> None:
        """A block holds the transactions `committed`, and has left the lanes at `standing`."""
        for label, kept in list(self._waiting.items()):
            if not standing.is_ahead(label):
                self.drop(label)
                if kept.places:
                    self._ordered[label] = _Kept(kept.places)
                continue
            for transaction_id in kept.fresh.keys() & committed:
                del kept.fresh[transaction_id]
            oldest = min(kept.pinned, default=self._bodies.newest)
            if label.author != self._me and oldest < self._bodies.newest - _OLD_SEGMENTS:
                self._move(label, kept)

    def _move(self, label: Label, kept: _Kept) -> None:
        transactions = self.load(kept.places)
        self.put(label, pack_batch(tx.raw for tx in transactions), transactions)
        self.sync()
        self._bodies.pins.subtract(kept.pinned)

    def _index(
        self, label: Label, transactions: list[Transaction], places: Iterable[Place], record: Place
    ) -> None:
        by_id = {tx.id: place for tx, place in zip(transactions, places, strict=True)}
        pinned = {record.segment, *(place.segment for place in by_id.values())}
        self._waiting[label] = _Kept(by_id, [], self._fresh_of(transactions), pinned)
        self._bodies.pins.update(pinned)

    def _fresh_of(self, transactions: list[Transaction]) -> dict[bytes, bytes]:
        committed = self._store.committed([tx.id for tx in transactions])
        return {tx.id: tx.signer for tx in transactions if tx.id not in committed}


def _head(label: Label) -> bytes:
    encoded = entries.encode(label)
    return len(encoded).to_bytes(2) + encoded


def _places(record: Place, start: int, transactions: list[Transaction]) -> list[Place]:
    """Where the transactions lie of a batch that begins `start` bytes into `record`."""
    sizes = [len(tx.raw) for tx in transactions]
    ends = accumulate(map(batch_size, sizes))
    return [
        Place(record.segment, record.offset + start + end - size, size)
        for size, end in zip(sizes, ends, strict=True)
    ]
