"""The interface between the ledger and what it runs, shaped like ABCI 2.0."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple, Protocol

from bbext_chain.ledger.block import OK
from bbext_chain.ledger.genesis import Genesis
from bbext_chain.ledger.transaction import Rejected, Transaction
from bbext_chain.ledger.values import Value


class State(Protocol):
    """The application's records. The ledger stores them, with their history."""

    def get(self, key: str) -> bytes | None: ...

    def range(
        self, start: str = "", stop: str | None = None, *, prefix: str = ""
    ) -> Iterator[tuple[str, bytes]]:
        """The records from `start` and before `stop` that have `prefix`, by code point."""


class BlockInput(NamedTuple):
    """`time` is in microseconds since 1970. All `transactions` have passed `check`."""

    height: int
    time: int
    transactions: Sequence[Transaction]


class Outcome(NamedTuple):
    """One transaction's writes, and its result: `ok`, or up to 64 of a-z, 0-9 and `-`.

    A value is bytes, or None to delete the key.
    """

    writes: Sequence[tuple[str, Value]] = ()
    code: str = OK
    data: bytes = b""


class Application(ABC):
    """A deterministic state machine whose whole state is in the records that it writes.

    The ledger has checked signatures, write access and repeats before a transaction gets here.
    """

    def __init__(self, genesis: Genesis) -> None:
        self.genesis = genesis

    @abstractmethod
    def check(self, transaction: Transaction) -> None:
        """Raise `Rejected` if the transaction can never be valid. Must depend on nothing else.

        Runs before a node accepts a transaction, and again at execution. There, any other
        exception counts as `bad-payload`, except that `MemoryError` and `OSError` stop the node.
        """

    @abstractmethod
    def finalize_block(self, block: BlockInput, state: State) -> Iterable[Outcome]:
        """Yield one outcome for each transaction. `state` shows the writes yielded so far.

        May run more than once for a height, so it must change nothing itself.
        """

    def commit(self, height: int) -> None:  # noqa: B027
        """Called once the block at `height` is on disk. A crash in between skips the call."""

    def query(self, path: str, state: State) -> bytes:
        """Answer a client's question from committed state, or raise `Rejected`."""
        raise Rejected("not-found", "this application answers no queries")

    def info(self) -> dict[str, str]:
        """What a node's status shows about the application."""
        return {}


class Carrier(Application):
    """Takes any payload and writes nothing, for a chain whose state is kept outside the ledger."""

    def check(self, transaction: Transaction) -> None:
        pass

    def finalize_block(self, block: BlockInput, state: State) -> Iterable[Outcome]:
        return [Outcome()] * len(block.transactions)
