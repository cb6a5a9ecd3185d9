"""Routes that show blocks."""

from collections.abc import AsyncIterator
from typing import Any

import msgspec
import trio
from starlette.requests import Request
from starlette.responses import Response, StreamingResponse
from starlette.routing import Route

from bbext_chain.ledger.block import decode_certificate
from bbext_chain.ledger.transaction import Rejected
from bbext_node.api.parameters import node_of, number, page_size
from bbext_node.api.replies import json_reply
from bbext_node.api.transactions import summary
from bbext_node.ledger.chain import Chain
from bbext_storage.store import StoredBlock

_KEEP_ALIVE_SECONDS = 5


async def show(request: Request) -> Response:
    return json_reply(_describe(_requested(request)))


async def list_transactions(request: Request) -> Response:
    block, start = _requested(request), number(request, "start", 0)
    first = min(block.first_serial + start, block.end_serial)
    end = min(first + page_size(request), block.end_serial)
    entries = node_of(request).chain.store.entries(first, end)
    return json_reply(
        {
            "transactions": [summary(entry.id, entry) for entry in entries],
            "next": end - block.first_serial if end < block.end_serial else None,
        }
    )


async def list_blocks(request: Request) -> Response:
    blocks = node_of(request).chain.store.blocks(number(request, "before") - 1, page_size(request))
    last = blocks[-1].header.height if blocks else 1
    return json_reply({"blocks": list(map(_describe, blocks)), "next": last if last > 1 else None})


async def stream(request: Request) -> Response:
    chain = node_of(request).chain
    height = number(request, "from", chain.tip.height + 1, low=1)
    resumed = request.headers.get("last-event-id", "")
    if resumed.isdecimal() and len(resumed) < 19:
        height = int(resumed) + 1
    headers = {"Cache-Control": "no-store"}
    if request.method == "HEAD":
        return Response(None, 200, headers, "text/event-stream")
    return StreamingResponse(_events(chain, height), 200, headers, "text/event-stream")


async def _events(chain: Chain, height: int) -> AsyncIterator[bytes]:
    yield b": open\n\n"
    while True:
        if height > chain.tip.height:
            await chain.grown.wait(trio.current_time() + _KEEP_ALIVE_SECONDS)
        if block := chain.store.block(height):
            data = msgspec.json.encode(_describe(block))
            yield b"event: block\nid: %d\ndata: %b\n\n" % (height, data)
            height += 1
        else:
            yield b": idle\n\n"


def _requested(request: Request) -> StoredBlock:
    store, height = node_of(request).chain.store, number(request, "height")
    block = store.block(height)
    if block is None:
        extent = f"has blocks 1 to {store.height}" if store.height else "has no blocks yet"
        raise Rejected("not-found", f"there is no block {height}: this node {extent}")
    return block


def _describe(block: StoredBlock) -> dict[str, Any]:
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
    Route("/v1/blocks/stream", stream),
    Route("/v1/blocks/{height}", show),
    Route("/v1/blocks/{height}/transactions", list_transactions),
]
