"""Routes for looking around the chain: its latest transactions, and what each one did."""

import time
from contextlib import suppress
from typing import Any

from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import Route

from bbext_chain.crypto.signing import KEY_BYTES
from bbext_chain.ledger import motions, operations, rights
from bbext_chain.ledger.block import OK
from bbext_chain.ledger.genesis import MIB
from bbext_chain.ledger.operations import Operations
from bbext_chain.ledger.transaction import Kind, Rejected, Transaction
from bbext_chain.ledger.validators import Member
from bbext_chain.ledger.values import Manifest, describe, form_of
from bbext_node.api.parameters import hex32, in_turn, node_of, number, page_size, text
from bbext_node.api.replies import json_reply
from bbext_node.api.transactions import committed_entry
from bbext_node.chain.chain import Chain
from bbext_storage.signers import Signers
from bbext_storage.store import Entry

_SEARCH_SECONDS = 1.0
_SUMMED_UP_BYTES = 2 * MIB
"""A list does not open a larger transaction to say what it does."""
_SHOWN_BYTES = 1024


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
    for serial in serials:
        async with chain.reads.take():
            items += [_listed(chain, entry) for entry in chain.store.entries(serial, serial + 1)]
    return json_reply({"transactions": items, "next": rest or None})


async def _signed_by(
    chain: Chain, signers: Signers, signer: bytes, before: int, limit: int
) -> tuple[list[int], int]:
    """A search that takes long ends early, and says where to go on."""
    serials: list[int] = []
    deadline = time.monotonic() + _SEARCH_SECONDS
    while before and len(serials) <= limit and time.monotonic() < deadline:
        async with chain.reads.take():
            found, before = signers.search(signer, before)
        serials += found
    return serials[:limit], serials[limit - 1] if len(serials) > limit else before


def _listed(chain: Chain, entry: Entry) -> dict[str, Any]:
    signer, kind = chain.history.signer_and_kind(entry)
    item: dict[str, Any] = {
        "serial": entry.serial,
        "id": entry.id.hex(),
        "height": entry.height,
        "time": chain.history.block_of(entry).header.time,
        "signer": signer.hex(),
        "kind": kind.name.lower(),
        "code": entry.result.code,
        "size": entry.size,
    }
    if entry.size > _SUMMED_UP_BYTES:
        return item
    if motion := _motion(tx := chain.history.transaction(entry)):
        item["step"] = motion["step"]
    if done := _operations(chain, tx):
        item["writes"] = len(done.writes)
        for key in done.written_keys[:1]:
            form = "chunk" if done.chunk else form_of(done.writes[0][1])
            item["first"] = {"key": key, "form": form}
    return item


@in_turn
def contents(request: Request) -> Response:
    chain, start, limit = node_of(request).chain, number(request, "start", 0), page_size(request)
    entry = committed_entry(request)
    tx = chain.history.transaction(entry)
    if done := _operations(chain, tx):
        return json_reply(_described(done, start, start + limit))
    if motion := _motion(tx):
        return json_reply({"motion": motion})
    if tx.kind in (Kind.GRANT, Kind.REVOKE) and entry.result.code == OK:
        key, terms = tx.payload[:KEY_BYTES], rights.Terms.decode(tx.payload[KEY_BYTES:])
        granted = tx.kind == Kind.GRANT
        access = {"read": granted, "write": granted and not terms.read_only, "admin": terms.admin}
        return json_reply({"access": {"key": key.hex(), **access, "prefixes": terms.prefixes}})
    payload = tx.payload_view
    return json_reply({"payload": {"size": len(payload), "start": payload[:_SHOWN_BYTES].hex()}})


async def access_of(request: Request) -> Response:
    chain, key = node_of(request).chain, hex32(request, "signer")
    genesis, store = chain.genesis, chain.store
    validator = key in chain.epochs.current.keys
    return json_reply(
        {
            "key": key.hex(),
            "read": validator or rights.may_read(genesis, store, key),
            "write": rights.may_write(genesis, store, key),
            "admin": key in rights.admins(genesis, store),
            "prefixes": rights.prefixes(store, key),
            "validator": validator,
            "known": validator or chain.ledger.admission.knows(key),
        }
    )


def _operations(chain: Chain, tx: Transaction) -> Operations | None:
    if tx.kind == Kind.APPLICATION and chain.genesis.app == "kv":
        with suppress(Rejected):
            return operations.decode(tx.payload_view)
    return None


def _motion(tx: Transaction) -> dict[str, Any] | None:
    if tx.kind != Kind.VALIDATORS:
        return None
    try:
        motion = motions.decode(tx.payload)
    except Rejected:
        return None
    step = type(motion).__name__.lower()
    if not isinstance(motion, motions.Propose):
        return {"step": step, "proposal": motion.proposal.hex()}
    admins = motion.admins and [key.hex() for key in motion.admins]
    return {
        "step": step,
        "add": [*map(Member.of, motion.add)],
        "remove": motion.remove,
        "admins": admins,
    }


def _described(done: Operations, start: int, end: int) -> dict[str, Any]:
    if done.chunk:
        return {"chunk": {"key": done.chunk[0], "size": done.size}}
    writes = [{"key": key, **describe(value)} for key, value in done.writes[start:end]]
    for write, (_, value) in zip(writes, done.writes[start:end], strict=True):
        if not isinstance(value, Manifest | None):
            write["start"] = value[:_SHOWN_BYTES].hex()
    return {
        "count": len(done.writes),
        "writes": writes,
        "conditions": [
            {"key": key, "version": version and version.hex()}
            for key, version in done.conditions[start:end]
        ],
        "next": end if end < max(len(done.writes), len(done.conditions)) else None,
    }


ROUTES = [
    Route("/v1/transactions", latest),
    Route("/v1/transactions/{id}/contents", contents),
    Route("/v1/signers/{signer}", access_of),
]
