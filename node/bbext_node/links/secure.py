"""TLS on a trio socket, a whole socket buffer at a time.

`trio.SSLStream` passes through the scheduler and two locks for every 16 KiB record, which costs
more than the cipher does. Links have one reader and one writer, and TLS 1.3 lets the two run
apart, so a loop around `ssl.MemoryBIO` is enough.

Python cannot send TLS's KeyUpdate, so a link renews its keys by starting a new session on the same
socket. The new handshake travels inside the old session, which authenticates it, among the link's
frames. Each end then sends close_notify, and writes under the new keys from the next byte on. No
frame is lost, and neither end waits for the other.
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
_NOTHING = memoryview(b"")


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


class _Session:
    """One TLS session, on buffers of its own."""

    def __init__(self, context: ssl.SSLContext, server: bool) -> None:
        self.incoming, self.outgoing = ssl.MemoryBIO(), ssl.MemoryBIO()
        self.tls: Any = context.wrap_bio(self.incoming, self.outgoing, server_side=server)
        self.is_ready = False

    def shake_hands(self) -> bool:
        """Take the handshake as far as the incoming bytes allow. Return whether it is over."""
        with contextlib.suppress(ssl.SSLWantReadError):
            self.tls.do_handshake()
            self.is_ready = True
        return self.is_ready


class SecureSocket:
    """Every failure is an `OSError`. The caller owns `tcp`, and closes it after the last call."""

    def __init__(self, tcp: trio.SocketStream, context: ssl.SSLContext, *, server: bool) -> None:
        self.tcp = tcp
        self.descriptor = tcp.socket.fileno()
        self._is_server = server
        self.traffic = Traffic()
        self.bytes_sent = self.bytes_received = 0
        self.bytes_under_keys = 0
        """Of both directions, since the keys were last renewed."""
        self._context = context
        self._reading = self._writing = self._newest = _Session(context, server)
        self._has_ended = False
        """Whether the peer has closed the session that is being read."""
        self._unsent = _NOTHING
        self._low_water = 1
        self._buffer = memoryview(bytearray(_RECORD_BYTES))

    async def handshake(self) -> bytes:
        """The peer's certificate, in DER."""
        try:
            while not self._newest.shake_hands():
                await self.flush()
                await self._fill()
        except ssl.SSLError:
            # The alert tells the other end why.
            with contextlib.suppress(OSError):
                await self.flush()
            raise
        await self.flush()
        return bytes(self._newest.tls.getpeercert(binary_form=True) or b"")

    async def send(self, data: bytes) -> None:
        """Gives way to other tasks only if the socket is full."""
        if not self.send_nowait(data):
            await self.flush()

    def send_nowait(self, data: bytes) -> bool:
        """Return whether the socket has taken it all. If not, `flush` sends the rest."""
        self._writing.tls.write(data)
        return self._try_to_flush()

    async def flush(self) -> None:
        while not self._try_to_flush():
            await trio.lowlevel.wait_writable(self.descriptor)

    async def receive_exactly(self, size: int) -> bytes:
        data = bytearray()
        while len(data) < size:
            try:
                data += self._reading.tls.read(min(size - len(data), _RECORD_BYTES)) or _closed()
            except ssl.SSLWantReadError:
                await self._fill()
        return bytes(data)

    @property
    def has_unread(self) -> bool:
        """Whether `receive` has more to do, even if the socket has nothing."""
        return self._has_ended or bool(self._reading.incoming.pending)

    def receive(self) -> memoryview | None:
        """What one read gives, valid until the next call, or None if the socket has nothing."""
        if len(self._buffer) < _READ_BYTES:
            # Only now, so that a stranger's handshake costs little memory.
            self._buffer = memoryview(bytearray(_READ_BYTES + 2 * _RECORD_BYTES))
            if self._reading.tls.pending():
                # The rest of the greeting's record. Every later read takes a whole record.
                return memoryview(self._reading.tls.read(_RECORD_BYTES))
        if self._has_ended:
            self._read_next_session()
        tls, incoming, buffer, size = self._reading.tls, self._reading.incoming, self._buffer, 0
        if not (incoming.pending or self._try_to_fill()):
            return None
        try:
            while incoming.pending and not self._has_ended:
                size += (count := tls.read(_RECORD_BYTES, buffer[size:]))
                self._has_ended = not count
        except ssl.SSLWantReadError:
            pass
        except ssl.SSLZeroReturnError:
            self._has_ended = True
        return buffer[:size]

    def expect(self, promised: int) -> None:
        """Say how many bytes are known to follow, so that the reader is woken less often."""
        # Up to a record of what is promised may have been read from the socket already.
        records = min(promised, _READ_BYTES) // _RECORD_BYTES - 1
        low_water = max(records * _RECORD_BYTES, 1)
        if low_water != self._low_water:
            self._low_water = low_water
            self.tcp.setsockopt(socket.SOL_SOCKET, socket.SO_RCVLOWAT, low_water)

    @property
    def may_begin_renewal(self) -> bool:
        return not (self._is_server or self._is_renewing)

    def renew(self, heard: bytes = b"") -> bytes:
        """Begin or go on with the next session's handshake, and return what to tell the peer.

        The client begins. `heard` is what the peer's call has returned.
        """
        if not self._is_renewing and self._is_server == bool(heard):
            self._newest = _Session(self._context, self._is_server)
        if self._newest.is_ready:
            raise ConnectionAbortedError("the peer renews the link's keys out of turn")
        self._newest.incoming.write(heard)
        self._newest.shake_hands()
        return self._newest.outgoing.read()

    def write_next_session(self) -> bool:
        """Switch to the new keys if they are ready. Return as `send_nowait` does."""
        if self._writing is self._newest or not self._newest.is_ready:
            return True
        # This sends close_notify, and would wait for the peer's.
        with contextlib.suppress(ssl.SSLWantReadError):
            self._writing.tls.unwrap()
        self._newest.outgoing.write(self._writing.outgoing.read())
        self._writing = self._newest
        self._count_afresh()
        return self._try_to_flush()

    @property
    def _is_renewing(self) -> bool:
        return not (self._reading is self._writing is self._newest)

    def _read_next_session(self) -> None:
        if self._reading is self._newest or not self._newest.is_ready:
            _closed()
        self._newest.incoming.write(self._reading.incoming.read())
        self._reading, self._has_ended = self._newest, False
        self._count_afresh()

    def _count_afresh(self) -> None:
        if not self._is_renewing:
            self.bytes_under_keys = 0

    async def _fill(self) -> None:
        await trio.lowlevel.wait_readable(self.descriptor)
        self._try_to_fill()

    def _try_to_fill(self) -> bool:
        room = self._buffer[:_READ_BYTES]
        try:
            size = os.readv(self.descriptor, [room]) or _closed()
        except BlockingIOError:
            return False
        self.bytes_received += size
        self.traffic.bytes_received += size
        self.bytes_under_keys += size
        self._reading.incoming.write(room[:size])
        return True

    def _try_to_flush(self) -> bool:
        outgoing = self._writing.outgoing
        while self._unsent or outgoing.pending:
            self._unsent = self._unsent or memoryview(outgoing.read())
            try:
                sent = os.write(self.descriptor, self._unsent)
            except BlockingIOError:
                return False
            self.bytes_sent += sent
            self.traffic.bytes_sent += sent
            self.bytes_under_keys += sent
            self._unsent = self._unsent[sent:] or _NOTHING
        return True


def _closed() -> NoReturn:
    raise ConnectionResetError("the peer has closed the link")
