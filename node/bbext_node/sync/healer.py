"""Fetches damaged old blocks again, while the node goes on with its work.

A peer's copy counts only if it has a certificate and the transactions under its root. The good
bytes go to the end of the body files, and the rows are pointed there. The damaged file is never
written to, so a crash in between changes nothing.

Damage seldom comes alone, so every block in a damaged file is checked, a few at a time. A block
that execution waits for goes before all others.
"""

import logging
import math
from collections import Counter, defaultdict
from collections.abc import Callable
from contextlib import suppress

import trio

from bbext_chain.ledger.block import Header, InvalidBlock, transactions_root
from bbext_chain.ledger.transaction import Rejected, Transaction
from bbext_node import frames, tuning
from bbext_node.chain.chain import Chain
from bbext_node.chain.commit import write_bodies
from bbext_node.directory import Directory
from bbext_node.peers import Peer
from bbext_node.sync.fetcher import certified_headers, reply_deadline
from bbext_node.wakeup import Wakeup
from bbext_storage.errors import BlockDamaged, damaged
from bbext_storage.store import StoredBlock

_ROWS_PER_SLICE = 2000
"""Looking through so many rows takes about a millisecond."""
_FIRST_PAUSE_SECONDS, _LONGEST_PAUSE_SECONDS = 0.5, 8.0
"""Between rounds in which no peer had a block. A new link or new damage ends the pause."""

logger = logging.getLogger(__name__)

_Copy = tuple[Header, frames.BlockPart, list[Transaction]]
"""A whole block, with the last of the parts in which it came."""


class Healer:
    """`is_busy` tells the peers that the fetcher is asking. Each keeps only our last request."""

    def __init__(
        self, chain: Chain, directory: Directory, is_busy: Callable[[Peer], bool], max_wait: float
    ) -> None:
        self._chain, self._store, self._damage = chain, chain.store, chain.damage
        self._directory = directory
        self._is_busy = is_busy
        self._max_wait = max_wait
        self._pending: tuple[Peer, frames.Fetch] | None = None
        self._reply: frames.Blocks | None = None
        self._wakeup = Wakeup()
        self._place_in_line: defaultdict[Peer, float] = defaultdict(lambda: -math.inf)
        self._retry_at: dict[int, float] = {}
        """For each awaited block that no peer has given, when it goes first again."""

    def wake(self) -> None:
        """Look again, since a link has come or gone."""
        self._wakeup.notify()
        self._damage.changed.notify()

    def on_reply(self, peer: Peer, reply: frames.Blocks | frames.CompactBlocks) -> None:
        if self._pending == (peer, reply.request) and isinstance(reply, frames.Blocks):
            self._pending, self._reply = None, reply
            self._wakeup.notify()

    async def run(self) -> None:
        damage = self._damage
        while True:
            while not (damage.heights or damage.segments):
                await damage.changed.wait()
            before, segments = damage.healed, set(damage.segments)
            # A damaged file is to be sealed soon, and not to take the good bytes.
            self._chain.bodies.skip_past(max(segments, default=0))
            # A reader is waiting for these, so they go before the search for more.
            await self._heal_round()
            await self._search(segments)
            await self._heal_all()
            self._store.block_bytes.forget_lost(segments)
            damage.segments -= segments
            self._chain.bodies.seal_unpinned(self._store.spans)
            logger.info("healed %d damaged blocks", damage.healed - before)

    async def _search(self, segments: set[int]) -> None:
        """Read every transaction in these segments, which reports each block that is damaged."""
        if not segments:
            return
        for start in range(0, self._store.transaction_count, _ROWS_PER_SLICE):
            await self._heal_awaited()
            async with self._chain.reads.take():
                found = self._store.block_bytes.in_segments(
                    start, start + _ROWS_PER_SLICE, segments
                )
            for serial in found:
                await self._heal_awaited()
                async with self._chain.reads.take():
                    with suppress(BlockDamaged):
                        self._chain.history.transaction(*self._store.entries(serial, serial + 1))

    async def _heal_all(self) -> None:
        pause = _FIRST_PAUSE_SECONDS
        while self._damage.heights:
            if not await self._heal_round():
                pause = _FIRST_PAUSE_SECONDS if self._damage.awaited else pause
                await self._damage.changed.wait(trio.current_time() + pause)
                pause = min(2 * pause, _LONGEST_PAUSE_SECONDS)

    async def _heal_round(self) -> bool:
        """Try each damaged block once. Return whether any has been healed."""
        before = self._damage.healed
        for height in sorted(self._damage.heights):
            await self._heal_awaited()
            if height in self._damage.heights and height not in self._damage.awaited:
                await self._heal(height)
        return self._damage.healed > before

    async def _heal_awaited(self) -> None:
        """Try the blocks that execution waits for. One that fails leaves time for other work."""
        for height in sorted(self._damage.awaited):
            is_due = trio.current_time() >= self._retry_at.get(height, -math.inf)
            if is_due and height in self._damage.heights:
                await self._heal(height)
                self._retry_at[height] = trio.current_time() + _FIRST_PAUSE_SECONDS
        self._retry_at = {h: at for h, at in self._retry_at.items() if h in self._damage.heights}

    async def _heal(self, height: int) -> None:
        # An operator may have put the file back.
        if await self._is_sound(height):
            self._damage.note_healed(height)
            return
        # Only running a block proves its marks. If they are lost too, t + 1 peers must agree.
        marks, told = self._store.marks(height), Counter[bytes]()
        ahead = [peer for peer in self._directory.sought.values() if peer.has_reached(height)]
        for peer in sorted(ahead, key=lambda peer: self._place_in_line[peer]):
            if self._is_busy(peer):
                continue
            since = trio.current_time()
            copies = await self._fetch(peer, height)
            self._move_back(peer, since if copies else since - tuning.STALL_SECONDS)
            if not copies:
                continue
            told[theirs := copies[0][1].marks] += 1
            if marks is None and told[theirs] < self._chain.epochs.current.committee.one_honest:
                continue
            await self._mend(copies[0], theirs if marks is None else marks)
            # A reply runs on into later blocks, which are often damaged as well.
            for copy in copies[1:]:
                own = self._store.marks(at := copy[0].height)
                if at in self._damage.heights and own is not None:
                    await self._mend(copy, own)
            return

    def _move_back(self, peer: Peer, since: float) -> None:
        """Place a peer behind the others, by a multiple of the time that it has taken."""
        now = trio.current_time()
        self._place_in_line[peer] = now + tuning.PLACES_PER_WASTE * min(now - since, self._max_wait)

    async def _is_sound(self, height: int) -> bool:
        try:
            async with self._chain.reads.take():
                if (block := self._store.block(height)) is None:
                    raise damaged(self._store.database.path, f"a row names a block {height}")
                self._chain.history.check_certificate(block)
                self._store.check_signatures(block)
            for serial in range(block.first_serial, block.end_serial):
                async with self._chain.reads.take():
                    self._store.raws(serial, serial + 1)
        except BlockDamaged:
            return False
        return True

    async def _fetch(self, peer: Peer, height: int) -> list[_Copy]:
        """Return the block at `height` and any that came whole with it, or nothing.

        A false copy is no fault, since older programs do not check what they serve.
        """
        copies: list[_Copy] = []
        transactions: list[Transaction] = []
        with suppress(InvalidBlock, Rejected):
            while not copies:
                request = frames.Fetch(height, len(transactions))
                if not (parts := await self._ask(peer, request)):
                    break
                headers = certified_headers(self._chain.epochs.history, request, parts)
                for header, part in zip(headers, parts, strict=True):
                    transactions += map(Transaction, part.transactions)
                    if sum(len(tx.raw) for tx in transactions) > header.size:
                        raise InvalidBlock("the transactions are larger than the header says")
                    if len(transactions) == header.transaction_count:
                        if transactions_root(transactions) != header.transactions_root:
                            raise InvalidBlock("the transactions do not match the header's root")
                        copies.append((header, part, transactions))
                        transactions = []
        return copies

    async def _ask(self, peer: Peer, request: frames.Fetch) -> list[frames.BlockPart]:
        self._pending, self._reply, since = (peer, request), None, trio.current_time()
        peer.send(frames.encode(request))
        while self._pending and peer.height is not None:
            silent_since = max(since, peer.traffic.large_received_at)
            deadline = reply_deadline(since, silent_since, self._max_wait)
            if trio.current_time() >= deadline:
                break
            await self._wakeup.wait(deadline)
        reply, self._pending, self._reply = self._reply, None, None
        return reply.parts if reply else []

    async def _mend(self, copy: _Copy, marks: bytes) -> None:
        (header, part, transactions), store = copy, self._store
        ids = [tx.id for tx in transactions]
        try:
            before = store.block(header.height - 1) if not ids else None
        except BlockDamaged:
            return
        entries = store.find(ids)
        first = entries[ids[0]].serial if ids and ids[0] in entries else 0
        first = before.end_serial if before else first
        if [entries[i].serial for i in ids if i in entries] != [*range(first, first + len(ids))]:
            # The rows also held results, which no peer's copy has.
            raise damaged(store.database.path, f"block {header.height} has lost transactions")
        bad = {}
        for serial, tx in enumerate(transactions, first):
            async with self._chain.reads.take():
                if not store.block_bytes.holds(serial, tx.raw):
                    bad[serial] = tx
        block = StoredBlock(header, part.certificate, first, marks)
        store.mend(block, bad, write_bodies(self._chain, bad.values()))
        self._damage.note_healed(header.height)
