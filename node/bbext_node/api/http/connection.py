"""One client's HTTP/1.1 connection: h11 parses it, and an ASGI application answers.

A request is served in the connection's own task and its body is read only when asked for. So
nothing queues up behind a slow application or a slow client, and a refusal goes out before the
body has come in. There is no HTTP/2: a connection is one request at a time, until a plugin takes
it over for a protocol of its own.

An ASGI server would do, but for these bounds. Hypercorn, the one for trio, has no limit on
connections, upgrades them to HTTP/2, and breaks one whose body is refused while it still comes.
"""

import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from email.utils import formatdate
from functools import lru_cache
from http import HTTPStatus

import h11
import trio
from starlette.requests import ClientDisconnect
from starlette.responses import Response
from starlette.types import ASGIApp, Message

from bbext_chain.ledger.transaction import Rejected
from bbext_node.api.http.budgets import Budget, Share
from bbext_node.api.http.heads import (
    MAX_HEAD_BYTES,
    Overlong,
    has_two_lengths,
    refusal_of,
    refusal_of_overlong,
    scope_of,
)
from bbext_node.api.http.wire import PIECE_BYTES, Wire
from bbext_node.api.replies import error_reply

IDLE_SECONDS = 15
"""For the TLS handshake and a request's head, and for each piece of a body in either direction."""
TRANSFER_SECONDS = 120
"""For the whole body of a request or a reply."""

_LONGEST_READ_BYTES = 2**20
_COPIES_OF_HEAD = 3
"""A long target is held as it came, as h11 has parsed it, and as the application has."""
_WATCH_SECONDS = 0.25
_REPLY_START = b"H"


class Connection:
    """A head may have `head_limit` bytes. Those beyond the usual limit count among `uploads`."""

    def __init__(self, wire: Wire, uploads: Budget, head_limit: int) -> None:
        self._uploads = uploads
        self._head_limit = head_limit
        self._wire = wire
        self._http = h11.Connection(h11.SERVER, MAX_HEAD_BYTES)
        self._unread = b""
        self._unsent = b""
        self._sent_early = b""
        self._head_only = False
        self._body_wanted = False
        self._body_left = 0
        self._last = False
        self._mid_reply = False
        self._life = trio.CancelScope()
        self.idle_since: float | None = None
        """Since when, on trio's clock, it has had no request or a client that may have left."""

    def close(self) -> None:
        self._life.cancel()

    async def serve(self, app: ASGIApp) -> None:
        try:
            with self._life:
                with self._idle(), trio.fail_after(IDLE_SECONDS):
                    await self._wire.open()
                goes_on = True
                while goes_on:
                    with self._uploads.share() as share:
                        goes_on = await self._exchange(app, share)
                if self._last:
                    await self._end()
                    with self._idle():
                        await self._wire.linger()
        finally:
            await self._end()

    async def refuse(self, reply: Response) -> None:
        """Answer the first request with `reply`, whatever it asks, and end the connection."""
        self._last = True
        await self.serve(reply)

    async def _end(self) -> None:
        # A reply that is cut short must not look whole.
        if not self._mid_reply:
            await self._wire.end()

    @contextmanager
    def _idle(self) -> Iterator[None]:
        self.idle_since = trio.current_time()
        try:
            yield
        finally:
            self.idle_since = None

    async def _exchange(self, app: ASGIApp, share: Share) -> bool:
        """Answer one request. Returns whether another may follow."""
        try:
            request = None
            with self._idle(), trio.move_on_after(IDLE_SECONDS):
                request = await self._next_request(share)
            if request is None:
                return False
            self._last |= has_two_lengths(request)
            scope = scope_of(request, self._wire.is_secure)
            self._body_left = int(dict(request.headers).get(b"content-length", 0))
            scope["take_over"] = self._take_over
        except Rejected as refusal:
            app, scope, self._last = error_reply(refusal.code, str(refusal)), {"type": "http"}, True
            if isinstance(refusal, Overlong):
                app.status_code = refusal.status
        self._body_wanted = True
        await app(scope, self._receive, self._send)
        self._last |= self._mid_reply or self._http.their_state is not h11.DONE
        return not self._last

    def _take_over(self) -> tuple[Wire, bytes]:
        """The wire, and what has been read from it since the request's head. No reply is due."""
        self._last = True
        return self._wire, self._http.trailing_data[0] + self._unread

    async def _next_request(self, share: Share) -> h11.Request | None:
        """h11 bounds only a head that is incomplete, so it is given no more than the bound."""
        self._unread = self._http.trailing_data[0] + self._unread
        self._http = h11.Connection(h11.SERVER, self._head_limit)
        head, room = bytearray(), self._head_limit
        while room:
            data = await self._read()
            if not (data or head):
                return None
            size = min(room, MAX_HEAD_BYTES)
            piece, self._unread = data[:size], data[size:]
            room -= len(piece)
            if not (head or (piece := piece.lstrip(b"\r\n"))):
                continue
            if len(head) >= MAX_HEAD_BYTES:
                share.grow(_COPIES_OF_HEAD * len(piece))
            head += piece
            self._head_only = head.startswith(b"HEAD ")
            self._http.receive_data(piece)
            try:
                if isinstance(event := self._http.next_event(), h11.Request):
                    return event
            except h11.RemoteProtocolError as error:
                raise refusal_of(error, bytes(head)) from None
        raise refusal_of_overlong(bytes(head), self._head_limit)

    async def _read(self, expected: int = 0) -> bytes:
        data, self._unread = self._unread, b""
        with suppress(trio.BrokenResourceError):
            data = data or await self._wire.read(
                min(max(expected, PIECE_BYTES), _LONGEST_READ_BYTES)
            )
        return data

    async def _receive(self) -> Message:
        """Raises `Rejected` if the body stalls or is malformed."""
        if not self._body_wanted:
            with suppress(trio.BrokenResourceError, ClientDisconnect):
                await self._until_gone()
            return {"type": "http.disconnect"}
        event = None
        if self._http.their_state is h11.SEND_BODY:
            if self._http.they_are_waiting_for_100_continue:
                go_on = h11.InformationalResponse(status_code=100, headers=[], reason="Continue")
                await self._write(self._encode(go_on))
            try:
                with trio.fail_after(IDLE_SECONDS):
                    while (event := self._http.next_event()) is h11.NEED_DATA:
                        self._http.receive_data(await self._read(self._body_left))
            except trio.TooSlowError:
                raise Rejected("timeout", f"no byte came for {IDLE_SECONDS} seconds") from None
            except h11.RemoteProtocolError:
                raise Rejected("bad-request", "the body is cut short or badly chunked") from None
        if not isinstance(event, h11.Data):
            self._body_wanted = False
            return {"type": "http.request"}
        self._body_left -= len(event.data)
        if event.chunk_start:
            # One read can hold thousands of tiny chunks.
            await trio.lowlevel.checkpoint()
        return {"type": "http.request", "body": event.data, "more_body": True}

    async def _until_gone(self) -> None:
        """A client that has only stopped sending looks like one that has left, until it is sent
        something. So the byte that every reply begins with goes ahead of the rest.
        """
        while len(self._unread) < MAX_HEAD_BYTES and (data := await self._wire.read()):
            self._unread += data
        with self._idle():
            await trio.sleep(_WATCH_SECONDS)
            if not self._mid_reply:
                self._sent_early, self._mid_reply = _REPLY_START, True
                with trio.CancelScope(shield=True):
                    await self._write(_REPLY_START, trio.current_time() + _WATCH_SECONDS)
            while not self._wire.is_reset():
                await trio.sleep(_WATCH_SECONDS)

    async def _send(self, message: Message) -> None:
        if message["type"] == "http.response.start":
            status = HTTPStatus(message["status"])
            headers = [*message["headers"], (b"date", _date(int(time.time())))]
            self._last |= not self._request_ended()
            if self._last:
                headers.append((b"connection", b"close"))
            head = h11.Response(status_code=status, headers=headers, reason=status.phrase)
            self._unsent = self._encode(head).removeprefix(self._sent_early)
            self._sent_early, self._mid_reply = b"", True
            return
        body, more = b"" if self._head_only else message["body"], message.get("more_body", False)
        # HTTP/1.0, which nginx speaks by default, has no chunks: there a close would mean "whole".
        ends_by_close = self._http.their_http_version == b"1.0"
        if more and ends_by_close:
            self._wire.reset_on_close(True)
        deadline = trio.current_time() + TRANSFER_SECONDS
        for start in range(0, len(body) or 1, PIECE_BYTES):
            data = self._unsent + self._encode(h11.Data(body[start : start + PIECE_BYTES]))
            if start + PIECE_BYTES >= len(body) and not (more or self._head_only):
                data += self._encode(h11.EndOfMessage())
            self._unsent = b""
            await self._write(data, deadline)
        if ends_by_close and not more:
            self._wire.reset_on_close(False)
        self._mid_reply = more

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
                await self._wire.write(data)
        except (trio.BrokenResourceError, trio.TooSlowError):
            raise ClientDisconnect from None


@lru_cache(maxsize=1)
def _date(second: int) -> bytes:
    return formatdate(second, usegmt=True).encode()
