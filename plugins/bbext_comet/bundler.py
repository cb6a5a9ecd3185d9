"""Has the application prepare this node's waiting transactions, and hands them to the lanes.

A bundle is also how a node asks for a block, so one may be empty. Nodes of the release blame a peer
that opens heights without any.
"""

import logging
import math
import operator
import os
import time
from collections.abc import Awaitable, Callable, Collection, Iterable
from functools import partial
from itertools import islice, takewhile

import trio

from bbext_chain.crypto.signing import SigningKey
from bbext_chain.ledger.transaction import NONCE_BYTES, Rejected, Transaction
from bbext_comet import blocks, bundles, times
from bbext_comet.abci.connection import Connection, Lost
from bbext_comet.draft import AUTHOR_TXS
from bbext_comet.history import History
from bbext_comet.pool import Pending, Pool, Sent
from bbext_comet.state import State
from bbext_node.host import Chain

HELD_SECONDS = 1.0
"""While the application holds transactions back, it gets a block this often, as from CometBFT."""

_BUNDLE_BYTES = 2**20 - 2**15
"""With its lengths and its envelope, it fits in one batch of a lane."""
_SENT_BYTES = 24 * 2**20
# Each bundle costs a signature and a sync, so only a few small ones are under way at a time.
_SMALL_BYTES, _SMALL_BUNDLES = 2**16, 4
_LENGTH_BYTES = 6
"""The most that a transaction's length takes in a block."""

_COMPARED_BYTES = 4096
"""At each end of a transaction and of its stand-in, which bounds the time that comparing takes."""

_Ask = Callable[[list[bytes], int], Awaitable[list[bytes]]]
"""Calls PrepareProposal with these transactions and this much room."""

logger = logging.getLogger(__name__)


class Bundler:
    def __init__(
        self, chain: Chain, history: History, pool: Pool, key: SigningKey, max_tx_bytes: int
    ) -> None:
        self._max_tx_bytes = pool.max_tx_bytes = min(max_tx_bytes, chain.genesis.max_value_bytes)
        self._chain = chain
        self._history = history
        self._pool = pool
        self._key = key
        self._seen = -1
        self._room = 0
        self._quiet_since = self._idle_seconds = math.inf
        self.authors = 1
        """How many validators have shared the last block that had transactions."""
        for carrier in chain.mempool.transactions():
            if carrier.signer == key.public and (bundle := bundles.unpack(carrier)):
                hashes = list(map(blocks.hash_of, bundle.txs))
                ran = history.index.ran_between(hashes, bundle.height, history.height + 1)
                pool.restore(bundle, ran)

    @property
    def due_at(self) -> float:
        """When to send a bundle even if it uses up no waiting transaction, on trio's clock."""
        if self._pool.sent or not self._may_propose():
            return math.inf
        return self._quiet_since + (HELD_SECONDS if self._pool.waiting else self._idle_seconds)

    def ask_for_block(self, seconds: float) -> None:
        """Ask for a block after so long, unless one comes. Call it after each block."""
        self._quiet_since, self._idle_seconds = trio.current_time(), seconds

    def set_limits(self, state: State) -> None:
        signers = self._history.validators(self._history.height)
        self._room = blocks.room_for_txs(state.params, len(signers.keys))
        self._pool.max_tx_bytes = min(self._room - _LENGTH_BYTES, self._max_tx_bytes)
        self._pool.max_gas = state.params.block.max_gas

    async def prepare(self, connection: Connection, state: State, height: int) -> bool:
        """Make a bundle for the block at `height` or a later one. False if none was due.

        A validator that leaves bundles all that it has, since the node hands in only its bundles.
        """
        if not self._history.is_leaving(self._key.public):
            return await self._prepare(connection, state, height, self._pool.sent.values())
        while await self._prepare(connection, state, height, ()):
            pass
        return False

    async def _prepare(
        self, connection: Connection, state: State, height: int, under_way: Collection[Sent]
    ) -> bool:
        pool, is_due = self._pool, trio.current_time() >= self.due_at
        if not (is_due or (self._seen != pool.version and self._may_propose())):
            return False
        self._seen = pool.version
        if is_due:
            self._quiet_since = trio.current_time()
        if not (offered := self._offer(under_way)):
            if is_due:
                await self._send([], Sent(height - 1, 0, 0, [], set()))
            return is_due
        is_in_the_way = not pool.sent and len(offered) < len(pool.waiting)
        ask = partial(self._ask, connection, state, height)
        try:
            prepared = await ask([pending.tx for pending in offered], self._room)
            known = {pending.tx: pending.hash for pending in offered}
            hashes = [known.get(tx) or blocks.hash_of(tx) for tx in prepared]
            rewritten = await self._find_rewritten(offered, prepared, hashes, ask)
        except (Lost, trio.Cancelled):
            pool.suspect(offered, "the application is lost whenever it is to prepare it")
            raise
        answer = dict(zip(hashes, prepared, strict=True))
        self._end_replaced(offered, answer)
        txs, sent = self._fit(offered, answer, rewritten, height - 1)
        if not sent.txs and is_in_the_way and all(pending.is_known for pending in offered):
            # While a bundle is under way, the application may only be waiting for that to run.
            for pending in offered:
                if pending.hash in pool:
                    pool.drop(pending, "the application leaves it out of its proposals")
        elif sent.txs or is_due:
            await self._send(txs, sent)
        return True

    def _may_propose(self) -> bool:
        is_member = self._chain.takes_writes and self._key.public in self._chain.epochs.current.keys
        return is_member and time.time_ns() >= self._history.genesis.time

    async def _ask(
        self, connection: Connection, state: State, height: int, txs: list[bytes], room: int
    ) -> list[bytes]:
        genesis = self._history.genesis
        now = genesis.block_time(height - genesis.offset, time.time_ns() // 1000)
        call = connection.start(
            "prepare_proposal",
            max_tx_bytes=room,
            txs=txs,
            local_last_commit={"votes": state.votes()},
            height=height,
            time=times.to_message(now),
            next_validators_hash=self._history.validators(height + 1).hash,
            proposer_address=state.proposer(blocks.address_of(self._key.public), height),
        )
        return list((await call.answer()).txs)

    async def _find_rewritten(
        self, offered: list[Pending], prepared: list[bytes], hashes: list[bytes], ask: _Ask
    ) -> dict[bytes, Pending]:
        """By its hash, the waiting transaction that each new one in the answer was made from.

        An application that adds one of its own and holds another back gives an answer of the same
        shape. So it is asked again with each original twice, which only rewriting doubles.
        """
        if len(prepared) != len(offered):
            return {}
        taken, answered = self._under_way(), set(hashes)
        pairs = [
            (old, new, new_hash)
            for old, new, new_hash in zip(offered, prepared, hashes, strict=True)
            if old.hash not in answered and old.stand_in is None
            if new_hash not in self._pool and new_hash not in taken
        ]
        if not pairs:
            return {}
        again = await ask([old.tx for old, _, _ in pairs for _ in range(2)], 2 * self._room)
        if again != [new for _, new, _ in pairs for _ in range(2)]:
            return {}
        return {new_hash: old for old, _, new_hash in pairs}

    def _end_replaced(self, offered: list[Pending], answer: dict[bytes, bytes]) -> None:
        """End each transaction whose stand-in would run a second time, and leave that out.

        An application that keeps no sequence numbers never refuses the original. Its stand-in
        counts only if it is plainly an edited copy, since it may be a filler for one that is held.
        """
        for pending in offered:
            if pending.stand_in in answer and pending.hash not in answer:
                if _is_edit_of(pending.tx, answer.pop(pending.stand_in)):
                    self._pool.end_as_stand_in(pending)
                else:
                    name = pending.stand_in.hex().upper()
                    self._pool.drop(pending, f"the application has run {name} in its place")

    def _under_way(self) -> set[bytes]:
        return set().union(*(bundle.hashes for bundle in self._pool.sent.values()))

    def _offer(self, sent: Collection[Sent]) -> list[Pending]:
        """The oldest, within this node's share of a block."""
        pool = self._pool
        room = min(self._room // self.authors, _SENT_BYTES) - sum(bundle.size for bundle in sent)
        gas = math.inf
        if pool.max_gas >= 0:
            gas = pool.max_gas // self.authors - sum(bundle.gas for bundle in sent)
        slots = AUTHOR_TXS - sum(len(bundle.hashes) for bundle in sent)
        offered: list[Pending] = []
        size = 0
        for pending in pool.waiting.values():
            size, gas = size + len(pending.tx) + _LENGTH_BYTES, gas - pending.gas
            slots = min(slots, pending.most)
            if len(offered) >= slots or (offered and size > _BUNDLE_BYTES):
                break
            if (offered or sent) and (size > room or gas < 0):
                break
            offered.append(pending)
        small = sum(bundle.size < _SMALL_BYTES for bundle in sent)
        return [] if size < _SMALL_BYTES and small >= _SMALL_BUNDLES else offered

    def _fit(
        self,
        offered: list[Pending],
        answer: dict[bytes, bytes],
        rewritten: dict[bytes, Pending],
        height: int,
    ) -> tuple[list[bytes], Sent]:
        """As much of the answer as one bundle holds, and the waiting transactions that it uses up.

        An application with a mempool of its own answers from that, with some that are under way.
        """
        pool, gone = self._pool, self._under_way()
        txs: list[bytes] = []
        sent, most = Sent(height, 0, 0, [], set()), min(pending.most for pending in offered)
        room = min(self._room, self._chain.genesis.max_value_bytes + _LENGTH_BYTES)
        for tx_hash, tx in answer.items():
            if tx_hash in gone:
                continue
            pending = pool.waiting.get(tx_hash) or rewritten.get(tx_hash)
            size, gas = sent.size + len(tx) + _LENGTH_BYTES, sent.gas + getattr(pending, "gas", 0)
            full = len(txs) == bundles.MAX_TXS or len(sent.txs) == most
            if full or size > room or 0 <= pool.max_gas < gas:
                break
            txs.append(tx)
            sent.size, sent.gas = size, gas
            sent.hashes.add(tx_hash)
            if pending:
                pending.sent_as = tx_hash
                sent.txs.append(pending)
        return txs, sent

    async def _send(self, txs: list[bytes], sent: Sent) -> None:
        payload, chain = bundles.pack(sent.height, sent.gas, txs), self._chain
        carrier = Transaction.sign(
            self._key, chain.genesis.chain_id, os.urandom(NONCE_BYTES), payload
        )
        try:
            await chain.accept([carrier])
        except Rejected as rejection:
            logger.warning("this node cannot propose its transactions: %s", rejection)
            if rejection.code != "mempool-full":
                for pending in sent.txs:
                    self._pool.drop(pending, f"this node cannot propose it: {rejection}")
        finally:
            if carrier.id in chain.mempool:
                self._pool.mark_sent(carrier.id, sent)


def _is_edit_of(old: bytes, new: bytes) -> bool:
    """Whether the start and the end that they share make up over half of `old`."""
    shared = _shared_start(old, new) + _shared_start(reversed(old), reversed(new))
    return 2 * shared > min(len(old), _COMPARED_BYTES)


def _shared_start(one: Iterable[int], other: Iterable[int]) -> int:
    return sum(takewhile(bool, islice(map(operator.eq, one, other), _COMPARED_BYTES)))
