"""Committing a series of transactions, with several under way at a time.

An honest node commits transactions in the order that it accepted them. So all go to one node, the
lead, each after the one before is acknowledged, and a new lead gets them from the oldest that has
not committed. Whichever lanes then hold a transaction, all before it are ahead of it or committed.

But whoever holds two signed transactions can commit them in either order: a faulty node, one that
has lost its disk, a balancer over several. So two are under way together only if their order makes
no difference to the state, which the client can tell for `kv` writes alone. That holds across
runs too, since a transaction leaves the client only after all that it must follow have committed.

Handing over ahead is only an attempt. Failover and errors are left to the oldest transaction.
"""

from collections import deque
from collections.abc import Awaitable, Callable, Iterable
from contextlib import suppress
from functools import partial
from itertools import takewhile

import anyio

from bbext_chain.ledger import operations
from bbext_chain.ledger.genesis import MIB
from bbext_chain.ledger.receipt import Receipt
from bbext_chain.ledger.transaction import Kind, Rejected, Transaction
from bbext_chain.ledger.values import form_of
from bbext_client import arguments
from bbext_client.checks import Checker
from bbext_client.delivery import Delivery, patience_for
from bbext_client.errors import ClientError
from bbext_client.failover import Nodes
from bbext_client.remote import Remote
from bbext_client.transport_errors import TransportError

MOST_UNDER_WAY = 64

_FIRST_WINDOW_BYTES, _WIDEST_WINDOW_BYTES = 8 * MIB, 24 * MIB
_SLOW_SECONDS = 7.0


class _Item:
    """`keys` is None if the transaction may depend on any other."""

    def __init__(self, checker: Checker, transaction: Transaction) -> None:
        self.delivery = Delivery(checker, transaction)
        self.handed_at = 0.0
        self.queue = 0
        """The bytes that the lead had to commit, up to and with this one, when it got it."""
        self.keys: list[str] | None = None
        if checker.genesis.app == "kv" and transaction.kind == Kind.APPLICATION:
            with suppress(Rejected):
                self.keys = _keys_of(operations.decode(transaction.payload_view))


class Pipeline:
    """Call `step` for as long as `refill` is true. Only `refill` runs the caller's iterator."""

    def __init__(self, nodes: Nodes, checker: Checker, transactions: Iterable[Transaction]) -> None:
        # A copy, or the client's other calls would change the lead.
        self._nodes = Nodes(nodes.directory, nodes.timeout, nodes.remotes)
        self._source = (
            _Item(checker, arguments.instance(transaction, Transaction, "each transaction"))
            for transaction in arguments.each(transactions, "the transactions")
        )
        self._next: _Item | None = None
        self._under_way: deque[_Item] = deque()
        self._keys: set[str] = set()
        self._window = _FIRST_WINDOW_BYTES

    def refill(self) -> bool:
        """Take what may be under way now. False once all have committed."""
        while item := self._next or next(self._source, None):
            if self._under_way and not self._may_join(item):
                self._next = item
                break
            self._next = None
            self._under_way.append(item)
            self._keys.update(item.keys or ())
        return bool(self._under_way)

    async def step(self) -> Receipt | None:
        """Hand over one more transaction, or else commit the oldest and return its receipt."""
        lead, oldest = self._nodes.remotes[0], self._under_way[0]
        if not oldest.delivery.is_committed and (item := self._due(lead)):
            await self._hand_over(item, lead)
            return None
        receipt = await self._commit(oldest, lead)
        self._under_way.popleft()
        self._keys.difference_update(oldest.keys or ())
        if (took := anyio.current_time() - oldest.handed_at) > _SLOW_SECONDS:
            # On slow links a long queue would only look like a node that withholds.
            self._window = min(self._window, int(oldest.queue * _SLOW_SECONDS / took))
        else:
            self._window = min(self._window + oldest.delivery.size, _WIDEST_WINDOW_BYTES)
        return receipt

    @property
    def _bytes(self) -> int:
        return sum(item.delivery.size for item in self._under_way)

    def _held_by(self, lead: Remote) -> int:
        return sum(item.delivery.size for item in takewhile(partial(_has, lead), self._under_way))

    def _start_clock(self, item: _Item, lead: Remote) -> None:
        item.handed_at = anyio.current_time()
        item.queue = self._held_by(lead) + item.delivery.size

    def _may_join(self, item: _Item) -> bool:
        return (
            len(self._under_way) < MOST_UNDER_WAY
            and self._bytes + item.delivery.size <= self._window
            and self._under_way[0].keys is not None
            and item.keys is not None
            and self._keys.isdisjoint(item.keys)
        )

    def _due(self, lead: Remote) -> _Item | None:
        """The first that the lead lacks, if the window has room. A lone one needs no head start."""
        room = self._window if len(self._under_way) > 1 else 0
        for item in self._under_way:
            if (room := room - item.delivery.size) < 0:
                break
            if not _has(lead, item):
                return item
        return None

    async def _hand_over(self, item: _Item, lead: Remote) -> None:
        oldest = self._under_way[0]
        self._start_clock(item, lead)
        # A node may take bulk only as fast as it commits, so this can wait for all before it.
        with anyio.move_on_after(min(2 * patience_for(item.queue), self._nodes.timeout)):
            async with anyio.create_task_group() as tasks:
                tasks.start_soon(_attempt, item.delivery.hand_to, lead)
                if item is not oldest:
                    tasks.start_soon(_attempt, oldest.delivery.look_at, lead)
        if not (_has(lead, item) and _has(lead, oldest)):
            # The lead is full or failing, so it gets no more until something commits.
            self._window = self._held_by(lead)

    async def _commit(self, item: _Item, lead: Remote) -> Receipt:
        if not _has(lead, item):
            self._start_clock(item, lead)
        holders = item.delivery.holders | {lead}
        receipt = await item.delivery.commit(self._nodes, patience_for(self._bytes))
        if item.delivery.holders - holders:
            # Another node had to do the lead's work, even if the lead was the first to report it.
            self._nodes.remotes.sort(key=lambda remote: remote is lead)
        return receipt


def _keys_of(asked: operations.Operations) -> list[str] | None:
    """A chunk has none, and a document depends on its chunks."""
    if any(form_of(value) == "document" for _, value in asked.writes):
        return None
    return [key for key, _ in (*asked.writes, *asked.conditions)]


def _has(remote: Remote, item: _Item) -> bool:
    return item.delivery.is_committed or remote in item.delivery.acknowledged


async def _attempt(action: Callable[[Remote], Awaitable[None]], remote: Remote) -> None:
    with suppress(TransportError, ClientError):
        await action(remote)
