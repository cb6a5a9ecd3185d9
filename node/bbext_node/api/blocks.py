"""Routes that show blocks."""

from typing import Any

from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import Route

from bbext_chain.ledger.block import decode_certificate
from bbext_chain.ledger.transaction import Rejected
from bbext_node.api.parameters import node_of, number, page_size
from bbext_node.api.replies import json_reply
from bbext_node.api.transactions import summary
from bbext_storage.store import StoredBlock


async def show(request: Request) -> Response:
    return json_reply(describe(_requested(request)))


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
    return json_reply({"blocks": list(map(describe, blocks)), "next": last if last > 1 else None})


def _requested(request: Request) -> StoredBlock:
    store, height = node_of(request).chain.store, number(request, "height")
    block = store.block(height)
    if block is None:
        extent = f"has blocks 1 to {store.height}" if store.height else "has no blocks yet"
        raise Rejected("not-found", f"there is no block {height}: this node {extent}")
    return block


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
