"""Committing transactions whose order does not matter, through all nodes at once.

Each node sends on what it accepts, so this uses every node's uplink, and no commit waits for
another. The window grows while commits are quick, and shrinks on slow links, where a long queue
would look like a node that withholds.
"""

from collections import Counter
from collections.abc import AsyncIterable, Callable

import anyio

from bbext_chain.ledger.genesis import MIB
from bbext_chain.ledger.transaction import Transaction
from bbext_client.checks import Checker
from bbext_client.delivery import Delivery, patience_for
from bbext_client.errors import Failed, Refused
from bbext_client.failover import Nodes
from bbext_client.remote import Remote

MOST_UNDER_WAY = 32

_FIRST_WINDOW_BYTES, _WIDEST_WINDOW_BYTES = 4 * MIB, 48 * MIB
_SLOW_SECONDS = 4.0

Ended = Callable[[Transaction, Failed | Refused | None], None]


class Spread:
    def __init__(self, nodes: Nodes, checker: Checker) -> None:
        self._nodes = nodes
        self._checker = checker
        self._window = _FIRST_WINDOW_BYTES
        self._bytes: Counter[Remote] = Counter()
        self._count = 0
        self._overtaken: set[Remote] = set()
        self._freed = anyio.Event()

    async def commit(
        self, transactions: AsyncIterable[Transaction], ended: Ended | None = None
    ) -> None:
        """Returns once all have committed, or raises the first error.

        `ended` is told how each has ended, and then a refusal or a failure stops no other.
        """
        try:
            async with anyio.create_task_group() as tasks:
                async for transaction in transactions:
                    delivery = Delivery(self._checker, transaction)
                    while self._count and not self._has_room(delivery.size):
                        self._freed = anyio.Event()
                        await self._freed.wait()
                    remotes = sorted(self._nodes.remotes, key=self._rank)
                    self._bytes[remotes[0]] += delivery.size
                    self._count += 1
                    tasks.start_soon(self._deliver, delivery, remotes, ended)
        except* Exception as errors:
            raise errors.exceptions[0] from None

    def _has_room(self, size: int) -> bool:
        return self._count < MOST_UNDER_WAY and self._bytes.total() + size <= self._window

    def _rank(self, remote: Remote) -> tuple[bool, int]:
        return remote in self._overtaken, self._bytes[remote]

    async def _deliver(
        self, delivery: Delivery, remotes: list[Remote], ended: Ended | None
    ) -> None:
        lead, started, queue = remotes[0], anyio.current_time(), self._bytes.total()
        nodes = Nodes(self._nodes.directory, self._nodes.timeout, remotes)
        error = None
        try:
            await delivery.commit(nodes, max(patience_for(queue), 2 * _SLOW_SECONDS))
        except (Failed, Refused) as raised:
            if ended is None:
                raise
            error = raised
        if ended:
            ended(delivery.transaction, error)
        if nodes.remotes[0] is not lead or delivery.holders - {lead}:
            self._overtaken.add(lead)
        if (took := anyio.current_time() - started) > _SLOW_SECONDS:
            self._window = min(self._window, int(queue * _SLOW_SECONDS / took))
        else:
            self._window = min(self._window + delivery.size, _WIDEST_WINDOW_BYTES)
        self._bytes[lead] -= delivery.size
        self._count -= 1
        self._freed.set()
