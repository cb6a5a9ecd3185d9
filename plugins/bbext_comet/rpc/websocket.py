"""JSON-RPC over a WebSocket. Requests are read ahead, and answered in their order."""

import codecs
import re

import msgspec
import trio
from starlette.requests import Request
from starlette.responses import Response
from wsproto import ConnectionType, WSConnection, events
from wsproto.frame_protocol import CloseReason
from wsproto.utilities import LocalProtocolError, RemoteProtocolError

from bbext_chain.ledger.transaction import Rejected
from bbext_comet.rpc import protocol
from bbext_comet.rpc.bridge import Bridge
from bbext_comet.rpc.delivery import Delivery, wait_for_room
from bbext_comet.rpc.origins import Origins
from bbext_comet.rpc.subscriptions import METHODS, Subscribers, Subscriptions
from bbext_node.host import (
    IDLE_SECONDS,
    PIECE_BYTES,
    TRANSFER_SECONDS,
    Share,
    Wakeup,
    Wire,
    error_reply,
)
from bbext_storage.errors import BlockDamaged

PING_SECONDS = 25

_READ_AHEAD, _READ_AHEAD_BYTES = 64, 4096
"""A larger request keeps its share of the budget, and is answered before the next is read."""
_USUAL_MOST = 384
"""Three quarters of the node's connections, which leaves the rest to HTTP."""
_VERSION = "13"
_KEY = re.compile(r"[A-Za-z0-9+/]{22}==")
"""16 bytes in base64."""
_request = msgspec.json.Decoder(protocol.Request)


class _Ended(Exception):
    """The client has left, is too slow, or has been told to go."""


class WebSockets:
    def __init__(self, origins: Origins) -> None:
        self._origins = origins
        self._subscribers = Subscribers()
        self._count = 0

    async def serve(self, bridge: Bridge, request: Request) -> Response | None:
        """Serve a client until it has gone, or return why there is to be no upgrade."""
        if refusal := _check_handshake(request):
            return refusal
        state, origin = request.app.state, request.headers.get("origin")
        if state.authentication.token is None and not self._origins.admit(origin):
            # A browser lets any page open a WebSocket, and read from it.
            problem = "a page of this origin may not connect; add it to `app.cors_allowed_origins`"
            return error_reply("bad-host", problem)
        if self._count >= (most := max(bridge.settings.max_subscription_clients, _USUAL_MOST)):
            return error_reply("busy", f"this node has {most} WebSockets; try again shortly")
        codec = WSConnection(ConnectionType.SERVER)
        try:
            codec.initiate_upgrade_connection(request.scope["headers"], "/websocket")
            accepted = codec.send(events.AcceptConnection())
        except (RemoteProtocolError, ValueError) as error:
            return error_reply("bad-request", f"this route needs a WebSocket: {error}")
        wire, early = request.scope["take_over"]()
        subscriptions = Subscriptions(bridge, self._subscribers)
        self._count += 1
        try:
            await _Client(bridge, subscriptions, wire, codec).serve(accepted, early)
        except* (_Ended, trio.BrokenResourceError, trio.TooSlowError, LocalProtocolError):
            pass
        except* BlockDamaged:
            # A message that has begun cannot become an error, and the node heals by itself.
            pass
        finally:
            self._count -= 1
            subscriptions.close()
        return None


def _check_handshake(request: Request) -> Response | None:
    """The refusal that RFC 6455, 4.2, asks for, where `wsproto` gives none or the wrong one."""
    headers = request.headers
    if request.method != "GET":
        refusal = error_reply("method-not-allowed", "a WebSocket opens with GET")
        refusal.headers["Allow"] = "GET"
        return refusal
    keys, versions = (headers.getlist(f"sec-websocket-{name}") for name in ("key", "version"))
    has_body = "transfer-encoding" in headers or int(headers.get("content-length", 0))
    if request.scope.get("http_version") == "1.0" or "host" not in headers or has_body:
        problem = "it opens with HTTP/1.1, and with no body"
    elif versions != [_VERSION]:
        problem = f"Sec-WebSocket-Version must be {_VERSION}"
    elif len(keys) != 1 or not _KEY.fullmatch(keys[0]):
        problem = "Sec-WebSocket-Key must be 16 bytes in base64"
    else:
        return None
    refusal = error_reply("bad-request", f"this route needs a WebSocket: {problem}")
    refusal.headers["Sec-WebSocket-Version"] = _VERSION
    if len(versions) == 1 and versions != [_VERSION]:
        refusal.status_code, refusal.headers["Upgrade"] = 426, "websocket"
    return refusal


class _Client:
    def __init__(
        self, bridge: Bridge, subscriptions: Subscriptions, wire: Wire, codec: WSConnection
    ) -> None:
        self._bridge = bridge
        self._wire = wire
        self._codec = codec
        self._subscriptions = subscriptions
        self._in_message = trio.StrictFIFOLock()
        """A ping may go between the frames of a message, and another message may not."""
        self._writing = trio.StrictFIFOLock()
        self._begun, self._to_finish = trio.open_memory_channel[protocol.Finish](_READ_AHEAD)
        self._unanswered = 0
        self._answered = Wakeup()
        self._early = b""

    async def serve(self, accepted: bytes, early: bytes) -> None:
        await self._write(accepted)
        self._early = early
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self._answer)
            nursery.start_soon(self._ping)
            nursery.start_soon(self._subscriptions.deliver, self._send_event)
            while True:
                with self._bridge.budgets.upload_bytes.share() as share:
                    if begun := self._begin(await self._next_message(share)):
                        self._unanswered += 1
                        await self._begun.send(begun)
                        del begun
                    while self._unanswered and share.size > _READ_AHEAD_BYTES:
                        await self._answered.wait()

    def _begin(self, message: bytearray) -> protocol.Finish | None:
        try:
            request = _request.decode(message)
        except (ValueError, RecursionError) as error:
            detail = f"error unmarshaling request: {error}"
            return protocol.ready(protocol.failure(None, protocol.PARSE_ERROR, detail))
        if request.id is None:
            return None
        own = request.method in METHODS
        routes = self._subscriptions.routes(request.id) if own else protocol.ROUTES
        return protocol.begin(self._bridge, request, routes, protocol.FAILED)

    async def _next_message(self, share: Share) -> bytearray:
        message, limit = bytearray(), self._bridge.node.chain.genesis.max_proposal_bytes
        with trio.fail_at(float("inf")) as whole:
            while True:
                match await self._next_event():
                    case events.Message(data=data, message_finished=finished):
                        if not message:
                            whole.relative_deadline = TRANSFER_SECONDS
                        message += data.encode() if isinstance(data, str) else data
                        if len(message) > limit:
                            await self._close(CloseReason.MESSAGE_TOO_BIG, f"over {limit} bytes")
                        await self._claim(share, len(message) - share.size)
                        if finished:
                            return message
                    case events.Ping() as ping:
                        await self._send(ping.response())
                    case events.CloseConnection(code=code):
                        await self._close(code, "")

    async def _next_event(self) -> events.Event:
        await trio.lowlevel.checkpoint()
        while (event := next(self._codec.events(), None)) is None:
            with trio.fail_after(2 * PING_SECONDS + IDLE_SECONDS):
                data, self._early = self._early or await self._wire.read(), b""
            if not data:
                raise _Ended
            self._codec.receive_data(data)
        return event

    async def _answer(self) -> None:
        async for finish in self._to_finish:
            reply = await finish()
            async with self._in_message:
                with Delivery.open(self._bridge) as delivery:
                    await self._send_message(delivery, await delivery.first(reply))
            del finish, reply
            self._unanswered -= 1
            self._answered.notify()

    async def _ping(self) -> None:
        while True:
            await trio.sleep(PING_SECONDS)
            await self._send(events.Ping())

    async def _send_event(self, event: protocol.Reply) -> None:
        async with self._in_message:
            with Delivery.open(self._bridge) as delivery:
                await self._send_message(delivery, event)

    async def _send_message(self, delivery: Delivery, reply: protocol.Reply) -> None:
        decoder = codecs.getincrementaldecoder("utf-8")()
        while True:
            data, is_last = reply.data, reply.rest is None
            for start in range(0, len(data) or is_last, PIECE_BYTES):
                ends = is_last and start + PIECE_BYTES >= len(data)
                text = decoder.decode(data[start : start + PIECE_BYTES])
                await self._send(events.TextMessage(text, message_finished=ends))
            if is_last:
                return
            try:
                reply = await delivery.next(reply)
            except Rejected:
                await self._close(CloseReason.TRY_AGAIN_LATER, "this node is busy")

    async def _claim(self, share: Share, size: int) -> None:
        try:
            await wait_for_room(share, size)
        except Rejected:
            await self._close(CloseReason.TRY_AGAIN_LATER, "this node is busy")

    async def _close(self, code: int, reason: str) -> None:
        await self._send(events.CloseConnection(code, reason))
        raise _Ended

    async def _send(self, event: events.Event) -> None:
        async with self._writing:
            await self._write(self._codec.send(event))

    async def _write(self, data: bytes) -> None:
        with trio.fail_after(TRANSFER_SECONDS):
            for start in range(0, len(data), PIECE_BYTES):
                with trio.fail_after(IDLE_SECONDS):
                    await self._wire.write(data[start : start + PIECE_BYTES])
