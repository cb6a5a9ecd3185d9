"""Links between nodes in one process, on trio's clock."""

import math
from collections import defaultdict
from collections.abc import Callable, Mapping
from typing import Any

import trio

from bbext_node.links.framing import SMALL_FRAME_BYTES
from bbext_node.links.notices import News
from bbext_node.links.party import Party
from bbext_node.links.secure import Traffic

_SLICE_SECONDS = 0.02


class Uplinks(defaultdict[int, float]):
    """Each node's bytes a second, which its links share."""

    def __init__(self) -> None:
        super().__init__(lambda: 1e9)
        self._turns: defaultdict[int, trio.Lock] = defaultdict(trio.Lock)

    async def send_slice(self, node: int, most: int) -> int:
        async with self._turns[node]:
            size = min(most, math.ceil(self[node] * _SLICE_SECONDS))
            await trio.sleep(size / self[node])
        return size


class Wire:
    """One direction of a link. As on a real one, small frames overtake large ones.

    `traffic` is the recipient's record of the sender.
    """

    def __init__(
        self,
        uplinks: Uplinks,
        source: int,
        latency: float,
        traffic: Traffic,
        deliver: Callable[[bytes], None],
    ) -> None:
        self._uplinks = uplinks
        self._source = source
        self._latency = latency
        self._traffic = traffic
        self._deliver = deliver
        self._large, self._waiting = trio.open_memory_channel[bytes](math.inf)
        self._sent, self._in_flight = trio.open_memory_channel[tuple[float, bytes]](math.inf)
        self.queued = 0
        traffic.round_trip = traffic.busy_round_trip = 2 * latency

    def send(self, frame: bytes) -> None:
        if len(frame) > SMALL_FRAME_BYTES:
            self.queued += len(frame)
            self._large.send_nowait(frame)
        else:
            self._sent.send_nowait((trio.current_time() + self._latency, frame))

    async def transmit(self) -> None:
        async for frame in self._waiting:
            rest = len(frame)
            while rest:
                size = await self._uplinks.send_slice(self._source, rest)
                rest, self.queued = rest - size, self.queued - size
                self._traffic.large_received_at = trio.current_time()
            self._sent.send_nowait((trio.current_time() + self._latency, frame))

    async def carry(self) -> None:
        async for due, frame in self._in_flight:
            if due > trio.current_time():
                await trio.sleep_until(due)
            self._deliver(frame)


class MemoryMesh:
    """Stands in for the `Mesh` of node number `node`, which its links may know by other numbers.

    `owners` has each certificate's node. `send` takes the sender, the recipient and the frame.
    """

    def __init__(
        self,
        node: int,
        owners: Mapping[bytes, int],
        wires: dict[tuple[int, int], Wire],
        send: Callable[[int, int, bytes], None],
        on_change: Callable[[], None],
        *,
        me: int,
        max_frame: int,
        news: News,
        **_: Any,
    ) -> None:
        self.me, self.news = me, news
        self.traffic: defaultdict[int, Traffic] = defaultdict(Traffic)
        self.links: dict[int, int] = {}
        """By node, the link of each party that this one would let in."""
        self.sought: set[int] = set()
        self._node, self._owners, self._wires = node, owners, wires
        self._send, self._on_change, self._max_frame = send, on_change, max_frame
        self._nodes: dict[int, int] = {}

    def link_with(self, parties: Mapping[int, Party]) -> None:
        known = {i: party for i, party in parties.items() if party.certificate in self._owners}
        self._nodes |= {link: self._owners[party.certificate] for link, party in known.items()}
        self.links = {self._nodes[link]: link for link in known}
        self.sought = {self._nodes[link] for link, party in known.items() if party.address}
        self._on_change()

    def queued(self, peer: int) -> int:
        wire = self._wires.get((self._node, self._nodes.get(peer, -1)))
        return wire.queued if wire else 0

    def send(self, peer: int, frame: bytes) -> None:
        assert len(frame) <= self._max_frame
        self._send(self._node, self._nodes.get(peer, -1), frame)

    def tell(self, other: "MemoryMesh") -> None:
        for number in range(other.news.count(), self.news.count()):
            other.news.take(self.news.item(number))

    async def run(self, incoming: object, listener: object) -> None:
        await trio.sleep_forever()
