"""What all clients together may make the node hold in memory."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Self

from bbext_chain.ledger.genesis import MIB
from bbext_chain.ledger.transaction import Rejected

SMALL_REPLY_BYTES = 16 * 1024
"""A reply up to this size needs no budget: the bound on connections covers it."""
SENDING_BYTES = 192 * 1024
"""What a larger one takes beyond its own size: a piece of it, framed and encrypted."""


class Share:
    """One request's part of a budget."""

    def __init__(self, budget: "Budget") -> None:
        self._budget = budget
        self.size = 0

    def grow(self, size: int) -> None:
        """Raises `Rejected` if there is no room. A request that is alone always has room."""
        budget = self._budget
        if budget.used + size > budget.limit and budget.used > self.size:
            raise Rejected("busy", f"this node is {budget.activity} too much; try again shortly")
        budget.used += size
        self.size += size


@dataclass
class Budget:
    activity: str
    limit: int
    used: int = 0

    @contextmanager
    def share(self) -> Iterator[Share]:
        share = Share(self)
        try:
            yield share
        finally:
            self.used -= share.size


@dataclass
class Budgets:
    upload_bytes: Budget
    reply_bytes: Budget
    awaited_transactions: Budget

    @classmethod
    def scaled(cls, fraction: float) -> Self:
        """Whole, each budget of bytes holds three of the largest values of a default chain."""
        size, count = int(fraction * 26 * MIB), int(fraction * 100_000)
        return cls(Budget("receiving", size), Budget("sending", size), Budget("waiting for", count))
