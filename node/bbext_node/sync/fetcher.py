"""Brings a node that has fallen behind up to date.

Nothing fetched is trusted: a block needs its certificate, its link to the block before, the
transactions under its root, and the same results when it is run here. A block comes whole from
one peer, so a bad one names its liar. Peers take turns. One that lies or stalls is shunned for a
while, and one that wastes time goes behind the others for ten times as long.

A node that is only just behind has the batches already. It asks for outlines, which say what
entries the blocks were made of, and fetches whole blocks only if that fails.
"""

import logging
import math
from collections import Counter, defaultdict
from collections.abc import Callable
from typing import TypeVar

import trio

from bbext_chain.lanes.holder import LINGER_HEIGHTS
from bbext_chain.ledger.block import HEADER_BYTES, Header, InvalidBlock
from bbext_chain.ledger.execution import OtherWrites
from bbext_chain.ledger.transaction import Rejected, Transaction
from bbext_node import frames
from bbext_node.chain.chain import Built, Chain
from bbext_node.directory import Directory
from bbext_node.peers import Peer
from bbext_node.sync.server import is_full
from bbext_node.validator.builder import Builder
from bbext_node.validator.outbox import HEIGHTS_AHEAD
from bbext_node.validator.pacemaker import pace
from bbext_node.wakeup import Wakeup

STALL_SECONDS = 2.0

_TURN_SECONDS = 4.0
_MAX_SHUN_SECONDS = 8.0
_PENALTY = 10

logger = logging.getLogger(__name__)


Request = TypeVar("Request", frames.Fetch, frames.FetchCompact)


class _Stalled(Exception):
    pass


class Fetcher:
    """For the blocks of one set of validators. A node that is none of them has no `builder`."""

    def __init__(
        self,
        chain: Chain,
        builder: Builder | None,
        directory: Directory,
        send: Callable[[int, bytes], None],
        max_wait: float,
    ) -> None:
        self._chain = chain
        self._builder = builder
        self._directory = directory
        self._validators = directory.of(chain.validator_set)
        self._send = send
        self._max_wait = max_wait
        self.wakeup = Wakeup()
        """To be raised when a peer's height changes."""
        self._pending: tuple[int, frames.Fetch | frames.FetchCompact] | None = None
        self._reply: frames.Blocks | frames.CompactBlocks | None = None
        self._disputed: set[int] = set()
        self._failures: Counter[int] = Counter()
        self._shunned_until: defaultdict[int, float] = defaultdict(lambda: -math.inf)
        self._place_in_line = self._shunned_until.copy()
        chain.epoch.on_commit.append(lambda _: self._settle_dispute())

    def on_reply(self, peer: int, reply: frames.Blocks | frames.CompactBlocks) -> None:
        if self._pending == (peer, reply.request):
            self._pending, self._reply = None, reply
            self.wakeup.notify()

    async def run(self) -> None:
        while True:
            peer, start = await self._choose_source(), self._chain.tip.height
            wasted_from = trio.current_time()
            try:
                await self._catch_up_from(peer)
                del self._failures[peer.link]
                wasted_from += _TURN_SECONDS
            except (InvalidBlock, Rejected):
                peer.report("bad-block")
                self._shun(peer)
            except OtherWrites:
                # Either the peer's marks are false, or this node is wrong. More peers will tell.
                self._disputed.add(peer.link)
                newest = self._chain.validator_history.newest
                witnesses = (p.link in self._disputed for p in self._directory.of(newest).values())
                if sum(witnesses) >= newest.committee.one_honest:
                    raise
                self._shun(peer)
            except _Stalled:
                logger.info("%s does not serve blocks; turning to another", peer.name)
                self._shun(peer)
            now = trio.current_time()
            self._place_in_line[peer.link] = max(
                now + _PENALTY * max(now - wasted_from, 0), self._shunned_until[peer.link]
            )
            self._pending = self._reply = None
            if (gained := self._chain.tip.height - start) > 0:
                level = logging.INFO if gained > HEIGHTS_AHEAD else logging.DEBUG
                logger.log(level, "caught up from height %d to %d", start, start + gained)

    async def _choose_source(self) -> Peer:
        """Wait until fetching is worth its bytes.

        A node that is only just behind has the rest of its height on the way, and gives that
        a moment.
        """
        height, since = -1, 0.0
        while True:
            now, own = trio.current_time(), self._chain.tip.height
            ahead = [peer for peer in self._directory.sought.values() if peer.has_reached(own + 1)]
            if not ahead:
                height = -1
                await self.wakeup.wait()
                continue
            if height != own:
                height, since = own, now
            peer = min(ahead, key=lambda p: (self._place_in_line[p.link], -(p.height or 0)))
            due = self._shunned_until[peer.link]
            if self._builder and not peer.has_reached(own + HEIGHTS_AHEAD + 1):
                usual = pace(self._validators, self._chain.validator_set.committee)
                settle = 2 * (usual + self._builder.seconds)
                due = max(due, since + min(settle, self._max_wait))
            if now >= due:
                return peer
            await self.wakeup.wait(due)

    async def _catch_up_from(self, peer: Peer) -> None:
        start, honest = self._chain.tip.height, True
        is_current = self._chain.is_current
        if self._builder and is_current and not peer.has_reached(start + LINGER_HEIGHTS):
            honest = await self._recall_from(peer, self._builder)
        if self._chain.tip.height == start or not honest:
            await self._fetch_from(peer)
        if not honest:
            raise InvalidBlock("the outline is not that of the block")

    async def _recall_from(self, peer: Peer, builder: Builder) -> bool:
        """False if an outline makes another block here than the certified one."""
        self._ask(peer, frames.FetchCompact(self._chain.tip.height + 1))
        reply = await self._receive(peer)
        assert isinstance(reply, frames.CompactBlocks)
        for outline in reply.compact_blocks:
            encoded, note = outline.header[:HEADER_BYTES], outline.header[HEADER_BYTES:]
            header = self._chain.validator_history.certified_header(encoded, outline.certificate)
            if header.height <= self._chain.tip.height:
                continue
            if header.height != self._chain.tip.height + 1:
                raise InvalidBlock("the outlines are not the ones asked for")
            labels = [entry.label for entry in outline.entries if entry.inline is None]
            if 2 * sum(label.size for label in labels if not builder.expects(label)) > header.size:
                break
            built = await builder.from_compact(header, outline.entries, _TURN_SECONDS, note)
            if header.height > self._chain.tip.height:
                if built is None:
                    break
                if built.block.header != header:
                    return False
                self._chain.commit(built, outline.certificate)
        return True

    async def _fetch_from(self, peer: Peer) -> None:
        request = self._ask(peer, frames.Fetch(self._chain.tip.height + 1, 0))
        transactions: list[Transaction] = []
        size = 0
        turn_ends = trio.current_time() + _TURN_SECONDS
        while True:
            reply = await self._receive(peer)
            assert isinstance(reply, frames.Blocks)
            if not (parts := reply.parts):
                raise _Stalled
            headers = self._check_order(request, parts)
            last, filled = headers[-1], parts[-1].start + len(parts[-1].transactions)
            whole = filled == last.transaction_count
            # The next reply travels while this one is applied. The last height is for consensus.
            following = max(last.height, self._chain.tip.height) + 1
            more = peer.has_reached(following + 1) and trio.current_time() < turn_ends
            more &= not last.successors
            if more and whole:
                request = self._ask(peer, frames.Fetch(following, 0))
            elif not whole and (len(parts) == 1 or more):
                request, more = self._ask(peer, frames.Fetch(last.height, filled)), True
            for header, part in zip(headers, parts, strict=True):
                size += sum(map(len, part.transactions))
                if size > header.size:
                    raise InvalidBlock("the transactions are larger than the header says")
                transactions += map(Transaction, part.transactions)
                if len(transactions) == header.transaction_count:
                    self._apply(header, part, transactions)
                    transactions, size = [], 0
                    await trio.lowlevel.checkpoint()
            if not more:
                return

    def _ask(self, peer: Peer, request: Request) -> Request:
        self._pending = (peer.link, request)
        self._send(peer.link, frames.encode(request))
        return request

    async def _receive(self, peer: Peer) -> frames.Blocks | frames.CompactBlocks:
        since = trio.current_time()
        while self._reply is None:
            deadline = min(
                max(since, peer.traffic.large_received_at) + STALL_SECONDS, since + self._max_wait
            )
            if peer.height is None or trio.current_time() >= deadline:
                raise _Stalled
            await self.wakeup.wait(deadline)
        reply, self._reply = self._reply, None
        return reply

    def _check_order(self, request: frames.Fetch, parts: list[frames.BlockPart]) -> list[Header]:
        """The certified headers of parts that run on from `request` without a gap."""
        headers = []
        height, start = request.height, request.start
        for part in parts:
            header = self._chain.validator_history.certified_header(part.header, part.certificate)
            end = part.start + len(part.transactions)
            whole = end == header.transaction_count
            cut_short = part is parts[-1] and end < header.transaction_count and is_full(parts)
            if (header.height, part.start) != (height, start) or not (whole or cut_short):
                raise InvalidBlock("the blocks are not the ones asked for")
            headers.append(header)
            height, start = height + 1, 0
        return headers

    def _apply(
        self, header: Header, part: frames.BlockPart, transactions: list[Transaction]
    ) -> None:
        # Consensus may have committed this height while it was on its way.
        if header.height > self._chain.tip.height:
            block = self._chain.ledger.replay(self._chain.tip, header, transactions, part.marks)
            self._chain.commit(Built(block, {}, None), part.certificate)

    def _settle_dispute(self) -> None:
        while self._disputed:
            self._directory.peers[self._disputed.pop()].report("bad-block")

    def _shun(self, peer: Peer) -> None:
        self._failures[peer.link] += 1
        seconds = min(2.0 ** min(self._failures[peer.link] - 2, 8), _MAX_SHUN_SECONDS)
        self._shunned_until[peer.link] = trio.current_time() + seconds
