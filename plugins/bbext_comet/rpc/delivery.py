"""Hands a reply out in pieces, so that a long one takes neither time nor memory from others.

Each piece is made in a turn of its own in the node's read queue, once the last has been sent. An
ordinary piece needs no budget, since the bound on connections covers it. So no download, however
large or slow, makes the node refuse a block, a search or a result. A larger piece comes of
something that cannot be cut, such as an application's answer, and takes a share of the budget.
"""

from collections.abc import Iterator
from contextlib import contextmanager, suppress

import trio

from bbext_chain.ledger.transaction import Rejected
from bbext_comet.rpc import protocol
from bbext_comet.rpc.bridge import Bridge
from bbext_comet.rpc.protocol import Reply
from bbext_node.host import IDLE_SECONDS, PIECE_BYTES, Share
from bbext_storage.errors import BlockDamaged

_ORDINARY_BYTES = 3 * PIECE_BYTES
"""A piece that is nearly full can still gain a slice, which JSON may double."""
_LARGE_PIECES = 3
"""This many fit in the budget whatever their size, as that many values of the node's API do."""
_POLL_SECONDS = 0.05


class Delivery:
    def __init__(self, bridge: Bridge, share: Share) -> None:
        self._reads = bridge.node.chain.reads
        self._most = bridge.budgets.reply_bytes.limit // _LARGE_PIECES
        self._share = share

    @classmethod
    @contextmanager
    def open(cls, bridge: Bridge) -> Iterator["Delivery"]:
        with bridge.budgets.reply_bytes.share() as share:
            yield cls(bridge, share)

    async def first(self, reply: Reply) -> Reply:
        """The reply with its first piece as `data`, or an error if that cannot be had.

        A transaction has been taken by now, so its sender is never turned away.
        """
        try:
            reply = await self._filled(reply)
            if lack := self._lack(reply):
                self._share.grow(lack)
        except Rejected as busy:
            return reply if reply.is_write else protocol.failure(reply.id, protocol.FAILED, busy)
        except BlockDamaged:
            return protocol.failure(reply.id, protocol.FAILED, protocol.HEALING)
        return reply

    async def next(self, reply: Reply) -> Reply:
        """The reply with its next piece as `data`. Raises `Rejected` if no room comes for it."""
        reply = await self._filled(reply._replace(data=b""))
        if not reply.is_write and (lack := self._lack(reply)):
            await wait_for_room(self._share, lack)
        return reply

    def _lack(self, reply: Reply) -> int:
        if len(reply.data) <= _ORDINARY_BYTES:
            return 0
        return max(min(len(reply.data), self._most) - self._share.size, 0)

    async def _filled(self, reply: Reply) -> Reply:
        if reply.rest is None:
            return reply
        parts, size = [reply.data], len(reply.data)
        async with self._reads.take():
            for part in reply.rest:
                parts.append(part)
                if (size := size + len(part)) >= PIECE_BYTES:
                    return reply._replace(data=b"".join(parts))
        return reply._replace(data=b"".join(parts), rest=None)


async def wait_for_room(share: Share, size: int) -> None:
    """Wait a while for room in a budget, since a stream cannot be told to try again."""
    deadline = trio.current_time() + IDLE_SECONDS
    while trio.current_time() < deadline:
        with suppress(Rejected):
            share.grow(size)
            return
        await trio.sleep(_POLL_SECONDS)
    share.grow(size)
