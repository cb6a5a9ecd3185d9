"""Routes for looking around the chain: its latest transactions, and what each one did."""

import time
from typing import Any

from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import Route

from bbext_node.api.parameters import hex32, node_of, number, page_size, text
from bbext_node.api.replies import json_reply
from bbext_node.ledger.chain import Chain
from bbext_storage.signers import Signers
from bbext_storage.store import Entry

_SEARCH_SECONDS = 1.0
_ENTRIES_PER_TURN = 20


async def latest(request: Request) -> Response:
    chain, limit = node_of(request).chain, page_size(request)
    before = min(number(request, "before"), chain.store.transaction_count)
    if text(request, "signer", ""):
        signer = hex32(request, "signer")
        serials, rest = await _signed_by(chain, request.app.state.signers, signer, before, limit)
    else:
        rest = max(before - limit, 0)
        serials = list(range(before - 1, rest - 1, -1))
    items = []
    for at in range(0, len(serials), _ENTRIES_PER_TURN):
        async with chain.turns.take():
            for serial in serials[at : at + _ENTRIES_PER_TURN]:
                items += [_listed(chain, e) for e in chain.store.entries(serial, serial + 1)]
    return json_reply({"transactions": items, "next": rest or None})


async def _signed_by(
    chain: Chain, signers: Signers, signer: bytes, before: int, limit: int
) -> tuple[list[int], int]:
    """A search that takes long ends early, and says where to go on."""
    serials: list[int] = []
    deadline = time.monotonic() + _SEARCH_SECONDS
    while before and len(serials) <= limit and time.monotonic() < deadline:
        async with chain.turns.take():
            found, before = signers.search(signer, before)
        serials += found
    return serials[:limit], serials[limit - 1] if len(serials) > limit else before


def _listed(chain: Chain, entry: Entry) -> dict[str, Any]:
    signer, kind = chain.author(entry)
    return {
        "serial": entry.serial,
        "id": entry.id.hex(),
        "height": entry.height,
        "time": chain.block_of(entry).header.time,
        "signer": signer.hex(),
        "kind": kind.name.lower(),
        "code": entry.result.code,
        "size": entry.size,
    }


ROUTES = [Route("/v1/transactions", latest)]
