"""Forwarding transactions to validators, from a node that has no lane: a newcomer, or a leaver."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from itertools import count

import trio

from bbext_chain.ledger.transaction import Rejected, Transaction
from bbext_node import frames, tuning
from bbext_node.chain.chain import Chain
from bbext_node.directory import Directory
from bbext_node.peers import NodeFault, Peer
from bbext_node.wakeup import Wakeup


class Forwarder:
    """The sending end."""

    def __init__(self, chain: Chain, directory: Directory, max_wait: float) -> None:
        self._history = chain.epochs.history
        self._directory = directory
        self._max_wait = max_wait
        self._serials = count()
        self._acknowledged: dict[Peer, int] = {}
        self._failed_at: defaultdict[Peer, float] = defaultdict(lambda: -math.inf)
        self._answered = Wakeup()

    def on_ack(self, peer: Peer, ack: frames.ForwardAck) -> None:
        self._acknowledged[peer] = ack.serial
        self._answered.notify()

    async def deliver(self, transactions: Callable[[], Iterable[Transaction]], height: int) -> None:
        """Return once t + 1 validators that have reached `height` have all on disk, in order."""
        engaged: set[Peer] = set()

        async def deliver_to_one() -> None:
            while True:
                members = self._directory.of(self._history.newest).values()
                free = [p for p in members if p.has_reached(height) and p not in engaged]
                if peer := min(free, key=self._failed_at.__getitem__, default=None):
                    engaged.add(peer)
                    if await self._send_all(peer, transactions()):
                        return
                    engaged.remove(peer)
                    self._failed_at[peer] = trio.current_time()
                await trio.sleep(tuning.PEER_POLL_SECONDS)

        async with trio.open_nursery() as nursery:
            for _ in range(self._history.newest.committee.one_honest):
                nursery.start_soon(deliver_to_one)

    async def _send_all(self, peer: Peer, transactions: Iterable[Transaction]) -> bool:
        for part in _in_parts(transactions):
            seconds = self._max_wait + sum(map(len, part)) / tuning.SLOWEST_BYTES_PER_SECOND
            serial, deadline = next(self._serials), trio.current_time() + seconds
            peer.send(frames.encode(frames.Forward(serial, part)))
            while self._acknowledged.get(peer) != serial:
                if peer.height is None or trio.current_time() >= deadline:
                    return False
                await self._answered.wait(trio.current_time() + tuning.PEER_POLL_SECONDS)
        return True


class ForwardingServer:
    """The receiving end. It takes one frame at a time from each peer, and rests after each."""

    def __init__(self, chain: Chain) -> None:
        self._chain = chain
        self._waiting: dict[Peer, frames.Forward] = {}
        self._arrived = Wakeup()

    def on_forward(self, peer: Peer, frame: frames.Forward) -> None:
        self._waiting[peer] = frame
        self._arrived.notify()

    async def run(self) -> None:
        while True:
            while not self._waiting:
                await self._arrived.wait()
            peer = next(iter(self._waiting))
            frame, started = self._waiting.pop(peer), trio.current_time()
            try:
                await self._chain.admission.adopt(list(map(Transaction, frame.transactions)))
            except Rejected as rejection:
                if rejection.code in ("malformed", "bad-signature", "wrong-chain"):
                    peer.report(NodeFault.INVALID_TRANSACTION)
                elif rejection.code == "mempool-full" and peer.height is not None:
                    self._waiting.setdefault(peer, frame)
                    await self._chain.grown.wait(trio.current_time() + tuning.FULL_MEMPOOL_SECONDS)
                    continue
            else:
                peer.send(frames.encode(frames.ForwardAck(frame.serial)))
            await trio.sleep(tuning.rest_after(trio.current_time() - started))


def _in_parts(transactions: Iterable[Transaction]) -> Iterator[list[bytes]]:
    part: list[bytes] = []
    size = 0
    for tx in transactions:
        is_full = len(part) == frames.FORWARD_TRANSACTIONS
        if part and (is_full or size + len(tx.raw) > tuning.FORWARD_BYTES):
            yield part
            part, size = [], 0
        part.append(tx.raw)
        size += len(tx.raw)
    if part:
        yield part
