"""Transactions from a node that has no lane: a newcomer's, or those that a leaver had accepted."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from itertools import count

import trio

from bbext_chain.ledger.genesis import MIB
from bbext_chain.ledger.transaction import Rejected, Transaction
from bbext_node import frames
from bbext_node.chain.chain import Chain
from bbext_node.directory import Directory
from bbext_node.links.mesh import Mesh
from bbext_node.peers import Peer
from bbext_node.wakeup import Wakeup

_POLL_SECONDS = 0.1
_LEAST_BYTES_PER_SECOND = 64 * 1024
_REST_PER_WORK = 4


class Forwarder:
    """The sending end."""

    def __init__(self, chain: Chain, directory: Directory, mesh: Mesh, max_wait: float) -> None:
        self._chain = chain
        self._directory = directory
        self._mesh = mesh
        self._max_wait = max_wait
        self._serials = count()
        self._taken: dict[int, int] = {}
        self._tried_at: defaultdict[int, float] = defaultdict(lambda: -math.inf)
        self._answered = Wakeup()

    def on_taken(self, peer: Peer, taken: frames.ForwardAck) -> None:
        self._taken[peer.link] = taken.serial
        self._answered.notify()

    async def deliver(self, transactions: Callable[[], Iterable[Transaction]], height: int) -> None:
        """Return once t + 1 validators that have reached `height` have all on disk, in order."""
        engaged: set[int] = set()

        async def find_one() -> None:
            while True:
                members = self._directory.of(self._chain.validator_history.newest).values()
                free = [p for p in members if p.has_reached(height) and p.link not in engaged]
                if peer := min(free, key=lambda p: self._tried_at[p.link], default=None):
                    engaged.add(peer.link)
                    if await self._send_all(peer, transactions()):
                        return
                    engaged.remove(peer.link)
                    self._tried_at[peer.link] = trio.current_time()
                await trio.sleep(_POLL_SECONDS)

        async with trio.open_nursery() as nursery:
            for _ in range(self._chain.validator_history.newest.committee.one_honest):
                nursery.start_soon(find_one)

    async def _send_all(self, peer: Peer, transactions: Iterable[Transaction]) -> bool:
        for parcel in _parcels(transactions):
            seconds = self._max_wait + sum(map(len, parcel)) / _LEAST_BYTES_PER_SECOND
            serial, deadline = next(self._serials), trio.current_time() + seconds
            self._mesh.send(peer.link, frames.encode(frames.Forward(serial, parcel)))
            while self._taken.get(peer.link) != serial:
                if peer.height is None or trio.current_time() >= deadline:
                    return False
                await self._answered.wait(trio.current_time() + _POLL_SECONDS)
        return True


class ForwardingServer:
    """The receiving end. It takes one parcel at a time from each link, and rests after each."""

    def __init__(self, chain: Chain, mesh: Mesh) -> None:
        self._chain = chain
        self._mesh = mesh
        self._parcels: dict[int, tuple[Peer, frames.Forward]] = {}
        self._arrived = Wakeup()

    def on_parcel(self, peer: Peer, parcel: frames.Forward) -> None:
        self._parcels[peer.link] = peer, parcel
        self._arrived.notify()

    async def run(self) -> None:
        while True:
            while not self._parcels:
                await self._arrived.wait()
            peer, parcel = self._parcels.pop(next(iter(self._parcels)))
            started = trio.current_time()
            try:
                await self._chain.adopt(list(map(Transaction, parcel.transactions)))
            except Rejected as rejection:
                if rejection.code in ("malformed", "bad-signature", "wrong-chain"):
                    peer.report("invalid-transaction")
                elif rejection.code == "mempool-full" and peer.height is not None:
                    self._parcels.setdefault(peer.link, (peer, parcel))
                    await self._chain.grown.wait(trio.current_time() + 1)
                    continue
            else:
                self._mesh.send(peer.link, frames.encode(frames.ForwardAck(parcel.serial)))
            await trio.sleep(min(_REST_PER_WORK * (trio.current_time() - started), 1))


def _parcels(transactions: Iterable[Transaction]) -> Iterator[list[bytes]]:
    parcel: list[bytes] = []
    size = 0
    for tx in transactions:
        if parcel and (size + len(tx.raw) > MIB or len(parcel) == frames.FORWARD_TRANSACTIONS):
            yield parcel
            parcel, size = [], 0
        parcel.append(tx.raw)
        size += len(tx.raw)
    if parcel:
        yield parcel
