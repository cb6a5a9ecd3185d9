"""Gets a slow node's transactions committed: when its proposals keep losing, another proposes them.

The node keeps its own copy until the commit, so nothing rests on the peer that it chose.
"""

from itertools import cycle

import trio

from bbext_chain.ledger.transaction import Rejected, unpack_batch
from bbext_node import frames
from bbext_node.consensus.replica import Replica
from bbext_node.ledger.chain import Chain
from bbext_node.links.mesh import Mesh
from bbext_node.peers import Peers
from bbext_node.wakeup import Wakeup

_INTERVAL_SECONDS = 1.0
_REST_PER_WORK = 4
# Any other refusal can come of this node being full, or behind the one that gives.
_GIVERS_FAULT = ("malformed", "bad-signature", "wrong-chain")


class Handover:
    def __init__(self, chain: Chain, replica: Replica, peers: Peers, mesh: Mesh) -> None:
        self._chain = chain
        self._replica = replica
        self._peers = peers
        self._mesh = mesh
        self._batches: dict[int, bytes] = {}
        self._arrived = Wakeup()

    def on_handover(self, peer: int, handover: frames.Handover) -> None:
        self._batches[peer] = handover.batch
        self._arrived.notify()

    async def take_from(self, peer: int) -> None:
        """Accept a peer's batches as a client's, one an interval. A refused one comes again."""
        while True:
            while peer not in self._batches:
                await self._arrived.wait()
            started = trio.current_time()
            try:
                await self._chain.accept(list(unpack_batch(self._batches.pop(peer))), relayed=True)
            except Rejected as rejection:
                if rejection.code in _GIVERS_FAULT:
                    self._peers[peer].report("invalid-transaction")
            worked = trio.current_time() - started
            await trio.sleep(max(_INTERVAL_SECONDS, _REST_PER_WORK * worked))

    async def give(self) -> None:
        mempool = self._chain.mempool
        # Under a rotating leader, a node's turn can be n heights away.
        patience = len(self._peers) + 3
        helpers = cycle(self._peers.values())
        oldest, since = None, 0
        while self._peers:
            await trio.sleep(_INTERVAL_SECONDS)
            height = self._chain.tip.height
            if mempool.oldest is None or mempool.oldest != oldest:
                oldest, since = mempool.oldest, height
            elif (
                height >= since + (1 if self._replica.congested else patience)
                or not self._replica.voting
            ):
                # A batch may wait behind one copy of itself, and no more.
                room = min(mempool.size, self._replica.proposal_bytes)
                for _, helper in zip(self._peers, helpers, strict=False):
                    if helper.has_reached(height - 1) and self._mesh.queued(helper.index) <= room:
                        batch = mempool.batch(self._replica.proposal_bytes)
                        self._mesh.send(helper.index, frames.encode(frames.Handover(batch)))
                        since = height
                        break
