"""Reading a request's untrusted parameters. A bad one is rejected by name."""

import re
from collections.abc import Awaitable, Callable
from urllib.parse import parse_qsl

from starlette.requests import Request
from starlette.responses import Response

from bbext_chain.ledger.transaction import Rejected
from bbext_node.node import Node

MAX_PAGE = 1000
MAX_WAIT_SECONDS = 60

_MAX_NUMBER = 2**62


def node_of(request: Request) -> Node:
    node: Node = request.app.state.node
    return node


def in_turn(read: Callable[[Request], Response]) -> Callable[[Request], Awaitable[Response]]:
    """Make a route of a read, which waits in the read queue, beside the chain's own work."""

    async def route(request: Request) -> Response:
        async with node_of(request).chain.reads.take():
            return read(request)

    return route


def text(request: Request, name: str, default: str | None = None) -> str:
    try:
        query = request.scope["query_string"].decode()
        given = dict(parse_qsl(query, keep_blank_values=True, errors="strict"))
    except UnicodeDecodeError:
        raise Rejected("bad-request", "the query string is not UTF-8") from None
    value: str | None = request.path_params.get(name, given.get(name, default))
    if value is None:
        raise Rejected("bad-request", f"the parameter `{name}` is missing")
    return value


def number(
    request: Request, name: str, default: int = _MAX_NUMBER, low: int = 0, high: int = _MAX_NUMBER
) -> int:
    value = text(request, name, str(default))
    if not re.fullmatch(r"[0-9]{1,19}", value) or not low <= int(value) <= high:
        raise Rejected("bad-request", f"`{name}` must be a whole number from {low} to {high}")
    return int(value)


def page_size(request: Request) -> int:
    return number(request, "limit", 100, 1, MAX_PAGE)


def wait_seconds(request: Request) -> float:
    value = text(request, "wait", "0")
    if not re.fullmatch(r"[0-9]+(\.[0-9]+)?([eE][-+]?[0-9]+)?", value):
        raise Rejected("bad-request", "`wait` must be a number of seconds")
    return min(float(value), MAX_WAIT_SECONDS)


def hex32(request: Request, name: str) -> bytes:
    value = text(request, name)
    if not re.fullmatch(r"[0-9a-fA-F]{64}", value):
        raise Rejected("bad-request", f"`{name}` must be 64 hex digits")
    return bytes.fromhex(value)
