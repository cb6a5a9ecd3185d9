"""One established link: a reader, a writer that coalesces, and heartbeats."""

from collections.abc import Callable

import trio

from bbext_node.links.framing import Packer, Unpacker
from bbext_node.links.heartbeat import Heartbeat
from bbext_node.links.pacing import Pacer, Uplink
from bbext_node.links.secure import SecureSocket
from bbext_node.links.time_slices import SLICE_BYTES, ReadBudget
from bbext_node.links.transport_errors import explain

HEARTBEAT_SECONDS = 2
"""Often enough to keep the round trip fresh and a NAT's entry alive, for a few bytes."""
SILENT_HEARTBEATS = 5
"""A link ends after so many. Ten seconds outlast several of TCP's retransmissions in a row."""
ANSWER_SECONDS = 1.0
"""What a live peer may take to answer, beyond the round trips. A restarted one waits this long."""


class Connection:
    """Sends and receives the frames of one link.

    `process` tells apart the runs of the peer's program. After each reading of the peer's clock,
    `on_clock` gets the most by which that reading can be wrong.
    """

    def __init__(
        self,
        link: SecureSocket,
        process: bytes,
        on_clock: Callable[[float], None],
        uplink: Uplink,
        max_frame: int,
        max_queued: int,
    ) -> None:
        self.process = process
        self.ending = ""
        """Why the link has ended. The text goes on from "node 2 at HOST:PORT"."""
        self._link = link
        self._traffic = link.traffic
        self._on_clock = on_clock
        self._max_queued = max_queued
        self._packer = Packer()
        self._unpacker = Unpacker(max_frame, self._on_heartbeat)
        self._uplink = uplink
        self._pacer = Pacer(link.tcp, uplink, lambda: self._packer.has_large)
        self._heartbeat = Heartbeat(link.traffic, self._on_answer)
        self._wanted = trio.lowlevel.ParkingLot()
        self._answered = trio.lowlevel.ParkingLot()
        self._scope = trio.CancelScope()

    @property
    def queued(self) -> int:
        return self._packer.queued

    def send(self, frame: bytes) -> None:
        """Queue a frame. A peer that lets too much pile up loses the connection."""
        if self.queued > self._max_queued:
            self.close("does not read as fast as this node sends")
        else:
            self._packer.add(frame)
            if self._wanted:
                self._wanted.unpark()

    def close(self, ending: str = "has lost its link") -> None:
        self.ending = self.ending or ending
        self._scope.cancel()
        self._answered.unpark_all()

    async def is_alive(self) -> bool:
        """Ask whether the peer's process still answers on this link, and close it if not."""
        self._heartbeat.ask_afresh()
        self._wanted.unpark_all()
        round_trip = min(self._traffic.round_trip or 0, ANSWER_SECONDS)
        with trio.move_on_after(ANSWER_SECONDS + 2 * round_trip):
            if not self.ending:
                await self._answered.park()
            return not self.ending
        self.close("has started again")
        return False

    async def run(self, on_frame: Callable[[bytes], None]) -> None:
        """Serve until the link breaks or is closed. Raises `FramingError` in a group."""
        self._uplink.pacers.add(self._pacer)
        try:
            with self._scope:
                async with trio.open_nursery() as nursery:
                    nursery.start_soon(self._write)
                    nursery.start_soon(self._keep_alive)
                    await self._read(on_frame)
        finally:
            self._uplink.pacers.remove(self._pacer)

    async def _read(self, on_frame: Callable[[bytes], None]) -> None:
        budget, unpacker, traffic = ReadBudget(), self._unpacker, self._traffic
        while True:
            received, large, pieces = traffic.bytes_received, unpacker.large_bytes, unpacker.pieces
            try:
                data = await self._link.receive(unpacker.missing, give_way=not budget.is_mid_slice)
            except OSError as error:
                self.close(explain(error))
                return
            for frame in unpacker.feed(data):
                if self._scope.cancel_called:
                    return
                on_frame(frame)
            now, received = trio.current_time(), traffic.bytes_received - received
            if large := unpacker.large_bytes - large:
                traffic.large_received_at = now
                self._heartbeat.hurry()
                if self._heartbeat.due:
                    self._wanted.unpark_all()
            if pause := budget.charge(now, received, len(data), large, unpacker.pieces - pieces):
                await trio.sleep(pause)

    async def _write(self) -> None:
        in_this_slice = 0
        try:
            while True:
                large = self._packer.has_large
                piece = self._pacer.next_piece() if large else 0
                if not (data := self._heartbeat.take() + self._packer.take(piece)):
                    await self._wanted.park()
                    continue
                await self._link.send(data)
                if large:
                    self._heartbeat.hurry()
                    # Not after each piece: a busy process would then starve the link.
                    if (in_this_slice := in_this_slice + piece) >= SLICE_BYTES:
                        in_this_slice = 0
                        await trio.lowlevel.checkpoint()
        except OSError as error:
            self.close(explain(error))

    async def _keep_alive(self) -> None:
        # Silence is counted in heartbeats, so that a pause of this process does not count.
        silent = 0
        while silent < SILENT_HEARTBEATS:
            received = self._traffic.bytes_received
            await trio.sleep(HEARTBEAT_SECONDS)
            silent = silent + 1 if self._traffic.bytes_received == received else 0
            self._heartbeat.due = True
            self._wanted.unpark_all()
        self.close(f"has been silent for {SILENT_HEARTBEATS * HEARTBEAT_SECONDS} s")

    def _on_heartbeat(self, body: bytes) -> None:
        self._heartbeat.on_heartbeat(body)
        self._wanted.unpark_all()

    def _on_answer(self, doubt: float) -> None:
        self._answered.unpark_all()
        self._on_clock(doubt)
