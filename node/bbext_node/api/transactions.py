"""Routes that take transactions and report on them."""

import io
from collections.abc import Callable
from contextlib import suppress
from itertools import islice
from typing import Any

import trio
from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import Route

from bbext_chain.ledger.transaction import Rejected, Transaction, unpack_batch
from bbext_node.api.http.budgets import Share
from bbext_node.api.http.connection import TRANSFER_SECONDS
from bbext_node.api.parameters import hex32, in_turn, node_of, text, wait_seconds
from bbext_node.api.replies import bytes_reply, json_reply
from bbext_storage.store import Entry

MAX_BATCH_TRANSACTIONS = 10_000

_PARSED_BYTES = 320
"""What a parsed transaction takes in memory beyond its bytes."""
_UNWATCHED_SECONDS = 1.0


async def submit(request: Request) -> Response:
    chain, until = node_of(request).chain, trio.current_time() + wait_seconds(request)
    limit = chain.genesis.max_transaction_bytes
    (tx_id,) = await _accept(request, limit, lambda body: [Transaction(body)])
    entry = (await _wait_for(request, [tx_id], until - trio.current_time())).get(tx_id)
    if entry is None:
        return json_reply(summary(tx_id, None), 202)
    return json_reply({**summary(tx_id, entry), "receipt": await chain.history.receipt(entry)})


async def submit_batch(request: Request) -> Response:
    chain, until = node_of(request).chain, trio.current_time() + wait_seconds(request)
    ids = await _accept(request, chain.genesis.max_proposal_bytes, _parse_batch)
    found = await _wait_for(request, ids, until - trio.current_time())
    summaries = [summary(tx_id, found.get(tx_id)) for tx_id in ids]
    return json_reply({"transactions": summaries}, 200 if len(found) == len(set(ids)) else 202)


async def show(request: Request) -> Response:
    chain, tx_id = node_of(request).chain, hex32(request, "id")
    entry = (await _wait_for(request, [tx_id], wait_seconds(request))).get(tx_id)
    if entry is None:
        if tx_id not in chain.mempool:
            raise Rejected("not-found", f"this node knows no transaction {tx_id.hex()}")
        chain.mempool.sync()
        return json_reply(summary(tx_id, None), 202)
    async with chain.reads.take():
        signer, kind = chain.history.signer_and_kind(entry)
    details = {"signer": signer.hex(), "kind": kind.name.lower()}
    return json_reply(
        {**summary(tx_id, entry), **details, "receipt": await chain.history.receipt(entry)}
    )


@in_turn
def show_raw(request: Request) -> Response:
    return bytes_reply(node_of(request).chain.history.transaction(committed_entry(request)).raw)


async def show_receipt(request: Request) -> Response:
    chain, key = node_of(request).chain, text(request, "key", "") or None
    entry = committed_entry(request)
    receipt = await chain.history.receipt(entry)
    async with chain.reads.take():
        receipt = receipt.with_record(chain.genesis, chain.history.transaction(entry), key)
    return bytes_reply(receipt.to_json(), media_type="application/json")


def committed_entry(request: Request) -> Entry:
    tx_id = hex32(request, "id")
    entry = node_of(request).chain.store.find([tx_id]).get(tx_id)
    if entry is None:
        raise Rejected("not-found", f"no block here holds transaction {tx_id.hex()}")
    return entry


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
    if not body:
        raise Rejected("malformed", "the batch is empty")
    transactions = list(islice(unpack_batch(body), MAX_BATCH_TRANSACTIONS + 1))
    if len(transactions) > MAX_BATCH_TRANSACTIONS:
        raise Rejected("too-large", f"a batch holds at most {MAX_BATCH_TRANSACTIONS} transactions")
    return transactions


async def _accept(
    request: Request, limit: int, parse: Callable[[bytes], list[Transaction]]
) -> list[bytes]:
    """Read, check and store a request's transactions. Only their ids outlive the call."""
    admission = node_of(request).chain.admission
    with request.app.state.budgets.upload_bytes.share() as share:
        transactions = parse(await read_body(request, limit, share))
        share.grow(_PARSED_BYTES * len(transactions))
        ids, new = [tx.id for tx in transactions], await admission.check(transactions)
    # The fair queue has a bound of its own, and a request that waits there shuts out no other.
    del transactions
    await admission.accept_in_turn(new, wait_seconds(request))
    return ids


async def read_body(request: Request, limit: int, share: Share) -> bytes:
    too_large = "too-large", f"the request is too large: the limit is {limit} bytes"
    declared = int(request.headers.get("content-length", 0))
    if declared > limit:
        raise Rejected(*too_large)
    share.grow(declared)
    with io.BytesIO(bytes(declared)) as body, trio.move_on_after(TRANSFER_SECONDS):
        async for chunk in request.stream():
            size = body.tell() + len(chunk)
            if size > limit:
                raise Rejected(*too_large)
            if size > share.size:
                share.grow(size - share.size)
            body.write(chunk)
        body.truncate()
        return body.getvalue()
    raise Rejected("timeout", f"the request's body took over {TRANSFER_SECONDS} seconds")


async def _wait_for(request: Request, ids: list[bytes], seconds: float) -> dict[bytes, Entry]:
    """Those of `ids` that are committed. The wait ends if the client leaves or too many wait."""
    chain = node_of(request).chain
    with suppress(Rejected), request.app.state.budgets.awaited_transactions.share() as share:
        share.grow(len(ids))
        # Most waits are short, and need not pay for a task that watches the client.
        found = await chain.wait_for(ids, min(seconds, _UNWATCHED_SECONDS))
        if seconds <= _UNWATCHED_SECONDS or all(tx_id in found for tx_id in ids):
            return found
        async with trio.open_nursery() as nursery:
            nursery.start_soon(_cancel_when_gone, request, nursery.cancel_scope)
            found = await chain.wait_for(ids, seconds - _UNWATCHED_SECONDS)
            nursery.cancel_scope.cancel()
            return found
    return await chain.wait_for(ids, 0)


async def _cancel_when_gone(request: Request, scope: trio.CancelScope) -> None:
    with suppress(Rejected):
        while (await request.receive())["type"] != "http.disconnect":
            pass
    scope.cancel()


ROUTES = [
    Route("/v1/transactions", submit, methods=["POST"]),
    Route("/v1/batches", submit_batch, methods=["POST"]),
    Route("/v1/transactions/{id}", show),
    Route("/v1/transactions/{id}/raw", show_raw),
    Route("/v1/transactions/{id}/receipt", show_receipt),
]
