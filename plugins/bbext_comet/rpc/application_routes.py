"""Routes that reach the application: transactions for the pool, and questions."""

from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from itertools import islice

import trio

from bbext_comet import handshake
from bbext_comet.abci.connection import Lost
from bbext_comet.abci.session import Session
from bbext_comet.pool import Pending, Refusal
from bbext_comet.rpc import stored, views
from bbext_comet.rpc.bridge import Answer, Bridge, Route, page_size, waits
from bbext_comet.rpc.lazy import Lazy
from bbext_comet.rpc.parameters import BASE64, FLAG, HEX, NUMBER, TEXT
from bbext_comet.rpc.views import Json
from bbext_comet.schema import Message, pb, text

ANSWER_SECONDS = 30
CONNECT_SECONDS = 5

_BACKLOG_BYTES = 32 * 2**20
_LISTED_BYTES = 64 * 2**20
"""Of the transactions in one reply of `unconfirmed_txs`."""


def broadcast_tx_async(bridge: Bridge, tx: bytes) -> Answer:
    pending = _submit(bridge, tx)

    async def answer() -> Json:
        return _receipt(pending, pb.Result())

    return answer


def broadcast_tx_sync(bridge: Bridge, tx: bytes) -> Answer:
    pending = _submit(bridge, tx)

    async def answer() -> Json:
        return _receipt(pending, await _checked(bridge, pending))

    return answer


def broadcast_tx_commit(bridge: Bridge, tx: bytes) -> Answer:
    try:
        pending = _submit(bridge, tx)
    except Refusal as refusal:
        raise Refusal(f"error on broadcastTxCommit: {refusal}") from None

    async def answer() -> Json:
        checked, height = await _checked(bridge, pending), 0
        result: Json | Lazy = views.result(pb.Result())
        if not checked.code:
            seconds = bridge.settings.commit_wait_seconds
            await _until(bridge, lambda: pending.serial is not None or pending.problem, seconds)
            if pending.problem:
                raise Refusal(f"the transaction was dropped: {pending.problem}")
            if pending.serial is None:
                raise Refusal("timed out waiting for tx to be included in a block")
            row = bridge.history.index.tx(pending.serial)
            result, height = stored.result(bridge.history, row), row.height
        return {
            "check_tx": views.result(checked),
            "tx_result": result,
            "hash": views.upper(pending.hash),
            "height": str(height),
        }

    return answer


async def check_tx(bridge: Bridge, tx: bytes) -> Json:
    async with _application(bridge) as session, bridge.pool.lock:
        return views.result(await session.mempool.call("check_tx", tx=tx))


async def abci_query(
    bridge: Bridge, path: str, data: bytes, height: int | None, prove: bool
) -> Json:
    async with _application(bridge) as session:
        fields = {"path": path.encode(), "data": data, "height": height or 0, "prove": prove}
        return {"response": views.answer(await session.query.call("query", **fields))}


async def abci_info(bridge: Bridge) -> Json:
    async with _application(bridge) as session:
        return {"response": views.info(await handshake.ask_info(session.query))}


async def health(bridge: Bridge) -> Json:
    """CometBFT answers once it has its application, and ends if it loses that."""
    await _until(bridge, lambda: not bridge.executor.is_starting, CONNECT_SECONDS)
    if problem := bridge.executor.problem:
        raise Refusal(problem)
    return {}


async def unconfirmed_txs(bridge: Bridge, limit: int | None) -> Json:
    txs, size = [], 0
    for pending in islice(bridge.pool, page_size(limit)):
        if (size := size + len(pending.tx)) <= _LISTED_BYTES:
            txs.append(pending.tx)
    return await num_unconfirmed_txs(bridge) | {"n_txs": str(len(txs)), "txs": txs}


async def num_unconfirmed_txs(bridge: Bridge) -> Json:
    count = str(len(bridge.pool))
    return {"n_txs": count, "total": count, "total_bytes": str(bridge.pool.size), "txs": None}


def _submit(bridge: Bridge, tx: bytes) -> Pending:
    node = bridge.node
    if not node.chain.takes_writes or bridge.history.is_leaving(node.home.key.public):
        raise Refusal("this node is no validator, or is being removed; send to another")
    return bridge.pool.submit(tx)


async def _until(bridge: Bridge, condition: Callable[[], object], seconds: float) -> None:
    deadline = trio.current_time() + seconds
    while not condition() and trio.current_time() < deadline:
        await bridge.pool.changed.wait(deadline)


async def _checked(bridge: Bridge, pending: Pending) -> Message:
    await _until(bridge, lambda: pending.checked is not None or pending.problem, ANSWER_SECONDS)
    if pending.problem:
        raise Refusal(f"the transaction was dropped: {pending.problem}")
    if pending.checked is None:
        raise Refusal(
            f"the application has not checked the transaction in {ANSWER_SECONDS} seconds; "
            "it stays in line, and may still be committed"
        )
    return pending.checked


@asynccontextmanager
async def _application(bridge: Bridge) -> AsyncIterator[Session]:
    await _until(bridge, lambda: bridge.executor.session, CONNECT_SECONDS)
    if (session := bridge.executor.session) is None:
        raise Refusal("the application is not connected, or is being replayed; see the node's log")
    if session.query.backlog + session.mempool.backlog > _BACKLOG_BYTES:
        raise Refusal("the application is far behind with its answers; try again shortly")
    try:
        with trio.fail_after(ANSWER_SECONDS):
            yield session
    except trio.TooSlowError:
        raise Refusal(f"the application has not answered in {ANSWER_SECONDS} seconds") from None
    except Lost as error:
        raise Refusal(f"the application is lost: {error}") from None


def _receipt(pending: Pending, checked: Message) -> Json:
    return {
        "code": checked.code,
        "data": views.upper(checked.data),
        "log": text(checked.log),
        "codespace": text(checked.codespace),
        "hash": views.upper(pending.hash),
    }


ROUTES = {
    "abci_info": waits(abci_info),
    "abci_query": waits(abci_query, path=TEXT, data=HEX, height=NUMBER, prove=FLAG),
    "broadcast_tx_async": Route(broadcast_tx_async, {"tx": BASE64}, is_write=True),
    "broadcast_tx_commit": Route(broadcast_tx_commit, {"tx": BASE64}, is_write=True),
    "broadcast_tx_sync": Route(broadcast_tx_sync, {"tx": BASE64}, is_write=True),
    "check_tx": waits(check_tx, tx=BASE64),
    "health": waits(health),
    "num_unconfirmed_txs": waits(num_unconfirmed_txs),
    "unconfirmed_txs": waits(unconfirmed_txs, limit=NUMBER),
}
