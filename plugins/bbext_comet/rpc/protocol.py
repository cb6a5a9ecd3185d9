"""JSON-RPC 2.0: from a request to its reply, with CometBFT's codes for errors."""

from collections.abc import Awaitable, Callable, Iterator, Mapping
from functools import partial
from typing import Annotated, Any, NamedTuple

import msgspec

from bbext_comet.pool import Refusal
from bbext_comet.rpc import (
    application_routes,
    chain_routes,
    lazy,
    node_routes,
    parameters,
    search_routes,
)
from bbext_comet.rpc.bridge import Bridge, Route
from bbext_storage.errors import BlockDamaged

PARSE_ERROR = -32700, "Parse error. Invalid JSON"
INVALID_REQUEST = -32600, "Invalid Request"
NO_METHOD = -32601, "Method not found"
INVALID_PARAMS = -32602, "Invalid params"
FAILED = -32603, "Internal error"

HEALING = "this node's copy of a block is damaged; try again once it has fetched another"

Id = int | float | Annotated[str, msgspec.Meta(max_length=1024)] | None
"""A subscription keeps its id, and repeats it in every event."""


def _absent(reason: str) -> Route:
    def refuse(_: Bridge) -> Any:
        raise Refusal(f"this node runs bbext, which {reason}")

    return Route(refuse, {})


_NO_ROUNDS = _absent("has no rounds to show; see /status, or /v1/status on the node's own API")

ROUTES = {
    **application_routes.ROUTES,
    **chain_routes.ROUTES,
    **node_routes.ROUTES,
    **search_routes.ROUTES,
    "broadcast_evidence": _absent("takes no evidence"),
    "consensus_state": _NO_ROUNDS,
    "dump_consensus_state": _NO_ROUNDS,
}


class Request(msgspec.Struct):
    """One without an id is a notification, which CometBFT ignores."""

    id: Id = None
    method: str = ""
    params: msgspec.Raw = msgspec.Raw()


class Reply(NamedTuple):
    """Its JSON text is `data`, and then the pieces of `rest`."""

    id: Id
    data: bytes
    rest: Iterator[bytes] | None = None
    failed: bool = False
    is_write: bool = False


Finish = Callable[[], Awaitable[Reply]]


def success(request_id: Id, result: Any, *, is_write: bool = False) -> Reply:
    data, rest = lazy.begin({"jsonrpc": "2.0", "id": request_id, "result": result})
    return Reply(request_id, data, rest, is_write=is_write)


def failure(request_id: Id, kind: tuple[int, str], detail: object = "") -> Reply:
    error = {"code": kind[0], "message": kind[1]} | ({"data": str(detail)} if detail else {})
    named = {} if request_id is None else {"id": request_id}
    data = msgspec.json.encode({"jsonrpc": "2.0", **named, "error": error})
    return Reply(request_id, data, failed=True)


def ready(reply: Reply) -> Finish:
    async def finish() -> Reply:
        return reply

    return finish


def begin(
    bridge: Bridge,
    request: Request,
    routes: Mapping[str, Route] = ROUTES,
    bad_params: tuple[int, str] = INVALID_PARAMS,
) -> Finish:
    """Transactions enter the pool here, so they do so in the order of their requests."""
    if (route := routes.get(request.method)) is None:
        return ready(failure(request.id, NO_METHOD))
    try:
        arguments = parameters.of_json(route.parameters, request.params) if route.parameters else []
    except (ValueError, RecursionError) as error:
        detail = f"error converting json params to arguments: {error}"
        return ready(failure(request.id, bad_params, detail))
    return start(bridge, request.id, route, arguments)


def start(bridge: Bridge, request_id: Id, route: Route, arguments: list[Any]) -> Finish:
    try:
        return partial(_finish, request_id, route.start(bridge, *arguments), route.is_write)
    except Refusal as refusal:
        return ready(failure(request_id, FAILED, refusal))


async def _finish(request_id: Id, answer: Callable[[], Awaitable[Any]], is_write: bool) -> Reply:
    try:
        return success(request_id, await answer(), is_write=is_write)
    except Refusal as refusal:
        return failure(request_id, FAILED, refusal)
    except BlockDamaged:
        return failure(request_id, FAILED, HEALING)
