"""Links between nodes in one process, on trio's clock."""

import heapq
import math
from collections import defaultdict, deque
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from itertools import count
from typing import Any

import trio

from bbext_node.address import Address
from bbext_node.links.framing import SMALL_FRAME_BYTES
from bbext_node.links.notices import News
from bbext_node.links.party import Party, fallback_addresses
from bbext_node.links.secure import Traffic

_SLICE_SECONDS = 0.02
"""A link has its node's uplink for this long, and then the next link has its turn."""


class Timeline:
    """Calls functions at their times. One task serves all links, which is far cheaper than many."""

    def __init__(self) -> None:
        self._calls: list[tuple[float, int, Callable[[], object]]] = []
        self._numbers = count()
        self._sleep: trio.CancelScope | None = None

    def at(self, due: float, call: Callable[[], object]) -> None:
        heapq.heappush(self._calls, (due, next(self._numbers), call))
        if self._sleep and due < self._sleep.deadline:
            self._sleep.deadline = due

    async def run(self) -> None:
        calls = self._calls
        while True:
            with trio.move_on_at(calls[0][0] if calls else math.inf) as self._sleep:
                await trio.sleep_forever()
            self._sleep, now, due = None, trio.current_time(), []
            while calls and calls[0][0] <= now:
                due.append(heapq.heappop(calls)[2])
            for call in due:
                call()


class Uplinks(defaultdict[int, float]):
    """Each node's bytes a second, which its links share."""

    def __init__(self, timeline: Timeline) -> None:
        super().__init__(lambda: 1e9)
        self._timeline = timeline
        self._waiting: defaultdict[int, deque[Wire]] = defaultdict(deque)

    def join(self, node: int, wire: "Wire") -> None:
        """Give `wire` turns until its queue is empty."""
        self._waiting[node].append(wire)
        if len(self._waiting[node]) == 1:
            self._begin_slice(node)

    def _begin_slice(self, node: int) -> None:
        size = min(self._waiting[node][0].rest, math.ceil(self[node] * _SLICE_SECONDS))
        end = trio.current_time() + size / self[node]
        self._timeline.at(end, partial(self._end_slice, node, size))

    def _end_slice(self, node: int, size: int) -> None:
        waiting = self._waiting[node]
        wire = waiting.popleft()
        wire.transmit(size)
        if wire.queued:
            waiting.append(wire)
        if waiting:
            self._begin_slice(node)


class Wire:
    """One direction of a link. As on a real one, small frames overtake large ones.

    `traffic` is the recipient's record of the sender. The recipient gets up to `frames_per_turn`
    frames before its tasks run again.
    """

    def __init__(
        self,
        timeline: Timeline,
        join_uplink: Callable[["Wire"], None],
        traffic: Traffic,
        deliver: Callable[[bytes], None],
        frames_per_turn: int,
    ) -> None:
        self.latency = 0.0
        self.queued = 0
        self.rest = 0
        """The bytes of the first large frame that have not left yet."""
        self._timeline = timeline
        self._join_uplink = join_uplink
        self._traffic = traffic
        self._deliver = deliver
        self._frames_per_turn = frames_per_turn
        self._large: deque[bytes] = deque()
        self._in_flight: deque[tuple[float, bytes]] = deque()

    def set_latency(self, seconds: float) -> None:
        self.latency = seconds
        self._traffic.round_trip = self._traffic.busy_round_trip = 2 * seconds

    def set_clock_offset(self, seconds: float) -> None:
        """Tell the recipient how far the sender's clock is ahead, as heartbeats would."""
        self._traffic.clock_offset = seconds

    def send(self, frame: bytes) -> None:
        if len(frame) <= SMALL_FRAME_BYTES:
            self._launch(frame)
            return
        self._large.append(frame)
        self.queued += len(frame)
        if len(self._large) == 1:
            self.rest = len(frame)
            self._join_uplink(self)

    def transmit(self, size: int) -> None:
        if not self._large:
            return
        self.rest, self.queued = self.rest - size, self.queued - size
        self._traffic.large_received_at = trio.current_time()
        if not self.rest:
            self._launch(self._large.popleft())
            self.rest = len(self._large[0]) if self._large else 0

    def close(self) -> None:
        self._large.clear()
        self._in_flight.clear()
        self.queued = self.rest = 0

    def _launch(self, frame: bytes) -> None:
        due = trio.current_time() + self.latency
        if not self._in_flight:
            self._timeline.at(due, self._arrive)
        self._in_flight.append((due, frame))

    def _arrive(self) -> None:
        now, in_flight = trio.current_time(), self._in_flight
        for _ in range(self._frames_per_turn):
            if not in_flight or in_flight[0][0] > now:
                break
            self._deliver(in_flight.popleft()[1])
        if in_flight:
            self._timeline.at(in_flight[0][0], self._arrive)


class MemoryMesh:
    """Stands in for a node's `Mesh`. `send` takes the recipient's node number and the frame."""

    def __init__(
        self,
        send: Callable[[int, bytes], None],
        on_change: Callable[[], None],
        *,
        me: int,
        addresses: Sequence[Address],
        certificates: Sequence[bytes],
        max_frame: int,
        news: News,
        **_: Any,
    ) -> None:
        self.me, self.news = me, news
        self.traffic: defaultdict[int, Traffic] = defaultdict(Traffic)
        self.parties: dict[bytes, tuple[int, Party]] = {}
        """By certificate, each party that this one would let in, with its link."""
        self.certificates: dict[int, bytes] = {}
        """By link, those of all parties that it has known."""
        self.linked: dict[int, tuple[int, Wire]] = {}
        """By link, the node at the other end, and the wire to it."""
        self._addresses, self._founders = addresses, len(certificates)
        self._send, self._on_change, self._max_frame = send, on_change, max_frame

    def link_with(self, parties: Mapping[int, Party]) -> None:
        self.parties = {party.certificate: (link, party) for link, party in parties.items()}
        self.certificates |= {link: party.certificate for link, party in parties.items()}
        self._on_change()

    def finds(self, party: Party, moved_to: Address | None) -> bool:
        """Return whether a dial reaches `party`. One that has never moved is at any address."""
        if party.address is None or moved_to in (None, party.address):
            return party.address is not None
        parties = dict(self.parties.values())
        return moved_to in fallback_addresses(self._addresses, self._founders, parties)

    def queued(self, peer: int) -> int:
        return self.linked[peer][1].queued if peer in self.linked else 0

    def send(self, peer: int, frame: bytes, urgent: bool = False) -> None:
        assert len(frame) <= self._max_frame
        if peer in self.linked:
            self._send(self.linked[peer][0], frame)

    def tell(self, other: "MemoryMesh") -> None:
        for number in range(other.news.count(), self.news.count()):
            other.news.take(self.news.item(number))

    def warnings(self) -> list[str]:
        return []

    async def run(self, incoming: object, listener: object) -> None:
        await trio.sleep_forever()
