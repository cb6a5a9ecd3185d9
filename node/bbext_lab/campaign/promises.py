"""The promises of docs/security.md, checked against what the nodes store and tell their clients."""

import math
import time
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import trio

from bbext_chain.crypto.signing import KEY_BYTES
from bbext_chain.ledger import council, operations
from bbext_chain.ledger.block import OK, Header, transactions_root
from bbext_chain.ledger.genesis import first_rules
from bbext_chain.ledger.rights import Terms
from bbext_chain.ledger.transaction import Kind, Transaction
from bbext_chain.ledger.validators import ValidatorSet
from bbext_lab.memory import Network
from bbext_node.node import Node

CLOCK_SECONDS = 2.0
"""How far a block's time may be from the truth."""
FAR_AHEAD_SECONDS = 3600
"""A chain whose time is this far ahead must make its nodes warn."""
HEALING_SECONDS = 120
"""Each faulty peer may waste the longest wait before an honest one is asked."""
_TRUE_TIME_RULES = 3
"""As the manual has it. The product's own constant would move with the fault."""


class Breach(AssertionError):
    """A promise is broken."""


@dataclass
class Debt:
    """A transaction that an honest node has acknowledged, and must commit."""

    node: int
    signer: bytes
    is_ordered: bool


class Promises:
    """Holds the one chain, as the first node to commit each block has it.

    `report` gets each breach at once, from inside the node that shows it.
    """

    def __init__(self, net: Network, report: Callable[[str], None]) -> None:
        self._net = net
        self._report = report
        self.headers: list[Header] = []
        self.places: dict[bytes, tuple[int, int]] = {}
        """The height and the serial of each committed transaction."""
        self.rules = first_rules(net.genesis)
        self.validator_sets = [ValidatorSet.founding(net.genesis)]
        self.dkg_session: council.DkgSession | None = None
        """The approved change whose members are making their keys."""
        self.is_last_block = False
        """Whether the next block ends its epoch."""
        self.debts: dict[bytes, Debt] = {}
        self.spoiled: set[int] = set()
        """The nodes whose disks have damaged old blocks."""
        self.clock_error = 0.0
        """The most by which an honest clock has ever been wrong."""
        self._accepted_at: dict[bytes, float] = {}
        self._heights: defaultdict[int, int] = defaultdict(int)
        self._admins = set(net.genesis.admin_keys)
        self._writers: dict[bytes, tuple[str, ...]] = dict.fromkeys(net.genesis.writer_keys, ())
        self._ever_revoked: set[bytes] = set()

    def on_offer(self, tx: Transaction) -> None:
        self._accepted_at.setdefault(tx.id, time.time())

    def on_acknowledged(self, node: int, tx: Transaction, *, is_ordered: bool) -> None:
        if tx.id in self.debts:
            # Its place now depends on two nodes.
            self.debts[tx.id].is_ordered = False
        else:
            self.debts[tx.id] = Debt(node, tx.signer, is_ordered)

    def on_wipe(self, node: int) -> None:
        """Excuse what only that disk held."""
        self._heights[node] = 0
        self.debts = {
            i: debt for i, debt in self.debts.items() if debt.node != node or i in self.places
        }

    def observe(self, index: int, node: Node) -> None:
        """Look at a node that has just started or committed."""
        tip, store = node.chain.tip, node.chain.store
        if tip.height < self._heights[index]:
            self._report(f"node {index} has undone block {self._heights[index]}")
        self._heights[index] = tip.height
        shared = min(tip.height, len(self.headers))
        if (block := store.block(shared)) and block.header != self.headers[shared - 1]:
            self._report(f"the chain has forked: node {index} has another block {shared}")
        elif tip.height > shared:
            for height in range(shared + 1, tip.height + 1):
                self._take_block(node, height)
            self.dkg_session = council.dkg_session(store)
            self.is_last_block = council.successors(store) is not None
            self.rules = node.chain.ledger.rules
            self.validator_sets = council.validator_sets(self._net.genesis, store)

    def unpaid(self) -> list[bytes]:
        """Return what must still commit. A revoked key's transactions may be dropped."""
        return [
            i
            for i, debt in self.debts.items()
            if i not in self.places and debt.signer not in self._ever_revoked
        ]

    def check_order(self, index: int) -> None:
        serials = [
            self.places[i][1]
            for i, debt in self.debts.items()
            if debt.node == index and debt.is_ordered and i in self.places
        ]
        if serials != sorted(serials):
            raise Breach(f"node {index}'s transactions have committed out of order: {serials}")

    async def check_store(self, node: Node, index: int) -> None:
        """Check that a node can show every transaction, and prove the first and the last."""
        chain, count = node.chain, node.chain.store.transaction_count
        if index in self.spoiled:
            await self._check_healing(node, index)
        if [Transaction(raw).id for raw in chain.store.raws(0, count)] != [*self.places][:count]:
            raise Breach(f"node {index} holds other transactions than its blocks name")
        for serial in {0, count - 1} if count else ():
            receipt = await chain.history.receipt(*chain.store.entries(serial, serial + 1))
            try:
                receipt.verify(self._net.genesis)
            except ValueError as error:
                raise Breach(f"a receipt of node {index} does not verify: {error}") from None
        ahead = chain.tip.time / 1e6 - time.time()
        if ahead > FAR_AHEAD_SECONDS and not node.warnings():
            raise Breach(f"the chain's time is {ahead:.0f} s ahead, and node {index} does not warn")

    async def _check_healing(self, node: Node, index: int) -> None:
        """Read every block as a client would, waiting whenever the node says that it is healing."""
        chain = node.chain

        def read(height: int) -> None:
            (block,) = chain.history.blocks(height, 1)
            raws = chain.store.raws(block.first_serial, block.end_serial)
            if (
                transactions_root(map(Transaction, raws))
                != self.headers[height - 1].transactions_root
            ):
                raise Breach(f"node {index} gives wrong bytes for block {height}")

        for height in range(1, chain.tip.height + 1):
            with trio.move_on_after(HEALING_SECONDS) as waiting:
                await chain.damage.outwait(partial(read, height))
            if waiting.cancelled_caught:
                raise Breach(f"node {index} does not heal block {height}")

    def _take_block(self, node: Node, height: int) -> None:
        store = node.chain.store
        block = store.block(height)
        assert block is not None
        self.headers.append(block.header)
        serials, accepted_at = (block.first_serial, block.end_serial), -math.inf
        if block.header.transaction_count:
            for entry, raw in zip(store.entries(*serials), store.raws(*serials), strict=True):
                tx = Transaction(raw)
                if tx.id in self.places:
                    self._report(f"a transaction has run twice, the second time in block {height}")
                self.places[tx.id] = height, entry.serial
                accepted_at = max(accepted_at, self._accepted_at.get(tx.id, -math.inf))
                if not tx.is_signed() or (entry.result.code == OK and not self._run(tx)):
                    self._report(f"block {height} runs a transaction of a key without the right")
        self._check_time(block.header, accepted_at)

    def _run(self, tx: Transaction) -> bool:
        """Follow a transaction that has succeeded. Return whether its signer had the right."""
        if tx.kind == Kind.APPLICATION:
            prefixes = self._writers.get(tx.signer)
            written = operations.decode(tx.payload_view).written_keys
            return prefixes is not None and all(k.startswith(prefixes or "") for k in written)
        if tx.kind == Kind.VALIDATORS:
            return any(home.key.public == tx.signer for home in self._net.homes)
        is_admin, key = tx.signer in self._admins, tx.payload[:KEY_BYTES]
        if tx.kind in (Kind.GRANT, Kind.REVOKE):
            terms = Terms.decode(tx.payload[KEY_BYTES:])
            self._writers[key] = terms.prefixes
            if terms.admin:
                self._admins.add(key)
            if terms.read_only or tx.kind == Kind.REVOKE:
                del self._writers[key]
                self._ever_revoked.add(key)
        return is_admin

    def _check_time(self, header: Header, accepted_at: float) -> None:
        dated, slack = header.time / 1e6, CLOCK_SECONDS + self.clock_error
        if (ahead := dated - self._net.true_time()) > slack:
            self._report(f"block {header.height} is dated {ahead:.1f} s ahead")
        if self.rules >= _TRUE_TIME_RULES and (early := accepted_at - dated) > slack:
            self._report(
                f"block {header.height} is dated {early:.1f} s before a transaction in it was sent"
            )


class Stopwatch:
    """Times honest writes while nothing but the faulty nodes disturbs the chain."""

    LIMIT_SECONDS = 5.0

    def __init__(self, seconds_per_byte: float, report: Callable[[str], None]) -> None:
        self.is_calm = False
        self._seconds_per_byte = seconds_per_byte
        self._report = report
        self._bytes = 0
        self._running: dict[bytes, tuple[int, float, int]] = {}

    def disturb(self) -> None:
        self.is_calm = False
        self._running.clear()

    def start(self, node: int, tx: Transaction, waiting_bytes: int) -> None:
        """`waiting_bytes` are in honest mempools. They, and all that follow, share the links."""
        self._bytes += len(tx.raw)
        if self.is_calm:
            self._running[tx.id] = node, trio.current_time(), self._bytes - waiting_bytes

    def on_commit(self, node: int, transactions: list[Transaction]) -> None:
        for tx in transactions:
            if tx.id in self._running and self._running[tx.id][0] == node:
                _, started, bytes_before = self._running.pop(tx.id)
                took, ahead = trio.current_time() - started, self._bytes - bytes_before
                if took > self.LIMIT_SECONDS + ahead * self._seconds_per_byte:
                    self._report(f"a write at node {node} takes {took:.1f} s, behind {ahead} bytes")
