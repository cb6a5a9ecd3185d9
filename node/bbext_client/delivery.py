"""Getting one transaction into a block, through whichever node will do it."""

import anyio

from bbext_chain.ledger import rules
from bbext_chain.ledger.block import OK
from bbext_chain.ledger.genesis import MIB
from bbext_chain.ledger.receipt import Receipt
from bbext_chain.ledger.transaction import Transaction
from bbext_client import old_nodes
from bbext_client.checks import Checker
from bbext_client.errors import ClientError, Pending, Refused, Unavailable, failure_in
from bbext_client.failover import PATIENCE_SECONDS, Nodes
from bbext_client.remote import Remote
from bbext_client.transport_errors import TransportError

LONG_POLL_SECONDS = 30
PAUSE_SECONDS = 0.5

_LOOK_SECONDS = 5
"""A node that has lost a transaction says so only at the end of a wait."""
_SLOW_BYTES_PER_SECOND = 2 * MIB


def patience_for(size: int) -> float:
    """How long a node may take to commit `size` bytes before the next is asked as well."""
    return 2 * PATIENCE_SECONDS + size / _SLOW_BYTES_PER_SECOND


class Delivery:
    """`holders` may have the transaction, and those in `acknowledged` have said that they do."""

    def __init__(self, checker: Checker, transaction: Transaction) -> None:
        self.transaction = transaction
        self.size = len(transaction.raw)
        self.holders: set[Remote] = set()
        self.acknowledged: set[Remote] = set()
        self._checker = checker
        self._receipt: Receipt | None = None

    @property
    def is_committed(self) -> bool:
        return self._receipt is not None

    async def hand_to(self, remote: Remote, wait: int = 0) -> None:
        held = remote in self.holders
        self.holders.add(remote)
        try:
            receipt = await self._post(remote, wait)
        except (Refused, TransportError) as error:
            if not held and not (isinstance(error, TransportError) and error.reached):
                self.holders.remove(remote)
            raise
        self.acknowledged.add(remote)
        self._receipt = self._receipt or receipt

    async def look_at(self, remote: Remote, wait: int = 0) -> None:
        try:
            receipt = await self._checker.receipt(remote, self.transaction.id.hex(), wait)
        except Refused:
            self.acknowledged.discard(remote)
        else:
            self._receipt = self._receipt or receipt

    async def commit(self, nodes: Nodes, patience: float, deadline: float | None = None) -> Receipt:
        genesis = self._checker.genesis
        if self.size > genesis.max_transaction_bytes:
            raise too_large("transaction", self.size, genesis.max_value_bytes)
        try:
            if not self.is_committed:
                await nodes.ask(
                    self._see_through,
                    insist=lambda: bool(self.holders),
                    patience=patience,
                    deadline=deadline,
                )
        except ClientError as error:
            if self.holders and (isinstance(error, Unavailable) or nodes.directory.is_closed):
                raise Pending(self.transaction.id.hex(), str(error), self.transaction) from None
            raise
        assert self._receipt is not None
        if self._receipt.code != OK:
            raise failure_in(self._receipt, genesis.app)
        return self._receipt

    async def _see_through(self, remote: Remote) -> None:
        while True:
            if remote in self.acknowledged:
                await self.look_at(remote, _LOOK_SECONDS)
            if not self.is_committed and remote not in self.acknowledged:
                await self.hand_to(remote, LONG_POLL_SECONDS)
            if self.is_committed:
                return
            await anyio.sleep(PAUSE_SECONDS)

    async def _post(self, remote: Remote, wait: int) -> Receipt | None:
        try:
            return await self._checker.post(remote, self.transaction, wait)
        except Refused as refusal:
            if refusal.code in ("bad-payload", "malformed"):
                await self._require_known_rules(remote)
            if refusal.code not in ("unknown-key", "no-access"):
                raise
        # The grant may be in a block that this node has yet to get.
        await self._checker.catch_up(remote)
        return await self._checker.post(remote, self.transaction, wait)

    async def _require_known_rules(self, remote: Remote) -> None:
        """To an old node, what later rules have added looks like nonsense."""
        needed = old_nodes.rules_needed(self.transaction, self._checker.genesis.app)
        if rules.FIRST < needed <= rules.NEWEST:
            try:
                known = (await remote.json(old_nodes.Knowledge, "/v1/status")).known_rules
            except (TransportError, Refused):
                return
            if known < needed:
                raise old_nodes.unknown_rules(remote.name, needed)


def too_large(what: str, size: int, limit: int) -> Refused:
    return Refused("too-large", f"the {what} is too large: {size} bytes, of at most {limit}")
