"""The parts of a validator for one epoch, and how they are joined."""

import trio

from bbext_chain.ledger.execution import Executed
from bbext_node import frames
from bbext_node.chain.chain import Chain
from bbext_node.chain.hosted import Executor
from bbext_node.peers import Peer, Peers
from bbext_node.validator.batch_store import BatchStore
from bbext_node.validator.batcher import Batcher
from bbext_node.validator.builder import Builder
from bbext_node.validator.context import ValidatorContext
from bbext_node.validator.lanes import LaneDriver
from bbext_node.validator.replica import Replica
from bbext_node.validator.verifier import Verifier
from bbext_storage.journal import Journal


class Validator:
    def __init__(
        self,
        context: ValidatorContext,
        chain: Chain,
        batch_store: BatchStore,
        journal: Journal,
        peers: Peers,
        executor: Executor | None,
    ) -> None:
        self.context = context
        self.lanes = lanes = LaneDriver(context, chain, batch_store, peers)
        self.verifier = Verifier(lanes, chain, peers)
        self.batcher = Batcher(lanes, chain, peers, context.home.config.limits.proposal_bytes)
        self.builder = Builder(chain, lanes, self.verifier, peers, executor)
        self.replica = Replica(context, chain, journal, lanes, self.builder, peers)
        lanes.on_arrival = self.verifier.on_arrival
        lanes.on_change += (self.verifier.wake, self.batcher.wake, self.replica.on_lanes_change)
        self._numbers = {peer: number for number, peer in peers.items()}

    async def run(self) -> None:
        """Run every task but the replica's own loop, which is `Replica.next_block`."""
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self.batcher.run)
            nursery.start_soon(self.batcher.retransmit)
            nursery.start_soon(self.lanes.run_timers)
            for author in self.context.committee.members:
                nursery.start_soon(self.verifier.run, author)
            nursery.start_soon(self.replica.vote_on_decisions)

    def on_commit(self, block: Executed) -> None:
        """Move on to the next height. `block` is on disk, and is not the epoch's last."""
        # The lanes go first: the batcher reads their cursors to see which batches to send again.
        self.lanes.advance(block)
        self.batcher.requeue_skipped()
        self.builder.cancel()
        self.replica.on_commit(block)

    def on_hello(self, sender: Peer, height: int, hello: frames.Hello) -> None:
        """Send a peer again what it has lost with its link, or had no epoch for."""
        if (peer := self._numbers.get(sender)) is not None:
            self.replica.on_hello(peer, height, hello)
            self.lanes.on_hello(peer)

    def on_frame(
        self, sender: Peer, frame: frames.Lane | frames.Entered | frames.Packet | frames.Vote
    ) -> None:
        if (peer := self._numbers.get(sender)) is None:
            return
        match frame:
            case frames.Lane():
                self.lanes.on_frame(peer, frame)
            case frames.Entered():
                self.replica.on_entered(peer, frame)
            case frames.Packet():
                self.replica.on_packet(peer, frame)
            case frames.Vote():
                self.replica.on_vote(peer, frame)
