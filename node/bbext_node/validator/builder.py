"""Execution, as a stage of its own: from what was decided to the block that it makes.

It waits for batches and for the application, while lanes, links and the API go on.
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import trio

from bbext_chain.consensus.engine import Decision
from bbext_chain.core.step import Fault
from bbext_chain.lanes.entries import Entry, Label, split_certificate, unpack_payload
from bbext_chain.lanes.order import Order
from bbext_chain.ledger import facts, rules
from bbext_chain.ledger.application import BlockInput
from bbext_chain.ledger.block import Header, InvalidBlock, Tip
from bbext_chain.ledger.transaction import Rejected, Transaction
from bbext_node import tuning
from bbext_node.chain.chain import Chain
from bbext_node.chain.commit import Built
from bbext_node.chain.hosted import Executor, Verdict
from bbext_node.peers import NodeFault, Peers
from bbext_node.validator.lanes import LaneDriver
from bbext_node.validator.verifier import Verifier
from bbext_node.wakeup import cooperatively
from bbext_storage.log import Place

Bare = Sequence[tuple[int, bytes]]
"""By proposer, payloads that are batches and not entries. Only the first rules allow them."""


class _Recipe(NamedTuple):
    """All that makes a block, besides its entries."""

    time: int
    bare: Bare = ()
    note: bytes = b""
    """What an executor has said of the block (see `chain/hosted.py`), if that is known."""
    certificates: Sequence[bytes] | None = None
    """The proposers' certificates of the last block. If given, the executor runs this block."""


class Builder:
    """Makes the next block. It returns None instead if the chain has grown in the meantime."""

    def __init__(
        self,
        chain: Chain,
        lanes: LaneDriver,
        verifier: Verifier,
        peers: Peers,
        executor: Executor | None,
    ) -> None:
        self.executor = executor
        self._chain = chain
        self._lanes = lanes
        self._verifier = verifier
        self._peers = peers
        self._last: tuple[object, Built] | None = None
        self._scopes: set[trio.CancelScope] = set()
        self._running = trio.StrictFIFOLock()
        self.seconds = 0.0
        """How long the last block took to run here, and so about how long elsewhere."""

    def expects(self, label: Label) -> bool:
        """Return whether the batch is here, or known to be on its way."""
        return self._lanes.machine.holder.expects(label)

    async def from_decision(self, decision: Decision) -> Built | None:
        """Order the decided entries, collect their batches, and execute them."""
        proposals, bare, certificates = [], [], []
        room = rules.proposal_room(self._lanes.machine.committee, self._chain.ledger.rules)
        for proposer, payload in decision.payloads:
            if self.executor:
                certificate, payload = split_certificate(payload)
                certificates.append(certificate)
            if (proposed := unpack_payload(payload, room)) is not None:
                proposals.append((proposer, proposed))
            elif payload and self._chain.ledger.rules < rules.BOUNDED:
                bare.append((proposer, payload))
            elif payload and proposer in self._peers:
                self._peers[proposer].report(Fault.BAD_PROPOSAL)
        order, faults = self._lanes.machine.order(proposals)
        self._lanes.apply(faults)
        asked = certificates if self.executor else None
        return await self._build(order, _Recipe(decision.time, tuple(bare), certificates=asked))

    async def from_compact(self, header: Header, entries: list[Entry], note: bytes) -> Built | None:
        """Build the block that a peer says these entries make, if their batches come in time."""
        order, _ = self._lanes.machine.order([(self._lanes.machine.me, entries)])
        if order.entries != entries:
            raise InvalidBlock("the entries are not valid, or not in their order")
        return await self._build(order, _Recipe(header.time, note=note), tuning.SOURCE_SECONDS)

    def cancel(self) -> None:
        """Stop building, since the block has been committed."""
        self._last = None
        for scope in self._scopes:
            scope.cancel()

    async def _build(
        self, order: Order, recipe: _Recipe, seconds: float = math.inf
    ) -> Built | None:
        tip, scope = self._chain.tip, trio.move_on_after(seconds)
        recipe = recipe._replace(time=max(recipe.time, tip.time + 1))
        ingredients = [entry.label for entry in order.entries], recipe
        self._scopes.add(scope)
        try:
            with scope:
                self._lanes.apply(self._lanes.machine.collect(order))
                for entry in order.entries:
                    if entry.inline is None:
                        await self._verifier.collect(entry.label)
                scope.deadline = math.inf
                # A decision and a compact block can name the same block, which is then run once.
                async with self._running:
                    if self._last is None or self._last[0] != ingredients:
                        self._last = ingredients, await self._run(tip, order, recipe)
                    return self._last[1] if self._chain.tip == tip else None
        finally:
            self._scopes.remove(scope)
        return None

    async def _run(self, tip: Tip, order: Order, recipe: _Recipe) -> Built:
        time, bare, note, certificates = recipe
        started, selection = trio.current_time(), self._chain.ledger.selection()
        places: dict[bytes, Place] = {}
        for proposer, payload in bare:
            try:
                await cooperatively(selection.add_bare(payload))
            except Rejected as rejection:
                if proposer in self._peers:
                    self._peers[proposer].report(NodeFault.of(rejection))
        for entry in order.entries:
            await trio.lowlevel.checkpoint_if_cancelled()
            transactions, found = self._transactions(entry)
            # Copies of a transaction can differ in their signatures, and the first one counts.
            places |= {i: place for i, place in found.items() if i not in selection.chosen}
            selection.add(transactions)
            if found:
                await trio.lowlevel.checkpoint()
        chosen = list(selection.chosen.values())
        await trio.lowlevel.checkpoint_if_cancelled()
        verdict = Verdict(note, b"")
        if self.executor and certificates is not None:
            ordered = BlockInput(tip.height + 1, time, chosen)
            verdict = await self.executor.execute(ordered, certificates)
            await trio.lowlevel.checkpoint_if_cancelled()
        marks = facts.encode_marks(order.moved, verdict.note)
        execute = partial(self._chain.ledger.execute, tip, time, chosen, marks)
        block = await self._chain.damage.outwait(execute)
        self.seconds = trio.current_time() - started
        return Built(block, places, None if bare else order.entries, verdict.statement)

    def _transactions(self, entry: Entry) -> tuple[list[Transaction], dict[bytes, Place]]:
        """Return a batch's transactions, and where those lie that are in the body files.

        An inline batch that only this block has brought is not stored, as it counts in no quota.
        """
        if entry.inline is None or entry.label in self._lanes.batch_store:
            return self._lanes.batch_store.new_transactions(entry.label)
        return self._verifier.check_inline(entry.label, entry.inline), {}
