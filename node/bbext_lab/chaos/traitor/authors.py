"""Faults in a validator's own lane. These write batches past the node's mempool and its checks."""

import time
from collections import deque
from collections.abc import Sequence

import trio

from bbext_chain.crypto.signing import KEY_BYTES, SigningKey
from bbext_chain.extension.suite import Mode
from bbext_chain.lanes.entries import INLINE_BYTES, START, Label, Position
from bbext_chain.lanes.messages import Ready
from bbext_chain.ledger.execution import Executed
from bbext_chain.ledger.genesis import MIB
from bbext_chain.ledger.transaction import NONCE_BYTES, Kind, Transaction, pack_batch
from bbext_lab.chaos.load import signed_write
from bbext_lab.chaos.traitor.trait import Trait, Traitor, lane_message
from bbext_node import frames
from bbext_node.tuning import BATCH_TRANSACTIONS

_QUEUED_BYTES = MIB
_REPLAYED_BYTES = 16 * MIB


class Writes(Trait):
    """Valid batches, for other traits to mishandle. A lane that is stuck starts a new stream."""

    pause = 0.25
    stuck_seconds = 25.0
    mode = Mode.WHOLE

    def __init__(self, traitor: Traitor) -> None:
        super().__init__(traitor)
        self.turns = 0
        self._due = self._moved_at = trio.current_time()
        self._cursor = START

    def start(self) -> None:
        assert self.traitor.node.validator
        self.lanes, self.chain = self.traitor.node.validator.lanes, self.traitor.node.chain
        self.author = self.lanes.machine.author

    def tick(self) -> None:
        node, now = self.traitor.node, trio.current_time()
        free = sum(
            self.lanes.can_send(p) and node.mesh.queued(p) < _QUEUED_BYTES for p in node.peers
        )
        if now < self._due or free + 1 < self.chain.genesis.committee.quorum:
            return
        cursor = self.lanes.machine.standing.cursor(self.lanes.machine.me)
        if cursor != self._cursor:
            self._cursor, self._moved_at = cursor, now
        elif now > self._moved_at + self.stuck_seconds:
            self.begin_stream()
        self._due, self.turns = now + self.pause, self.turns + 1
        self.act()

    def act(self) -> None:
        self.send([self.traitor.write(MIB // 4)])

    def begin_stream(self) -> None:
        self.author.begin(max(time.time_ns() // 1000, self.author.next.stream + 1))
        self._moved_at = trio.current_time()

    def send(self, transactions: Sequence[Transaction], height: int | None = None) -> Label:
        batch = pack_batch(tx.raw for tx in transactions)
        height = self.chain.tip.height if height is None else height
        if len(batch) <= INLINE_BYTES:
            label, step = self.author.send_inline(batch, height)
            self.lanes.apply(step)
            return label
        mode = self.lanes.mode if self.mode is Mode.RELAY else self.mode
        label, step = self.author.send(batch, height, mode)
        self.lanes.batch_store.put(label, batch, list(transactions))
        self.lanes.apply(step + self.lanes.machine.holder.keep(label))
        return label


class Equivocates(Writes):
    """Two batches at each position, both certified. Odd and even peers hear of different ones.

    A label's height says whom it is for.
    """

    def act(self) -> None:
        if self.author.next.batch == 0:
            self.send([])
        position, size = self.author.next, self.traitor.random.choice((99, MIB // 8))
        for parity in (0, 1):
            self.author.next = position
            self.send([self.traitor.write(size)], height=parity)

    def filter(self, peer: int, frame: frames.Frame) -> frames.Frame | None:
        ready = lane_message(frame)
        if isinstance(ready, Ready) and ready.entry.label.batch:
            return frame if ready.entry.label.height == peer % 2 else None
        return frame


class Skips(Writes):
    """It leaves gaps, so that the others relay and keep batches that can never be ordered."""

    stuck_seconds = 3.0
    mode = Mode.RELAY

    def act(self) -> None:
        super().act()
        if self.turns % 3 == 0:
            stream, number = self.author.next
            self.author.next = Position(stream, number + 1)


class Floods(Writes):
    """Valid megabytes, for the others to relay, with no regard for its window or its quota."""

    pause = 0.1
    stuck_seconds = 5.0
    mode = Mode.RELAY

    def act(self) -> None:
        self.send([self.traitor.write(MIB - 256)])


class Replays(Writes):
    """Streams of 16 MiB of small committed transactions. Every second one is dated to height 0,
    as if its author had not seen them in a block."""

    pause = 0.1

    def start(self) -> None:
        super().start()
        self._own = [self.traitor.write(79) for _ in range(BATCH_TRANSACTIONS)]
        self._committed: deque[Transaction] = deque(maxlen=BATCH_TRANSACTIONS)
        self._sent = 0
        self.chain.on_commit.append(self._note)

    def act(self) -> None:
        if len(self._committed) < BATCH_TRANSACTIONS:
            if self.author.next.batch == 0:
                self.send(self._own)
            return
        stream = self._sent // _REPLAYED_BYTES
        self._sent += self.send(self._committed, 0 if stream % 2 else None).size
        if self._sent // _REPLAYED_BYTES > stream:
            self.begin_stream()

    def _note(self, block: Executed) -> None:
        self._committed += (tx for tx in block.transactions if len(tx.raw) <= len(self._own[0].raw))


class UsesRevokedKey(Writes):
    """It grants a key and revokes it, as an admin, and then sends that key's megabytes."""

    pause = 0.125

    def start(self) -> None:
        super().start()
        self.key = SigningKey(self.traitor.random.randbytes(KEY_BYTES))

    def act(self) -> None:
        random, chain_id = self.traitor.random, self.chain.genesis.chain_id
        if self.chain.store.access(self.key.public) is False:
            self.send([signed_write(self.key, chain_id, "revoked", MIB - 256, random)])
        elif self.author.next.batch == 0:
            for kind in (Kind.GRANT, Kind.REVOKE):
                nonce = random.randbytes(NONCE_BYTES)
                self.send(
                    [Transaction.sign(self.traitor.key, chain_id, nonce, self.key.public, kind)]
                )


class ProvokesEmptyBlocks(Writes):
    """It enters every height at once, and fills its lane with batches that add nothing."""

    pause = 0.05

    def start(self) -> None:
        super().start()
        self._stranger = SigningKey(self.traitor.random.randbytes(KEY_BYTES))
        self.lanes.has_work = lambda: True  # type: ignore[method-assign]

    def act(self) -> None:
        chain_id, random = self.chain.genesis.chain_id, self.traitor.random
        # Only a batch that is not inline takes room, which a block must give back in the end.
        size = INLINE_BYTES if self.turns % 4 else 0
        self.send([signed_write(self._stranger, chain_id, "stranger", size, random)])
