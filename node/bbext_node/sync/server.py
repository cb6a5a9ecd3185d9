"""Serves certified blocks, one request at a time for each peer and within a budget.

A reply ends before a damaged block, for which the peer would hold this node to be faulty.
"""

from collections.abc import Iterator
from contextlib import suppress
from typing import TypeVar

import trio

from bbext_chain.lanes.entries import Entry
from bbext_chain.lanes.holder import LINGER_HEIGHTS
from bbext_chain.ledger import facts
from bbext_chain.ledger.block import Header
from bbext_node import frames, tuning
from bbext_node.chain.chain import Chain
from bbext_node.frames import REPLY_BLOCKS, REPLY_TRANSACTIONS
from bbext_node.peers import Peer
from bbext_node.tuning import REPLY_BYTES
from bbext_node.wakeup import Wakeup
from bbext_storage.errors import BlockDamaged

T = TypeVar("T")

_ENTRY_BYTES = REPLY_BYTES // REPLY_TRANSACTIONS
"""What each entry counts towards a reply, which keeps their number within the frame's limit."""


def is_full(parts: list[frames.BlockPart]) -> bool:
    """Whether a reply has reached its limits. Only then may it end inside a block."""
    raws = [raw for part in parts for raw in part.transactions]
    return len(raws) >= REPLY_TRANSACTIONS or sum(map(len, raws)) >= REPLY_BYTES


class BlockServer:
    def __init__(self, chain: Chain, bytes_per_second: int) -> None:
        self.recent_entries: dict[int, list[Entry]] = {}
        """By height, the entries of this epoch's blocks whose batches peers still hold."""
        self._store, self._history = chain.store, chain.history
        self._rate = bytes_per_second
        self._requests: dict[Peer, frames.Fetch | frames.FetchCompact] = {}
        self._served: set[Peer] = set()
        self._asked = Wakeup()

    def remember(self, header: Header, entries: list[Entry] | None) -> None:
        """Keep what a new block was made of, to serve it as a compact block."""
        if header.successors:
            self.recent_entries.clear()
        elif entries is not None:
            self.recent_entries[header.height] = entries
        self.recent_entries.pop(header.height - LINGER_HEIGHTS, None)

    def on_request(self, peer: Peer, request: frames.Fetch | frames.FetchCompact) -> None:
        self._requests[peer] = request
        self._asked.notify()

    async def run(self) -> None:
        async with trio.open_nursery() as nursery:
            while True:
                for peer in self._requests:
                    if peer not in self._served:
                        self._served.add(peer)
                        nursery.start_soon(self._serve, peer)
                await self._asked.wait()

    async def _serve(self, peer: Peer) -> None:
        while peer in self._requests:
            while peer.queued > REPLY_BYTES:
                await trio.sleep(tuning.BACKLOG_POLL_SECONDS)
            request, started = self._requests.pop(peer), trio.current_time()
            if isinstance(request, frames.Fetch):
                reply = frames.encode(frames.Blocks(request, _until_damage(self._read(request))))
            else:
                blocks = _until_damage(self._read_compact(request))
                reply = frames.encode(frames.CompactBlocks(request, blocks))
            peer.send(reply)
            cost = max(len(reply), tuning.LEAST_REPLY_COST)
            del reply
            worked = trio.current_time() - started
            await trio.sleep(max(cost / self._rate, tuning.REST_PER_SERVING * worked))
        self._served.remove(peer)

    def _read(self, request: frames.Fetch) -> Iterator[frames.BlockPart]:
        """Read consecutive parts from the requested place, with at least one transaction."""
        start, room, slots = request.start, REPLY_BYTES, REPLY_TRANSACTIONS
        for height in range(request.height, request.height + REPLY_BLOCKS):
            block = self._store.block(height)
            if block is None or room <= 0 or slots <= 0:
                break
            first = end = min(block.first_serial + start, block.end_serial)
            for size in self._store.sizes(first, min(block.end_serial, first + slots)):
                if room <= 0:
                    break
                room, slots, end = room - size, slots - 1, end + 1
            self._history.checked(block)
            if not start:
                self._store.check_signatures(block)
            raws = self._store.raws(first, end)
            yield frames.BlockPart(
                block.header.encode(), block.certificate, start, raws, block.marks
            )
            start = 0
            if block.header.successors:
                # The asker may not know the validators who signed the next.
                break

    def _read_compact(self, request: frames.FetchCompact) -> Iterator[frames.CompactBlock]:
        room = REPLY_BYTES
        for height in range(request.height, request.height + REPLY_BLOCKS):
            entries, block = self.recent_entries.get(height), self._store.block(height)
            if entries is None or block is None:
                break
            room -= sum(_ENTRY_BYTES + len(e.signatures) + len(e.inline or b"") for e in entries)
            room -= len(note := facts.note_of(block.marks))
            if room < 0:
                break
            self._history.checked(block)
            yield frames.CompactBlock(block.header.encode() + note, block.certificate, entries)


def _until_damage(items: Iterator[T]) -> list[T]:
    sound = []
    with suppress(BlockDamaged):
        for item in items:
            sound.append(item)
    return sound
