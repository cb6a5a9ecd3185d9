"""JSON-RPC over HTTP: requests in a POST to `/`, or one route's parameters in a URL or a form."""

from urllib.parse import parse_qsl

import msgspec
import trio
from starlette.requests import Request
from starlette.responses import PlainTextResponse, Response
from starlette.types import Receive, Scope, Send

from bbext_chain.ledger.transaction import Rejected
from bbext_comet.executor import AbciExecutor
from bbext_comet.history import History
from bbext_comet.pool import Pool
from bbext_comet.rpc import parameters, protocol
from bbext_comet.rpc.bridge import Bridge
from bbext_comet.rpc.protocol import ROUTES, Reply, failure
from bbext_comet.rpc.search_routes import PAGE_BYTES
from bbext_comet.rpc.subscriptions import METHODS
from bbext_comet.rpc.websocket import WebSockets
from bbext_comet.settings import Settings
from bbext_node.host import (
    MAX_BATCH_TRANSACTIONS,
    SMALL_REPLY_BYTES,
    STATUS_OF_CODE,
    Share,
    bytes_reply,
    read_body,
)

_URL_ID = -1
_REQUESTS_PER_SLICE = 64
_requests: msgspec.json.Decoder[protocol.Request | list[protocol.Request]]
_requests = msgspec.json.Decoder(protocol.Request | list[protocol.Request])


class Server:
    """An ASGI application. The node has checked the token, and counts the connection."""

    def __init__(
        self, history: History, pool: Pool, executor: AbciExecutor, settings: Settings
    ) -> None:
        self._parts = history, pool, executor, settings
        self._websockets = WebSockets()

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        request, state = Request(scope, receive), scope["app"].state
        bridge = Bridge(state.node, *self._parts)
        if scope["path"] == "/websocket":
            await self._websockets.serve(bridge, request)
            return
        with state.budgets.upload_bytes.share() as upload:
            try:
                body = await read_body(request, state.node.chain.genesis.max_proposal_bytes, upload)
                if scope["path"] != "/":
                    response = await _by_url(bridge, request, body)
                elif body:
                    with state.budgets.reply_bytes.share() as share:
                        response = await _by_json(bridge, body, share)
                else:
                    response = _list_routes()
                del body
            except Rejected as refusal:
                status = STATUS_OF_CODE.get(refusal.code, 400)
                response = _json(failure(None, protocol.INVALID_REQUEST, refusal), status)
        await response(scope, receive, send)


async def _by_url(bridge: Bridge, request: Request, form: bytes) -> Response:
    name = request.scope["path"][1:]
    if name in METHODS:
        return _json(failure(_URL_ID, protocol.NO_METHOD), 404)
    if (route := ROUTES.get(name)) is None:
        return PlainTextResponse("404 page not found\n", 404)
    try:
        query = b"&".join((form, request.scope["query_string"])).decode()
        given = dict(parse_qsl(query, errors="strict", max_num_fields=100))
        arguments = parameters.of_url(route.parameters, given)
    except ValueError as error:
        detail = f"error converting http params to arguments: {error}"
        return _json(failure(_URL_ID, protocol.INVALID_PARAMS, detail), 500)
    reply = await protocol.start(bridge, _URL_ID, route, arguments)()
    return _json(reply, 500 if reply.failed else 200)


async def _by_json(bridge: Bridge, body: bytes, share: Share) -> Response:
    too_many = Rejected("too-large", f"a batch holds at most {MAX_BATCH_TRANSACTIONS} requests")
    # Counted before they are parsed, since `{}` takes thirty times its bytes.
    if body.count(b"{") > 4 * MAX_BATCH_TRANSACTIONS:
        raise too_many
    try:
        parsed = _requests.decode(body)
    except (ValueError, RecursionError) as error:
        detail = f"error unmarshaling request: {error}"
        return _json(failure(None, protocol.PARSE_ERROR, detail), 500)
    requests = [r for r in (parsed if isinstance(parsed, list) else [parsed]) if r.id is not None]
    if len(requests) > MAX_BATCH_TRANSACTIONS:
        raise too_many
    finishes = []
    for count, request in enumerate(requests, 1):
        finishes.append(protocol.begin(bridge, request))
        if count % _REQUESTS_PER_SLICE == 0:
            await trio.lowlevel.checkpoint()
    replies: list[bytes] = []
    size = 0
    for request, finish in zip(requests, finishes, strict=True):
        if size > PAGE_BYTES:
            reply = failure(request.id, protocol.FAILED, "the batch's replies are too large")
        else:
            reply = await finish()
        replies.append(reply.data)
        if (size := size + len(reply.data)) > SMALL_REPLY_BYTES and len(replies) < len(requests):
            share.grow(size - share.size)
        if len(replies) % _REQUESTS_PER_SLICE == 0:
            await trio.lowlevel.checkpoint()
    data = b"[" + b",".join(replies) + b"]" if len(replies) > 1 else b"".join(replies)
    return _json(Reply(data), 200)


def _list_routes() -> Response:
    lines = (
        f"/{name}?{'&'.join(f'{p}=_' for p in route.parameters)}".rstrip("?")
        for name, route in sorted(ROUTES.items())
    )
    return PlainTextResponse("\n".join(("Available endpoints:", *lines, "/websocket", "")))


def _json(reply: Reply, status: int) -> Response:
    response = bytes_reply(reply.data, media_type="application/json")
    response.status_code = status
    return response
