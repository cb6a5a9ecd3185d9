"""The ASGI application: who may ask, and how a failure becomes a reply."""

import base64
import hmac
import logging
from collections.abc import Callable
from contextlib import suppress

from starlette.applications import Starlette
from starlette.datastructures import Headers
from starlette.exceptions import HTTPException
from starlette.middleware import Middleware
from starlette.requests import ClientDisconnect
from starlette.responses import Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from bbext_chain.ledger.transaction import Rejected
from bbext_node.address import Address, is_loopback
from bbext_node.api import blocks, pages, records, status, stream, transactions
from bbext_node.api.budgets import SENDING_BYTES, SMALL_REPLY_BYTES, Budgets
from bbext_node.api.exposure import Exposure
from bbext_node.api.metrics import Metrics
from bbext_node.api.replies import error_reply
from bbext_node.node import Node
from bbext_storage.errors import StorageError

ROUTES = [
    route
    for part in (transactions, stream, blocks, records, status, pages)
    for route in part.ROUTES
]
OPEN_PATHS = {"/healthz", *(route.path for route in pages.ROUTES)}
"""What is served without a token. None of it says anything about the chain."""

_OPTIONS = {"Allow": "GET, HEAD, POST"}

logger = logging.getLogger(__name__)


def make_app(
    node: Node,
    exposure: Exposure | None,
    loopback_only: bool,
    stop: Callable[[Exception], None],
    budgets: Budgets | None = None,
) -> Starlette:
    """`stop` ends the node, which must not go on once its storage has failed."""
    app = Starlette(
        routes=ROUTES,
        middleware=[Middleware(_Guard, loopback_only=loopback_only, stop=stop)],
        exception_handlers={HTTPException: _no_such_route},
    )
    app.router.redirect_slashes = False
    app.state.node = node
    app.state.token = lambda: exposure.token if exposure else None
    app.state.budgets = budgets or Budgets.scaled(1)
    app.state.connections = set()
    app.state.metrics = Metrics(node, app.state.budgets, app.state.connections)
    return app


def make_side_app(
    main: Starlette,
    plugin: ASGIApp,
    exposure: Exposure,
    address: Address,
    stop: Callable[[Exception], None],
) -> Starlette:
    """A plugin's listener, which shares the connections and the budgets of `main`."""
    guard = Middleware(_Guard, loopback_only=is_loopback(address.host), stop=stop, side=True)
    app = Starlette(middleware=[guard])
    app.router.default, app.router.redirect_slashes = plugin, False
    for name in ("node", "budgets", "connections", "metrics"):
        setattr(app.state, name, getattr(main.state, name))
    app.state.token = lambda: exposure.token
    return app


class _Guard:
    def __init__(
        self,
        app: ASGIApp,
        loopback_only: bool,
        stop: Callable[[Exception], None],
        side: bool = False,
    ) -> None:
        self._side = side
        self._app = app
        self._loopback_only = loopback_only
        self._stop = stop

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        state, started = scope["app"].state, False

        async def metered_send(message: Message) -> None:
            nonlocal started
            if not started:
                size = int(dict(message["headers"]).get(b"content-length", 0))
                if size > SMALL_REPLY_BYTES:
                    share.grow(size + SENDING_BYTES)
                state.metrics.replies[message["status"]] += 1
                started = True
            await send(message)

        with state.budgets.reply_bytes.share() as share:
            try:
                self._authorise(scope)
                # Only OPTIONS may have this target, which asks about the server as a whole.
                app = Response(headers=_OPTIONS) if scope["path"] == "*" else self._app
                await app(scope, receive, metered_send)
                return
            except Exception as error:
                # A streamed reply is sent from a task group, which wraps what it raises.
                if ExceptionGroup("", [error]).split(ClientDisconnect)[1] is None:
                    raise ClientDisconnect from None
                reply = self._reply_to(error, scope["path"])
            if not started:
                await reply(scope, receive, metered_send)

    def _reply_to(self, error: Exception, path: str) -> Response:
        if isinstance(error, Rejected):
            return error_reply(error.code, str(error))
        if ExceptionGroup("", [error]).subgroup(StorageError):
            self._stop(error)
            return error_reply("stopping", "this node's storage has failed; ask another node")
        logger.error("a request to %r failed", path, exc_info=error)
        return error_reply("internal", "the node failed to answer; its log has the cause")

    def _authorise(self, scope: Scope) -> None:
        headers, token = Headers(scope=scope), scope["app"].state.token()
        if token is not None:
            scheme, _, given = headers.get("authorization", "").partition(" ")
            offered = given.lstrip(" ").encode() if scheme.lower() == "bearer" else b""
            if self._side and scheme.lower() == "basic":
                # Other people's clients can often send nothing but a URL's password.
                with suppress(ValueError):
                    offered = base64.b64decode(given).partition(b":")[2]
            is_open = scope["path"] in OPEN_PATHS and not self._side
            if not (hmac.compare_digest(offered, token.encode()) or is_open):
                raise Rejected("unauthorized", "this node needs its API token as a Bearer token")
        elif self._loopback_only:
            # Otherwise a web page could read the chain by pointing its own name at 127.0.0.1.
            host = headers.get("host", "localhost")
            name = host[1:].partition("]")[0] if host.startswith("[") else host.partition(":")[0]
            if not is_loopback(name):
                raise Rejected(
                    "bad-host",
                    "without a token, this node answers only as localhost; "
                    "a proxy must send that as Host, or the node needs `api.token_file`",
                )


async def _no_such_route(_: object, error: Exception) -> Response:
    if isinstance(error, HTTPException) and error.status_code == 405:
        reply = error_reply("method-not-allowed", "this route does not take that method")
        reply.headers.update(error.headers or {})
        return reply
    return error_reply("not-found", "there is no such route; see /v1/openapi.json")
