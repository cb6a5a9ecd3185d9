"""The driver of consensus: it owns the order of journal, network and commit.

Packets are applied as they arrive. Everything else happens in `run`, once for all the packets of
a turn of the event loop. A node keeps voting in a height until it holds that height's certificate.
"""

import logging
import time
from collections import Counter
from typing import NamedTuple

import trio

from bbext_chain.consensus.engine import Decision, Proposal
from bbext_chain.core.step import Timer
from bbext_chain.crypto import signing
from bbext_chain.ledger.block import encode_certificate, vote_statement
from bbext_chain.ledger.execution import Executed
from bbext_chain.ledger.genesis import MIB, Genesis
from bbext_node import frames
from bbext_node.consensus.height import Height, packet_cost
from bbext_node.consensus.joining import Joining
from bbext_node.consensus.outbox import HEIGHTS_AHEAD, Outbox
from bbext_node.consensus.patience import Patience
from bbext_node.consensus.previews import PreviewSender
from bbext_node.home.folder import NodeHome
from bbext_node.ledger.chain import Chain
from bbext_node.links.framing import SMALL_FRAME_BYTES
from bbext_node.links.mesh import Mesh
from bbext_node.peers import Peers
from bbext_node.wakeup import Wakeup
from bbext_storage.journal import Journal

# After a pause of this process, what peers sent in the meantime is read before a timer fires.
_RECHECK_SECONDS = 0.01
_CONGESTION_POLL_SECONDS = 0.1

logger = logging.getLogger(__name__)


def peer_budget(genesis: Genesis) -> int:
    """More than an honest peer sends in one attempt: its value, and two shards of every value."""
    return 4 * genesis.max_proposal_bytes + 16 * MIB


class _Batch(NamedTuple):
    height: int
    oldest: bytes
    size: int


class Replica:
    def __init__(
        self,
        home: NodeHome,
        chain: Chain,
        journal: Journal,
        peers: Peers,
        mesh: Mesh,
    ) -> None:
        self._home = home
        self._chain = chain
        self._journal = journal
        self._peers = peers
        self._mesh = mesh
        self._committee = home.genesis.committee
        self._budget = peer_budget(home.genesis)
        self.proposal_bytes = min(
            home.config.limits.proposal_bytes, home.genesis.max_proposal_bytes
        )
        self._previews = PreviewSender(chain.mempool, self.proposal_bytes, peers, mesh.send)
        self._outbox = Outbox(self._previews.send)
        max_wait = home.config.limits.max_wait_seconds
        self._patience = Patience(peers, max_wait)
        self._joining = Joining(self._committee, journal.height, max_wait)
        self._wakeup = Wakeup()
        self._dirty = True

        self._height: Height | None = None
        self._last_batch: _Batch | None = None
        self._synced_frames = 0
        self._overdue: set[Timer] = set()
        self._block: Executed | None = None
        self._signatures: dict[int, bytes] = {}
        self._early: dict[int, dict[tuple[int, int], frames.Packet]] = {}
        self._early_cost: dict[int, Counter[int]] = {}
        self._votes: dict[int, dict[int, bytes | None]] = {}
        self.building = False
        """Whether a decided block is being checked, which needs nothing from peers."""

        chain.on_commit.append(lambda _: self._next_height())
        chain.on_accept.append(lambda _: self.wake())
        self._next_height()

    @property
    def voting(self) -> bool:
        return self._height is not None

    @property
    def congested(self) -> bool:
        """Whether a proposal has lost, and most of it is still on its way to too many peers.

        Proposing it again at every height would fill a slow uplink with copies, and its handover
        would never get through.
        """
        last = self._last_batch
        if not last or last.height > self._chain.tip.height:
            return False
        if last.oldest != self._chain.mempool.oldest:
            return False
        backlog = max(last.size // 2, SMALL_FRAME_BYTES)
        slow = sum(self._mesh.queued(peer) > backlog for peer in self._peers)
        return slow >= self._committee.one_honest

    def wake(self) -> None:
        self._dirty = True
        self._wakeup.notify()

    def on_hello(self, peer: int, certified: int, heard_at: int) -> None:
        self._joining.add(peer, certified, heard_at)
        self._previews.on_reconnect(peer)
        self._outbox.rewind(peer)
        self.wake()

    def on_packet(self, peer: int, packet: frames.Packet) -> None:
        if not self._is_open(peer, packet.height):
            return
        if self._height is not None and packet.height == self._height.number:
            self._patience.note_activity()
            self._height.receive(peer, packet)
            self.wake()
            return
        early = self._early.setdefault(packet.height, {})
        cost = self._early_cost.setdefault(packet.height, Counter())
        if (peer, packet.serial) in early:
            return
        if cost[peer] + packet_cost(packet) > self._budget:
            self._peers[peer].report("flood")
            return
        cost[peer] += packet_cost(packet)
        early[peer, packet.serial] = packet
        if self._height is None:
            self.wake()

    def on_vote(self, peer: int, vote: frames.Vote) -> None:
        if self._is_open(peer, vote.height):
            self._votes.setdefault(vote.height, {}).setdefault(peer, vote.signature)
            self.wake()

    async def run(self) -> None:
        deadline = None
        while True:
            if not self._dirty:
                await self._wakeup.wait(deadline)
            self._dirty = False
            if self._height is None and self._may_vote():
                self._next_height()
            height = self._height
            if height is None:
                deadline = self._joining.deadline
                self._flush()
                continue
            deadlines = [*self._propose(height), *self._fire_timers(height)]
            deadline = min(deadlines, default=None)
            self._flush()
            self._previews.send_preview(height.number)
            if height.decision is not None and self._block is None:
                await self._sign(height, height.decision)
            self._certify()
            if self._dirty:
                await trio.lowlevel.checkpoint()

    def _is_open(self, peer: int, height: int) -> bool:
        """Whether a message for `height` is of use. Also notes that the peer voted there."""
        if height > self._chain.tip.height + HEIGHTS_AHEAD:
            self._peers[peer].report("future-height")
            return False
        self._peers[peer].heard_at = max(self._peers[peer].heard_at, height)
        return height > self._chain.tip.height

    def _may_vote(self) -> bool:
        number = self._chain.tip.height + 1
        return self._joining.admits(number, number in self._early or len(self._chain.mempool) > 0)

    def _next_height(self) -> None:
        number = self._chain.tip.height + 1
        self._patience.begin(number, self._height.decision if self._height else None)
        was_voting = self.voting
        self._height = self._block = None
        self._signatures, self._synced_frames = {}, 0
        self._overdue.clear()
        for table in (self._early, self._early_cost, self._votes):
            table.pop(number - 1, None)
        self._journal.prune(number - 1)
        if was_voting or self._may_vote():
            if not was_voting:
                logger.info("voting from height %d", number)
            engine = self._home.make_engine(number)
            self._height = Height(number, engine, self._journal, self._budget, self._report)
            for peer in self._peers.values():
                if self._height.has_heard(peer.index):
                    peer.heard_at = max(peer.heard_at, number)
            for (sender, _), packet in self._early.pop(number, {}).items():
                self.on_packet(sender, packet)
        self._outbox.open(number, self._height.outbox if self._height else [])
        self.wake()

    def _propose(self, height: Height) -> list[float]:
        """Propose if it is time to, or return when to look again."""
        mempool = self._chain.mempool
        if height.proposed or height.decision or not (height.wanted or len(mempool)):
            return []
        ahead = sum(peer.has_reached(height.number) for peer in self._peers.values())
        if ahead >= self._committee.one_honest:
            return []
        batch = b""
        if (oldest := mempool.oldest) and not self.congested:
            batch = mempool.batch(self.proposal_bytes)
            self._last_batch = _Batch(height.number, oldest, len(batch))
        elif not height.wanted:
            return [trio.current_time() + _CONGESTION_POLL_SECONDS]
        self._patience.note_activity()
        self._previews.on_proposal(height.number, batch)
        height.propose(Proposal(time.time_ns() // 1000, batch))
        return []

    def _fire_timers(self, height: Height) -> list[float]:
        """Fire what is due, and return when to look again."""
        deadlines = []
        for timer in list(height.timers):
            now, deadline = trio.current_time(), self._patience.deadline(timer)
            if deadline is not None and deadline > now:
                self._overdue.discard(timer)
                deadlines.append(deadline)
            elif (
                deadline is not None
                and timer not in self._overdue
                and now > deadline + _RECHECK_SECONDS
            ):
                self._overdue.add(timer)
                deadlines.append(now + _RECHECK_SECONDS)
            else:
                self._patience.note_fired(timer, waited=deadline is not None)
                height.fire(timer)
                self._dirty = True
        return deadlines

    def _flush(self) -> None:
        # Nothing leaves until the events that led to it are on disk. A node that restarts then
        # replays them, and can never say anything that contradicts what it has said.
        if self._height is not None and len(self._height.outbox) > self._synced_frames:
            self._journal.sync()
            self._synced_frames = len(self._height.outbox)
        for peer in self._peers.values():
            self._outbox.flush(peer)

    async def _sign(self, height: Height, decision: Decision) -> None:
        started, self.building = trio.current_time(), True
        block = await self._chain.build(decision, self._home.me, self._report_invalid)
        self.building = False
        if block is None:
            return
        self._patience.block_seconds = trio.current_time() - started
        self._block = block
        signature = self._home.keyring.signing_key.sign(vote_statement(block.header.hash))
        self._signatures[self._home.me] = signature
        vote = frames.encode(frames.Vote(height.number, signature))
        height.outbox.append((tuple(self._peers), vote))
        self._flush()

    def _certify(self) -> None:
        if self._block is None:
            return
        statement = vote_statement(self._block.header.hash)
        votes = self._votes.get(self._block.header.height, {})
        for peer, signature in votes.items():
            if signature is not None and len(self._signatures) < self._committee.quorum:
                votes[peer] = None
                if signing.verify(self._home.keyring.signers[peer], statement, signature):
                    self._signatures[peer] = signature
                else:
                    self._report(peer, "bad-vote")
        if len(self._signatures) >= self._committee.quorum:
            started = trio.current_time()
            self._chain.commit(self._block, encode_certificate(self._signatures))
            self._patience.block_seconds += trio.current_time() - started

    def _report(self, peer: int, fault: str) -> None:
        if peer in self._peers:
            self._peers[peer].report(str(fault))

    def _report_invalid(self, proposer: int) -> None:
        self._report(proposer, "invalid-transaction")
