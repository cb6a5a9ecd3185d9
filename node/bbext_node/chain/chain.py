"""A node's copy of the chain, and the two ways in: accepting transactions, committing blocks."""

import contextlib
import logging
import math
import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import NamedTuple

import trio

from bbext_chain.core.wire import UNDECODABLE
from bbext_chain.lanes.entries import Entry as LaneEntry
from bbext_chain.lanes.holder import LINGER_HEIGHTS
from bbext_chain.ledger import council, facts
from bbext_chain.ledger.application import Application
from bbext_chain.ledger.block import InvalidBlock, Tip
from bbext_chain.ledger.execution import ApplicationFailed, Executed, Halt, Ledger
from bbext_chain.ledger.genesis import Genesis
from bbext_chain.ledger.receipt import Receipt
from bbext_chain.ledger.transaction import Kind, Rejected, Transaction
from bbext_chain.ledger.validators import Change, ValidatorHistory, ValidatorSet
from bbext_node.chain.calls import Calls
from bbext_node.chain.mempool import Mempool
from bbext_node.chain.proofs import Proofs
from bbext_node.chain.reads import ReadQueue
from bbext_node.wakeup import Wakeup
from bbext_storage.bodies import Bodies, Record
from bbext_storage.errors import damaged
from bbext_storage.log import Place
from bbext_storage.store import ChainStore, Entry, StoredBlock

_CHECKS_PER_TURN = 64
_OUTSIDE_BYTES = 4096
"""A smaller transaction goes into its row, where it is quicker to read."""
_BUSY_SECONDS = 0.5
_ENVELOPE_BYTES = 149
"""The size of a transaction with no payload."""

logger = logging.getLogger(__name__)


class Built(NamedTuple):
    """A block that has been run. `places` says which of its transactions are in the body files."""

    block: Executed
    places: dict[bytes, Place]
    outline: list[LaneEntry] | None
    """The entries that it was made of, if it was."""
    statement: bytes = b""
    """What an executor wants signed with it."""


@dataclass
class TermHooks:
    """For the parts that serve one set of validators. Its last block ends them, unannounced."""

    on_commit: list[Callable[[Executed], None]] = field(default_factory=list)
    on_accept: list[Callable[[Sequence[Transaction]], None]] = field(default_factory=list)
    scope: trio.CancelScope = field(default_factory=trio.CancelScope)


class Chain:
    """`key` is this node's, and `known` are any changes of validators that it has been given."""

    def __init__(
        self,
        genesis: Genesis,
        application: Application,
        store: ChainStore,
        bodies: Bodies,
        mempool: Mempool,
        key: bytes,
        known: Sequence[Change] = (),
    ) -> None:
        self.genesis = genesis
        self.application = application
        self.store = store
        self.mempool = mempool
        self.ledger = Ledger(genesis, application, store)
        self.tip = Tip.after(genesis, store.head.header if store.head else None)
        self.validator_history = stored_validator_history(genesis, store)
        """It may reach beyond the last block, by changes that others have proved."""
        self.validator_set = self.validator_history.newest
        """The validators of the next block."""
        for change in known:
            self.validator_history.add(change)
        self.cursors = facts.cursors(self.validator_set.committee, store)
        self.compact_blocks: dict[int, list[LaneEntry]] = {}
        """Of recent blocks, by height."""
        self.grown = Wakeup()
        """Raised after each commit."""
        self.on_commit: list[Callable[[Executed], None]] = []
        self.on_accept: list[Callable[[Sequence[Transaction]], None]] = []
        self.on_change: list[Callable[[], None]] = []
        """Called when `validator_history` has grown."""
        self.epoch = TermHooks()
        self.reads = ReadQueue(self._is_busy)
        """Every read for a client takes one."""
        self.calls = Calls(application, store, self.reads)
        self._proofs = Proofs(store, self.reads)
        self._bodies = bodies
        self._key = key
        self._committed_at = -math.inf
        self.on_commit.append(self._note_commit)
        if store.head:
            self._check_head(store.head)

    @property
    def is_current(self) -> bool:
        """Whether the validators of the next block are the newest that this node knows of."""
        return self.validator_set is self.validator_history.newest

    @property
    def takes_writes(self) -> bool:
        """Whether this node is among the newest validators that it knows of."""
        return self._key in self.validator_history.newest.keys

    @property
    def left_at(self) -> int | None:
        """This node's last height as a validator, if it has been one and is no more."""
        if self.takes_writes:
            return None
        validator_sets = self.validator_history.validator_sets
        return next(
            (b.start - 1 for a, b in [*pairwise(validator_sets)][::-1] if self._key in a.keys), None
        )

    def learn(self, changes: Iterable[Change]) -> bool:
        """Whether any of them is new. Raises `InvalidBlock` at a false one."""
        before = self.validator_history.newest
        try:
            for change in changes:
                self.validator_history.add(change)
        finally:
            if self.validator_history.newest is not before:
                for listener in self.on_change:
                    listener()
        return self.validator_history.newest is not before

    async def accept(self, transactions: list[Transaction]) -> None:
        """Put all of these on disk and in line for a block, or raise `Rejected` and take none.

        One that is already committed or waiting counts as accepted, so a retry is always safe.
        """
        new = self._unknown(transactions)
        self._require_room(new)
        await cooperatively(map(self.ledger.admission.authenticate, transactions))
        await self._authorise(new)
        await self._enqueue(new)

    async def adopt(self, transactions: list[Transaction]) -> None:
        """Take over what another validator has accepted, as far as it could enter a block.

        Raises `Rejected` if one is forged, or if this node has no room or takes no writes.
        """
        admission = self.ledger.admission
        new = self._unknown(transactions)
        self._require_room(new[:1])
        authentic = [
            tx for tx in new if tx.kind <= admission.last_kind and admission.may_enter(tx.signer)
        ]
        await cooperatively(map(admission.verify, authentic))
        try:
            await self._enqueue(authentic)
        except Rejected:
            # A small mempool takes them in turns.
            for tx in authentic:
                await self._enqueue([tx])

    def commit(self, built: Built, certificate: bytes) -> None:
        block, height = built.block, built.block.header.height
        places = {
            tx.id: built.places.get(tx.id) or self._bodies.append(Record.FETCHED, tx.raw)
            for tx in block.transactions
            if len(tx.raw) >= _OUTSIDE_BYTES
        }
        # No row may name bytes that a crash could lose.
        self._bodies.sync()
        self.store.commit(block, certificate, places)
        self.tip = Tip.after(self.genesis, block.header)
        if block.header.successors:
            self._hand_over()
        elif built.outline is not None:
            self.compact_blocks[height] = built.outline
        self.cursors = facts.cursors(self.validator_set.committee, self.store)
        self.compact_blocks.pop(height - LINGER_HEIGHTS, None)
        try:
            self.application.commit(height)
        except Exception as error:
            raise ApplicationFailed(height, None, error) from error
        self.mempool.remove(tx.id for tx in block.transactions)
        logger.debug(
            "committed block %d, %d transactions", self.tip.height, len(block.transactions)
        )
        for listener in (*self.on_commit, *self.epoch.on_commit):
            listener(block)
        self.grown.notify()
        self._bodies.seal_unpinned(self.store.spans)

    async def wait_for(self, ids: Sequence[bytes], seconds: float) -> dict[bytes, Entry]:
        """Those of `ids` that are committed, once all are or the time is up."""
        found: dict[bytes, Entry] = {}
        missing = list(ids)
        deadline = trio.current_time() + seconds
        while True:
            found |= self.store.find([i for i in missing if i not in self.mempool])
            missing = [i for i in missing if i not in found]
            if not missing or trio.current_time() >= deadline:
                return found
            await self.grown.wait(deadline)

    def block_of(self, entry: Entry) -> StoredBlock:
        block = self.store.block(entry.height)
        if block is None:
            raise damaged(self.store.database.path, f"block {entry.height} is missing")
        return block

    def transaction(self, entry: Entry) -> Transaction:
        with contextlib.suppress(Rejected):
            tx = Transaction(self.store.raws(entry.serial, entry.serial + 1)[0])
            if tx.id == entry.id:
                return tx
        problem = f"a transaction in block {entry.height} does not match its id"
        raise damaged(self.store.database.path, problem)

    def author(self, entry: Entry) -> tuple[bytes, Kind]:
        """A transaction's signer and kind, from its first bytes alone."""
        try:
            start = Transaction(self.store.part(entry.serial, 0, _ENVELOPE_BYTES))
        except Rejected as error:
            raise damaged(self.store.database.path, f"block {entry.height}: {error}") from None
        return start.signer, Kind(start.kind)

    async def receipt(self, entry: Entry) -> Receipt:
        block = self.block_of(entry)
        index, changes = (
            entry.serial - block.first_serial,
            self.validator_history.handovers(entry.height),
        )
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

    def _require_serving(self, new: list[Transaction]) -> None:
        if new and not self.takes_writes:
            state = "not one yet" if self.left_at is None else "one no more"
            raise Rejected("not-serving", f"only validators take writes, and this node is {state}")

    def _require_room(self, new: list[Transaction]) -> None:
        self._require_serving(new)
        self.mempool.require_room(len(new), sum(len(tx.raw) for tx in new))

    async def _enqueue(self, checked: list[Transaction]) -> None:
        # Some may have committed while they were checked.
        new = self._unknown(checked)
        self._require_serving(new)
        self.mempool.add(new)
        # Requests that arrive together share one sync.
        await trio.lowlevel.cancel_shielded_checkpoint()
        self.mempool.sync()
        for listener in (*self.on_accept, *self.epoch.on_accept):
            listener(new)

    def _hand_over(self) -> None:
        self.epoch.scope.cancel()
        self.epoch = TermHooks()
        self.compact_blocks.clear()
        validator_set = council.validator_set(self.genesis, self.store)
        try:
            is_new = self.validator_history.add(_change_to(validator_set, self.store))
        except InvalidBlock as error:
            raise Halt(f"{error}: more validators are faulty than the chain tolerates") from None
        self.validator_set = self.validator_history.validator_sets[validator_set.number]
        for listener in self.on_change if is_new else ():
            listener()

    def _unknown(self, transactions: list[Transaction]) -> list[Transaction]:
        unseen = [tx for tx in transactions if tx.id not in self.mempool]
        committed = self.store.committed([tx.id for tx in unseen])
        return [tx for tx in unseen if tx.id not in committed]

    async def _authorise(self, transactions: list[Transaction]) -> None:
        await cooperatively(map(self.ledger.authorise, transactions))
        if payloads := [tx for tx in transactions if tx.kind == Kind.APPLICATION]:
            if self.calls.is_brief("check"):
                await cooperatively(map(self.application.check, payloads))
            else:
                await self.calls.check(payloads)

    def _note_commit(self, _: Executed) -> None:
        self._committed_at = time.monotonic()

    def _is_busy(self) -> bool:
        return len(self.mempool) > 0 or time.monotonic() < self._committed_at + _BUSY_SECONDS

    def _check_head(self, head: StoredBlock) -> None:
        try:
            self.validator_history.certified_header(head.header.encode(), head.certificate)
        except InvalidBlock as error:
            raise damaged(self.store.database.path, f"block {self.tip.height}: {error}") from None
        self._proofs.verify(head)


def stored_validator_history(genesis: Genesis, store: ChainStore) -> ValidatorHistory:
    try:
        changed = council.validator_sets(genesis, store)[1:]
        return ValidatorHistory(
            genesis, (_change_to(validator_set, store) for validator_set in changed)
        )
    except (InvalidBlock, *UNDECODABLE) as error:
        raise damaged(store.database.path, f"a change of validators: {error}") from None


def _change_to(validator_set: ValidatorSet, store: ChainStore) -> Change:
    last = store.block(validator_set.start - 1)
    if last is None:
        raise InvalidBlock(f"block {validator_set.start - 1} is missing")
    header, certificate = last.header.encode().hex(), last.certificate.hex()
    return Change(header=header, certificate=certificate, members=validator_set.members)


async def cooperatively(checks: Iterable[None]) -> None:
    """Run a long series of signature checks, letting other tasks in between."""
    for count, _ in enumerate(checks, 1):
        if count % _CHECKS_PER_TURN == 0:
            await trio.lowlevel.checkpoint()
