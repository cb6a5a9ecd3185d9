"""How a plugin runs an application that keeps its own state, in a process of its own.

The ledger then only orders and stores transactions. The plugin's `Executor` runs each decided block
and gives a note, which becomes a part of the block, so the certificate covers whatever is in it. A
block that the node fetches comes with its note, and is committed without the executor, which finds
it in the store. The plugin may also serve clients of its own, behind the node's limits.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from contextlib import AbstractContextManager
from typing import Any, NamedTuple

from starlette.middleware import Middleware
from starlette.types import ASGIApp

from bbext_chain.ledger.application import BlockInput, Carrier
from bbext_node.address import Address
from bbext_node.chain.chain import Chain
from bbext_node.home.folder import NodeHome


class Verdict(NamedTuple):
    """Each validator signs `statement` beside its vote, and certificates hold both signatures.

    It must not begin as the node's own statements do, with `bbext/`.
    """

    note: bytes
    statement: bytes


class Executor(ABC):
    @abstractmethod
    async def run(self) -> None:
        """Runs as long as the node. Raises `Halt` if a certified note is not what it gets."""

    @abstractmethod
    async def execute(self, block: BlockInput, certificates: Sequence[bytes]) -> Verdict:
        """Run the block after the last. The call is cancelled if that is committed meanwhile.

        `certificates` are what the proposers say they have for the last block. They are unchecked,
        but the same at every node. A restarted node asks again, with the same arguments.
        """

    @abstractmethod
    def pause(self) -> float:
        """The seconds from now until the next block is due, even if it would be empty."""

    def is_ready(self) -> bool:
        """Whether the application has run the chain's blocks, so that this node could vote.

        A change of validators counts on this node only once it is. The call must not block.
        """
        return True


class Listener(NamedTuple):
    """`setting` is the address's name in the config. `app` finds the node in the state of the
    scope's `app`, and may take the connection for itself with the scope's `take_over`."""

    setting: str
    address: Address
    app: ASGIApp
    middleware: Sequence[Middleware] = ()
    """Sees each request before the node asks for its token, which a CORS preflight lacks."""
    max_head_bytes: int | None = None
    """The limit of a request's line and headers, if it is not that of the node's API."""


class Guest(NamedTuple):
    executor: Executor
    listener: Listener | None


class Hosted(Carrier):
    """An entry point in `bbext.apps` may name one of these."""

    @abstractmethod
    def open(self, home: NodeHome, chain: Chain) -> AbstractContextManager[Guest]:
        """Called once the node's folder is locked and its store is open."""

    def problem(self) -> str | None:
        """Why the application cannot work now, as a sentence for the node's operator, or None.

        The node's status and health show it. The call must not block.
        """
        return None

    def shared_settings(self) -> dict[str, Any]:
        """Those of the table `[app]` that a newcomer should copy. The node's status shows them."""
        return {}
