"""The driver of consensus: it owns the order of journal, network and commit.

A node opens a height when its lanes have work, or when its peers call for one. Until then it only
holds their packets. Packets for the open height are applied as they arrive. Everything else happens
in `run`, once for all the packets of a turn of the event loop. A node keeps voting in a height
until it holds that height's certificate.
"""

import logging
import math
import time
from collections import defaultdict

import trio

from bbext_chain.consensus.engine import Decision, Proposal
from bbext_chain.crypto import signing
from bbext_chain.lanes.entries import PAYLOAD_BYTES, pack_payload, pack_with_certificate
from bbext_chain.ledger import council, facts
from bbext_chain.ledger.block import (
    Header,
    encode_certificate,
    is_vote,
    sign_vote,
)
from bbext_chain.ledger.execution import Executed
from bbext_chain.ledger.genesis import MIB, Genesis, max_payload_bytes
from bbext_node import frames
from bbext_node.chain.chain import Built, Chain
from bbext_node.home.config import Limits
from bbext_node.peers import Links, Peers
from bbext_node.validator import pacemaker
from bbext_node.validator.builder import Builder
from bbext_node.validator.calling import Calling
from bbext_node.validator.context import ValidatorContext
from bbext_node.validator.height import Height
from bbext_node.validator.lanes import LaneDriver
from bbext_node.validator.mailbox import Mail
from bbext_node.validator.outbox import HEIGHTS_AHEAD, Outbox
from bbext_node.validator.recovery import AmnesiaRecovery, entry_statement
from bbext_node.wakeup import Wakeup
from bbext_storage.journal import Journal

_SHORT_PACKET_BYTES = 2 * PAYLOAD_BYTES

logger = logging.getLogger(__name__)


def peer_budget(genesis: Genesis, version: int) -> int:
    """More than an honest peer sends in one attempt: its payload, and two shards of every one."""
    return 4 * max_payload_bytes(genesis, version) + 16 * MIB


class Replica:
    def __init__(
        self,
        context: ValidatorContext,
        limits: Limits,
        chain: Chain,
        journal: Journal,
        lanes: LaneDriver,
        builder: Builder,
        peers: Peers,
        links: Links,
    ) -> None:
        self._context = context
        self._chain = chain
        self._journal = journal
        self._lanes = lanes
        self._builder = builder
        self._peers = peers
        self._links = links
        self._committee = context.committee
        self._outbox = Outbox(links.send)
        self._recovery = AmnesiaRecovery(self._committee, journal.height)
        self._timers = pacemaker.Timers(peers, self._committee, limits.max_wait_seconds)
        self._calling = Calling(self._committee, peers)
        self._mail: defaultdict[int, Mail] = defaultdict(Mail)
        self._wakeup = Wakeup()
        self._dirty = True
        self._joined = False

        chain.epoch.on_commit.append(self._on_commit)
        lanes.on_change.append(self._on_lanes_change)
        self._next_height()
        if journal.height == self._number:
            self._open()

    @property
    def voting(self) -> bool:
        """Whether this node would open the next height.

        All blocks of a set that has ended are certified already. And a node that has lost its data
        must not take that set's word for where it may vote, or vote alone if the set was of one.
        """
        return self._joined and self._chain.is_current

    def _on_commit(self, block: Executed) -> None:
        wanted = bool(block.transactions) or trio.current_time() >= self._due
        self._calling.on_block(wanted, facts.moved(block.marks))
        self._lanes.idlers = self._calling.idlers
        self._next_height()

    def _next_height(self) -> None:
        self._number = self._chain.tip.height + 1
        self._chain.ledger.require_known_rules(self._number)
        self._budget = peer_budget(self._chain.genesis, self._chain.ledger.rules)
        executor = self._builder.executor
        self._due = trio.current_time() + executor.pause() if executor else math.inf
        """When this height is to have a block, even an empty one."""
        if council.successors(self._chain.store):
            self._due = trio.current_time()
        self._height: Height | None = None
        self._built: Built | None = None
        self._certified: tuple[Header, bytes] | None = None
        self._building = False
        self._signatures: dict[int, bytes] = {}
        self._synced_frames = 0
        self._mail.pop(self._number - 1, None)
        self._journal.prune(self._number - 1)
        self._outbox.open(self._number, [])
        if not self._joined:
            self._try_to_join()
        self.wake()

    def wake(self) -> None:
        self._dirty = True
        self._wakeup.notify()

    def on_hello(self, peer: int, height: int, hello: frames.Hello) -> None:
        statement = entry_statement(self._chain.genesis.chain_id, hello.heard_at)
        proved = signing.verify(self._signer(self._context.me), statement, hello.proof)
        certified = frames.Certified(hello.header, hello.certificate)
        self._recovery.add(peer, height, certified, hello.heard_at if proved else 0)
        self._outbox.rewind(peer)
        self.wake()

    def on_entered(self, peer: int, entered: frames.Entered) -> None:
        is_open = self._is_open(peer, entered.height)
        if entered.height <= self._chain.tip.height + HEIGHTS_AHEAD:
            self._peers[peer].note_entered(entered.height, entered.signature)
        if is_open:
            self._mail[entered.height].entered.setdefault(peer, entered.signature)
            if self._height is None:
                self.wake()
            elif entered.height == self._number:
                self._height.witness(peer, entered.signature)

    def on_packet(self, peer: int, packet: frames.Packet) -> None:
        if not self._is_open(peer, packet.height):
            return
        if len(packet.data) > _SHORT_PACKET_BYTES and self._peers[peer].faults:
            # Only the first rules allow a long proposal, and a known liar gets no second try.
            return
        if self._height is not None and packet.height == self._number:
            self._height.receive(peer, packet)
            self.wake()
        elif not self._mail[packet.height].hold(peer, packet, self._budget):
            self._peers[peer].report("flood")

    def on_vote(self, peer: int, vote: frames.Vote) -> None:
        if self._is_open(peer, vote.height):
            self._mail[vote.height].votes.setdefault(peer, vote.signature)
            if self._built is not None:
                self.wake()

    def on_certified(self, header: Header, certificate: bytes) -> None:
        """Take a valid certificate that came without its block."""
        if header.height == self._number:
            self._certified = header, certificate
            self.wake()

    async def run(self) -> None:
        deadline = None
        async with trio.open_nursery() as nursery:
            while True:
                if not self._dirty:
                    await self._wakeup.wait(deadline)
                self._dirty = False
                if not self._joined:
                    self._try_to_join()
                deadline = self._recovery.deadline
                if self._height is None and self.voting:
                    deadline = self._opening_time()
                    if deadline <= trio.current_time():
                        self._open()
                if (height := self._height) is not None:
                    if len(self._mail[height.number].entered) + 1 >= self._committee.quorum:
                        self._timers.note_quorum()
                    deadline = min(self._propose(height), self._timers.fire_due(height))
                    if height.decision is not None and not self._building:
                        self._building = True
                        self._timers.note_decision(height.number)
                        nursery.start_soon(self._sign, height, height.decision)
                self._flush()
                self._certify()
                if self._dirty:
                    await trio.lowlevel.checkpoint()

    def _signer(self, node: int) -> bytes:
        return self._context.keyring.signers[node]

    def _on_lanes_change(self) -> None:
        if self._height is None or not self._height.proposed:
            self.wake()

    def _is_open(self, peer: int, height: int) -> bool:
        """Whether a message for `height` is of use."""
        if height > self._chain.tip.height + HEIGHTS_AHEAD:
            self._peers[peer].report("future-height")
            return False
        return height > self._chain.tip.height

    def _try_to_join(self) -> None:
        self._joined = self._recovery.admits(self._number)
        if self._joined:
            logger.info("voting from height %d", self._number)
            return
        for peer in self._peers.values():
            if certified := self._recovery.certificate_for(peer):
                self._links.send(peer.index, frames.encode(certified))

    def _opening_time(self) -> float:
        if self._journal.height == self._number or self._lanes.has_work():
            return -math.inf
        return min(self._due, self._calling.due(self._mail[self._number].entered))

    def _open(self) -> None:
        number, context, chain_id = self._number, self._context, self._chain.genesis.chain_id
        signature = context.keyring.signing_key.sign(entry_statement(chain_id, number))
        engine = context.make_engine(number, self._chain.ledger.rules)
        self._height = Height(number, engine, self._journal, self._budget, self._report, signature)
        self._timers.begin(self._builder.seconds)
        for peer, proof in self._height.witnessed.items():
            self._peers[peer].note_entered(number, proof)
        mail = self._mail[number]
        for peer, proof in mail.entered.items():
            self._height.witness(peer, proof)
        packets, mail.packets = mail.packets, {}
        for (peer, _), packet in packets.items():
            self._height.receive(peer, packet)
        self._outbox.open(number, self._height.outbox)

    def _propose(self, height: Height) -> float:
        """Propose if it is time to, or return when to look again."""
        if height.proposed:
            return math.inf
        ahead = sum(peer.has_reached(height.number) for peer in self._peers.values())
        if ahead >= self._committee.one_honest:
            return math.inf
        has_work = self._lanes.has_work() or trio.current_time() >= self._due
        if not has_work:
            if not height.wanted:
                return self._due
            # The work that has woken the others is on its way here too.
            due = self._timers.opened_at + pacemaker.pace(self._peers, self._committee) / 2
            if trio.current_time() < due:
                return due
        proposal = self._lanes.machine.proposal(height.number % self._committee.n)
        if self._builder.executor and (proposal or has_work):
            head = self._chain.store.head
            payload = pack_with_certificate(head.certificate if head else b"", proposal)
        else:
            payload = pack_payload(proposal)
        height.propose(Proposal(time.time_ns() // 1000, payload))
        return math.inf

    def _flush(self) -> None:
        # Nothing leaves until the events that led to it are on disk. A node that restarts then
        # replays them, and can never say anything that contradicts what it has said.
        if self._height is not None and len(self._height.outbox) > self._synced_frames:
            self._journal.sync()
            self._synced_frames = len(self._height.outbox)
        for peer in self._peers.values():
            self._outbox.flush(peer)

    async def _sign(self, height: Height, decision: Decision) -> None:
        self._decided_at = self._one_short_at = trio.current_time()
        if self._builder.executor:
            # An executor cannot run a block twice, so the decision must survive a crash. A lone
            # validator sends no packets, and so has not synced its journal yet.
            self._journal.sync()
        built = await self._builder.from_decision(decision) if self._height is height else None
        if built is None or self._height is not height:
            return
        self._built = built
        signature = sign_vote(
            self._context.keyring.signing_key, built.block.header.hash, built.statement
        )
        self._signatures[self._context.me] = signature
        vote = frames.encode(frames.Vote(height.number, signature))
        height.outbox.append((tuple(self._peers), vote))
        self._flush()
        self.wake()

    def _certify(self) -> None:
        if self._built is None:
            return
        header = self._built.block.header
        statement, votes = self._built.statement, self._mail[header.height].votes
        for peer, signature in votes.items():
            if signature is not None and len(self._signatures) < self._committee.quorum:
                votes[peer] = None
                if is_vote(self._signer(peer), header.hash, statement, signature):
                    self._signatures[peer] = signature
                    if len(self._signatures) < self._committee.quorum:
                        self._one_short_at = trio.current_time()
                else:
                    self._report(peer, "bad-vote")
        if len(self._signatures) >= self._committee.quorum:
            self._charge_tolls(self._built)
            self._chain.commit(self._built, encode_certificate(self._signatures, statement))
        elif self._certified is not None and self._certified[0] == header:
            self._chain.commit(self._built, self._certified[1])

    def _charge_tolls(self, built: Built) -> None:
        """Charge the wait for the last vote to those authors that have not voted themselves."""
        others_took = self._one_short_at - self._decided_at
        usual = others_took + pacemaker.pace(self._peers, self._committee)
        holder, signers = self._lanes.machine.holder, self._signatures
        repaired = {
            entry.label: entry.label.author not in signers
            and holder.lacked_by(entry.label, signers)
            for entry in built.outline or ()
            if entry.inline is None
        }
        self._lanes.tolls.charge(repaired, trio.current_time() - self._one_short_at - usual)

    def _report(self, peer: int, fault: str) -> None:
        if peer in self._peers:
            self._peers[peer].report(str(fault))
