"""Brings a node that has fallen behind up to date.

Nothing fetched is trusted: a block needs its certificate, its link to the block before, the
transactions under its root, and the same results when it is run here. A block comes whole from
one peer, so a bad one names its liar. Peers are asked in rotation, and one that wastes time moves
back in the line. That only orders them: any peer is asked again within a second if no other can be.

A validator that is only just behind has the batches already. It asks for *compact blocks*, which
list the entries that the blocks were made of, and fetches whole blocks only if that fails.
"""

import logging
import math
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Protocol, TypeVar

import trio

from bbext_chain.lanes.entries import Entry, Label
from bbext_chain.lanes.holder import LINGER_HEIGHTS
from bbext_chain.ledger.block import HEADER_BYTES, Header, InvalidBlock
from bbext_chain.ledger.execution import OtherWrites
from bbext_chain.ledger.transaction import Rejected, Transaction
from bbext_chain.ledger.validators import ValidatorHistory
from bbext_node import frames, tuning
from bbext_node.chain.chain import Chain
from bbext_node.chain.commit import Built, CertifiedBlock
from bbext_node.directory import Directory
from bbext_node.peers import NodeFault, Peer, answer_seconds
from bbext_node.sync.server import is_full
from bbext_node.wakeup import Wakeup

Request = TypeVar("Request", frames.Fetch, frames.FetchCompact)

logger = logging.getLogger(__name__)


class CompactBuilder(Protocol):
    """What a validator's `Builder` does for the fetcher."""

    seconds: float

    def expects(self, label: Label) -> bool: ...

    async def from_compact(
        self, header: Header, entries: list[Entry], note: bytes
    ) -> Built | None: ...


@dataclass
class _Source:
    """How a peer has done at serving blocks."""

    retry_at: float = -math.inf
    place_in_line: float = -math.inf


class _Stalled(Exception):
    pass


class Fetcher:
    """For one epoch. `commit` is `Node.on_commit`, and a follower has no `builder`."""

    def __init__(
        self,
        chain: Chain,
        directory: Directory,
        builder: CompactBuilder | None,
        commit: Callable[[CertifiedBlock], None],
        max_wait: float,
    ) -> None:
        self._chain = chain
        self._history = chain.epochs.history
        self._directory = directory
        self._builder = builder
        self._commit = commit
        self._max_wait = max_wait
        self._validators = directory.of(chain.epochs.current)
        self._wakeup = Wakeup()
        self._pending: tuple[Peer, frames.Fetch | frames.FetchCompact] | None = None
        self._asked_at = -math.inf
        self._reply: frames.Blocks | frames.CompactBlocks | None = None
        self._sources: defaultdict[Peer, _Source] = defaultdict(_Source)
        self._level: list[Peer] = []
        """The linked peers that were not ahead when the present source was chosen."""
        self._disputed: dict[Peer, None] = {}
        """The peers whose next block gives other writes here than its header says."""

    def wake(self) -> None:
        """Look again, since a peer's height has changed."""
        self._wakeup.notify()

    def on_reply(self, peer: Peer, reply: frames.Blocks | frames.CompactBlocks) -> None:
        if self._pending == (peer, reply.request):
            self._pending, self._reply = None, reply
            self._wakeup.notify()

    def is_asking(self, peer: Peer) -> bool:
        """Whether a reply from `peer` is due.

        One that has stalled is not, since the fetcher may be waiting for the healer meanwhile.
        """
        if not self._pending or self._pending[0] is not peer:
            return False
        silent_since = max(self._asked_at, peer.traffic.large_received_at)
        return trio.current_time() < reply_deadline(self._asked_at, silent_since, self._max_wait)

    def on_commit(self) -> None:
        """Name the peers whose block did not run, since the true one has."""
        while self._disputed:
            self._disputed.popitem()[0].report(NodeFault.BAD_BLOCK)

    async def run(self) -> None:
        while True:
            peer, start = await self._choose_source(), self._chain.tip.height
            source, wasted_from = self._sources[peer], trio.current_time()
            if await self._try_source(peer):
                wasted_from += tuning.SOURCE_SECONDS
            else:
                source.retry_at = trio.current_time() + tuning.SOURCE_RETRY_SECONDS
            self._move_back(source, wasted_from)
            self._pending = self._reply = None
            if (gained := self._chain.tip.height - start) > 0:
                level = logging.INFO if gained > tuning.HEIGHTS_AHEAD else logging.DEBUG
                logger.log(level, "caught up from height %d to %d", start, start + gained)

    def _move_back(self, source: _Source, wasted_from: float) -> None:
        """Place a source behind the others, by a multiple of the time that it has wasted.

        Waste adds up, so faulty peers cannot stay ahead of an honest one that has stalled once.
        """
        now, factor = trio.current_time(), tuning.PLACES_PER_WASTE
        wasted = max(now, source.retry_at) - min(wasted_from, now)
        place = max(source.place_in_line, now) + factor * wasted
        source.place_in_line = min(place, now + factor * self._max_wait)

    async def _choose_source(self) -> Peer:
        """Wait until fetching is worth its bytes, and return the peer to ask.

        A validator that is only just behind has the rest of its height on the way, and gives that
        a moment.
        """
        height, since = -1, 0.0
        while True:
            now, own = trio.current_time(), self._chain.tip.height
            ahead = [peer for peer in self._directory.sought.values() if peer.has_reached(own + 1)]
            if not ahead:
                height = -1
                await self._wakeup.wait()
                continue
            if height != own:
                height, since = own, now
            ready = [peer for peer in ahead if self._sources[peer].retry_at <= now] or ahead
            peer = min(ready, key=lambda p: (self._sources[p].place_in_line, -(p.height or 0)))
            due = self._sources[peer].retry_at
            if self._builder and not peer.has_reached(own + tuning.HEIGHTS_AHEAD + 1):
                usual = answer_seconds(self._validators, self._chain.epochs.current.committee)
                settle = 2 * (usual + self._builder.seconds)
                due = max(due, since + min(settle, self._max_wait))
            if now >= due:
                linked = (p for p in self._directory.sought.values() if p.height is not None)
                self._level = [p for p in linked if p not in ahead]
                return peer
            await self._wakeup.wait(due)

    async def _try_source(self, peer: Peer) -> bool:
        """Fetch from `peer` for a while. Return whether it served what it was asked for."""
        try:
            await self._catch_up_from(peer)
            return True
        except (InvalidBlock, Rejected):
            peer.report(NodeFault.BAD_BLOCK)
        except OtherWrites:
            # Either the peer's marks are false, or this node is wrong. More peers will tell.
            self._disputed[peer] = None
            newest = self._history.newest
            witnesses = self._disputed.keys() & self._directory.of(newest).values()
            if len(witnesses) >= newest.committee.one_honest:
                raise
        except _Stalled:
            logger.info("%s does not serve blocks; turning to another", peer.name)
        return False

    async def _catch_up_from(self, peer: Peer) -> None:
        start, matched = self._chain.tip.height, True
        is_near = self._chain.epochs.is_in_newest and not peer.has_reached(start + LINGER_HEIGHTS)
        if self._builder and is_near:
            matched = await self._fetch_compact(peer, self._builder)
        if self._chain.tip.height == start or not matched:
            await self._fetch_whole(peer)
        # Only now is it certain that the peer was wrong, and not this node's application.
        if not matched:
            raise InvalidBlock("the entries are not those of the block")

    async def _fetch_compact(self, peer: Peer, builder: CompactBuilder) -> bool:
        """Commit compact blocks. Return False if one makes another block than the certified one."""
        self._ask(peer, frames.FetchCompact(self._chain.tip.height + 1))
        reply = await self._receive(peer)
        assert isinstance(reply, frames.CompactBlocks)
        for compact in reply.compact_blocks:
            encoded, note = compact.header[:HEADER_BYTES], compact.header[HEADER_BYTES:]
            header = self._history.certified_header(encoded, compact.certificate)
            if header.height <= self._chain.tip.height:
                continue
            if header.height != self._chain.tip.height + 1:
                raise InvalidBlock("the compact blocks are not the ones asked for")
            labels = [entry.label for entry in compact.entries if entry.inline is None]
            # Repairing over half of a block costs more than fetching it whole.
            if 2 * sum(label.size for label in labels if not builder.expects(label)) > header.size:
                break
            built = await builder.from_compact(header, compact.entries, note)
            if header.height > self._chain.tip.height:
                if built is None:
                    break
                if built.block.header != header:
                    return False
                self._commit(CertifiedBlock(built, compact.certificate))
        return True

    async def _fetch_whole(self, peer: Peer) -> None:
        request = self._ask(peer, frames.Fetch(self._chain.tip.height + 1, 0))
        transactions: list[Transaction] = []
        size = 0
        ends_at = trio.current_time() + tuning.SOURCE_SECONDS
        while True:
            reply = await self._receive(peer)
            assert isinstance(reply, frames.Blocks)
            if not (parts := reply.parts):
                raise _Stalled
            headers = certified_headers(self._history, request, parts)
            last, filled = headers[-1], parts[-1].start + len(parts[-1].transactions)
            whole = filled == last.transaction_count
            # The next reply travels while this one is applied. The last height is for consensus.
            following = max(last.height, self._chain.tip.height) + 1
            more = peer.has_reached(following + 1) and trio.current_time() < ends_at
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
                    await self._chain.damage.outwait(
                        partial(self._apply, header, part, transactions)
                    )
                    transactions, size = [], 0
                    await trio.lowlevel.checkpoint()
            if not more:
                return

    def _ask(self, peer: Peer, request: Request) -> Request:
        self._pending, self._asked_at = (peer, request), trio.current_time()
        peer.send(frames.encode(request))
        return request

    async def _receive(self, peer: Peer) -> frames.Blocks | frames.CompactBlocks:
        since = trio.current_time()
        while self._reply is None:
            # A liar can be chosen for claiming a height that nobody has, and then trickle. So once
            # there is a better choice, arriving bytes earn it no more time.
            overtaken = any(p.has_reached(self._chain.tip.height + 1) for p in self._level)
            silent_since = since if overtaken else max(since, peer.traffic.large_received_at)
            deadline = reply_deadline(since, silent_since, self._max_wait)
            if peer.height is None or trio.current_time() >= deadline:
                raise _Stalled
            await self._wakeup.wait(deadline)
        reply, self._reply = self._reply, None
        return reply

    def _apply(
        self, header: Header, part: frames.BlockPart, transactions: list[Transaction]
    ) -> None:
        # Consensus may have committed this height while it was on its way.
        if header.height > self._chain.tip.height:
            block = self._chain.ledger.replay(self._chain.tip, header, transactions, part.marks)
            self._commit(CertifiedBlock(Built(block, {}, None), part.certificate))


def reply_deadline(since: float, silent_since: float, max_wait: float) -> float:
    """When a request for blocks counts as stalled."""
    return min(silent_since + tuning.STALL_SECONDS, since + max_wait)


def certified_headers(
    history: ValidatorHistory, request: frames.Fetch, parts: list[frames.BlockPart]
) -> list[Header]:
    """Return the certified headers of parts that run on from `request` without a gap."""
    headers = []
    height, start = request.height, request.start
    for part in parts:
        header = history.certified_header(part.header, part.certificate)
        end = part.start + len(part.transactions)
        whole = end == header.transaction_count
        cut_short = part is parts[-1] and end < header.transaction_count and is_full(parts)
        if (header.height, part.start) != (height, start) or not (whole or cut_short):
            raise InvalidBlock("the blocks are not the ones asked for")
        headers.append(header)
        height, start = height + 1, 0
    return headers
