"""A validator: its parts, and the routing of peers' frames to them."""

import logging
from collections import defaultdict
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager

import trio

from bbext_chain.ledger.block import InvalidBlock, certified_header
from bbext_chain.ledger.execution import Executed
from bbext_chain.ledger.genesis import MIB
from bbext_node import frames
from bbext_node.address import Address
from bbext_node.catchup.fetcher import Fetcher
from bbext_node.catchup.server import REPLY_BYTES, BlockServer
from bbext_node.consensus.outbox import HEIGHTS_AHEAD
from bbext_node.consensus.previews import PreviewReceiver
from bbext_node.consensus.replica import Replica, peer_budget
from bbext_node.home.folder import DATA, DATABASE, JOURNAL, MEMPOOL, TLS_KEY, NodeHome
from bbext_node.ledger.chain import Chain
from bbext_node.links.mesh import Mesh
from bbext_node.mempool.handover import Handover
from bbext_node.mempool.pool import Mempool
from bbext_node.peers import Peer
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
        mempool = stack.enter_context(closing(Mempool(folder / MEMPOOL, store, home.config.limits)))
        journal = stack.enter_context(closing(Journal(folder / JOURNAL, store.height)))
        yield Node(home, Chain(genesis, home.application, store, mempool), journal, mesh_type)


class Node:
    def __init__(
        self, home: NodeHome, chain: Chain, journal: Journal, mesh_type: type[Mesh]
    ) -> None:
        self.home = home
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
            max_queued=2 * peer_budget(genesis),
            congestion_control=home.config.peers.congestion_control,
        )
        self.peers = peers = {i: Peer(i, traffic) for i, traffic in mesh.traffic.items()}
        chain.on_commit.append(self._announce)
        self.replica = Replica(home, chain, journal, peers, mesh)
        self._fetcher = Fetcher(chain, self.replica, peers, mesh.send, limits.max_wait_seconds)
        self._server = BlockServer(chain.store, mesh, limits.catch_up_bytes_per_second)
        self._previews: defaultdict[int, PreviewReceiver] = defaultdict(PreviewReceiver)
        self._handover = Handover(chain, self.replica, peers, mesh)

    async def run(self, incoming: trio.SocketListener) -> None:
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self.mesh.run, incoming, self)
            nursery.start_soon(self.replica.run)
            nursery.start_soon(self._fetcher.run)
            nursery.start_soon(self._handover.give)
            for peer in self.peers:
                nursery.start_soon(self._server.serve, peer)
                nursery.start_soon(self._handover.take_from, peer)

    def on_connect(self, peer: int) -> None:
        head = self.chain.store.head
        header, certificate = (head.header.encode(), head.certificate) if head else (b"", b"")
        hello = frames.Hello(header, certificate, self.peers[peer].heard_at)
        self.mesh.send(peer, frames.encode(hello))

    def on_disconnect(self, peer: int, broke_framing: bool) -> None:
        self._previews.pop(peer, None)
        if broke_framing:
            self.peers[peer].report("bad-framing")
        if self.peers[peer].height is not None:
            logger.info("lost the link to node %d", peer)
        self._set_height(peer, None)

    def on_frame(self, peer: int, data: bytes | bytearray) -> None:
        match frame := frames.decode(data):
            case frames.Packet():
                self.replica.on_packet(peer, frame)
            case frames.Preview() | frames.Stub():
                self._on_preview(peer, frame)
            case frames.Vote():
                self.replica.on_vote(peer, frame)
            case frames.Committed():
                if (known := self.peers[peer].height) is not None:
                    self._set_height(peer, max(known, frame.height))
            case frames.Hello() if self.peers[peer].height is None:
                self._on_hello(peer, frame)
            case frames.Fetch():
                self._server.on_fetch(peer, frame)
            case frames.Blocks():
                self._fetcher.on_blocks(peer, frame)
            case frames.Handover():
                self._handover.on_handover(peer, frame)
            case _:
                self.peers[peer].report("malformed")

    def _on_preview(self, peer: int, frame: frames.Preview | frames.Stub) -> None:
        first = self.chain.tip.height + 1
        for whole in self._previews[peer].add(frame, range(first, first + HEIGHTS_AHEAD)):
            if isinstance(packet := frames.decode(whole), frames.Packet):
                self.replica.on_packet(peer, packet)
            else:
                self.peers[peer].report("malformed")

    def _on_hello(self, peer: int, hello: frames.Hello) -> None:
        height = 0
        if hello.header:
            try:
                height = certified_header(self.home.genesis, hello.header, hello.certificate).height
            except InvalidBlock:
                self.peers[peer].report("bad-block")
                return
        logger.info("linked to node %d, which is at height %d", peer, height)
        self.replica.on_hello(peer, height, hello.heard_at)
        self._set_height(peer, height)

    def _set_height(self, peer: int, height: int | None) -> None:
        self.peers[peer].height = height
        self.replica.wake()
        self._fetcher.wakeup.notify()

    def _announce(self, block: Executed) -> None:
        frame = frames.encode(frames.Committed(block.header.height))
        for peer in self.peers:
            self.mesh.send(peer, frame)
