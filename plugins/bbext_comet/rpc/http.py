"""JSON-RPC over HTTP: requests in a POST to `/`, or one route's parameters in a URL or a form."""

import time
from urllib.parse import parse_qsl

import msgspec
import trio
from starlette.requests import Request
from starlette.responses import PlainTextResponse
from starlette.types import Receive, Scope, Send

from bbext_chain.ledger.transaction import Rejected
from bbext_comet.executor import AbciExecutor
from bbext_comet.history import History
from bbext_comet.pool import Pool
from bbext_comet.rpc import parameters, protocol
from bbext_comet.rpc.bridge import Bridge
from bbext_comet.rpc.catching_up import CatchingUp
from bbext_comet.rpc.delivery import Delivery
from bbext_comet.rpc.origins import Origins
from bbext_comet.rpc.protocol import ROUTES, Finish, Reply, failure
from bbext_comet.rpc.subscriptions import METHODS
from bbext_comet.rpc.websocket import WebSockets
from bbext_comet.settings import Settings
from bbext_node.host import (
    MAX_BATCH_TRANSACTIONS,
    SMALL_REPLY_BYTES,
    STATUS_OF_CODE,
    bytes_reply,
    read_body,
)

_URL_ID = -1
_REQUESTS_PER_SLICE = 64
_HEADERS = [
    header
    for header in bytes_reply(b"", media_type="application/json").raw_headers
    if header[0] != b"content-length"
]
_requests: msgspec.json.Decoder[protocol.Request | list[protocol.Request]]
_requests = msgspec.json.Decoder(protocol.Request | list[protocol.Request])


class Server:
    """An ASGI application. The node has checked the token, and counts the connection."""

    def __init__(
        self,
        history: History,
        pool: Pool,
        executor: AbciExecutor,
        settings: Settings,
        origins: Origins,
    ) -> None:
        self._parts = history, pool, executor, settings, CatchingUp(history)
        self._websockets = WebSockets(origins)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        request, state, name = Request(scope, receive), scope["app"].state, scope["path"][1:]
        bridge = Bridge(state.node, state.budgets, *self._parts)
        if name == "websocket":
            if refusal := await self._websockets.serve(bridge, request):
                await refusal(scope, receive, send)
            return
        with state.budgets.upload_bytes.share() as upload, Delivery.open(bridge) as delivery:
            response = _Response(delivery, send)
            try:
                body = await read_body(request, state.node.chain.genesis.max_proposal_bytes, upload)
            except Rejected as error:
                status = STATUS_OF_CODE.get(error.code, 400)
                await response.send_one(failure(None, protocol.INVALID_REQUEST, error), status)
                return
            if name in METHODS:
                await response.send_one(failure(_URL_ID, protocol.NO_METHOD), 404)
            elif name in ROUTES:
                await response.send_one(await _by_url(bridge, name, scope, body), 500)
            elif name:
                await PlainTextResponse("404 page not found\n", 404)(scope, receive, send)
            elif body:
                await _by_json(bridge, body, response)
            else:
                await _list_routes()(scope, receive, send)


class _Response:
    """A short body goes out with its length, and a longer one in chunks as it is made."""

    def __init__(self, delivery: Delivery, send: Send) -> None:
        self._delivery = delivery
        self._send = send
        self._status: int | None = 200
        """None once the head has been sent."""
        self._unsent = b""

    async def send_one(self, reply: Reply, status_of_failure: int) -> None:
        reply = await self._delivery.first(reply)
        self._status = status_of_failure if reply.failed else 200
        await self._add(reply)
        await self._flush(is_last=True)

    async def send_batch(self, finishes: list[Finish]) -> None:
        """As in CometBFT, a batch of one gets no brackets."""
        for place, finish in enumerate(finishes):
            if len(finishes) > 1:
                self._unsent += b"," if place else b"["
            await self._add(await self._delivery.first(await finish()))
            if (place + 1) % _REQUESTS_PER_SLICE == 0:
                await trio.lowlevel.checkpoint()
        if len(finishes) > 1:
            self._unsent += b"]"
        await self._flush(is_last=True)

    async def _add(self, reply: Reply) -> None:
        while True:
            self._unsent += reply.data
            if len(self._unsent) >= SMALL_REPLY_BYTES:
                await self._flush(is_last=False)
            if reply.rest is None:
                return
            reply = await self._delivery.next(reply)

    async def _flush(self, *, is_last: bool) -> None:
        body, self._unsent = self._unsent, b""
        if self._status is not None:
            headers = [*_HEADERS, (b"x-server-time", b"%d" % time.time())]
            if is_last:
                headers.append((b"content-length", b"%d" % len(body)))
            status, self._status = self._status, None
            await self._send({"type": "http.response.start", "status": status, "headers": headers})
        await self._send({"type": "http.response.body", "body": body, "more_body": not is_last})


async def _by_url(bridge: Bridge, name: str, scope: Scope, form: bytes) -> Reply:
    route = ROUTES[name]
    try:
        query = b"&".join((scope["query_string"], form)).decode()
        # Of a name that is given twice, the first value counts.
        given = dict(parse_qsl(query, errors="strict", max_num_fields=100)[::-1])
        arguments = parameters.of_url(route.parameters, given)
    except ValueError as error:
        detail = f"error converting http params to arguments: {error}"
        return failure(_URL_ID, protocol.INVALID_PARAMS, detail)
    return await protocol.start(bridge, _URL_ID, route, arguments)()


async def _by_json(bridge: Bridge, body: bytes, response: _Response) -> None:
    most = bridge.settings.max_request_batch_size
    try:
        # Counted before they are parsed, since `{}` takes thirty times its bytes.
        parsed = None if body.count(b"{") > 4 * MAX_BATCH_TRANSACTIONS else _requests.decode(body)
    except (ValueError, RecursionError) as error:
        detail = f"error unmarshaling request: {error}"
        await response.send_one(failure(None, protocol.PARSE_ERROR, detail), 500)
        return
    if parsed is None or (isinstance(parsed, list) and len(parsed) > most):
        detail = f"batch request exceeds maximum ({most}) allowed number of requests"
        await response.send_one(failure(None, protocol.INVALID_REQUEST, detail), 413)
        return
    finishes = []
    for count, request in enumerate(parsed if isinstance(parsed, list) else [parsed], 1):
        if request.id is not None:
            finishes.append(protocol.begin(bridge, request))
        if count % _REQUESTS_PER_SLICE == 0:
            await trio.lowlevel.checkpoint()
    await response.send_batch(finishes)


def _list_routes() -> PlainTextResponse:
    lines = (
        f"/{name}?{'&'.join(f'{p}=_' for p in route.parameters)}".rstrip("?")
        for name, route in sorted(ROUTES.items())
    )
    return PlainTextResponse("\n".join(("Available endpoints:", *lines, "/websocket", "")))
