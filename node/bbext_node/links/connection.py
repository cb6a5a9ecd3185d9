"""One established link: a reader, a writer that coalesces, and heartbeats."""

from collections.abc import Callable

import trio

from bbext_node.links.framing import HEARTBEAT, Packer, Unpacker
from bbext_node.links.secure import SecureSocket

HEARTBEAT_SECONDS = 2
SILENT_HEARTBEATS = 5


class Connection:
    def __init__(self, link: SecureSocket, max_frame: int, max_queued: int) -> None:
        self._link = link
        self._traffic = link.traffic
        self._max_queued = max_queued
        self._packer = Packer()
        self._unpacker = Unpacker(max_frame)
        self._wanted = trio.lowlevel.ParkingLot()
        self._heartbeat_due = False
        self._scope = trio.CancelScope()

    @property
    def queued(self) -> int:
        return self._packer.queued

    def send(self, frame: bytes) -> None:
        """Queue a frame. A peer that lets too much pile up loses the connection."""
        if self.queued > self._max_queued:
            self.close()
        else:
            self._packer.add(frame)
            if self._wanted:
                self._wanted.unpark()

    def close(self) -> None:
        self._scope.cancel()

    async def run(self, on_frame: Callable[[bytes | bytearray], None]) -> None:
        """Serve until the link breaks or is closed. Raises `FramingError` in a group."""
        with self._scope:
            async with trio.open_nursery() as nursery:
                nursery.start_soon(self._write)
                nursery.start_soon(self._keep_alive)
                await self._read(on_frame)
                self.close()

    async def _read(self, on_frame: Callable[[bytes | bytearray], None]) -> None:
        while True:
            try:
                data = await self._link.receive(self._unpacker.missing)
            except OSError:
                return
            large_before = self._unpacker.large_bytes
            for frame in self._unpacker.feed(data):
                if self._scope.cancel_called:
                    return
                on_frame(frame)
            if self._unpacker.large_bytes != large_before:
                self._traffic.large_received_at = trio.current_time()

    async def _write(self) -> None:
        while True:
            large = self._packer.has_large
            data = self._packer.take() or (HEARTBEAT if self._heartbeat_due else b"")
            if not data:
                await self._wanted.park()
                continue
            self._heartbeat_due = False
            try:
                await self._link.send(data)
            except OSError:
                self.close()
                return
            if large:
                self._traffic.large_sent_at = trio.current_time()
                await trio.lowlevel.checkpoint()

    async def _keep_alive(self) -> None:
        # Silence is counted in beats, not seconds: a pause of this process is not the peer's fault.
        silent = 0
        while silent < SILENT_HEARTBEATS:
            received = self._traffic.bytes_received
            await trio.sleep(HEARTBEAT_SECONDS)
            silent = silent + 1 if self._traffic.bytes_received == received else 0
            self._heartbeat_due = True
            self._wanted.unpark_all()
        self.close()
