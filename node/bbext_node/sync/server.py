"""Serves certified blocks, one request at a time for each peer and within a budget."""

import trio

from bbext_chain.ledger import facts
from bbext_chain.ledger.genesis import MIB
from bbext_node import frames
from bbext_node.chain.chain import Chain
from bbext_node.frames import REPLY_BLOCKS, REPLY_TRANSACTIONS
from bbext_node.links.mesh import Mesh
from bbext_node.wakeup import Wakeup

REPLY_BYTES = 4 * MIB

_ENTRY_BYTES = REPLY_BYTES // REPLY_TRANSACTIONS
_MIN_COST = 256 * 1024
# Small transactions cost time rather than bytes. One peer gets a third of this node's at most.
_REST_PER_WORK = 2
_BACKLOG_POLL_SECONDS = 0.02


def is_full(parts: list[frames.BlockPart]) -> bool:
    """Whether a reply has reached its limits. Only then may it end inside a block."""
    raws = [raw for part in parts for raw in part.transactions]
    return len(raws) >= REPLY_TRANSACTIONS or sum(map(len, raws)) >= REPLY_BYTES


class BlockServer:
    def __init__(self, chain: Chain, mesh: Mesh, bytes_per_second: int) -> None:
        self._store = chain.store
        self._compact_blocks = chain.compact_blocks
        self._mesh = mesh
        self._rate = bytes_per_second
        self._requests: dict[int, frames.Fetch | frames.FetchCompact] = {}
        self._served: set[int] = set()
        self._asked = Wakeup()

    def on_request(self, peer: int, request: frames.Fetch | frames.FetchCompact) -> None:
        self._requests[peer] = request
        self._asked.notify()

    async def run(self) -> None:
        async with trio.open_nursery() as nursery:
            while True:
                for peer in self._requests.keys() - self._served:
                    self._served.add(peer)
                    nursery.start_soon(self._serve, peer)
                await self._asked.wait()

    async def _serve(self, peer: int) -> None:
        while peer in self._requests:
            while self._mesh.queued(peer) > REPLY_BYTES:
                await trio.sleep(_BACKLOG_POLL_SECONDS)
            request, started = self._requests.pop(peer), trio.current_time()
            if isinstance(request, frames.Fetch):
                reply = frames.encode(frames.Blocks(request, self._read(request)))
            else:
                reply = frames.encode(frames.CompactBlocks(request, self._recall(request)))
            self._mesh.send(peer, reply)
            cost = max(len(reply), _MIN_COST)
            del reply
            worked = trio.current_time() - started
            await trio.sleep(max(cost / self._rate, _REST_PER_WORK * worked))
        self._served.remove(peer)

    def _read(self, request: frames.Fetch) -> list[frames.BlockPart]:
        """Consecutive parts from the requested place: one transaction at least, if there is one."""
        parts: list[frames.BlockPart] = []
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
            raws = self._store.raws(first, end)
            parts.append(
                frames.BlockPart(block.header.encode(), block.certificate, start, raws, block.marks)
            )
            start = 0
            if block.header.successors:
                # The asker may not know the validators who signed the next.
                break
        return parts

    def _recall(self, request: frames.FetchCompact) -> list[frames.CompactBlock]:
        compact_blocks, room = [], REPLY_BYTES
        for height in range(request.height, request.height + REPLY_BLOCKS):
            entries, block = self._compact_blocks.get(height), self._store.block(height)
            if entries is None or block is None:
                break
            room -= sum(_ENTRY_BYTES + len(e.signatures) + len(e.inline or b"") for e in entries)
            room -= len(note := facts.note_of(block.marks))
            if room < 0:
                break
            compact_blocks.append(
                frames.CompactBlock(block.header.encode() + note, block.certificate, entries)
            )
        return compact_blocks
