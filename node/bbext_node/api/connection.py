"""One client's HTTP/1.1 connection: h11 parses it, and an ASGI application answers.

A request is served in the connection's own task and its body is read only when asked for. So
nothing queues up behind a slow application or a slow client, and a refusal goes out before the
body has come in. There is no HTTP/2 and no upgrade: a connection is one request at a time.

An ASGI server would do, but for these bounds. Hypercorn, the one for trio, has no limit on
connections, upgrades them to HTTP/2, and breaks one whose body is refused while it still comes.
"""

from contextlib import suppress
from http import HTTPStatus
from urllib.parse import unquote

import h11
import trio
from starlette.requests import ClientDisconnect
from starlette.responses import Response
from starlette.types import ASGIApp, Message, Scope

from bbext_chain.ledger.transaction import Rejected
from bbext_node.api.replies import error_reply

IDLE_SECONDS = 15
"""For the TLS handshake and a request's head, and for each piece of a body in either direction."""
TRANSFER_SECONDS = 120
"""For the whole body of a request or a reply."""
MAX_HEAD_BYTES = 32 * 1024

_PIECE_BYTES = 64 * 1024
_LINGER_SECONDS = 10
_LINGER_SILENCE_SECONDS = 2
_GONE = (trio.BrokenResourceError, trio.ClosedResourceError)


class Connection:
    """`stream` is `tcp`, or TLS over it."""

    def __init__(self, tcp: trio.SocketStream, stream: trio.abc.Stream) -> None:
        self._tcp = tcp
        self._stream = stream
        self._http = h11.Connection(h11.SERVER, MAX_HEAD_BYTES)
        self._head_only = False
        self._body_wanted = False
        self._unsent = b""
        self.idle_since: float | None = None
        """Since when it has been waiting for a request, on trio's clock."""

    def close(self) -> None:
        self._tcp.socket.close()

    async def serve(self, app: ASGIApp) -> None:
        try:
            while request := await self._next_request():
                await app(self._begin(request), self._receive, self._send)
                if self._http.our_state is not h11.DONE or self._http.their_state is not h11.DONE:
                    await self._linger()
                    return
                self._http.start_next_cycle()
                self._head_only = False
        except h11.RemoteProtocolError as error:
            if error.error_status_hint == HTTPStatus.REQUEST_HEADER_FIELDS_TOO_LARGE:
                problem = "too-large", f"a request's line and headers exceed {MAX_HEAD_BYTES} bytes"
            else:
                problem = "bad-request", "this is not a well-formed HTTP/1.1 request"
            await self.refuse(error_reply(*problem))

    async def refuse(self, reply: Response) -> None:
        """Send `reply`, whatever was asked, and end the connection."""
        await reply({"type": "http"}, self._receive, self._send)
        await self._linger()

    async def _next_request(self) -> h11.Request | None:
        event, self.idle_since = None, trio.current_time()
        with trio.move_on_after(IDLE_SECONDS):
            event = await self._next_event()
        self.idle_since = None
        return event if isinstance(event, h11.Request) else None

    async def _next_event(self) -> object:
        while (event := self._http.next_event()) is h11.NEED_DATA:
            self._http.receive_data(await self._read())
        return event

    async def _read(self) -> bytes:
        try:
            return bytes(await self._stream.receive_some(_PIECE_BYTES))
        except _GONE:
            return b""

    def _begin(self, request: h11.Request) -> Scope:
        self._head_only, self._body_wanted = request.method == b"HEAD", True
        path, _, query = request.target.partition(b"?")
        return {
            "type": "http",
            "method": request.method.decode(),
            "path": unquote(path),
            "query_string": query,
            "headers": list(request.headers),
        }

    async def _receive(self) -> Message:
        """Raises `Rejected` if the body stalls or is malformed."""
        if not self._body_wanted:
            await self._until_gone()
            return {"type": "http.disconnect"}
        event = None
        if self._http.their_state is h11.SEND_BODY:
            if self._http.they_are_waiting_for_100_continue:
                await self._write(
                    self._encode(h11.InformationalResponse(status_code=100, headers=[]))
                )
            try:
                with trio.fail_after(IDLE_SECONDS):
                    event = await self._next_event()
            except trio.TooSlowError:
                raise Rejected("timeout", f"no byte came for {IDLE_SECONDS} seconds") from None
            except h11.RemoteProtocolError:
                raise Rejected("bad-request", "the body is cut short or badly chunked") from None
        if not isinstance(event, h11.Data):
            self._body_wanted = False
            return {"type": "http.request"}
        if event.chunk_start:
            # One read can hold thousands of tiny chunks.
            await trio.lowlevel.checkpoint()
        return {"type": "http.request", "body": event.data, "more_body": True}

    async def _until_gone(self) -> None:
        while len(self._http.trailing_data[0]) < MAX_HEAD_BYTES:
            if not (data := await self._read()):
                return
            self._http.receive_data(data)
        await trio.sleep_forever()

    async def _send(self, message: Message) -> None:
        if message["type"] == "http.response.start":
            status, headers = HTTPStatus(message["status"]), list(message["headers"])
            if not self._request_ended():
                headers.append((b"connection", b"close"))
            head = h11.Response(status_code=status, headers=headers, reason=status.phrase)
            self._unsent = self._encode(head)
            return
        body = b"" if self._head_only else message["body"]
        deadline = trio.current_time() + TRANSFER_SECONDS
        for start in range(0, len(body) or 1, _PIECE_BYTES):
            data = self._unsent + self._encode(h11.Data(body[start : start + _PIECE_BYTES]))
            if start + _PIECE_BYTES >= len(body) and not message.get("more_body"):
                data += self._encode(h11.EndOfMessage())
            self._unsent = b""
            await self._write(data, deadline)

    def _request_ended(self) -> bool:
        """Whether the request is all read. One without a body ends here, unasked."""
        if self._http.their_state is h11.SEND_BODY:
            with suppress(h11.RemoteProtocolError):
                self._http.next_event()
        return self._http.their_state is h11.DONE

    def _encode(self, event: h11.Event) -> bytes:
        if isinstance(event, h11.Data) and not event.data:
            return b""
        return self._http.send(event) or b""

    async def _write(self, data: bytes, deadline: float = float("inf")) -> None:
        try:
            with trio.fail_at(min(deadline, trio.current_time() + IDLE_SECONDS)):
                await self._stream.send_all(data)
        except (*_GONE, trio.TooSlowError):
            raise ClientDisconnect from None

    async def _linger(self) -> None:
        """Discard what still comes. Closing on unread bytes would reset, and lose the reply."""
        with trio.move_on_after(_LINGER_SECONDS):
            await self._tcp.send_eof()
            while True:
                with trio.move_on_after(_LINGER_SILENCE_SECONDS):
                    if await self._tcp.receive_some(_PIECE_BYTES):
                        continue
                return
