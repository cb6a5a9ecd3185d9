"""TLS on a trio socket, a whole socket buffer at a time.

`trio.SSLStream` passes through the scheduler and two locks for every 16 KiB record, which costs
more than the cipher does. Links have one reader and one writer, and TLS 1.3 lets the two run
apart, so a loop around `ssl.MemoryBIO` is enough.
"""

import contextlib
import os
import socket
import ssl
from dataclasses import dataclass
from typing import Any, NoReturn

import trio

_READ_BYTES = 256 * 1024
_RECORD_BYTES = 17 * 1024


@dataclass
class Traffic:
    """What this party knows of one peer, over all connections. Bytes count as TLS records."""

    bytes_sent: int = 0
    bytes_received: int = 0
    large_received_at: float = 0.0
    version: int | None = None
    """The peer protocol of the latest link. Like `rules`, it is set before `on_connect`."""
    rules: int | None = None
    """The newest chain rules that the peer's program knew at the latest link."""
    problem: str | None = None
    """Why there is no link, as a sentence for the operator."""
    round_trip: float | None = None
    """In seconds, the least of the recent ones. The peer can lengthen it, not shorten it."""
    busy_round_trip: float = 0.0
    """The mean of the last few, with the queues and lost packets that messages meet now."""
    clock_offset: float | None = None
    """By how many seconds a linked peer says that its clock is ahead of ours."""
    clock_doubt: float = 0.0
    """The most by which the round trip can have falsified that."""
    clock_origin: float | None = None
    """Our wall clock less trio's, at that measurement. It changes if ours is set."""


class SecureSocket:
    """Every failure is an `OSError`. The caller owns `tcp`, and closes it after the last call."""

    def __init__(self, tcp: trio.SocketStream, context: ssl.SSLContext, *, server: bool) -> None:
        self.tcp = tcp
        self._descriptor = tcp.socket.fileno()
        self._low_water = 1
        self._incoming, self._outgoing = ssl.MemoryBIO(), ssl.MemoryBIO()
        self._tls: Any = context.wrap_bio(self._incoming, self._outgoing, server_side=server)
        self._buffer = memoryview(bytearray(_RECORD_BYTES))
        self.traffic = Traffic()

    async def handshake(self) -> bytes:
        """The peer's certificate, in DER."""
        while True:
            try:
                self._tls.do_handshake()
            except ssl.SSLWantReadError:
                await self._flush()
                await self._fill()
            except ssl.SSLError:
                # The alert tells the other end why.
                with contextlib.suppress(OSError):
                    await self._flush()
                raise
            else:
                await self._flush()
                return bytes(self._tls.getpeercert(binary_form=True) or b"")

    async def send(self, data: bytes) -> None:
        """Gives way to other tasks only if the socket is full."""
        self._tls.write(data)
        await self._flush()

    async def receive_exactly(self, size: int) -> bytes:
        data = bytearray()
        while len(data) < size:
            try:
                data += self._tls.read(min(size - len(data), _RECORD_BYTES)) or _closed()
            except ssl.SSLWantReadError:
                await self._fill()
        return bytes(data)

    async def receive(self, promised: int, *, give_way: bool) -> memoryview:
        """What one read gives, which may be nothing. It is valid until the next call.

        `promised` bytes are known to follow. Without `give_way`, other tasks run only if none
        has arrived.
        """
        # A slow link delivers packet by packet, and there is nothing to read before a whole record.
        low_water = _RECORD_BYTES if promised > 2 * _RECORD_BYTES else 1
        if low_water != self._low_water:
            self._low_water = low_water
            self.tcp.setsockopt(socket.SOL_SOCKET, socket.SO_RCVLOWAT, low_water)
        if len(self._buffer) < _READ_BYTES:
            # Only now, so that a stranger's handshake costs little memory.
            self._buffer = memoryview(bytearray(_READ_BYTES + 2 * _RECORD_BYTES))
        tls, incoming, buffer = self._tls, self._incoming, self._buffer
        if not (incoming.pending or tls.pending()) and (give_way or not self._try_to_fill()):
            await self._fill()
        size = 0
        with contextlib.suppress(ssl.SSLWantReadError):
            while incoming.pending or tls.pending():
                size += tls.read(_RECORD_BYTES, buffer[size:]) or _closed()
        return buffer[:size]

    async def _fill(self) -> None:
        await trio.lowlevel.wait_readable(self._descriptor)
        self._try_to_fill()

    def _try_to_fill(self) -> bool:
        room = self._buffer[:_READ_BYTES]
        try:
            size = os.readv(self._descriptor, [room]) or _closed()
        except BlockingIOError:
            return False
        self.traffic.bytes_received += size
        self._incoming.write(room[:size])
        return True

    async def _flush(self) -> None:
        rest = memoryview(self._outgoing.read())
        while rest:
            try:
                sent = os.write(self._descriptor, rest)
            except BlockingIOError:
                await trio.lowlevel.wait_writable(self._descriptor)
            else:
                self.traffic.bytes_sent += sent
                rest = rest[sent:]


def _closed() -> NoReturn:
    raise ConnectionResetError("the peer has closed the link")
