"""Has the application prepare this node's waiting transactions, and hands them to the lanes."""

import logging
import math
import os
import time
from collections.abc import Collection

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

_BUNDLE_BYTES = 2**20 - 2**15
"""With its lengths and its envelope, it fits in one batch of a lane."""
_SENT_BYTES = 24 * 2**20
# Each bundle costs a signature and a sync, so only a few small ones are under way at a time.
_SMALL_BYTES, _SMALL_BUNDLES = 2**16, 4
_LENGTH_BYTES = 6
"""The most that a transaction's length takes in a block."""

logger = logging.getLogger(__name__)


class Bundler:
    def __init__(self, chain: Chain, history: History, pool: Pool, key: SigningKey) -> None:
        self._chain = chain
        self._history = history
        self._pool = pool
        self._key = key
        self._seen = -1
        self._room = 0
        self.authors = 1
        """How many validators have shared the last block that had transactions."""
        for carrier in chain.mempool.transactions():
            if carrier.signer == key.public and (bundle := bundles.unpack(carrier)):
                hashes = list(map(blocks.hash_of, bundle.txs))
                ran = history.index.ran_between(hashes, bundle.height, history.height + 1)
                pool.restore(bundle, ran)

    def set_limits(self, state: State) -> None:
        signers = self._history.validators(self._history.height)
        self._room = blocks.room_for_txs(state.params, len(signers.keys))
        most = self._chain.genesis.max_value_bytes
        self._pool.max_tx_bytes = min(self._room - _LENGTH_BYTES, most)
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
        pool, history = self._pool, self._history
        is_member = self._chain.takes_writes and self._key.public in self._chain.epochs.current.keys
        if self._seen == pool.version or not is_member or time.time_ns() < history.genesis.time:
            return False
        self._seen = pool.version
        if not (offered := self._offer(under_way)):
            return False
        is_in_the_way = not pool.sent and len(offered) < len(pool.waiting)
        call = connection.start(
            "prepare_proposal",
            max_tx_bytes=self._room,
            txs=[pending.tx for pending in offered],
            local_last_commit={"votes": state.votes()},
            height=height,
            time=times.to_message(time.time_ns()),
            next_validators_hash=history.validators(height + 1).hash,
            proposer_address=state.proposer(blocks.address_of(self._key.public), height),
        )
        try:
            reply = await call.answer()
        except (Lost, trio.Cancelled):
            pool.suspect(offered, "the application is lost whenever it is to prepare it")
            raise
        txs, sent = self._fit(offered, list(reply.txs), height - 1)
        if sent.txs:
            await self._send(txs, sent)
        elif is_in_the_way:
            # While a bundle is under way, the application may only be waiting for that to run.
            for pending in offered:
                pool.drop(pending, "the application leaves it out of its proposals")
        return True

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
        self, offered: list[Pending], prepared: list[bytes], height: int
    ) -> tuple[list[bytes], Sent]:
        """As much of the answer as one bundle holds, and the waiting transactions that it uses up.

        An application with a mempool of its own answers from that, with some that are under way.
        """
        pool, known = self._pool, {pending.tx: pending.hash for pending in offered}
        hashes = [known.get(tx) or blocks.hash_of(tx) for tx in prepared]
        gone = set().union(*(bundle.hashes for bundle in pool.sent.values()))
        rewritten = {}
        if len(prepared) == len(offered):
            answered = set(hashes)
            rewritten = {
                new: old
                for new, old in zip(hashes, offered, strict=True)
                if old.hash not in answered and new not in pool and new not in gone
            }
        txs: list[bytes] = []
        sent, most = Sent(height, 0, 0, [], set()), min(pending.most for pending in offered)
        room = min(self._room, self._chain.genesis.max_value_bytes + _LENGTH_BYTES)
        for tx, tx_hash in zip(prepared, hashes, strict=True):
            if tx_hash in gone or tx_hash in sent.hashes:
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
