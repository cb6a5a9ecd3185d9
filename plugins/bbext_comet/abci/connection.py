"""One socket to the application. Requests are pipelined, and answered in order."""

import os
import time
from collections import deque
from pathlib import Path

import trio

from bbext_comet.schema import DecodeError, Message, framed, pb, text
from bbext_node.host import Address, Wakeup

_MAX_FRAME_BYTES = 2**31 - 1
_MAX_LENGTH_BYTES = 5
_READ_BYTES = 2**18
_FLUSH = framed(pb.Request(flush={}))


class Lost(Exception):
    """The application cannot be reached, or has broken off. The message says how."""


class Raised(Lost):
    """The application has answered with an exception."""


class Call:
    """A request that is on its way. Nobody has to wait for its answer."""

    __slots__ = ("_answer", "_done", "kind")

    def __init__(self, kind: str) -> None:
        self.kind = kind
        self._done = trio.Event()
        self._answer: Message | Lost = None

    def settle(self, answer: Message | Lost) -> None:
        self._answer = answer
        self._done.set()

    async def answer(self) -> Message:
        if not self._done.is_set():
            await self._done.wait()
        if isinstance(self._answer, Lost):
            raise type(self._answer)(*self._answer.args)
        return self._answer


async def dial(address: Address | Path) -> trio.SocketStream:
    try:
        if isinstance(address, Path):
            return await trio.open_unix_socket(address)
        return await trio.open_tcp_stream(*address)
    except OSError as error:
        cause = error.__cause__
        cause = cause.exceptions[0] if isinstance(cause, BaseExceptionGroup) else cause
        number = getattr(cause or error, "errno", None) or 0
        raise Lost(os.strerror(number).lower() if number > 0 else str(error)) from None


class Connection:
    def __init__(self, stream: trio.SocketStream) -> None:
        self._stream = stream
        self._unsent: list[bytes] = []
        self._calls: deque[Call] = deque()
        self._queued = Wakeup()
        self._failure: Lost | None = None
        self._heard_at = 0.0

    @property
    def backlog(self) -> int:
        """The bytes of requests that wait because the application reads none."""
        return sum(map(len, self._unsent))

    def overdue(self, seconds: float) -> str | None:
        """The kind of the call that the application has been at for over so long, if any."""
        late = self._calls and time.monotonic() > self._heard_at + seconds
        return self._calls[0].kind if late else None

    def start(self, kind: str, **fields: object) -> Call:
        request = pb.Request(**{kind: fields})
        call = Call(kind)
        if self._failure is not None:
            call.settle(self._failure)
        else:
            if not self._calls:
                self._heard_at = time.monotonic()
            self._unsent.append(framed(request))
            self._calls.append(call)
            self._queued.notify()
        return call

    async def call(self, kind: str, **fields: object) -> Message:
        return await self.start(kind, **fields).answer()

    async def run(self) -> None:
        """Ends only by raising `Lost`, which every call then does too."""
        failure = Lost("the connection is closed")
        try:
            async with trio.open_nursery() as nursery:
                nursery.start_soon(self._write)
                failure = await self._read()
                nursery.cancel_scope.cancel()
        finally:
            self._failure = failure
            while self._calls:
                self._calls.popleft().settle(failure)
        raise failure

    async def _write(self) -> None:
        while True:
            while not self._unsent:
                await self._queued.wait()
            # A server holds its answers back until it is asked to flush.
            data, self._unsent = b"".join([*self._unsent, _FLUSH]), []
            try:
                await self._stream.send_all(data)
            except trio.BrokenResourceError:
                return

    async def _read(self) -> Lost:
        data = bytearray()
        try:
            while piece := await self._stream.receive_some(_READ_BYTES):
                data += piece
                start = 0
                while frame := _next_frame(data, start):
                    self._take(pb.Response.FromString(bytes(memoryview(data)[frame])))
                    start = frame.stop
                del data[:start]
        except trio.BrokenResourceError:
            pass
        except DecodeError:
            return Lost("what it sends is not ABCI")
        except Lost as failure:
            return failure
        return Lost("it has closed the connection")

    def _take(self, response: Message) -> None:
        if response.HasField("flush"):
            return
        kind = self._calls[0].kind if self._calls else None
        if response.HasField("exception"):
            raise Raised(f"it failed in {kind}: {text(response.exception.error)}")
        if kind is None or not response.HasField(kind):
            raise Lost("it does not answer as ABCI 2.0 does; it must be made for CometBFT 0.38")
        self._heard_at = time.monotonic()
        self._calls.popleft().settle(getattr(response, kind))


def _next_frame(data: bytearray, start: int) -> slice | None:
    size = 0
    for count, byte in enumerate(data[start : start + _MAX_LENGTH_BYTES], 1):
        size |= (byte & 0x7F) << 7 * (count - 1)
        if size > _MAX_FRAME_BYTES or (count == _MAX_LENGTH_BYTES and byte > 0x7F):
            raise Lost("what it sends is not ABCI")
        if byte <= 0x7F:
            end = start + count + size
            return slice(start + count, end) if end <= len(data) else None
    return None
