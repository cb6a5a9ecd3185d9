"""The parts of a node that last for one set of validators, and are made afresh for the next."""

from typing import NamedTuple

import trio

from bbext_chain.ledger.block import Header
from bbext_node import frames
from bbext_node.chain.chain import Chain
from bbext_node.chain.hosted import Executor
from bbext_node.directory import Directory
from bbext_node.home.folder import NodeHome
from bbext_node.links.mesh import Mesh
from bbext_node.peers import Links, Peers
from bbext_node.sync.fetcher import Fetcher
from bbext_node.validator.batch_store import BatchStore
from bbext_node.validator.batcher import Batcher
from bbext_node.validator.builder import Builder
from bbext_node.validator.context import ValidatorContext
from bbext_node.validator.lanes import LaneDriver
from bbext_node.validator.replica import Replica
from bbext_node.validator.verifier import Verifier
from bbext_storage.journal import Journal


class Voter(NamedTuple):
    """What only a member of the set has."""

    lanes: LaneDriver
    verifier: Verifier
    sender: Batcher
    builder: Builder
    replica: Replica


class Epoch:
    """A node that is not among these validators only follows their blocks."""

    def __init__(
        self,
        home: NodeHome,
        chain: Chain,
        batch_store: BatchStore,
        journal: Journal,
        directory: Directory,
        mesh: Mesh,
        executor: Executor | None,
    ) -> None:
        self.validator_set, self.batch_store = chain.validator_set, batch_store
        self.peers = directory.of(self.validator_set)
        self._numbers = {peer.link: index for index, peer in self.peers.items()}
        """Each other validator's number, by its link."""
        for index, peer in self.peers.items():
            peer.index = index
        self._scope = chain.epoch.scope
        self.voter: Voter | None = None
        if context := home.context_among(self.validator_set, chain.store):
            self.voter = _voter(
                home, context, chain, batch_store, journal, self.peers, mesh, executor
            )
        builder = self.voter.builder if self.voter else None
        max_wait = home.config.limits.max_wait_seconds
        self.fetcher = Fetcher(chain, builder, directory, mesh.send, max_wait)

    @property
    def is_over(self) -> bool:
        return self._scope.cancel_called

    async def run(self) -> None:
        """Returns once the set's last block is committed."""
        with self._scope:
            async with trio.open_nursery() as nursery:
                nursery.start_soon(self.fetcher.run)
                if voter := self.voter:
                    nursery.start_soon(voter.lanes.run)
                    nursery.start_soon(voter.sender.run)
                    nursery.start_soon(voter.sender.remind)
                    nursery.start_soon(voter.replica.run)
                    for author in self.validator_set.committee.members:
                        nursery.start_soon(voter.verifier.run, author)

    def wake(self) -> None:
        """A peer's height has changed."""
        self.fetcher.wakeup.notify()
        if self.voter:
            self.voter.replica.wake()

    def on_hello(self, link: int, height: int, hello: frames.Hello) -> None:
        if self.voter and link in self._numbers and not self.is_over:
            self.voter.replica.on_hello(self._numbers[link], height, hello)
            self.voter.lanes.on_hello(self._numbers[link])

    def on_certified(self, header: Header, certificate: bytes) -> None:
        if self.voter:
            self.voter.replica.on_certified(header, certificate)

    def on_frame(
        self, link: int, frame: frames.Packet | frames.Lane | frames.Entered | frames.Vote
    ) -> None:
        """What a peer sends for a later term is lost, and it sends that again after a `Hello`."""
        if self.voter is None or link not in self._numbers or self.is_over:
            return
        peer, replica = self._numbers[link], self.voter.replica
        match frame:
            case frames.Packet():
                replica.on_packet(peer, frame)
            case frames.Lane():
                self.voter.lanes.on_frame(peer, frame)
            case frames.Entered():
                replica.on_entered(peer, frame)
            case frames.Vote():
                replica.on_vote(peer, frame)


def _voter(
    home: NodeHome,
    context: ValidatorContext,
    chain: Chain,
    batch_store: BatchStore,
    journal: Journal,
    peers: Peers,
    mesh: Mesh,
    executor: Executor | None,
) -> Voter:
    limits, links = home.config.limits, Links(mesh, peers)
    lanes = LaneDriver(context, limits, chain, batch_store, peers, links)
    verifier = Verifier(lanes, chain, peers)
    sender = Batcher(lanes, chain, peers, links, limits.proposal_bytes)
    builder = Builder(chain, lanes, verifier, peers, executor)
    replica = Replica(context, limits, chain, journal, lanes, builder, peers, links)
    return Voter(lanes, verifier, sender, builder, replica)
