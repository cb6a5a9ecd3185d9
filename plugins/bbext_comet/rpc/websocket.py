"""JSON-RPC over a WebSocket. Requests are read ahead, and answered in their order."""

from collections.abc import Callable
from contextlib import suppress
from urllib.parse import urlsplit

import msgspec
import trio
from starlette.requests import Request
from wsproto import ConnectionType, WSConnection, events
from wsproto.frame_protocol import CloseReason
from wsproto.utilities import LocalProtocolError, RemoteProtocolError

from bbext_chain.ledger.transaction import Rejected
from bbext_comet.rpc import protocol
from bbext_comet.rpc.bridge import Bridge
from bbext_comet.rpc.subscriptions import METHODS, Subscriptions
from bbext_node.host import (
    IDLE_SECONDS,
    PIECE_BYTES,
    SMALL_REPLY_BYTES,
    TRANSFER_SECONDS,
    Budgets,
    Share,
    Wakeup,
    Wire,
    is_loopback,
)

MAX_CLIENTS = 100
PING_SECONDS = 25

_READ_AHEAD, _READ_AHEAD_BYTES = 64, 4096
"""A larger request keeps its share of the budget, and is answered before the next is read."""
_BUSY_POLL_SECONDS = 0.05
_Begun = tuple[protocol.Id, protocol.Finish]
_request = msgspec.json.Decoder(protocol.Request)


class _Ended(Exception):
    """The client has left, is too slow, or has been told to go."""


class WebSockets:
    def __init__(self) -> None:
        self._count = 0

    async def serve(self, bridge: Bridge, request: Request) -> None:
        """Raises `Rejected` before the upgrade, if there is to be none."""
        state, handshake = request.app.state, WSConnection(ConnectionType.SERVER)
        if state.authentication.token is None and not _is_local(request.headers.get("origin")):
            # A browser lets any page open a WebSocket, and read from it.
            raise Rejected("bad-host", "without a token, only pages of localhost may connect")
        if self._count >= MAX_CLIENTS:
            raise Rejected("busy", f"max_subscription_clients {MAX_CLIENTS} reached")
        try:
            handshake.initiate_upgrade_connection(request.scope["headers"], "/websocket")
            accepted = handshake.send(events.AcceptConnection())
        except (RemoteProtocolError, ValueError) as error:
            raise Rejected("bad-request", f"this route needs a WebSocket: {error}") from None
        wire, early = request.scope["take_over"]()
        self._count += 1
        try:
            await _Client(bridge, state.budgets, wire, handshake).serve(accepted, early)
        except* (_Ended, trio.BrokenResourceError, trio.TooSlowError, LocalProtocolError):
            pass
        finally:
            self._count -= 1


class _Client:
    def __init__(self, bridge: Bridge, budgets: Budgets, wire: Wire, codec: WSConnection) -> None:
        self._bridge = bridge
        self._budgets = budgets
        self._wire = wire
        self._codec = codec
        self._subscriptions = Subscriptions(bridge)
        self._writing = trio.StrictFIFOLock()
        self._begun, self._to_finish = trio.open_memory_channel[_Begun](_READ_AHEAD)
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
                with self._budgets.upload_bytes.share() as share:
                    if begun := self._begin(await self._next_message(share)):
                        self._unanswered += 1
                        await self._begun.send(begun)
                        del begun
                    while self._unanswered and share.size > _READ_AHEAD_BYTES:
                        await self._answered.wait()

    def _begin(self, message: bytearray) -> _Begun | None:
        try:
            request = _request.decode(message)
        except (ValueError, RecursionError) as error:
            detail = f"error unmarshaling request: {error}"
            return None, protocol.ready(protocol.failure(None, protocol.PARSE_ERROR, detail))
        if request.id is None:
            return None
        own = request.method in METHODS
        routes = self._subscriptions.routes(request.id) if own else protocol.ROUTES
        return request.id, protocol.begin(self._bridge, request, routes, protocol.FAILED)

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
        async for request_id, finish in self._to_finish:
            data = (await finish()).data
            with self._budgets.reply_bytes.share() as share:
                try:
                    if len(data) > SMALL_REPLY_BYTES:
                        share.grow(len(data))
                except Rejected as busy:
                    data = protocol.failure(request_id, protocol.FAILED, busy).data
                await self._send(events.TextMessage(data.decode()))
            del finish, data
            self._unanswered -= 1
            self._answered.notify()

    async def _ping(self) -> None:
        while True:
            await trio.sleep(PING_SECONDS)
            await self._send(events.Ping())

    async def _send_event(self, least: int, make: Callable[[], bytes]) -> None:
        with self._budgets.reply_bytes.share() as share:
            if least > SMALL_REPLY_BYTES:
                await self._claim(share, least)
            async with self._bridge.node.chain.reads.take():
                data = make()
            if least <= SMALL_REPLY_BYTES < len(data):
                await self._claim(share, len(data))
            await self._send(events.TextMessage(data.decode()))

    async def _claim(self, share: Share, size: int) -> None:
        """Wait a while for room in a budget, since a stream cannot be told to try again."""
        deadline = trio.current_time() + IDLE_SECONDS
        while trio.current_time() < deadline:
            with suppress(Rejected):
                share.grow(size)
                return
            await trio.sleep(_BUSY_POLL_SECONDS)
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


def _is_local(origin: str | None) -> bool:
    """Only a browser has to name an origin."""
    try:
        return origin is None or is_loopback(urlsplit(origin).hostname or "")
    except ValueError:
        return False
