"""One established connection: a reader, a writer that coalesces, heartbeats, and renewal of keys.

A far link has a second, *bulk* connection for its large frames. On one connection a vote would wait
for the bytes in the kernel's queue, for each lost packet of a batch, and for the pauses in which
BBR measures the round trip. Keeping that queue short would in turn leave the link idle whenever the
node is busy. Frames keep their order only within a connection, and both end together.
"""

import math
from collections.abc import Callable, Collection
from functools import partial

import trio

from bbext_node.links.framing import (
    HEARTBEAT,
    SMALL_FRAME_BYTES,
    FramingError,
    Packer,
    Unpacker,
    renewal,
)
from bbext_node.links.greeting import Greeting
from bbext_node.links.heartbeat import Heartbeat
from bbext_node.links.pacing import Pacer, Uplink
from bbext_node.links.poller import Poller
from bbext_node.links.secure import SecureSocket
from bbext_node.links.time_slices import SLICE_BYTES, ReadBudget
from bbext_node.links.transport_errors import explain

HEARTBEAT_SECONDS = 2
"""Often enough to keep the round trip fresh and a NAT's entry alive, for a few bytes."""
SILENT_HEARTBEATS = 5
"""A link ends after so many. Ten seconds outlast several of TCP's retransmissions in a row."""
ANSWER_SECONDS = 1.0
"""What a live peer may take to answer, beyond the round trips. A restarted one waits this long."""
RENEWAL_BYTES = 2**35
"""Keys are renewed after so many. RFC 8446, 5.5, allows AES-GCM eleven times as many each way."""
BROKEN_FRAMING = "has broken the framing"

_QUESTIONS_PER_TICK = 16
"""With more links, each is measured less often. Otherwise that would be most of a node's work."""
_MOST_TICKS_PER_QUESTION = 4
"""So that a peer's clock and round trip are never older than eight seconds."""


class Connection:
    """Sends and receives the frames of one link.

    `theirs` is the peer's greeting. After each reading of the peer's clock,
    `on_clock` gets the most by which that reading can be wrong. A bulk connection has a `main` one.
    """

    def __init__(
        self,
        link: SecureSocket,
        theirs: Greeting,
        on_clock: Callable[[float], None],
        poller: Poller,
        uplink: Uplink,
        max_frame: int,
        max_queued: int,
        main: "Connection | None" = None,
    ) -> None:
        self.bulk: Connection | None = None
        self._main = main or self
        if main:
            main.bulk = self
            main._pacer.leave()
        self.process = theirs.process
        """Tells apart the runs of the peer's program."""
        self.ending = ""
        """Why the link has ended. The text goes on from "node 2 at HOST:PORT"."""
        self._link = link
        self._traffic = link.traffic
        self._on_clock = on_clock
        self._max_queued = max_queued
        self._packer = Packer()
        self._own_pieces = b""
        """What the link itself has to say, ahead of the frames."""
        self._renews = theirs.renews
        on_renewal = self._renew if theirs.renews else None
        self._unpacker = Unpacker(max_frame, self._on_heartbeat, on_renewal)
        self._budget = ReadBudget()
        self._poller = poller
        self._uplink = uplink
        self._pacer: Pacer = Pacer(
            link.tcp, uplink, lambda: self._packer.has_large, bulk=bool(main)
        )
        self._heartbeat = Heartbeat(link.traffic, self._on_answer)
        self._heartbeat.due = not main
        self._wanted = trio.lowlevel.ParkingLot()
        self._answered = trio.lowlevel.ParkingLot()
        self._scope = trio.CancelScope()
        self._links = 1
        self._ticks = self._silent_ticks = 0
        self._sent_at_tick = self._received_at_tick = -1

    @property
    def is_far(self) -> bool:
        return self._pacer.is_far

    @property
    def queued(self) -> int:
        return self._packer.queued + self._pacer.unsent + (self.bulk.queued if self.bulk else 0)

    def send(self, frame: bytes, *, urgent: bool = False) -> None:
        """Queue a frame. A peer that lets too much pile up loses the link.

        An `urgent` one stays on the main connection even if it is large.
        """
        if self._packer.queued > self._max_queued:
            self.close("does not read as fast as this node sends")
        elif self.bulk and len(frame) > SMALL_FRAME_BYTES and not urgent:
            self.bulk.send(frame)
        else:
            self._packer.add(frame)
            self._wake_writer()

    def tick(self, links: int) -> None:
        """Send a heartbeat and renew the keys, as each is due, or end a link that is silent."""
        link, self._links = self._link, links
        ticks_per_question = min(math.ceil(links / _QUESTIONS_PER_TICK), _MOST_TICKS_PER_QUESTION)
        # Silence is counted in ticks, so that a pause of this process does not count.
        is_silent = link.bytes_received == self._received_at_tick
        self._silent_ticks = self._silent_ticks + 1 if is_silent else 0
        self._ticks += 1
        if self._silent_ticks >= SILENT_HEARTBEATS:
            self.close(f"has been silent for {SILENT_HEARTBEATS * HEARTBEAT_SECONDS} s")
        elif self._main is self and self._ticks % ticks_per_question == 0:
            self._heartbeat.due = True
            self._wake_writer()
        elif link.bytes_sent == self._sent_at_tick:
            self._own_pieces += HEARTBEAT
            self._wake_writer()
        self._sent_at_tick, self._received_at_tick = link.bytes_sent, link.bytes_received
        if link.bytes_under_keys >= 2 * RENEWAL_BYTES:
            # The peer cannot renew, or will not. A new link has new keys too.
            self.close("is being linked again, for new keys")
        elif link.bytes_under_keys >= RENEWAL_BYTES and self._renews and link.may_begin_renewal:
            self._renew()
        if self.bulk:
            self.bulk.tick(links)

    def close(self, ending: str = "has lost its link") -> None:
        for connection in filter(None, (self._main, self._main.bulk)):
            connection.ending = connection.ending or ending
            connection._scope.cancel()
            connection._answered.unpark_all()

    async def is_alive(self) -> bool:
        """Ask whether the peer's process still answers on this link, and close it if not."""
        self._heartbeat.ask_afresh()
        self._wake_writer()
        round_trip = min(self._traffic.round_trip or 0, ANSWER_SECONDS)
        with trio.move_on_after(ANSWER_SECONDS + 2 * round_trip):
            if not self.ending:
                await self._answered.park()
            return not self.ending
        self.close("has started again")
        return False

    async def run(self, on_frame: Callable[[bytes], None]) -> None:
        """Serve until the link breaks or is closed."""
        self._uplink.pacers.add(self._pacer)
        try:
            with self._scope:
                async with trio.open_nursery() as nursery:
                    nursery.start_soon(self._write)
                    await self._read(on_frame)
        except* FramingError:
            self.close(BROKEN_FRAMING)
        finally:
            self._uplink.pacers.discard(self._pacer)

    async def _read(self, on_frame: Callable[[bytes], None]) -> None:
        read = partial(self._read_slice, on_frame)
        while True:
            # The socket does not show what came with the greeting, or before a pause.
            if read():
                await self._poller.keep_reading(self._link.descriptor, read)
            await trio.sleep(self._budget.pause(trio.current_time()))

    def _read_slice(self, on_frame: Callable[[bytes], None]) -> bool:
        """Read for one time slice. Return False if the link must pause, or has ended."""
        link, budget, unpacker, traffic = self._link, self._budget, self._unpacker, self._traffic
        while not self.ending:
            received, large, pieces = traffic.bytes_received, unpacker.large_bytes, unpacker.pieces
            try:
                data = link.receive()
            except OSError as error:
                self.close(explain(error))
                return False
            if data is None:
                break
            for frame in unpacker.feed(data):
                if self.ending:
                    return False
                on_frame(frame)
            now, received = trio.current_time(), traffic.bytes_received - received
            if large := unpacker.large_bytes - large:
                traffic.large_received_at = now
                self._main._measure_soon()
            budget.charge(now, received, len(data), large, unpacker.pieces - pieces)
            if budget.pause(now):
                return False
            if not (budget.is_mid_slice or link.has_unread):
                break
        link.expect(unpacker.missing)
        return not self.ending

    def _measure_soon(self) -> None:
        self._heartbeat.hurry(self._links)
        if self._heartbeat.due:
            self._wake_writer()

    def _wake_writer(self) -> None:
        if self._packer.has_large:
            self._wanted.unpark()
        else:
            self._poller.write_soon(self._write_small)

    def _write_small(self) -> None:
        """Write at once if the writer's task is idle, and wake that only for what has to wait."""
        try:
            if self._wanted and not self._write_piece(0):
                self._wanted.unpark()
        except OSError as error:
            self.close(explain(error))

    def _write_piece(self, piece: int) -> bool:
        """Write all small frames and so much of a large one. Return whether the socket took it."""
        data = self._heartbeat.take() + self._own_pieces + self._packer.take(piece)
        is_sent = not data or self._link.send_nowait(data)
        self._own_pieces = b""
        # Only now, since the peer needs the whole handshake under the old keys.
        return self._link.write_next_session() and is_sent

    async def _write(self) -> None:
        in_this_slice = 0
        try:
            while True:
                await self._link.flush()
                large = self._packer.has_large
                piece = self._pacer.next_piece() if large else 0
                if self._write_piece(piece) and not large:
                    await self._wanted.park()
                elif large:
                    self._main._measure_soon()
                    # Not after each piece: a busy process would then starve the link.
                    if (in_this_slice := in_this_slice + piece) >= SLICE_BYTES:
                        in_this_slice = 0
                        await trio.lowlevel.checkpoint()
        except OSError as error:
            self.close(explain(error))

    def _on_heartbeat(self, body: bytes) -> None:
        self._heartbeat.on_heartbeat(body)
        self._wake_writer()

    def _on_answer(self, doubt: float) -> None:
        self._answered.unpark_all()
        self._on_clock(doubt)

    def _renew(self, heard: bytes = b"") -> None:
        try:
            self._own_pieces += renewal(self._link.renew(heard))
        except OSError:
            self.close("has failed to renew the link's keys")
        self._wake_writer()


async def keep_alive(connections: Collection[Connection]) -> None:
    """Give each of these links its tick. One timer serves all, as a wake-up is dear."""
    while True:
        await trio.sleep(HEARTBEAT_SECONDS)
        for connection in connections:
            connection.tick(len(connections))
