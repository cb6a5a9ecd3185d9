"""Runs the chain's blocks on an ABCI application. One task owns the order of the calls.

For each height: PrepareProposal for this node's bundles, until the block is known; ProcessProposal,
unless it is certified already; FinalizeBlock, once; the certificate, which the result must match;
the index; Commit; and the recheck. Clients see the block only after its Commit.

The node may store certified blocks ahead of the application. They are then run from the store, so
catching up and replaying after a crash are the same thing.
"""

import logging
import math
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import msgspec
import trio

from bbext_chain.crypto.signing import SigningKey
from bbext_chain.ledger.application import BlockInput
from bbext_chain.ledger.execution import Diverged, Halt
from bbext_comet import blocks, handshake, times
from bbext_comet.abci.connection import Lost, Raised
from bbext_comet.abci.session import Session, open_session
from bbext_comet.bundler import Bundler
from bbext_comet.draft import Candidate, Draft
from bbext_comet.history import History
from bbext_comet.index import BlockRow, TxRow
from bbext_comet.notes import Note, Plan
from bbext_comet.pool import Pool
from bbext_comet.schema import Message, pb
from bbext_comet.settings import Settings, socket_address
from bbext_comet.state import State
from bbext_node.ledger.chain import Chain
from bbext_node.ledger.hosted import Executor, Verdict

FOLLOW_UP_SECONDS = 1.0
"""A header proves the state before its block, so a block with transactions gets one more."""

_ACCEPT = 1
_RETRY_SECONDS = (0.02, 0.5)

logger = logging.getLogger(__name__)


@dataclass
class _Job:
    block: BlockInput
    certificates: Sequence[bytes]
    verdict: Verdict | None = None


class _Label(msgspec.Struct, array_like=True):
    """What a later session needs, to go on with a block that has run."""

    height: int
    digest: bytes
    plan: Plan


class _Run(NamedTuple):
    draft: Draft
    block: Candidate
    size: int
    reply: Message
    note: Note


class AbciExecutor(Executor):
    def __init__(
        self,
        chain: Chain,
        history: History,
        pool: Pool,
        key: SigningKey,
        settings: Settings,
        folder: Path,
    ) -> None:
        self.session: Session | None = None
        """While the application has all the blocks that clients can see."""
        self._chain = chain
        self._history = history
        self._pool = pool
        self._me = history.validators.keys.index(key.public)
        self._bundler = Bundler(chain, history, pool, key)
        self._settings = settings
        self._folder = folder
        self._job: _Job | None = None
        self._changed = pool.changed
        chain.on_commit.append(lambda _: self._changed.notify())
        pool.max_tx_bytes = chain.genesis.max_value_bytes

    def pause(self) -> float:
        head, interval = self._chain.store.head, self._settings.block_interval or math.inf
        if head is None:
            return (self._history.genesis.time - time.time_ns()) / times.SECOND
        needs_proof = head.header.height == 1 or head.header.transaction_count
        return min(interval, FOLLOW_UP_SECONDS) if needs_proof else interval

    async def execute(self, block: BlockInput, certificates: Sequence[bytes]) -> Verdict:
        job = self._job = _Job(block, certificates)
        self._changed.notify()
        try:
            while job.verdict is None:
                await self._changed.wait()
            return job.verdict
        finally:
            self._job = None

    async def run(self) -> None:
        where, (least, most) = self._settings.proxy_app, _RETRY_SECONDS
        pause, reported = least, None
        while True:
            try:
                async with open_session(socket_address(where), self._folder) as session:
                    await self._drive(session)
            except* Lost as group:
                cause: BaseException = group
                while isinstance(cause, BaseExceptionGroup):
                    cause = cause.exceptions[0]
            if self.session is not None:
                self.session, pause, reported = None, least, None
            if str(cause) != reported:
                logger.warning("waiting for the application at %s: %s", where, cause)
            reported, pause = str(cause), min(2 * pause, most)
            await trio.sleep(pause)

    async def _drive(self, session: Session) -> None:
        history, held = self._history, _held_label(session)
        indexed = history.index.last_height()
        if held is None:
            height = await handshake.shake_hands(session.consensus, session.query, history)
        elif indexed is None or (height := held.height - 1) > indexed:
            raise session.disown()
        state = history.index.state(height)
        logger.info("the application is at height %d of %d", height, history.certified)
        handshake.warn_of_rules(history, history.index.state(history.height))
        while height < history.height:
            height, state = height + 1, await self._advance(session, height + 1, state)
        self._bundler.set_limits(state)
        async with self._pool.lock:
            self._settle(None, {})
            if self._settings.recheck and session.held is None:
                await self._pool.recheck(session.mempool)
        self.session = session
        self._changed.notify()
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self._pool.check, session.mempool)
            while True:
                height, state = height + 1, await self._advance(session, height + 1, state)

    async def _advance(self, session: Session, height: int, state: State) -> State:
        history, resumed = self._history, session.held is not None
        run = await self._run_next(session, height, state)
        after = state.after(run.reply)
        if height > (history.index.last_height() or 0):
            async with history.index.adding():
                await self._index(run, after if after != state else None)
                await self._await_certificate(run)
        else:
            await self._await_certificate(run)
        async with self._pool.lock:
            await session.consensus.call("commit")
            if resumed and (await handshake.ask_info(session.query)).last_block_height != height:
                raise Lost("it no longer had the block that it had run")
            if height > history.height:
                first, results = history.row(height).first, run.reply.tx_results
                pairs = enumerate(zip(run.block.txs, results, strict=True), first)
                ran = {placed.hash: (serial, result.code) for serial, (placed, result) in pairs}
                handshake.warn_of_rules(history, after, state)
                self._bundler.set_limits(after)
                history.height = height
                self._settle(run, ran)
                history.grown.notify()
                if self._settings.recheck:
                    await self._pool.recheck(session.mempool)
        return after

    async def _run_next(self, session: Session, height: int, state: State) -> _Run:
        """Prepare bundles until the block is decided or certified, and then run it."""
        history, number = self._history, height - self._history.genesis.offset
        while True:
            may_prepare = self.session is not None and session.held is None
            busy = may_prepare and await self._bundler.prepare(session.consensus, state, height)
            if history.certified >= height:
                return await self._finalize(session, state, history.input(height), None)
            if (job := self._job) and job.block.height == number and job.verdict is None:
                run = await self._finalize(session, state, job.block, job.certificates)
                vote = blocks.vote_bytes(
                    history.genesis.chain_id, height, run.note.block_id, run.draft.time
                )
                job.verdict = Verdict(run.note.encode(), vote)
                self._changed.notify()
                return run
            if not busy:
                await self._changed.wait()

    async def _finalize(
        self,
        session: Session,
        state: State,
        given: BlockInput,
        certificates: Sequence[bytes] | None,
    ) -> _Run:
        """`certificates` is None for a block that is certified."""
        draft, held = Draft(self._history, state, given), _held_label(session)
        await draft.read()

        async def process(block: Candidate) -> bool:
            reply = await session.consensus.call("process_proposal", **_fields(block, state))
            return bool(reply.status == _ACCEPT)

        if certificates is None:
            plan = self._history.note(draft.height).plan
        else:
            plan = held.plan if held else await draft.plan(certificates, process)
        label = _Label(draft.height, draft.digest, plan)
        if held not in (None, label):
            raise session.disown()
        block = draft.candidate(plan.taken, plan.last_commit)
        if session.held is not None:
            reply, session.held = session.held[1], None
        else:
            try:
                reply = await session.finalize(
                    msgspec.msgpack.encode(label), **_fields(block, state)
                )
            except Raised as error:
                logger.error("the application cannot run block %d: %s", draft.height, error)
                raise
        if len(reply.tx_results) != len(block.txs):
            raise Halt(
                f"the application gave {len(reply.tx_results)} results for the "
                f"{len(block.txs)} transactions of block {draft.height}"
            )
        block_id, size = blocks.identify(block.header, [p.tx for p in block.txs], block.last_commit)
        note = Note(1, plan, block_id, reply.app_hash, blocks.results_hash(reply.tx_results))
        return _Run(draft, block, size, reply, note)

    async def _await_certificate(self, run: _Run) -> None:
        height = run.draft.height
        while self._history.certified < height:
            await self._changed.wait()
        certified = self._history.note(height)
        if run.note.plan != certified.plan:
            raise Diverged(
                f"the application has diverged at height {height}: its ProcessProposal chose other "
                "transactions than on the validators that certified the block; check its settings, "
                "and restart it and this node"
            )
        handshake.require_hash(height, run.note.app_hash, certified.app_hash)
        if run.note != certified:
            raise Diverged(
                f"the application has diverged at height {height}: its results or parameters are "
                f"not those that the validators have certified; check its version, then "
                f"{handshake.START_AFRESH}"
            )

    async def _index(self, run: _Run, changed: State | None) -> None:
        index, height, block = self._history.index, run.draft.height, run.block
        first, reply = index.next_serial(), run.reply

        def rows() -> Iterator[tuple[TxRow, Message]]:
            for place, (placed, result) in enumerate(zip(block.txs, reply.tx_results, strict=True)):
                where = placed.bundle, placed.start, len(placed.tx)
                fields = first + place, placed.hash, height, place, result.code, *where
                yield TxRow(*fields, result.SerializeToString()), result

        rest = {field.name: value for field, value in reply.ListFields()} | {"tx_results": ()}
        encoded = (m.SerializeToString() for m in (block.header, pb.ResponseFinalizeBlock(**rest)))
        if changed is not None:
            index.put_state(height, changed)
        row = BlockRow(height, block.hash, first, len(block.txs), run.size, *encoded)
        await index.put_block(row, rows())

    def _settle(self, run: _Run | None, ran: dict[bytes, tuple[int, int]]) -> None:
        history = self._history
        if history.height == history.genesis.offset:
            return
        plan = history.note(history.height).plan
        taken, refused = map(run.draft.ids, (plan.taken, plan.refused)) if run else (set(), set())
        self._pool.settle(ran, taken, refused, plan.setbacks.get(self._me, 0))
        if run and plan.taken:
            self._bundler.authors = run.draft.count_authors()


def _held_label(session: Session) -> _Label | None:
    return session.held and msgspec.msgpack.decode(session.held[0], type=_Label)


def _fields(block: Candidate, state: State) -> dict[str, object]:
    header = block.header
    return {
        "txs": [placed.tx for placed in block.txs],
        "last_commit": {"votes": state.votes()},
        "hash": block.hash,
        "height": header.height,
        "time": header.time,
        "next_validators_hash": header.next_validators_hash,
        "proposer_address": state.proposer(header.proposer_address, header.height),
    }
