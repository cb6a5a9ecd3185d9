"""The ASGI application: who may ask, and how a failure becomes a reply."""

import hmac
import logging
from collections.abc import Callable

from starlette.applications import Starlette
from starlette.datastructures import Headers
from starlette.exceptions import HTTPException
from starlette.middleware import Middleware
from starlette.requests import ClientDisconnect
from starlette.responses import Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from bbext_chain.ledger.transaction import Rejected
from bbext_node.address import is_loopback
from bbext_node.api import blocks, records, status, transactions
from bbext_node.api.replies import error_reply
from bbext_node.node import Node
from bbext_storage.errors import StorageError

OPEN_PATHS = {"/healthz"}
"""What is served without a token."""

logger = logging.getLogger(__name__)


def make_app(
    node: Node, token: str | None, loopback_only: bool, stop: Callable[[Exception], None]
) -> Starlette:
    """`stop` ends the node, which must not go on once its storage has failed."""
    app = Starlette(
        routes=[*transactions.ROUTES, *blocks.ROUTES, *records.ROUTES, *status.ROUTES],
        middleware=[Middleware(_Guard, token=token, loopback_only=loopback_only, stop=stop)],
        exception_handlers={HTTPException: _no_such_route},
    )
    app.router.redirect_slashes = False
    app.state.node = node
    app.state.upload_bytes = 0
    return app


class _Guard:
    def __init__(
        self,
        app: ASGIApp,
        token: str | None,
        loopback_only: bool,
        stop: Callable[[Exception], None],
    ) -> None:
        self._app = app
        self._token = token
        self._loopback_only = loopback_only
        self._stop = stop

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            await send({"type": "websocket.close"})
            return
        started = False

        async def noting_send(message: Message) -> None:
            nonlocal started
            started = True
            await send(message)

        try:
            self._authorise(scope)
            await self._app(scope, receive, noting_send)
            return
        except Rejected as rejection:
            reply = error_reply(rejection.code, str(rejection))
        except ClientDisconnect:
            return
        except StorageError as error:
            self._stop(error)
            reply = error_reply("stopping", "this node's storage has failed; ask another node")
        except Exception:
            logger.exception("a request to %r failed", scope["path"])
            reply = error_reply("internal", "the node failed to answer; its log has the cause")
        if not started:
            await reply(scope, receive, send)

    def _authorise(self, scope: Scope) -> None:
        headers = Headers(scope=scope)
        if self._token is not None:
            scheme, _, given = headers.get("authorization", "").partition(" ")
            known = hmac.compare_digest(given.encode(), self._token.encode())
            if not (known and scheme.lower() == "bearer") and scope["path"] not in OPEN_PATHS:
                raise Rejected("unauthorized", "this node needs its API token as a Bearer token")
        elif self._loopback_only:
            # Otherwise a web page could read the chain by pointing its own name at 127.0.0.1.
            host = headers.get("host", "localhost")
            name = host[1:].partition("]")[0] if host.startswith("[") else host.partition(":")[0]
            if not is_loopback(name):
                raise Rejected("bad-host", "without a token, this node answers only as localhost")


async def _no_such_route(_: object, error: Exception) -> Response:
    if isinstance(error, HTTPException) and error.status_code == 405:
        reply = error_reply("method-not-allowed", "this route does not take that method")
        reply.headers.update(error.headers or {})
        return reply
    return error_reply("not-found", "there is no such route; see /v1/openapi.json")
