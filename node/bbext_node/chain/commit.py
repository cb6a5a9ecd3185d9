"""Storing a certified block. `Node.on_commit` does this first, and then moves the node on."""

import logging
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from bbext_chain.lanes.entries import Entry
from bbext_chain.ledger.block import Tip
from bbext_chain.ledger.execution import ApplicationFailed, Executed
from bbext_chain.ledger.transaction import Transaction
from bbext_node.chain.chain import Chain
from bbext_storage.bodies import Record
from bbext_storage.log import Place

_OUTSIDE_BYTES = 4096
"""A smaller transaction goes into its row, where it is quicker to read."""

logger = logging.getLogger(__name__)


class Built(NamedTuple):
    """A block that has been run. `places` says which of its transactions are in the body files."""

    block: Executed
    places: dict[bytes, Place]
    entries: list[Entry] | None
    """The lanes' entries that it was made of. None if it came whole from a peer."""
    statement: bytes = b""
    """What an executor wants signed with it."""


class CertifiedBlock(NamedTuple):
    built: Built
    certificate: bytes


def write_bodies(
    chain: Chain, transactions: Iterable[Transaction], known: Mapping[bytes, Place] = {}
) -> dict[bytes, Place]:
    """Return where the large transactions lie, after adding those that are not `known`."""
    places = {
        tx.id: known.get(tx.id) or chain.bodies.append(Record.FETCHED, tx.raw)
        for tx in transactions
        if len(tx.raw) >= _OUTSIDE_BYTES
    }
    # No row may name bytes that a crash could lose.
    chain.bodies.sync()
    return places


def store_block(chain: Chain, certified: CertifiedBlock) -> None:
    """Make the next block durable, and bring the tip, the application and the mempool up to it."""
    block = certified.built.block
    places = write_bodies(chain, block.transactions, certified.built.places)
    chain.store.commit(block, certified.certificate, places)
    chain.tip = Tip.after(chain.genesis, block.header)
    if block.header.successors:
        chain.epochs.advance()
    try:
        chain.application.commit(chain.tip.height)
    except Exception as error:
        raise ApplicationFailed(chain.tip.height, None, error) from error
    chain.mempool.remove(tx.id for tx in block.transactions)
    chain.reads.note_commit()
    logger.debug("committed block %d, %d transactions", chain.tip.height, len(block.transactions))
