"""Reading committed transactions, and making their receipts."""

import contextlib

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


class History:
    """Each method raises `Damaged` if the store contradicts itself."""

    def __init__(self, store: ChainStore, validators: ValidatorHistory, reads: ReadQueue) -> None:
        self._store = store
        self._validators = validators
        self._proofs = Proofs(store, reads)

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
        return block

    def transaction(self, entry: Entry) -> Transaction:
        with contextlib.suppress(Rejected):
            tx = Transaction(self._store.raws(entry.serial, entry.serial + 1)[0])
            if tx.id == entry.id:
                return tx
        problem = f"a transaction in block {entry.height} does not match its id"
        raise damaged(self._store.database.path, problem)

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
        try:
            self._validators.certified_header(head.header.encode(), head.certificate)
        except InvalidBlock as error:
            problem = f"block {head.header.height}: {error}"
            raise damaged(self._store.database.path, problem) from None
        self._proofs.verify(head)
