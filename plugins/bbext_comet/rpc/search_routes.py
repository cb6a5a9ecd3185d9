"""Routes that find transactions and blocks."""

import binascii
from functools import lru_cache

import trio

from bbext_chain.crypto.merkle import MerkleTree
from bbext_comet import query, search
from bbext_comet.history import History
from bbext_comet.pool import Refusal
from bbext_comet.rpc import lazy, stored, views
from bbext_comet.rpc.bridge import Bridge, page_of, reads, require_page, waits
from bbext_comet.rpc.parameters import BASE64, FLAG, NUMBER, TEXT
from bbext_comet.rpc.views import Json
from bbext_storage.database import Interrupted

_searching = trio.CapacityLimiter(2)


def parse_query(text: str) -> query.Query:
    if len(text.encode()) > query.MAX_LENGTH:
        raise Refusal("maximum query length exceeded")
    try:
        return query.parse(text)
    except ValueError as error:
        raise Refusal(f"failed to parse query: {error}") from None


def tx(bridge: Bridge, tx_hash: bytes, prove: bool) -> Json:
    if not tx_hash:
        raise Refusal("transaction hash cannot be empty")
    if (serial := bridge.history.index.serial_of(tx_hash, bridge.history.height)) is None:
        raise Refusal(f"tx ({views.upper(tx_hash)}) not found")
    return _describe(bridge.history, serial, prove)


async def tx_search(
    bridge: Bridge, text: str, prove: bool, page: int | None, per_page: int | None, order: str
) -> Json:
    conditions, history, descending = parse_query(text), bridge.history, _descends(order or "asc")
    # As in CometBFT, a hash settles the matter, whatever else is asked.
    if named := [c.operand for c in conditions if (c.name, c.kind) == ("tx.hash", "text")]:
        try:
            serial = history.index.serial_of(binascii.unhexlify(named[0]), history.height)
        except ValueError:
            raise Refusal("error during searching for a hash in the query: it is not hex") from None
        total, serials = (0, []) if serial is None else (1, [serial])
    else:
        total, serials = await _search(history, search.TXS, conditions, descending, page, per_page)
    require_page(page, per_page, total)
    found = lazy.array(lambda: ([_describe(history, serial, prove)] for serial in serials))
    return {"txs": found, "total_count": str(total)}


async def block_search(
    bridge: Bridge, text: str, page: int | None, per_page: int | None, order: str
) -> Json:
    conditions, history, descending = parse_query(text), bridge.history, _descends(order or "desc")
    total, heights = await _search(history, search.BLOCKS, conditions, descending, page, per_page)
    require_page(page, per_page, total)
    found = lazy.array(lambda: ([stored.block(history, height)] for height in heights))
    return {"blocks": found, "total_count": str(total)}


async def _search(
    history: History,
    subject: search.Subject,
    conditions: query.Query,
    descending: bool,
    page: int | None,
    per_page: int | None,
) -> tuple[int, list[int]]:
    arguments = subject, conditions, history.height, descending, page_of(page, per_page)
    try:
        return await trio.to_thread.run_sync(
            search.search,
            history.index.path,
            *arguments,
            limiter=_searching,
            abandon_on_cancel=True,
        )
    except Interrupted:
        raise Refusal(f"the search took over {search.SECONDS} seconds; narrow it") from None


def _descends(order: str) -> bool:
    if order not in ("asc", "desc"):
        raise Refusal("expected order_by to be either `asc` or `desc` or empty")
    return order == "desc"


def _describe(history: History, serial: int, prove: bool) -> Json:
    row = history.index.tx(serial)
    data = stored.tx(history, row)
    described = {
        "hash": views.upper(row.hash),
        "height": str(row.height),
        "index": row.place,
        "tx_result": stored.result(history, row),
        "tx": data,
    }
    if prove:
        described["proof"] = views.proof(*_tree(history, row.height), row.place, data, row.hash)
    return described


@lru_cache(maxsize=2)
def _tree(history: History, height: int) -> tuple[MerkleTree, int]:
    row = history.row(height)
    return MerkleTree(history.index.hashes(row)), row.tx_count


ROUTES = {
    "tx": reads(tx, hash=BASE64, prove=FLAG),
    "tx_search": waits(
        tx_search, query=TEXT, prove=FLAG, page=NUMBER, per_page=NUMBER, order_by=TEXT
    ),
    "block_search": waits(block_search, query=TEXT, page=NUMBER, per_page=NUMBER, order_by=TEXT),
}
