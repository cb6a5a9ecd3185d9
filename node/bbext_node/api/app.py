"""The ASGI application: its routes, and how a failure becomes a reply."""

import logging
from collections.abc import Callable

from starlette.applications import Starlette
from starlette.datastructures import Headers
from starlette.exceptions import HTTPException
from starlette.middleware import Middleware
from starlette.middleware.cors import CORSMiddleware
from starlette.requests import ClientDisconnect, Request
from starlette.responses import Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from bbext_chain.ledger.transaction import Rejected
from bbext_client.login import CHALLENGE_HEADER, PROOF_HEADER
from bbext_node.address import is_loopback
from bbext_node.api import (
    blocks,
    explorer,
    export,
    pages,
    records,
    status,
    stream,
    transactions,
    validators,
)
from bbext_node.api.authentication import Authentication, Caller
from bbext_node.api.http.budgets import SENDING_BYTES, SMALL_REPLY_BYTES, Budgets
from bbext_node.api.http.listener import ApiListener
from bbext_node.api.metrics import Metrics
from bbext_node.api.replies import error_reply
from bbext_node.chain.hosted import Listener
from bbext_node.errors import first_cause
from bbext_node.node import Node
from bbext_storage.errors import BlockDamaged, StorageError
from bbext_storage.signers import Signers

ROUTES = [
    route
    for part in (transactions, explorer, stream, blocks, records, export, status, validators, pages)
    for route in part.ROUTES
]
OPEN_PATHS = {"/healthz", *(route.path for route in pages.ROUTES)}
"""What is served without a token. None of it says anything about the chain."""

_OPTIONS = {"Allow": "GET, HEAD, POST"}

logger = logging.getLogger(__name__)


def make_app(
    node: Node,
    api_listener: ApiListener | None,
    loopback_only: bool,
    stop: Callable[[Exception], None],
    budgets: Budgets | None = None,
) -> Starlette:
    """`stop` ends the node, which must not go on once its storage has failed."""
    app = Starlette(
        routes=ROUTES,
        middleware=[
            *_cors(node.home.config.api.origins),
            Middleware(_Guard, stop=stop, public=OPEN_PATHS),
        ],
        exception_handlers={HTTPException: _no_such_route},
    )
    app.router.redirect_slashes = False
    app.state.node = node
    app.state.authentication = Authentication(node.chain, api_listener, loopback_only)
    app.state.budgets = budgets or Budgets.scaled(1)
    app.state.connections = set()
    app.state.signers = Signers(node.chain.store)
    app.state.metrics = Metrics(node, app.state.budgets, app.state.connections)
    return app


def make_side_app(
    main: Starlette, side: Listener, api_listener: ApiListener, stop: Callable[[Exception], None]
) -> Starlette:
    """A plugin's listener, which shares the connections and the budgets of `main`."""
    app = Starlette(middleware=[*side.middleware, Middleware(_Guard, stop=stop, public=set())])
    app.router.default, app.router.redirect_slashes = side.app, False
    app.state.max_head_bytes = side.max_head_bytes
    for name in ("node", "budgets", "connections", "metrics"):
        setattr(app.state, name, getattr(main.state, name))
    app.state.authentication = Authentication(
        main.state.node.chain, api_listener, is_loopback(side.address.host), side=True
    )
    return app


def _cors(origins: list[str] | None) -> list[Middleware]:
    if not origins:
        return []
    cors = Middleware(
        CORSMiddleware,
        allow_origins=origins,
        allow_methods=["GET", "HEAD", "POST"],
        allow_headers=["Authorization", "Last-Event-ID", PROOF_HEADER],
        expose_headers=["*"],
    )
    return [cors]


class _Guard:
    def __init__(self, app: ASGIApp, stop: Callable[[Exception], None], public: set[str]) -> None:
        self._app = app
        self._stop = stop
        self._public = public

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        state, started, caller = scope["app"].state, False, Caller()

        async def metered_send(message: Message) -> None:
            nonlocal started
            if not started:
                size = int(dict(message["headers"]).get(b"content-length", 0))
                if size > SMALL_REPLY_BYTES:
                    share.grow(size + SENDING_BYTES)
                state.metrics.replies[message["status"]] += 1
                started = True
            elif message.get("more_body") and not state.authentication.still_admits(caller):
                raise ClientDisconnect
            await send(message)

        with state.budgets.reply_bytes.share() as share:
            try:
                public = scope["path"] in self._public
                caller = scope["caller"] = state.authentication.admit(
                    Headers(scope=scope), public=public
                )
                # Only OPTIONS may have this target, which asks about the server as a whole.
                app = Response(headers=_OPTIONS) if scope["path"] == "*" else self._app
                await app(scope, receive, metered_send)
                return
            except Exception as error:
                # A streamed reply is sent from a task group, which wraps what it raises.
                if ExceptionGroup("", [error]).split(ClientDisconnect)[1] is None:
                    raise ClientDisconnect from None
                reply = self._reply_to(error, scope["path"])
            if reply.status_code == 401:
                reply.headers[CHALLENGE_HEADER] = state.authentication.challenge()
            if not started:
                await reply(scope, receive, metered_send)

    def _reply_to(self, error: Exception, path: str) -> Response:
        if isinstance(error, Rejected):
            return error_reply(error.code, str(error))
        if isinstance(cause := first_cause(error), BlockDamaged):
            return error_reply(
                "healing",
                f"this node's copy of block {cause.height} is damaged, and it is fetching another; "
                "try again shortly, or ask another node",
            )
        if ExceptionGroup("", [error]).subgroup(StorageError):
            self._stop(error)
            return error_reply("stopping", "this node's storage has failed; ask another node")
        logger.error("a request to %r failed", path, exc_info=error)
        return error_reply("internal", "the node failed to answer; its log has the cause")


async def _no_such_route(request: Request, error: Exception) -> Response:
    if isinstance(error, HTTPException) and error.status_code == 405:
        reply = error_reply("method-not-allowed", "this route does not take that method")
        here = (route for route in ROUTES if route.path_regex.match(request.scope["path"]))
        reply.headers["Allow"] = ", ".join(sorted({m for r in here for m in r.methods or ()}))
        return reply
    return error_reply("not-found", "there is no such route; see /v1/openapi.json")
