"""One block's way through the application: its run, the check of the result, and the index."""

import logging
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import msgspec

from bbext_chain.ledger.execution import Diverged, Halt
from bbext_comet import blocks, handshake
from bbext_comet.abci.connection import Raised
from bbext_comet.abci.session import Session
from bbext_comet.draft import Candidate, Draft
from bbext_comet.index import BlockRow, Index, TxRow
from bbext_comet.notes import Note, Plan
from bbext_comet.schema import Message, pb
from bbext_comet.state import State

_ACCEPT = 1

logger = logging.getLogger(__name__)


class Label(msgspec.Struct, array_like=True):
    """What a later session needs, to go on with a block that has run."""

    height: int
    digest: bytes
    plan: Plan


def held_label(session: Session) -> Label | None:
    return session.held and msgspec.msgpack.decode(session.held[0], type=Label)


class Run(NamedTuple):
    """A block that FinalizeBlock has run. `reply` is what it gave."""

    draft: Draft
    block: Candidate
    size: int
    reply: Message
    note: Note
    after: State

    def require_certified(self, certified: Note) -> None:
        height = self.draft.height
        if self.note.plan != certified.plan:
            raise Diverged(
                f"the application has diverged at height {height}: its ProcessProposal chose other "
                "transactions than on the validators that certified the block; check its settings, "
                "and restart it and this node"
            )
        handshake.require_hash(height, self.note.app_hash, certified.app_hash)
        if self.note != certified:
            raise Diverged(
                f"the application has diverged at height {height}: its results or parameters are "
                f"not those that the validators have certified; check its version, then "
                f"{handshake.START_AFRESH}"
            )

    async def put_into(self, index: Index) -> None:
        height, block, reply, first = self.draft.height, self.block, self.reply, index.next_serial()

        def rows() -> Iterator[tuple[TxRow, Message]]:
            for place, (placed, result) in enumerate(zip(block.txs, reply.tx_results, strict=True)):
                where = placed.bundle, placed.start, len(placed.tx)
                fields = first + place, placed.hash, height, place, result.code, *where
                yield TxRow(*fields, result.SerializeToString()), result

        rest = {field.name: value for field, value in reply.ListFields()} | {"tx_results": ()}
        encoded = (m.SerializeToString() for m in (block.header, pb.ResponseFinalizeBlock(**rest)))
        if self.after != self.draft.state:
            index.put_state(height, self.after)
        row = BlockRow(height, block.hash, first, len(block.txs), self.size, *encoded)
        await index.put_block(row, rows())


async def propose(session: Session, draft: Draft, certificates: Sequence[bytes]) -> Plan:
    """The plan for a block that has no certificate yet."""

    async def process(block: Candidate) -> bool:
        reply = await session.consensus.call("process_proposal", **_fields(block, draft.state))
        return bool(reply.status == _ACCEPT)

    held = held_label(session)
    return held.plan if held else await draft.plan(certificates, process)


async def finalize(session: Session, draft: Draft, plan: Plan) -> Run:
    """Run the block, unless the application has done so for an earlier session."""
    label = Label(draft.height, draft.digest, plan)
    if held_label(session) not in (None, label):
        raise session.disown()
    block = draft.candidate(plan.choice.taken, plan.last_commit)
    if session.held is not None:
        reply, session.held = session.held[1], None
    else:
        try:
            encoded = msgspec.msgpack.encode(label)
            reply = await session.finalize(encoded, **_fields(block, draft.state))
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
    return Run(draft, block, size, reply, note, draft.state.after(reply))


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
