"""A validator: its parts, and the routing of peers' frames to them."""

import logging
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager

import trio

from bbext_chain.lanes.order import Standing
from bbext_chain.ledger import facts, rules
from bbext_chain.ledger.block import Header, InvalidBlock, certified_header
from bbext_chain.ledger.execution import Executed
from bbext_chain.ledger.genesis import MIB
from bbext_node import frames
from bbext_node.address import Address
from bbext_node.catchup.fetcher import Fetcher
from bbext_node.catchup.server import REPLY_BYTES, BlockServer
from bbext_node.consensus.builder import Builder
from bbext_node.consensus.replica import Replica, peer_budget
from bbext_node.home.folder import DATA, DATABASE, JOURNAL, OLD_MEMPOOL, TLS_KEY, NodeHome
from bbext_node.lanes.driver import LaneDriver
from bbext_node.lanes.intake import Intake
from bbext_node.lanes.sender import Sender
from bbext_node.lanes.shelf import Shelf
from bbext_node.ledger.chain import Chain
from bbext_node.ledger.hosted import Guest, Hosted
from bbext_node.ledger.mempool import Mempool
from bbext_node.links.mesh import Mesh
from bbext_node.peers import Peer, Tally
from bbext_storage.bodies import Bodies, Record
from bbext_storage.folder import exclusive, make_folder
from bbext_storage.journal import Journal
from bbext_storage.store import ChainStore

logger = logging.getLogger(__name__)


@contextmanager
def open_node(home: NodeHome, mesh_type: type[Mesh] = Mesh) -> Iterator["Node"]:
    """Lock the folder, open what is stored there and replay the journal. Needs trio's clock."""
    folder, genesis = home.folder, home.genesis
    with ExitStack() as stack:
        stack.enter_context(exclusive(folder))
        make_folder(folder / DATA)
        store = stack.enter_context(closing(ChainStore(folder / DATABASE, genesis.chain_id)))
        bodies = stack.enter_context(closing(Bodies(store.body_files)))
        mempool, shelf = Mempool(bodies, home.config.limits), Shelf(bodies, store, home.me)
        standing = Standing(store.height, facts.cursors(genesis, store))
        for kind, place, data in bodies.recover():
            if kind is Record.ACCEPTED:
                mempool.restore(place, data)
            elif kind is Record.DROPPED:
                mempool.restore_dropped(place, data)
            elif kind is not Record.FETCHED:
                shelf.restore(kind, place, data, standing)
        store.check_body_files(bodies.newest)
        mempool.take_over(folder / OLD_MEMPOOL)
        mempool.remove(store.committed(mempool.ids))
        bodies.seal_unpinned(store.spans)
        journal = stack.enter_context(closing(Journal(folder / JOURNAL, store.height)))
        chain = Chain(genesis, home.application, store, bodies, mempool)
        guest = None
        if isinstance(home.application, Hosted):
            guest = stack.enter_context(home.application.open(home, chain))
        yield Node(home, chain, shelf, journal, mesh_type, guest)


class Node:
    def __init__(
        self,
        home: NodeHome,
        chain: Chain,
        shelf: Shelf,
        journal: Journal,
        mesh_type: type[Mesh],
        guest: Guest | None,
    ) -> None:
        self.home = home
        self.guest = guest
        self.chain = chain
        genesis, limits = home.genesis, home.config.limits
        self.mesh = mesh = mesh_type(
            me=home.me,
            addresses=[Address.parse(address) for address in home.config.peers.addresses],
            certificates=home.certificates,
            pem=home.folder / TLS_KEY,
            network_id=genesis.chain_id,
            max_frame=MIB
            + max(genesis.max_proposal_bytes, genesis.max_transaction_bytes + REPLY_BYTES),
            max_queued=2 * peer_budget(genesis, rules.FIRST),
            rules=rules.NEWEST,
            congestion_control=home.config.peers.congestion_control,
        )
        self.peers = peers = {i: Peer(i, traffic) for i, traffic in mesh.traffic.items()}
        self._have_shown: set[int] = set()
        self.tally = Tally()
        chain.on_commit.append(self._announce)
        self.lanes = lanes = LaneDriver(home, chain, shelf, peers, mesh)
        self._intake = Intake(lanes, chain, peers)
        self._sender = Sender(lanes, chain, peers, mesh, limits.proposal_bytes)
        builder = Builder(chain, lanes, self._intake, peers, guest.executor if guest else None)
        self.replica = Replica(home, chain, journal, lanes, builder, peers, mesh)
        self._fetcher = Fetcher(
            chain, builder, lanes.machine.holder, peers, mesh.send, limits.max_wait_seconds
        )
        self._server = BlockServer(chain, mesh, limits.catch_up_bytes_per_second)

    async def run(self, incoming: trio.SocketListener) -> None:
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self.mesh.run, incoming, self)
            nursery.start_soon(self.lanes.run)
            nursery.start_soon(self._sender.run)
            nursery.start_soon(self._sender.remind)
            nursery.start_soon(self.replica.run)
            nursery.start_soon(self._fetcher.run)
            if self.guest:
                nursery.start_soon(self.guest.executor.run)
            for author in self.home.genesis.committee.members:
                nursery.start_soon(self._intake.run, author)
            for peer in self.peers:
                nursery.start_soon(self._server.serve, peer)

    def on_connect(self, peer: int) -> None:
        head = self.chain.store.head
        header, certificate = (head.header.encode(), head.certificate) if head else (b"", b"")
        hello = frames.Hello(header, certificate, self.peers[peer].heard_at, self.peers[peer].proof)
        self.mesh.send(peer, frames.encode(hello))

    def on_disconnect(self, peer: int, broke_framing: bool) -> None:
        self._have_shown.discard(peer)
        if broke_framing:
            self.peers[peer].report("bad-framing")
        if self.peers[peer].height is not None:
            logger.info("lost the link to node %d", peer)
        self._set_height(peer, None)

    def on_frame(self, peer: int, data: bytes | bytearray) -> None:
        match frame := frames.decode(data):
            case frames.Packet():
                self.replica.on_packet(peer, frame)
            case frames.Lane():
                self.lanes.on_frame(peer, frame)
            case frames.Entered():
                self.replica.on_entered(peer, frame)
            case frames.Vote():
                self.replica.on_vote(peer, frame)
            case frames.Committed():
                self.peers[peer].tally = Tally(frame.received, frame.committed)
                if (known := self.peers[peer].height) is not None:
                    self._set_height(peer, max(known, frame.height))
            case frames.Hello() if self.peers[peer].height is None:
                self._on_hello(peer, frame)
            case frames.Fetch() | frames.Recall():
                self._server.on_request(peer, frame)
            case frames.Blocks() | frames.Outlines():
                self._fetcher.on_reply(peer, frame)
            case frames.Certified():
                self._on_certified(peer, frame)
            case _:
                self.peers[peer].report("malformed")

    def _on_hello(self, peer: int, hello: frames.Hello) -> None:
        height = 0
        if hello.header:
            if (header := self._certified(peer, hello)) is None:
                return
            height = header.height
        logger.info("linked to node %d, which is at height %d", peer, height)
        self.replica.on_hello(peer, height, hello)
        self._set_height(peer, height)
        self.lanes.on_hello(peer)

    def _on_certified(self, peer: int, frame: frames.Certified) -> None:
        """A peer shows one on each link, so it cannot make this node verify signatures at will."""
        if peer in self._have_shown:
            self.peers[peer].report("repeated")
        elif header := self._certified(peer, frame):
            self.replica.on_certified(header, frame.certificate)
        self._have_shown.add(peer)

    def _certified(self, peer: int, frame: frames.Hello | frames.Certified) -> Header | None:
        try:
            return certified_header(self.home.genesis, frame.header, frame.certificate)
        except InvalidBlock:
            self.peers[peer].report("bad-block")
            return None

    def _set_height(self, peer: int, height: int | None) -> None:
        self.peers[peer].height = height
        self.replica.wake()
        self._fetcher.wakeup.notify()

    def _announce(self, block: Executed) -> None:
        received = sum(peer.traffic.bytes_received for peer in self.peers.values())
        self.tally = Tally(received, self.tally.committed + block.header.size)
        frame = frames.encode(frames.Committed(block.header.height, *self.tally))
        for peer in self.peers:
            self.mesh.send(peer, frame)
