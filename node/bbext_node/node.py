"""A node: a follower that stores, syncs and serves blocks, with a validator in some epochs.

Three things happen to a node. `on_frame` routes what a peer has sent, `on_accept` follows a
client's transaction, and `on_commit` takes the next block, whether the validator has certified it
or the fetcher has brought it.
"""

import logging
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager

import trio

from bbext_chain.core.committee import PartyId
from bbext_chain.core.step import Fault
from bbext_chain.crypto import signing
from bbext_chain.ledger import council, rules
from bbext_chain.ledger.block import Header
from bbext_chain.ledger.genesis import MIB
from bbext_chain.ledger.transaction import Transaction
from bbext_chain.ledger.validators import Change
from bbext_node import frames, tuning
from bbext_node.address import Address
from bbext_node.chain.commit import CertifiedBlock, store_block
from bbext_node.chain.hosted import Guest, Hosted
from bbext_node.clock import NetworkClock
from bbext_node.directory import Directory, own_link
from bbext_node.errors import OutdatedJournal
from bbext_node.health import Concern, Health, Kind
from bbext_node.home.folder import JOURNAL, TLS_KEY, NodeHome
from bbext_node.links.mesh import Mesh
from bbext_node.peers import LinkId, NodeFault, Peer, Tally
from bbext_node.stores import Stores, open_stores
from bbext_node.sync.fetcher import Fetcher
from bbext_node.sync.forwarding import Forwarder, ForwardingServer
from bbext_node.sync.handshake import ChangeNews, StatusHandshake
from bbext_node.sync.healer import Healer
from bbext_node.sync.server import BlockServer
from bbext_node.validator.context import ValidatorContext
from bbext_node.validator.dkg import DkgParticipant
from bbext_node.validator.handoff import Handoff
from bbext_node.validator.recovery import entry_statement
from bbext_node.validator.replica import peer_budget
from bbext_node.validator.validator import Validator
from bbext_node.wakeup import Wakeup

logger = logging.getLogger(__name__)


@contextmanager
def open_node(home: NodeHome, mesh_type: type[Mesh] = Mesh) -> Iterator["Node"]:
    """Lock the folder, open what is stored there and replay the journal. Needs trio's clock."""
    with ExitStack() as stack:
        stores, guest = stack.enter_context(open_stores(home)), None
        if isinstance(home.application, Hosted):
            guest = stack.enter_context(home.application.open(home, stores.chain))
        yield Node(home, stores, mesh_type, guest)


class Node:
    def __init__(
        self, home: NodeHome, stores: Stores, mesh_type: type[Mesh], guest: Guest | None
    ) -> None:
        self.home = home
        self.guest = guest
        self.chain = chain = stores.chain
        genesis, limits = home.genesis, home.config.limits
        self.mesh = mesh = mesh_type(
            me=own_link(home),
            addresses=[Address.parse(address) for address in home.config.peers.addresses],
            certificates=[bytes.fromhex(founder.certificate) for founder in genesis.validators],
            pem=home.folder / TLS_KEY,
            network_id=genesis.chain_id,
            max_frame=MIB
            + max(genesis.max_proposal_bytes, genesis.max_transaction_bytes + tuning.REPLY_BYTES),
            max_queued=2 * peer_budget(genesis, rules.FIRST),
            rules=rules.NEWEST,
            congestion_control=home.config.peers.congestion_control,
            news=ChangeNews(chain.epochs.history, self._learn),
        )
        self.directory = directory = Directory(home, chain, mesh)
        self.tally = Tally()
        self.clock = NetworkClock()
        self.parts = stores.parts
        self.health = Health(chain, directory)
        self.health.sources.append(self._concerns)
        self._stores = stores
        self._handshake = StatusHandshake(chain, self._learn, self._on_hello)
        self._server = BlockServer(chain, limits.catch_up_bytes_per_second)
        self._healer = Healer(
            chain, directory, lambda peer: self._fetcher.is_asking(peer), limits.max_wait_seconds
        )
        self._forwarder = Forwarder(chain, directory, limits.max_wait_seconds)
        self._forwarding_server = ForwardingServer(chain)
        self._handoff = Handoff(chain, directory, self._forwarder, stores.old_batch_stores())
        self._validators_changed = Wakeup()
        chain.on_accept.append(self.on_accept)
        self._begin_epoch()

    @property
    def me(self) -> PartyId | None:
        """This node's number among the validators of its next block, if it is one of them."""
        return self.chain.epochs.current.index(self.home.key.public)

    @property
    def voting(self) -> bool:
        is_ready = self.validator is not None and self.validator.replica.voting
        return is_ready and not self.health.application_problem()

    def warnings(self) -> list[str]:
        """Return what an operator should put right."""
        return [concern.message for concern in self.health.warnings()]

    async def run(self, incoming: trio.SocketListener) -> None:
        """Serve until this validator has been removed, and has handed in all that it had."""
        epochs, executor = self.chain.epochs, self.guest.executor if self.guest else None
        if epochs.left_at is None and not epochs.is_member:
            logger.info(
                "this node is not a validator yet; the validators refuse its links until they "
                "have approved a proposal that adds its card"
            )
        self.clock.log_if_ahead(self.chain.tip.time)
        dkg = DkgParticipant(self.chain, self.home.key, self._forwarder, self.directory, executor)
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self.mesh.run, incoming, self)
            nursery.start_soon(self._run_epochs)
            nursery.start_soon(self._server.run)
            nursery.start_soon(self._healer.run)
            nursery.start_soon(self._forwarding_server.run)
            nursery.start_soon(self._handoff.adopt_orphans)
            nursery.start_soon(dkg.run)
            if executor:
                nursery.start_soon(executor.run)
            while (last_height := epochs.left_at) is None:
                await self._validators_changed.wait()
            await self._handoff.leave(last_height)
            nursery.cancel_scope.cancel()

    def on_accept(self, _: Sequence[Transaction]) -> None:
        if self.validator:
            self.validator.batcher.wake()

    def on_commit(self, certified: CertifiedBlock) -> None:
        """Store the next block, and move every part of the node on to the next height."""
        block = certified.built.block
        ends_epoch = bool(block.header.successors)
        # The block is on disk before anything acts on it or speaks of it.
        store_block(self.chain, certified)
        self._server.remember(block.header, certified.built.entries)
        # The directory goes before the announcement, so that the right peers get that.
        if ends_epoch or council.DKG_SESSION in block.facts:
            self.directory.refresh()
        self._announce(block.header)
        # A plugin's observer goes before the validator, which asks its executor about the height.
        for observer in self.chain.on_commit:
            observer(block)
        if ends_epoch:
            self._end_epoch()
        else:
            if self.validator:
                self.validator.on_commit(block)
            self._fetcher.on_commit()
        self.chain.grown.notify()
        self.clock.log_if_ahead(block.header.time)
        # Last, since the mempool and the batch store have only now let go of the block's bytes.
        self.chain.bodies.seal_unpinned(self.chain.store.spans)

    # The mesh calls the next three, with the number of a link.

    def on_connect(self, peer: int) -> None:
        self._handshake.on_connect(self.directory.peers[LinkId(peer)])

    def on_disconnect(self, peer: int, broke_framing: bool) -> None:
        lost = self.directory.peers[LinkId(peer)]
        if broke_framing:
            lost.report(NodeFault.BAD_FRAMING)
        self._handshake.on_disconnect(lost)
        self._healer.wake()
        self._wake()

    def on_frame(self, peer: int, data: bytes) -> None:
        sender = self.directory.peers[LinkId(peer)]
        is_sought = sender.link in self.directory.sought
        if sender.faults and not is_sought:
            # This shuts out a former validator that has been found faulty.
            self.directory.refresh()
            return
        match frame := frames.decode(data):
            case None:
                sender.report(Fault.MALFORMED)
            case frames.Committed():
                sender.tally = Tally(frame.received, frame.committed)
                self._handshake.on_committed(sender, frame.height)
                self._wake()
            case frames.Hello():
                self._handshake.on_hello(sender, frame)
            case frames.Inquiry():
                self._handshake.on_inquiry(sender, frame)
            case frames.Changes():
                self._handshake.on_changes(sender, frame)
            case frames.Forward():
                self._forwarding_server.on_forward(sender, frame)
            case frames.ForwardAck():
                self._forwarder.on_ack(sender, frame)
            case _ if not is_sought:
                pass
            case frames.Fetch() | frames.FetchCompact():
                self._server.on_request(sender, frame)
            case frames.Blocks() | frames.CompactBlocks():
                self._fetcher.on_reply(sender, frame)
                self._healer.on_reply(sender, frame)
            case frames.Certified():
                header = self._handshake.check_certified(sender, frame)
                if header and self.validator:
                    self.validator.replica.on_certified(header, frame.certificate)
            case _ if self.validator:
                self.validator.on_frame(sender, frame)

    async def _run_epochs(self) -> None:
        while True:
            with self._epoch_scope:
                async with trio.open_nursery() as nursery:
                    nursery.start_soon(self._fetcher.run)
                    if validator := self.validator:
                        nursery.start_soon(validator.run)
                        while True:
                            self.on_commit(await validator.replica.next_block())
            self._begin_epoch()
            validator_set = self.chain.epochs.current
            logger.info(
                "from block %d the chain has %d validators, and this node is %s",
                validator_set.start,
                validator_set.committee.n,
                "not among them" if self.me is None else f"node {self.me}",
            )
            self._handshake.begin_epoch()

    def _begin_epoch(self) -> None:
        """Make the parts that last for one validator set."""
        chain, batch_store = self.chain, self._stores.batch_store()
        self._epoch_scope = trio.CancelScope()
        self._handoff.begin_epoch(batch_store)
        self.peers = self.directory.of(chain.epochs.current)
        self.clock.begin_epoch(self.peers, chain.epochs.current.committee)
        self.validator: Validator | None = None
        if context := ValidatorContext.open(
            self.home, chain.epochs.current, chain.store, self.clock
        ):
            executor, journal = self.guest.executor if self.guest else None, self._stores.journal
            self.validator = Validator(context, chain, batch_store, journal, self.peers, executor)
        builder = self.validator.builder if self.validator else None
        max_wait = self.home.config.limits.max_wait_seconds
        self._fetcher = Fetcher(chain, self.directory, builder, self.on_commit, max_wait)

    def _end_epoch(self) -> None:
        """Stop the epoch's tasks. `_run_epochs` begins the next epoch once they have ended.

        Frames for a validator are dropped meanwhile, and peers send them again after a `Hello`.
        """
        self._epoch_scope.cancel()
        self.validator = None
        self._validators_changed.notify()

    def _learn(self, changes: Iterable[Change]) -> None:
        """Take changes of validators from a peer. Raises `InvalidBlock` at a false one."""
        epochs = self.chain.epochs
        before = epochs.history.newest
        try:
            epochs.learn(changes)
        finally:
            if epochs.history.newest is not before:
                self.directory.refresh()
                self._validators_changed.notify()
                if not self._epoch_scope.cancel_called:
                    self._handshake.say_hello_again()
                self._wake()

    def _announce(self, header: Header) -> None:
        received = sum(peer.traffic.bytes_received for peer in self.directory.peers.values())
        self.tally = Tally(received, self.tally.committed + header.size)
        frame = frames.encode(frames.Committed(header.height, *self.tally))
        for peer in self.directory.sought.values():
            peer.send(frame)

    def _on_hello(self, peer: Peer, height: int, hello: frames.Hello) -> None:
        """Act on a `Hello` that has proved its sender's height."""
        self._check_journal(peer, hello)
        if self.validator:
            self.validator.on_hello(peer, height, hello)
        self._healer.wake()
        self._wake()

    def _check_journal(self, peer: Peer, hello: frames.Hello) -> None:
        """Stop if the peer proves a vote that the journal lacks, as after a folder's restore."""
        journal = self._stores.journal
        statement = entry_statement(self.home.genesis.chain_id, hello.heard_at)
        is_later = 0 < journal.height < hello.heard_at
        if is_later and signing.verify(self.home.key.public, statement, hello.proof):
            journal.give_up(hello.heard_at)
            raise OutdatedJournal(
                f"{peer.name} has this node's signature for height {hello.heard_at}, so its folder "
                "is an old copy, or a second process runs with its key"
            )

    def _concerns(self) -> Iterator[Concern]:
        """Yield the warnings of the links, the clock and the validator."""
        for text in self.mesh.warnings():
            yield Concern(Kind.CLOCK if text.startswith("the clock") else Kind.LINKS, text)
        for text in self.clock.warnings(self.chain.tip.time):
            yield Concern(Kind.CLOCK, text)
        blocked = self.validator.replica.warnings() if self.validator else []
        yield from (Concern(Kind.LOST_VOTES, text) for text in blocked)
        lost = self._stores.journal.lost_height
        if self.validator and not (blocked or self.voting) and self.chain.tip.height < lost:
            yield Concern(
                Kind.LOST_VOTES,
                f"this node's journal was an old copy, so it casts no vote until block {lost} is "
                f"there. If all nodes have been restored, stop them and remove every {JOURNAL}",
            )

    def _wake(self) -> None:
        """Have sync and consensus look again, since a peer or a change has shown a height."""
        self._fetcher.wake()
        if self.validator:
            self.validator.replica.wake()
