"""How a validator that has been removed ends its work."""

import logging
from collections.abc import Callable, Iterator

import trio

from bbext_chain.ledger.transaction import Transaction
from bbext_node.chain.chain import Chain
from bbext_node.directory import Directory
from bbext_node.sync.forwarding import Forwarder

_POLL_SECONDS = 0.1

logger = logging.getLogger(__name__)


async def leave(
    chain: Chain,
    directory: Directory,
    forwarder: Forwarder,
    last_height: int,
    others: Callable[[], Iterator[Transaction]],
) -> None:
    """Return once the chain needs this node no more. `others` are the other leavers' batches.

    Until a quorum of the new validators has the last block of the old, this node may be needed to
    vote for that block, or to serve it.
    """
    logger.warning(
        "this validator is removed after block %d; it stops once the new validators have that "
        "block, and the transactions that it has accepted (%d now)",
        last_height,
        len(chain.mempool),
    )
    while True:
        newest = chain.validator_history.newest
        ready = sum(peer.has_reached(last_height) for peer in directory.of(newest).values())
        if ready >= newest.committee.quorum:
            break
        await trio.sleep(_POLL_SECONDS)

    def transactions() -> Iterator[Transaction]:
        yield from chain.mempool.transactions()
        yield from others()

    await forwarder.deliver(transactions, last_height)
    chain.mempool.drop(chain.mempool.ids)
