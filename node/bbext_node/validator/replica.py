"""The driver of consensus: it owns the order of journal, network and certificate.

A node opens a height when its lanes have work, or when its peers call for one. Until then it only
holds their packets. Packets for the open height are applied as they arrive. Everything else happens
in `next_block`, once for all the packets of one pass of the event loop. A node keeps voting in a
height until it holds that height's certificate. Only the next proposal may go out before that.
"""

import logging
import math
from collections import defaultdict

import trio

from bbext_chain.consensus.engine import Decision, Proposal
from bbext_chain.consensus.fast import FastPath, leader_of
from bbext_chain.core.committee import PartyId
from bbext_chain.core.party import Party
from bbext_chain.core.step import Fault
from bbext_chain.crypto import signing
from bbext_chain.lanes.entries import pack_payload, pack_with_certificate
from bbext_chain.ledger import council, rules
from bbext_chain.ledger.block import Header, encode_certificate, is_vote, sign_vote
from bbext_chain.ledger.execution import Executed
from bbext_chain.ledger.genesis import MIB, Genesis, max_payload_bytes
from bbext_chain.ledger.transaction import Kind
from bbext_node import frames, tuning
from bbext_node.chain.chain import Chain
from bbext_node.chain.commit import Built, CertifiedBlock
from bbext_node.home.folder import JOURNAL
from bbext_node.peers import NodeFault, Peers, answer_seconds, round_trip
from bbext_node.validator.builder import Builder
from bbext_node.validator.context import ValidatorContext
from bbext_node.validator.height import Height
from bbext_node.validator.lanes import LaneDriver
from bbext_node.validator.mailbox import Mail
from bbext_node.validator.outbox import Outbox
from bbext_node.validator.pacemaker import Pacemaker
from bbext_node.validator.recovery import AmnesiaRecovery, entry_statement
from bbext_node.wakeup import Wakeup
from bbext_storage.journal import Journal

_EARLY_SERIAL = 2**32 - 1
"""An early proposal is in no journal, so it must not take the number of a packet that is."""

logger = logging.getLogger(__name__)


def peer_budget(genesis: Genesis, version: int) -> int:
    """Return more than an honest peer sends in one attempt: its payload, and two shards of each."""
    return 4 * max_payload_bytes(genesis, version) + 16 * MIB


class Replica:
    def __init__(
        self,
        context: ValidatorContext,
        chain: Chain,
        journal: Journal,
        lanes: LaneDriver,
        builder: Builder,
        peers: Peers,
    ) -> None:
        self._context = context
        self._chain = chain
        self._journal = journal
        self._lanes = lanes
        self._builder = builder
        self._peers = peers
        self._committee = committee = context.committee
        self._outbox = Outbox(peers)
        self._recovery = AmnesiaRecovery(committee, journal.height, journal.lost_height)
        self._pacemaker = Pacemaker(peers, committee, context.home.config.limits.max_wait_seconds)
        self._mail: defaultdict[int, Mail] = defaultdict(Mail)
        self._wakeup = Wakeup()
        self._decided = Wakeup()
        self._dirty = True
        self._recovered = self._warned = False
        self._shown: tuple[Header, bytes] | None = None
        """A header of this height and its certificate, which others have made."""
        self._early: tuple[int, Proposal] | None = None
        """The last height for which this node has proposed early, and what."""
        self._start_next_height()
        if journal.height == self._number:
            self._open()

    @property
    def voting(self) -> bool:
        """Whether this node would open the next height.

        It would not in an epoch that is known to have ended, whose blocks are all certified. A node
        that has lost its data must not let those validators tell it where it may vote.
        """
        return self._recovered and self._chain.epochs.is_in_newest

    def warnings(self) -> list[str]:
        if not self._recovery.blocks(self._number):
            return []
        return [
            f"this node has lost its votes in height {self._number}, which cannot end without it; "
            f"stop every node, remove {JOURNAL} in each one's folder, and start them again"
        ]

    async def next_block(self) -> CertifiedBlock:
        """Take part in heights until this node holds the next block, with its certificate."""
        deadline = math.inf
        while True:
            if self._dirty:
                await trio.lowlevel.checkpoint()
            else:
                await self._wakeup.wait(deadline)
            self._dirty = False
            deadline = self._step()
            self._flush()
            if certified := self._certify():
                return certified

    async def vote_on_decisions(self) -> None:
        """Execute each decided block and sign it. `next_block` goes on meanwhile."""
        done = None
        while True:
            height = self._height
            if height is not None and height.decision is not None and height is not done:
                done = height
                await self._vote(height, height.decision)
            else:
                await self._decided.wait()

    def on_commit(self, block: Executed) -> None:
        if block.transactions or trio.current_time() >= self._due:
            self._pacemaker.note_block()
        else:
            self._pacemaker.note_empty_block(self._lanes.work())
        self._start_next_height()

    def wake(self) -> None:
        self._dirty = True
        self._wakeup.notify()

    def on_lanes_change(self) -> None:
        if self._height is None or not self._height.proposed or self._may_propose_early:
            self.wake()

    def on_hello(self, peer: PartyId, height: int, hello: frames.Hello) -> None:
        statement = entry_statement(self._chain.genesis.chain_id, hello.heard_at)
        proved = signing.verify(self._context.keyring.signing_key.public, statement, hello.proof)
        certified = frames.Certified(hello.header, hello.certificate)
        self._recovery.add(peer, height, certified, hello.heard_at if proved else 0)
        self._outbox.rewind(peer)
        self.wake()

    def on_entered(self, peer: PartyId, entered: frames.Entered) -> None:
        is_expected = self._expects(peer, entered.height)
        if entered.height <= self._chain.tip.height + tuning.HEIGHTS_AHEAD:
            self._peers[peer].note_entered(entered.height, entered.signature)
        if is_expected:
            self._mail[entered.height].entered.setdefault(peer, entered.signature)
            if self._height is None:
                self.wake()
            elif entered.height == self._number:
                self._height.witness(peer, entered.signature)

    def on_packet(self, peer: PartyId, packet: frames.Packet) -> None:
        if not self._expects(peer, packet.height):
            return
        if len(packet.data) > 2 * self._room and self._peers[peer].faults:
            # Only the first rules allow so long a packet, and a known liar gets no second try.
            return
        if self._height is not None and packet.height == self._number:
            self._height.receive(peer, packet)
            self.wake()
        elif not self._mail[packet.height].hold(peer, packet, self._budget):
            self._report(peer, NodeFault.FLOOD)

    def on_vote(self, peer: PartyId, vote: frames.Vote) -> None:
        if self._expects(peer, vote.height):
            self._mail[vote.height].votes.setdefault(peer, vote.signature)
            if self._built is not None:
                self.wake()

    def on_certified(self, header: Header, certificate: bytes) -> None:
        """Take a valid certificate that came without its block."""
        if header.height == self._number:
            self._shown = header, certificate
            self.wake()

    def _start_next_height(self) -> None:
        chain, executor = self._chain, self._builder.executor
        self._number = chain.tip.height + 1
        chain.ledger.require_known_rules(self._number)
        self._budget = peer_budget(chain.genesis, chain.ledger.rules)
        self._room = rules.proposal_room(self._committee, chain.ledger.rules)
        self._due = trio.current_time() + executor.pause() if executor else math.inf
        """When this height is to have a block, even an empty one."""
        if council.successors(chain.store):
            self._due = trio.current_time()
        self._height: Height | None = None
        self._built: Built | None = None
        self._shown = None
        self._has_decided = self._may_propose_early = False
        self._signatures: dict[PartyId, bytes] = {}
        self._synced_frames = 0
        self._mail.pop(self._number - 1, None)
        self._journal.prune(self._number - 1)
        self._outbox.open(self._number, [])
        self._try_to_recover()
        self.wake()

    def _step(self) -> float:
        """Open the height, propose and fire timers, as each is due. Return when to look again."""
        self._try_to_recover()
        if self._height is None:
            if not self.voting:
                return self._recovery.deadline
            if trio.current_time() < (opening := self._opening_time()):
                return opening
        height = self._height or self._open()
        if len(self._mail[height.number].entered) + 1 >= self._committee.quorum:
            self._pacemaker.note_quorum()
        deadline = min(self._propose(height), self._pacemaker.fire_due(height))
        self._propose_early()
        if height.decision is not None and not self._has_decided:
            self._has_decided = True
            self._pacemaker.note_decision(height.number)
            self._decided.notify()
        return deadline

    def _try_to_recover(self) -> None:
        if self._recovered:
            return
        if self._recovery.admits(self._number):
            self._recovered = True
            logger.info("voting from height %d", self._number)
            return
        if not self._warned and (warnings := self.warnings()):
            self._warned = True
            logger.warning("%s", *warnings)
        for number, peer in self._peers.items():
            if certified := self._recovery.certificate_for(number, peer.height):
                peer.send(frames.encode(certified))

    def _opening_time(self) -> float:
        if self._journal.height == self._number:
            return -math.inf
        entered = self._mail[self._number].entered
        return min(self._due, self._pacemaker.opening_time(self._lanes.has_work(), entered))

    def _open(self) -> Height:
        """Start the engine, replay any journal of this height, and give it the held packets."""
        number, context, chain_id = self._number, self._context, self._chain.genesis.chain_id
        signature = context.keyring.signing_key.sign(entry_statement(chain_id, number))
        engine = context.make_engine(number, self._chain.ledger.rules)
        height = Height(
            number, engine, self._journal, self._budget, self._report, signature, context.clock.read
        )
        self._height = height
        self._pacemaker.begin(self._builder.seconds)
        for peer, proof in height.witnessed.items():
            self._peers[peer].note_entered(number, proof)
        mail = self._mail[number]
        for peer, proof in mail.entered.items():
            height.witness(peer, proof)
        packets, mail.packets = mail.packets, {}
        for (peer, _), packet in packets.items():
            height.receive(peer, packet)
        self._outbox.open(number, height.outbox)
        return height

    def _propose(self, height: Height) -> float:
        """Propose if it is time to, or return when to look again."""
        if height.proposed:
            return math.inf
        ahead = sum(peer.has_reached(height.number) for peer in self._peers.values())
        if ahead >= self._committee.one_honest:
            return math.inf
        if self._early and self._early[0] == height.number:
            height.propose(self._early[1])
            return math.inf
        has_work = self._lanes.has_work() or trio.current_time() >= self._due
        if not has_work:
            if not height.wanted:
                return self._due
            # The work that has woken the others is on its way here too.
            due = self._pacemaker.opened_at + answer_seconds(self._peers, self._committee) / 2
            if trio.current_time() < due:
                return due
        proposal = self._lanes.machine.proposal(height.number % self._committee.n)
        if self._builder.executor and (proposal or has_work):
            head = self._chain.store.head
            payload = pack_with_certificate(head.certificate if head else b"", proposal, self._room)
        else:
            payload = pack_payload(proposal, self._room)
        height.propose(Proposal(self._context.clock.read(), payload))
        return math.inf

    def _propose_early(self) -> None:
        """As the next height's first leader, propose what this block leaves, before it commits."""
        if not (self._may_propose_early and (built := self._built) and built.entries):
            return
        number, lanes = self._number + 1, self._lanes
        entries = lanes.work_after(built.entries, built.block.transactions, self._context.me)
        if not entries:
            return
        self._may_propose_early = False
        proposal = Proposal(self._context.clock.read(), pack_payload(entries, self._room))
        engine = self._context.make_engine(number, self._chain.ledger.rules)
        assert isinstance(engine, FastPath)
        for recipients, data in Party(engine).settle(engine.early(proposal)).packets:
            self._early = number, proposal
            frame = frames.encode(frames.Packet(number, _EARLY_SERIAL, memoryview(data)))
            for peer in map(self._peers.__getitem__, recipients):
                if peer.has_reached(number - tuning.HEIGHTS_AHEAD):
                    peer.send(frame, urgent=True)

    def _is_early_leader(self, block: Executed) -> bool:
        """Return whether this node leads after `block`, and can know now what it would propose.

        On short links there is no delay to save. An executor's proposal needs the certificate, and
        the ledger's own transactions can change the rules or who may write.
        """
        return (
            self._context.home.engine is FastPath
            and leader_of(self._committee, True, block.header.height + 1, 0) == self._context.me
            and round_trip(self._peers, self._committee) >= tuning.FAR_SECONDS
            and not (self._builder.executor or block.header.successors)
            and {tx.kind for tx in block.transactions} == {Kind.APPLICATION}
        )

    def _flush(self) -> None:
        # Nothing leaves until the events that led to it are on disk. A node that restarts then
        # replays them, and can never say anything that contradicts what it has said.
        if self._height is not None and len(self._height.outbox) > self._synced_frames:
            self._journal.sync()
            self._synced_frames = len(self._height.outbox)
        self._outbox.flush()

    async def _vote(self, height: Height, decision: Decision) -> None:
        if self._builder.executor:
            # An executor cannot run a block twice, so the decision must survive a crash. A lone
            # validator sends no packets, and so has not synced its journal yet.
            self._journal.sync()
        built = await self._builder.from_decision(decision)
        if built is None or self._height is not height:
            return
        self._built, self._may_propose_early = built, self._is_early_leader(built.block)
        key = self._context.keyring.signing_key
        signature = sign_vote(key, built.block.header.hash, built.statement)
        self._signatures[self._context.me] = signature
        vote = frames.encode(frames.Vote(height.number, signature))
        height.outbox.append((tuple(self._peers), vote))
        self._flush()
        self.wake()

    def _certify(self) -> CertifiedBlock | None:
        """Check the votes that have come, and return the block once it has a certificate."""
        if (built := self._built) is None:
            return None
        header, signers = built.block.header, self._context.keyring.signers
        votes = self._mail[header.height].votes
        for peer, signature in votes.items():
            if signature is not None and not self._committee.is_quorum(self._signatures):
                votes[peer] = None
                if is_vote(signers[peer], header.hash, built.statement, signature):
                    self._signatures[peer] = signature
                else:
                    self._report(peer, NodeFault.BAD_VOTE)
        if self._committee.is_quorum(self._signatures):
            return CertifiedBlock(built, encode_certificate(self._signatures, built.statement))
        # The votes that made another node's certificate may never come, if a voter is faulty.
        for known in (self._shown, self._chain.epochs.last_block):
            if known is not None and known[0] == header:
                return CertifiedBlock(built, known[1])
        return None

    def _expects(self, peer: PartyId, height: int) -> bool:
        """Return whether a frame for `height` is of use, and name a peer that is too far ahead."""
        if height > self._chain.tip.height + tuning.HEIGHTS_AHEAD:
            self._report(peer, NodeFault.FUTURE_HEIGHT)
            return False
        return height > self._chain.tip.height

    def _report(self, peer: PartyId, fault: Fault | NodeFault) -> None:
        if peer in self._peers:
            self._peers[peer].report(fault)
