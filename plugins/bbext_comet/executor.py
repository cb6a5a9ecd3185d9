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
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import trio

from bbext_chain.core.limits import Backoff
from bbext_chain.crypto.signing import SigningKey
from bbext_chain.ledger.application import BlockInput
from bbext_chain.ledger.execution import Halt
from bbext_comet import blocks, handshake, params, runs, times
from bbext_comet.abci.connection import Lost
from bbext_comet.abci.incarnation import UNKNOWN
from bbext_comet.abci.session import Session, open_session
from bbext_comet.bundler import Bundler
from bbext_comet.draft import Draft
from bbext_comet.genesis import STRICT_RULES
from bbext_comet.history import History
from bbext_comet.pool import Pool
from bbext_comet.runs import Run
from bbext_comet.settings import Settings, socket_address
from bbext_comet.state import State
from bbext_node.host import Chain, Executor, Verdict

FOLLOW_UP_SECONDS = 1.0
"""A header proves the state before its block, so a block with transactions gets one more."""

_TURN_SECONDS = 0.5
"""Validators ask for an empty block this far apart, so that usually only one of them does."""
_OVERDUE_SECONDS = 10
"""A call that takes longer has outlasted the usual wait of `broadcast_tx_commit`."""
_RETRY_SECONDS = (0.04, 0.5)
_USUAL_LAG = 2
"""On a busy chain the application commits one block while the node stores the next."""

logger = logging.getLogger(__name__)


@dataclass
class _Job:
    block: BlockInput
    certificates: Sequence[bytes]
    verdict: Verdict | None = None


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
        self._outage = "it has not answered yet"
        """Why there is no session."""
        self._chain = chain
        self._history = history
        self._pool = pool
        self._address = blocks.address_of(key.public)
        max_tx_bytes = settings.max_tx_bytes or chain.genesis.max_value_bytes
        self._bundler = Bundler(chain, history, pool, key, max_tx_bytes)
        self._incarnation = UNKNOWN
        self._was_ready = False
        self._settings = settings
        self._folder = folder
        self._job: _Job | None = None
        self._unshown: Run | None = None
        self._changed = pool.changed
        chain.on_commit.append(lambda _: self._changed.notify())

    def pause(self) -> float:
        head, interval = self._chain.store.head, self._settings.block_interval or math.inf
        if head is None:
            return self._until_genesis()
        needs_proof = head.header.height == 1 or head.header.transaction_count
        return min(interval, FOLLOW_UP_SECONDS) if needs_proof else interval

    @property
    def is_starting(self) -> bool:
        """Whether no application has been ready since the node's start."""
        return self.session is None and not self._was_ready

    @property
    def problem(self) -> str | None:
        where = f"the application at {self._settings.proxy_app}"
        if (session := self.session) is None:
            return f"waiting for {where}: {self._outage}"
        for connection in (session.consensus, session.mempool):
            if kind := connection.overdue(_OVERDUE_SECONDS):
                return f"{where} has not answered {kind} for over {_OVERDUE_SECONDS} seconds"
        return None

    def is_ready(self) -> bool:
        lag = self._history.certified - self._history.height
        return self.session is not None and lag <= _USUAL_LAG

    async def execute(self, block: BlockInput, certificates: Sequence[bytes]) -> Verdict:
        # A faulty validator can have a block decided before the chain is to begin.
        if (early := self._until_genesis()) > 0:
            await trio.sleep(early)
        job = self._job = _Job(block, certificates)
        self._changed.notify()
        try:
            while job.verdict is None:
                await self._changed.wait()
            return job.verdict
        finally:
            self._job = None

    async def run(self) -> None:
        where, backoff, reported = self._settings.proxy_app, Backoff(*_RETRY_SECONDS), None
        while True:
            try:
                async with open_session(socket_address(where), self._folder) as session:
                    await self._drive(session)
            except* Lost as group:
                cause: BaseException = group
                while isinstance(cause, BaseExceptionGroup):
                    cause = cause.exceptions[0]
            if self.session is not None:
                self.session, reported = None, None
                backoff.reset()
            if str(cause) != reported:
                logger.warning("waiting for the application at %s: %s", where, cause)
            reported = self._outage = str(cause)
            await trio.sleep(backoff.next())

    async def _drive(self, session: Session) -> None:
        history, held = self._history, runs.held_label(session)
        self._outage = "it is connected, and has not finished starting"
        if session.incarnation == UNKNOWN or session.incarnation != self._incarnation:
            self._pool.forget_checks()
        self._incarnation = session.incarnation
        indexed = history.index.last_height()
        if held is None:
            height = await handshake.shake_hands(session.consensus, session.query, history)
        elif indexed is None or (height := held.height - 1) > indexed:
            raise session.disown()
        state = history.index.state(height)
        logger.info("the application is at height %d of %d", height, history.certified)
        self._outage = "it is replaying the chain"
        if height > history.height:
            self._show()
        handshake.warn_of_rules(history, history.index.state(history.height))
        while height < history.height:
            height, state = height + 1, await self._advance(session, height + 1, state)
        self._bundler.set_limits(state)
        async with self._pool.lock:
            self._pool.settle({}, set(), set(), self._setback())
            if session.held is None:
                # An application that has lived on may refuse them as repeats, and a restarted one
                # of the Cosmos SDK refuses true signatures until its first Commit.
                await self._pool.recheck(session.mempool, evict=False)
        self._ask_for_block(has_started=True)
        self.session, self._was_ready = session, True
        self._changed.notify()
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self._pool.check, session.mempool)
            while True:
                height, state = height + 1, await self._advance(session, height + 1, state)

    async def _advance(self, session: Session, height: int, state: State) -> State:
        history, resumed = self._history, session.held is not None
        run = await self._run_next(session, height, state)
        if is_new := height > history.height:
            self._unshown = run
        if height > (history.index.last_height() or 0):
            async with history.index.adding():
                await run.put_into(history.index)
                await self._await_certificate(run)
        else:
            await self._await_certificate(run)
        async with self._pool.lock:
            await session.consensus.call("commit")
            if resumed and (await handshake.ask_info(session.query)).last_block_height != height:
                raise Lost("it no longer had the block that it had run")
            if is_new:
                self._show()
                await self._pool.recheck(session.mempool, evict=True)
                self._ask_for_block(has_started=False)
        return run.after

    async def _run_next(self, session: Session, height: int, state: State) -> Run:
        """Prepare bundles until the block is decided or certified, and then run it."""
        history, number = self._history, height - self._history.genesis.offset
        while True:
            may_prepare = self.session is not None and session.held is None
            busy = may_prepare and await self._bundler.prepare(session.consensus, state, height)
            if history.certified >= height:
                block = await self._chain.damage.outwait(partial(history.input, height))
                draft = await Draft.read(history, state, block)
                return await runs.finalize(session, draft, history.note(height).plan)
            if (job := self._job) and job.block.height == number and job.verdict is None:
                draft = await Draft.read(history, state, job.block)
                plan = await runs.propose(session, draft, job.certificates)
                run = await runs.finalize(session, draft, plan)
                self._check_update(run)
                chain_id, block_id = history.genesis.chain_id, run.note.block_id
                vote = blocks.vote_bytes(chain_id, height, block_id, draft.time)
                job.verdict = Verdict(run.note.encode(), vote)
                self._changed.notify()
                return run
            if not busy:
                await self._changed.wait(self._bundler.due_at if may_prepare else None)

    def _check_update(self, run: Run) -> None:
        """Refuse to sign for invalid parameters. A block that is certified is never judged."""
        height, before = run.draft.height, run.draft.state.params
        validators = len(self._history.validators(height + 1).keys)
        if not (fault := params.fault_of_update(before, run.after.params, height, validators)):
            return
        problem = f"the application sets invalid consensus parameters in block {height}: {fault}"
        if self._chain.ledger.rules >= STRICT_RULES:
            raise Halt(f"{problem}; correct the application, and restart it and this node")
        logger.warning("%s; CometBFT would stop here", problem)

    def _ask_for_block(self, *, has_started: bool) -> None:
        """Like CometBFT, follow a block that has changed the application's hash with another.

        A `block_interval` sets the pace instead. An application that has just started does not
        wait for that, since one of the Cosmos SDK cannot check a signature before its next block.
        """
        history, seconds = self._history, math.inf
        is_paced = self._settings.block_interval and not has_started
        if not is_paced and self.pause() > FOLLOW_UP_SECONDS and history.is_unproved():
            addresses = history.validators(history.height + 1).addresses
            if self._address in addresses:
                turn = (addresses.index(self._address) - history.height) % len(addresses)
                seconds = FOLLOW_UP_SECONDS + turn * _TURN_SECONDS
        self._bundler.ask_for_block(seconds)

    async def _await_certificate(self, run: Run) -> None:
        while self._history.certified < run.draft.height:
            await self._changed.wait()
        run.require_certified(self._history.note(run.draft.height))

    def _show(self) -> None:
        """The application has committed the next block, perhaps as the last thing that it did."""
        history, run, self._unshown = self._history, self._unshown, None
        assert run is not None
        draft, choice = run.draft, run.note.plan.choice
        results = zip(run.block.txs, run.reply.tx_results, strict=True)
        numbered = enumerate(results, history.row(draft.height).first)
        ran = {placed.hash: (serial, result.code) for serial, (placed, result) in numbered}
        handshake.warn_of_rules(history, run.after, draft.state)
        history.height = draft.height
        self._bundler.set_limits(run.after)
        if choice.taken:
            self._bundler.authors = draft.count_authors()
        self._pool.settle(ran, draft.ids(choice.taken), draft.ids(choice.refused), self._setback())
        history.grown.notify()

    def _setback(self) -> int:
        history = self._history
        if history.height == history.genesis.offset:
            return 0
        return history.note(history.height).plan.choice.setbacks.get(self._address, 0)

    def _until_genesis(self) -> float:
        return (self._history.genesis.time - time.time_ns()) / times.SECOND
