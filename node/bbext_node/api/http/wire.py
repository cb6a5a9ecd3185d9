"""The bytes of one client's connection, over TCP or TLS, and the ways in which it ends."""

import select
import socket
import ssl
import struct
from contextlib import suppress

import trio

PIECE_BYTES = 64 * 1024

_UNSENT_BYTES = 128 * 1024
_LINGER_SECONDS = 10
_LINGER_SILENCE_SECONDS = 2
_GONE = (trio.BrokenResourceError, trio.ClosedResourceError)


class Wire:
    """Raises trio's `BrokenResourceError` once the client is gone."""

    def __init__(self, tcp: trio.SocketStream, tls: ssl.SSLContext | None) -> None:
        # The kernel, too, holds little for a client that does not read.
        tcp.setsockopt(socket.IPPROTO_TCP, socket.TCP_NOTSENT_LOWAT, _UNSENT_BYTES)
        self._tcp = tcp
        self._under = _UnderTls(tcp)
        self._stream = trio.SSLStream(self._under, tls, server_side=True) if tls else tcp
        self._owes_notice = False
        self.is_secure = tls is not None

    async def open(self) -> None:
        if isinstance(self._stream, trio.SSLStream):
            await self._stream.do_handshake()
            self._owes_notice = True

    async def read(self, most: int = PIECE_BYTES) -> bytes:
        """Empty once the client has stopped sending. It may still be reading."""
        try:
            return bytes(await self._stream.receive_some(most))
        except EOFError:
            return b""

    async def write(self, data: bytes) -> None:
        await self._stream.send_all(data)

    def is_reset(self) -> bool:
        """Whether the client's system has turned down something that was written."""
        return bool(self._tcp.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR))

    def reset_on_close(self, wanted: bool) -> None:
        """Whether a close is an error to the client. That holds even if this process is killed."""
        self._tcp.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", wanted, 0))

    async def end(self) -> None:
        """Say that all has been sent, which in TLS takes a `close_notify`. It never waits."""
        with trio.CancelScope(shield=True), suppress(*_GONE):
            if self._owes_notice and self._has_room():
                self._owes_notice, self._under.deaf = False, True
                # OpenSSL does not shut down while it holds records that were never read.
                while await self.read():
                    pass
                await self._stream.aclose()
            await self._tcp.send_eof()

    async def linger(self) -> None:
        """Discard what still comes. Closing on unread bytes would reset, and lose the reply."""
        with trio.move_on_after(_LINGER_SECONDS):
            while True:
                with trio.move_on_after(_LINGER_SILENCE_SECONDS):
                    if await self._tcp.receive_some(PIECE_BYTES):
                        continue
                return

    def _has_room(self) -> bool:
        poller = select.poll()
        poller.register(self._tcp.socket, select.POLLOUT)
        return bool(poller.poll(0))


class _UnderTls(trio.abc.Stream):
    """TCP as TLS sees it, so that each direction can end without the other.

    The end of input is an `EOFError`, which passes OpenSSL by: it would send nothing after one.
    """

    def __init__(self, tcp: trio.SocketStream) -> None:
        self._tcp = tcp
        self.deaf = False

    async def receive_some(self, max_bytes: int | None = None) -> bytes:
        if self.deaf or not (data := await self._tcp.receive_some(PIECE_BYTES)):
            raise EOFError
        return data

    async def send_all(self, data: bytes | bytearray | memoryview) -> None:
        await self._tcp.send_all(data)

    async def wait_send_all_might_not_block(self) -> None:
        await self._tcp.wait_send_all_might_not_block()

    async def aclose(self) -> None:
        """The socket stays open, for its owner to close."""
