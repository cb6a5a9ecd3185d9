"""Routes that take transactions and report on them."""

from collections.abc import Callable
from itertools import islice
from typing import Any

import trio
from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import Route

from bbext_chain.ledger.genesis import MIB
from bbext_chain.ledger.transaction import Kind, Rejected, Transaction, unpack_batch
from bbext_node.api.parameters import node_of, transaction_id, wait_seconds
from bbext_node.api.replies import bytes_reply, json_reply
from bbext_storage.store import Entry

MAX_BATCH_TRANSACTIONS = 10_000
MAX_UPLOAD_BYTES = 48 * MIB
"""What all request bodies together may hold in memory."""
UPLOAD_SECONDS = 120


async def submit(request: Request) -> Response:
    chain, wait = node_of(request).chain, wait_seconds(request)
    limit = chain.genesis.max_transaction_bytes
    (tx_id,) = await _accept(request, limit, lambda body: [Transaction(body)])
    entry = (await chain.wait_for([tx_id], wait)).get(tx_id)
    if entry is None:
        return json_reply(summary(tx_id, None), 202)
    return json_reply({**summary(tx_id, entry), "receipt": chain.receipt(entry)})


async def submit_batch(request: Request) -> Response:
    chain, wait = node_of(request).chain, wait_seconds(request)
    ids = await _accept(request, chain.genesis.max_proposal_bytes, _parse_batch)
    found = await chain.wait_for(ids, wait)
    summaries = [summary(tx_id, found.get(tx_id)) for tx_id in ids]
    return json_reply({"transactions": summaries}, 200 if len(found) == len(set(ids)) else 202)


async def show(request: Request) -> Response:
    chain, tx_id = node_of(request).chain, transaction_id(request)
    entry = (await chain.wait_for([tx_id], wait_seconds(request))).get(tx_id)
    if entry is None:
        if tx_id not in chain.mempool:
            raise Rejected("not-found", f"this node knows no transaction {tx_id.hex()}")
        chain.mempool.sync()
        return json_reply(summary(tx_id, None), 202)
    tx = chain.transaction(entry)
    details = {"signer": tx.signer.hex(), "kind": Kind(tx.kind).name.lower()}
    return json_reply({**summary(tx_id, entry), **details, "receipt": chain.receipt(entry)})


async def show_raw(request: Request) -> Response:
    chain, tx_id = node_of(request).chain, transaction_id(request)
    entry = chain.store.find([tx_id]).get(tx_id)
    if entry is None:
        raise Rejected("not-found", f"no block here holds transaction {tx_id.hex()}")
    return bytes_reply(chain.transaction(entry).raw)


def summary(tx_id: bytes, entry: Entry | None) -> dict[str, Any]:
    if entry is None:
        return {"id": tx_id.hex(), "status": "pending"}
    return {
        "id": tx_id.hex(),
        "status": "committed",
        "height": entry.height,
        "code": entry.result.code,
        "data": entry.result.data.hex(),
        "size": entry.size,
    }


def _parse_batch(body: bytes) -> list[Transaction]:
    transactions = list(islice(unpack_batch(body), MAX_BATCH_TRANSACTIONS + 1))
    if len(transactions) > MAX_BATCH_TRANSACTIONS:
        raise Rejected("too-large", f"a batch holds at most {MAX_BATCH_TRANSACTIONS} transactions")
    return transactions


async def _accept(
    request: Request, limit: int, parse: Callable[[bytes], list[Transaction]]
) -> list[bytes]:
    """Read, check and store a request's transactions. Only their ids outlive the call."""
    state = request.app.state
    too_large = Rejected("too-large", f"the request is too large: the limit is {limit} bytes")
    declared = request.headers.get("content-length", "")
    if declared.isdecimal() and (len(declared) > 18 or int(declared) > limit):
        raise too_large
    chunks, held = [], 0
    try:
        with trio.move_on_after(UPLOAD_SECONDS) as reading:
            async for chunk in request.stream():
                chunks.append(chunk)
                held += len(chunk)
                state.upload_bytes += len(chunk)
                if held > limit:
                    raise too_large
                if state.upload_bytes > max(MAX_UPLOAD_BYTES, limit):
                    raise Rejected("busy", "this node is receiving too much; try again shortly")
        if reading.cancelled_caught:
            raise Rejected("timeout", f"the request's body took over {UPLOAD_SECONDS} seconds")
        transactions = parse(b"".join(chunks))
        chunks.clear()
        await node_of(request).chain.accept(transactions)
        return [tx.id for tx in transactions]
    finally:
        state.upload_bytes -= held


ROUTES = [
    Route("/v1/transactions", submit, methods=["POST"]),
    Route("/v1/batches", submit_batch, methods=["POST"]),
    Route("/v1/transactions/{id}", show),
    Route("/v1/transactions/{id}/raw", show_raw),
]
