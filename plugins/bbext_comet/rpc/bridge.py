"""What routes work with, and how they are declared."""

from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

from bbext_comet.executor import AbciExecutor
from bbext_comet.history import History
from bbext_comet.pool import Pool, Refusal
from bbext_comet.rpc.catching_up import CatchingUp
from bbext_comet.rpc.parameters import Kind
from bbext_comet.settings import Settings
from bbext_node.host import Budgets, Node

Answer = Callable[[], Awaitable[Any]]

_USUAL_PAGE, _LARGEST_PAGE = 30, 100


@dataclass(frozen=True)
class Bridge:
    node: Node
    budgets: Budgets
    history: History
    pool: Pool
    executor: AbciExecutor
    settings: Settings
    catching_up: CatchingUp

    def height(self, asked: int | None, ahead: int = 0) -> int:
        """The height that a client means. Some routes know of one more than there are blocks."""
        latest, first = self.history.height + ahead, self.history.genesis.initial_height
        if asked is None:
            if latest < first:
                raise Refusal("the chain has no block yet")
            return latest
        if asked <= 0:
            raise Refusal(f"height must be greater than 0, but got {asked}")
        if asked > latest:
            raise Refusal(
                f"height {asked} must be less than or equal to the current blockchain height "
                f"{latest}"
            )
        if asked < first:
            raise Refusal(f"height {asked} is not available, lowest height is {first}")
        return asked


class Route(NamedTuple):
    """`start` takes the bridge and the arguments. It does at once what must happen in the order of
    the requests, and the rest when its `Answer` is called. Both may raise `Refusal`."""

    start: Callable[..., Answer]
    parameters: dict[str, Kind]
    is_write: bool = False


def waits(function: Callable[..., Awaitable[Any]], **parameters: Kind) -> Route:
    return Route(lambda *arguments: partial(function, *arguments), parameters)


def reads(function: Callable[..., Any], **parameters: Kind) -> Route:
    """A read of the store waits in the read queue, beside the chain's own work."""

    async def in_turn(bridge: Bridge, *arguments: Any) -> Any:
        async with bridge.node.chain.reads.take():
            return function(bridge, *arguments)

    return waits(in_turn, **parameters)


def page_size(asked: int | None) -> int:
    return min(asked, _LARGEST_PAGE) if asked is not None and asked > 0 else _USUAL_PAGE


def page_of(page: int | None, per_page: int | None) -> range:
    size = page_size(per_page)
    start = (min(max(page or 1, 1), 2**50) - 1) * size
    return range(start, start + size)


def require_page(page: int | None, per_page: int | None, total: int) -> None:
    pages = max(-(-total // page_size(per_page)), 1)
    if page is not None and not 1 <= page <= pages:
        raise Refusal(f"page should be within [1, {pages}] range, given {page}")
