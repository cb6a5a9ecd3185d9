"""The chain in CometBFT's terms, read from the node's store and from the index."""

from collections.abc import Iterator, Sequence
from functools import lru_cache
from hashlib import sha256
from itertools import groupby
from operator import attrgetter

from bbext_chain.crypto.signing import SIGNATURE_BYTES
from bbext_chain.ledger import council, facts
from bbext_chain.ledger.application import BlockInput
from bbext_chain.ledger.block import decode_certificate
from bbext_chain.ledger.transaction import Transaction
from bbext_comet import blocks
from bbext_comet.genesis import CometGenesis
from bbext_comet.index import SLICE_BYTES, BlockRow, Index, TxRow
from bbext_comet.notes import Note
from bbext_comet.schema import Message, pb
from bbext_node.host import Chain, Wakeup
from bbext_storage.errors import damaged
from bbext_storage.store import StoredBlock

_validators = lru_cache(8)(blocks.Validators)


class History:
    """All heights here are CometBFT's."""

    def __init__(self, genesis: CometGenesis, chain: Chain, index: Index) -> None:
        self.genesis = genesis
        self.index = index
        self.height = index.last_height() or genesis.offset
        """The last that clients may see. The application has committed it, at some time."""
        self.grown = Wakeup()
        self._chain = chain
        self._store = chain.store

    @property
    def certified(self) -> int:
        """The last height that the node has. The application may be behind."""
        return self._store.height + self.genesis.offset

    def validators(self, height: int) -> blocks.Validators:
        """They are settled up to two above `certified`, as the next header needs."""
        coming = council.successors(self._store) if height > self.certified + 1 else None
        return _validators(
            (coming or self._chain.epochs.history.at(height - self.genesis.offset)).keys
        )

    def is_leaving(self, key: bytes) -> bool:
        """Whether the next block is the last of the validator with this key."""
        last, coming = (self.validators(self.certified + ahead).keys for ahead in (1, 2))
        return key in last and key not in coming

    def authors(self, height: int) -> set[bytes]:
        """The keys whose bundles count. A former validator's may still be on their way, and the
        ledger takes only a bounded amount of them."""
        validator_sets = self._chain.epochs.history.validator_sets
        return {
            key for r in validator_sets if r.start + self.genesis.offset <= height for key in r.keys
        }

    def row(self, height: int) -> BlockRow:
        if (row := self.index.block(height)) is None:
            raise damaged(self.index.path, f"block {height} is missing")
        return row

    def note(self, height: int) -> Note:
        return Note.decode(facts.note_of(self._stored(height).marks), height)

    def is_unproved(self) -> bool:
        """Whether the last block has changed the application's hash, which only a header proves."""
        if self.height == self.genesis.offset:
            return False
        before = pb.Header.FromString(self.row(self.height).header).app_hash
        return bool(self.note(self.height).app_hash != before)

    def time(self, height: int) -> int:
        header = self._stored(height).header
        return self.genesis.block_time(header.height, header.time)

    def input(self, height: int) -> BlockInput:
        """The node's block, as it was given to be run."""
        stored = self._stored(height)
        raws = self._store.raws(stored.first_serial, stored.end_serial)
        return BlockInput(stored.header.height, stored.header.time, list(map(Transaction, raws)))

    def signatures(self, height: int) -> dict[int, bytes]:
        """Those in this node's certificate, which may differ from another's."""
        return endorsements(self._stored(height).certificate)

    def commit(self, height: int, signatures: dict[int, bytes]) -> Message:
        if height < self.genesis.initial_height:
            return blocks.no_commit()
        block_id = self.note(height).block_id
        return self.validators(height).commit(height, block_id, self.time(height), signatures)

    def txs(self, rows: Sequence[TxRow]) -> list[bytes]:
        """The bytes of some transactions of one block. Neighbours in a bundle are read together."""
        if not rows:
            return []
        first, txs = self._stored(rows[0].height).first_serial, []
        for bundle, group in groupby(rows, attrgetter("bundle")):
            own = list(group)
            start, end = own[0].start, own[-1].start + own[-1].size
            data = self._store.part(first + bundle, start, end - start)
            for row in own:
                txs.append(data[row.start - start : row.start - start + row.size])
                self._require_hash(row, blocks.hash_of(txs[-1]))
        return txs

    def tx_slices(self, row: TxRow) -> Iterator[bytes]:
        """The bytes of a long transaction. The last slice comes only if the whole is intact."""
        serial, digest = self._stored(row.height).first_serial + row.bundle, sha256()
        for start in range(0, row.size, SLICE_BYTES):
            data = self._store.part(serial, row.start + start, min(SLICE_BYTES, row.size - start))
            digest.update(data)
            if start + len(data) == row.size:
                self._require_hash(row, digest.digest())
            yield data

    def _stored(self, height: int) -> StoredBlock:
        stored = self._store.block(height - self.genesis.offset)
        assert stored is not None
        return stored

    def _require_hash(self, row: TxRow, found: bytes) -> None:
        if found != row.hash:
            problem = "a transaction does not match its hash"
            raise self._store.block_bytes.damage(row.height - self.genesis.offset, problem)


def endorsements(certificate: bytes) -> dict[int, bytes]:
    """Each signer's signature on CometBFT's vote. Raises `InvalidBlock`."""
    return {node: vote[SIGNATURE_BYTES:] for node, vote in decode_certificate(certificate).items()}
