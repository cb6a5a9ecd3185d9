"""Routes that show blocks."""

from collections.abc import AsyncGenerator
from typing import Any

import msgspec
from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import Route

from bbext_chain.ledger.block import decode_certificate
from bbext_chain.ledger.transaction import Rejected
from bbext_node.api.long_reply import LongReply
from bbext_node.api.parameters import in_turn, node_of, number, page_size
from bbext_node.api.replies import bytes_reply, json_reply
from bbext_node.api.transactions import summary
from bbext_node.chain.chain import Chain
from bbext_storage.store import StoredBlock

_BLOCKS_PER_SLICE = 10
"""Their certificates are checked, which takes a few milliseconds."""
_WHOLE_REPLY_BYTES = 2**20


@in_turn
def show(request: Request) -> Response:
    return json_reply(describe(_requested(request)))


async def list_transactions(request: Request) -> Response:
    block, start = _requested(request), number(request, "start", 0)
    first = min(block.first_serial + start, block.end_serial)
    end = min(first + page_size(request), block.end_serial)
    following = end - block.first_serial if end < block.end_serial else None
    pieces, body = _page(node_of(request).chain, first, end, following), bytearray()
    async for piece in pieces:
        body += piece
        if len(body) > _WHOLE_REPLY_BYTES:
            # Clients take a short page for the last one, so a large one is streamed, not cut.
            return LongReply(pieces, media_type="application/json", start=bytes(body))
    return bytes_reply(bytes(body), media_type="application/json")


async def _page(
    chain: Chain, first: int, end: int, following: int | None
) -> AsyncGenerator[bytes, None]:
    yield b'{"transactions":['
    start = first
    while start < end:
        async with chain.reads.take():
            entries = chain.store.page(start, end)
            items = b",".join(msgspec.json.encode(summary(entry.id, entry)) for entry in entries)
        yield items if start == first else b"," + items
        start += len(entries)
    yield b'],"next":%b}' % msgspec.json.encode(following)


async def list_blocks(request: Request) -> Response:
    chain, limit = node_of(request).chain, page_size(request)
    height = min(number(request, "before") - 1, chain.tip.height)
    blocks: list[msgspec.Raw] = []
    last = max(height - limit + 1, 1)
    for top in range(height, last - 1, -_BLOCKS_PER_SLICE):
        async with chain.reads.take():
            found = chain.history.blocks(top, min(_BLOCKS_PER_SLICE, top - last + 1))
            blocks += [msgspec.Raw(msgspec.json.encode(describe(block))) for block in found]
    return json_reply({"blocks": blocks, "next": last if last > 1 else None})


def _requested(request: Request) -> StoredBlock:
    store, height = node_of(request).chain.store, number(request, "height")
    block = store.block(height)
    if block is None:
        extent = f"has blocks 1 to {store.height}" if store.height else "has no blocks yet"
        raise Rejected("not-found", f"there is no block {height}: this node {extent}")
    return node_of(request).chain.history.checked(block)


def describe(block: StoredBlock) -> dict[str, Any]:
    header = block.header
    return {
        "height": header.height,
        "hash": header.hash.hex(),
        "previous": header.previous.hex(),
        "time": header.time,
        "transaction_count": header.transaction_count,
        "size": header.size,
        "transactions_root": header.transactions_root.hex(),
        "results_root": header.results_root.hex(),
        "writes_hash": header.writes_hash.hex(),
        "signers": list(decode_certificate(block.certificate)),
        "header": header.encode().hex(),
        "certificate": block.certificate.hex(),
    }


ROUTES = [
    Route("/v1/blocks", list_blocks),
    Route("/v1/blocks/{height}", show),
    Route("/v1/blocks/{height}/transactions", list_transactions),
]
