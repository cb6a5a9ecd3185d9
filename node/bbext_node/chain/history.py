"""Reading committed transactions, and making their receipts."""

from functools import lru_cache

from bbext_chain.ledger.block import InvalidBlock
from bbext_chain.ledger.receipt import Receipt
from bbext_chain.ledger.transaction import Kind, Rejected, Transaction
from bbext_chain.ledger.validators import ValidatorHistory
from bbext_node.chain.proofs import Proofs
from bbext_node.chain.reads import ReadQueue
from bbext_storage.errors import damaged
from bbext_storage.store import ChainStore, Entry, StoredBlock

_ENVELOPE_BYTES = 149
"""The size of a transaction with no payload."""
_CHECKED_CERTIFICATES = 64
"""Receipts come in runs from the same few blocks, whose certificates are checked once."""


class History:
    """Each method raises `Damaged` if the store contradicts itself."""

    def __init__(self, store: ChainStore, validators: ValidatorHistory, reads: ReadQueue) -> None:
        self._store = store
        self._validators = validators
        self._proofs = Proofs(store, reads)
        self._certified = lru_cache(_CHECKED_CERTIFICATES)(validators.certified_header)

    async def receipt(self, entry: Entry) -> Receipt:
        block = self.block_of(entry)
        index, changes = entry.serial - block.first_serial, self._validators.handovers(entry.height)
        return Receipt(
            version=2 if changes else 1,
            changes=changes,
            id=entry.id.hex(),
            code=entry.result.code,
            data=entry.result.data.hex(),
            height=entry.height,
            index=index,
            time=block.header.time,
            block_hash=block.header.hash.hex(),
            header=block.header.encode().hex(),
            certificate=block.certificate.hex(),
            proof=[sibling.hex() for sibling in await self._proofs.proof(block, index)],
        )

    def block_of(self, entry: Entry) -> StoredBlock:
        block = self._store.block(entry.height)
        if block is None:
            raise damaged(self._store.database.path, f"block {entry.height} is missing")
        return self.checked(block)

    def blocks(self, height: int, count: int) -> list[StoredBlock]:
        """Return `count` checked blocks from `height` down, all of which the chain must have."""
        found = {block.header.height: block for block in self._store.blocks(height, count)}
        for at in range(height, height - count, -1):
            if at not in found:
                raise self._store.block_bytes.damage(at, "it is missing")
        return [self.checked(block) for block in found.values()]

    def checked(self, block: StoredBlock) -> StoredBlock:
        """Return `block` if its certificate holds. That of the last block is known to."""
        if block is not self._store.head:
            self.check_certificate(block)
        return block

    def check_certificate(self, block: StoredBlock) -> None:
        try:
            self._certified(block.header.encode(), block.certificate)
        except (InvalidBlock, TypeError) as error:
            raise self._store.block_bytes.damage(block.header.height, error) from None

    def transaction(self, entry: Entry) -> Transaction:
        tx = Transaction(self._store.raws(entry.serial, entry.serial + 1)[0])
        if not tx.is_signed():
            raise self._store.block_bytes.damage(entry.height, "a signature is false")
        return tx

    def signer_and_kind(self, entry: Entry) -> tuple[bytes, Kind]:
        """Read these from a transaction's first bytes alone."""
        try:
            start = Transaction(self._store.part(entry.serial, 0, _ENVELOPE_BYTES))
        except Rejected as error:
            raise damaged(self._store.database.path, f"block {entry.height}: {error}") from None
        return start.signer, Kind(start.kind)

    def check_head(self) -> None:
        """Check the last block's certificate and results, as a node does when it starts."""
        if (head := self._store.head) is None:
            return
        self.check_certificate(head)
        self._proofs.verify(head)
