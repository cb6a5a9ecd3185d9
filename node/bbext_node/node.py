"""A validator: its parts, and the routing of peers' frames to them."""

import logging
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import trio

from bbext_chain.ledger import council, rules
from bbext_chain.ledger.block import Header
from bbext_chain.ledger.execution import Executed
from bbext_chain.ledger.genesis import MIB
from bbext_chain.ledger.transaction import Transaction
from bbext_node import frames
from bbext_node.address import Address
from bbext_node.chain.hosted import Guest, Hosted
from bbext_node.directory import Directory, own_link
from bbext_node.epoch import Epoch
from bbext_node.home.folder import TLS_KEY, NodeHome
from bbext_node.links.mesh import Mesh
from bbext_node.peers import Peer, Peers, Tally
from bbext_node.stores import Stores, open_stores
from bbext_node.sync.forwarding import Forwarder, ForwardingServer
from bbext_node.sync.handshake import ChangeNews, StatusHandshake
from bbext_node.sync.server import REPLY_BYTES, BlockServer
from bbext_node.validator.dkg import DkgParticipant
from bbext_node.validator.handoff import leave
from bbext_node.validator.lanes import LaneDriver
from bbext_node.validator.orphans import Orphans
from bbext_node.validator.replica import Replica, peer_budget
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
            + max(genesis.max_proposal_bytes, genesis.max_transaction_bytes + REPLY_BYTES),
            max_queued=2 * peer_budget(genesis, rules.FIRST),
            rules=rules.NEWEST,
            congestion_control=home.config.peers.congestion_control,
            news=ChangeNews(chain),
        )
        self.directory = directory = Directory(home, chain, mesh)
        self.tally = Tally()
        self._stores = stores
        self._handshake = StatusHandshake(chain, directory, mesh.send, self._on_proved)
        self._server = BlockServer(chain, mesh, limits.catch_up_bytes_per_second)
        self._forwarder = Forwarder(chain, directory, mesh, limits.max_wait_seconds)
        self._desk = ForwardingServer(chain, mesh)
        self._orphans = Orphans(chain)
        self._changed = Wakeup()
        chain.on_commit.append(self._on_commit)
        chain.on_change.append(self._on_change)
        for batch_store in stores.old_batch_stores():
            self._orphans.add(batch_store)
        self.epoch = self._new_term()

    @property
    def me(self) -> int | None:
        """This node's number among the validators of its next block, if it is one of them."""
        return self.epoch.validator_set.index(self.home.key.public)

    @property
    def peers(self) -> Peers:
        """The others of those validators, by their numbers."""
        return self.epoch.peers

    @property
    def voting(self) -> bool:
        return self.epoch.voter is not None and self.epoch.voter.replica.voting

    @property
    def lanes(self) -> LaneDriver:
        assert self.epoch.voter
        return self.epoch.voter.lanes

    @property
    def replica(self) -> Replica:
        assert self.epoch.voter
        return self.epoch.voter.replica

    async def run(self, incoming: trio.SocketListener) -> None:
        """Returns only if this validator has been removed, and has handed in all that it had."""
        if self.chain.left_at is None and not self.chain.takes_writes:
            logger.info(
                "this node is not a validator yet; the validators refuse its links until they "
                "have approved a proposal that adds its card"
            )
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self.mesh.run, incoming, self)
            nursery.start_soon(self._run_terms)
            nursery.start_soon(self._server.run)
            nursery.start_soon(self._desk.run)
            nursery.start_soon(self._orphans.run)
            nursery.start_soon(DkgParticipant(self.chain, self.home.key, self._forwarder).run)
            if self.guest:
                nursery.start_soon(self.guest.executor.run)
            while (last := self.chain.left_at) is None:
                await self._changed.wait()
            await leave(self.chain, self.directory, self._forwarder, last, self._of_other_leavers)
            nursery.cancel_scope.cancel()

    def on_connect(self, peer: int) -> None:
        self._handshake.on_connect(self.directory.peers[peer])

    def on_disconnect(self, peer: int, broke_framing: bool) -> None:
        if broke_framing:
            self.directory.peers[peer].report("bad-framing")
        self._handshake.on_disconnect(self.directory.peers[peer])
        self.epoch.wake()

    def on_frame(self, peer: int, data: bytes) -> None:
        sender = self.directory.peers[peer]
        if sender.faults and peer not in self.directory.sought:
            self.directory.refresh()
            return
        match frame := frames.decode(data):
            case None:
                sender.report("malformed")
            case frames.Committed():
                sender.tally = Tally(frame.received, frame.committed)
                self._handshake.on_committed(sender, frame.height)
                self.epoch.wake()
            case frames.Hello():
                self._handshake.on_hello(sender, frame)
            case frames.Inquiry():
                self._handshake.on_inquiry(sender, frame)
            case frames.Changes():
                self._handshake.on_changes(sender, frame)
            case frames.Forward():
                self._desk.on_parcel(sender, frame)
            case frames.ForwardAck():
                self._forwarder.on_taken(sender, frame)
            case _ if peer not in self.directory.sought:
                pass
            case frames.Fetch() | frames.FetchCompact():
                self._server.on_request(peer, frame)
            case frames.Blocks() | frames.CompactBlocks():
                self.epoch.fetcher.on_reply(peer, frame)
            case frames.Certified():
                if header := self._handshake.shown(sender, frame):
                    self.epoch.on_certified(header, frame.certificate)
            case _:
                self.epoch.on_frame(peer, frame)

    async def _run_terms(self) -> None:
        while True:
            await self.epoch.run()
            self._orphans.add(self.epoch.batch_store)
            self.epoch = self._new_term()
            validator_set = self.epoch.validator_set
            place = "not among them" if self.me is None else f"node {self.me}"
            logger.info(
                "from block %d the chain has %d validators, and this node is %s",
                validator_set.start,
                validator_set.committee.n,
                place,
            )
            self._handshake.begin_epoch()
            self._pass_on_certificate()

    def _new_term(self) -> Epoch:
        stores, executor = self._stores, self.guest.executor if self.guest else None
        return Epoch(
            self.home,
            self.chain,
            stores.batch_store(),
            stores.journal,
            self.directory,
            self.mesh,
            executor,
        )

    def _on_proved(self, peer: Peer, height: int, hello: frames.Hello) -> None:
        self.epoch.on_hello(peer.link, height, hello)
        self.epoch.wake()

    def _on_commit(self, block: Executed) -> None:
        if block.header.successors or council.DKG_SESSION in block.facts:
            self.directory.refresh()
        received = sum(peer.traffic.bytes_received for peer in self.directory.peers.values())
        self.tally = Tally(received, self.tally.committed + block.header.size)
        frame = frames.encode(frames.Committed(block.header.height, *self.tally))
        for peer in self.directory.sought:
            self.mesh.send(peer, frame)

    def _on_change(self) -> None:
        self.directory.refresh()
        self._changed.notify()
        if not self.epoch.is_over:
            self._handshake.say_hello_again()
            self._pass_on_certificate()

    def _pass_on_certificate(self) -> None:
        """A change proves the last block of its set, which this node may be waiting to commit."""
        for change in self.chain.validator_history.changes[self.epoch.validator_set.number :][:1]:
            header = Header.decode(bytes.fromhex(change.header))
            self.epoch.on_certified(header, bytes.fromhex(change.certificate))

    def _of_other_leavers(self) -> Iterator[Transaction]:
        return self._orphans.of_leavers(self.epoch.batch_store)
