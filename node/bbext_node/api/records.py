"""Routes that read the application's state. A key goes in the query, where any text is safe."""

from collections.abc import AsyncGenerator
from hashlib import sha256
from typing import Any

from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import Route

from bbext_chain.ledger import operations
from bbext_chain.ledger.ranges import bounds
from bbext_chain.ledger.transaction import Rejected
from bbext_chain.ledger.values import Manifest, describe
from bbext_node.api.long_reply import LongReply
from bbext_node.api.parameters import in_turn, node_of, number, page_size, text
from bbext_node.api.replies import bytes_reply, json_reply
from bbext_node.chain.chain import Chain
from bbext_storage.errors import damaged
from bbext_storage.records import Version
from bbext_storage.store import Entry

_VERSIONS_PER_SLICE = 16
_KEYS_PER_SLICE = 1024


@in_turn
def value(request: Request) -> Response:
    chain, key = node_of(request).chain, text(request, "key")
    for version in chain.store.history(key, number(request, "serial") + 1, 1):
        headers = {
            "Bbext-Transaction": version.transaction_id.hex(),
            "Bbext-Height": str(version.height),
        }
        found = chain.store.value(key, version.serial + 1)
        if found is None:
            raise Rejected("not-found", f"the key {key!r} was deleted in block {version.height}")
        if not isinstance(found, Manifest):
            return bytes_reply(found, headers)
        if not found.chunks:
            raise Rejected("hash-only", found.undisclosed(key))
        headers |= {"Bbext-Size": str(found.size), "Bbext-Sha256": found.sha256.hex()}
        return LongReply(_chunks(chain, key, found), headers)
    raise Rejected("not-found", f"there is no key {key!r}")


async def history(request: Request) -> Response:
    chain, key, limit = node_of(request).chain, text(request, "key"), page_size(request)
    async with chain.reads.take():
        versions = chain.store.history(key, number(request, "before"), limit + 1)
    shown = []
    for at in range(0, min(len(versions), limit), _VERSIONS_PER_SLICE):
        async with chain.reads.take():
            part = versions[at : min(at + _VERSIONS_PER_SLICE, limit)]
            entries = chain.store.find([version.transaction_id for version in part])
            shown += [_version(chain, key, v, entries[v.transaction_id]) for v in part]
    following = versions[limit - 1].serial if len(versions) > limit else None
    return json_reply({"versions": shown, "next": following})


async def keys(request: Request) -> Response:
    chain, limit, after = node_of(request).chain, page_size(request), text(request, "after", "")
    start: str | None
    start, stop = bounds(after and after + "\0", None, text(request, "prefix", ""))
    found: list[str] = []
    step = limit + 1
    while start is not None and len(found) <= limit:
        async with chain.reads.take():
            more, start = chain.store.keys(start, stop, step)
        found, step = found + more, _KEYS_PER_SLICE
    following = found[limit - 1] if len(found) > limit else None
    return json_reply({"keys": found[:limit], "next": following})


async def query(request: Request) -> Response:
    return bytes_reply(await node_of(request).chain.calls.query(text(request, "path")))


def _version(chain: Chain, key: str, version: Version, entry: Entry) -> dict[str, Any]:
    if version.size < 0:
        content = describe(chain.store.value(key, version.serial + 1))
    else:
        content = {"form": "value", "size": version.size}
    return {
        "serial": version.serial,
        "id": entry.id.hex(),
        "height": entry.height,
        "time": chain.history.block_of(entry).header.time,
        "signer": chain.history.signer_and_kind(entry)[0].hex(),
        **content,
    }


async def _chunks(chain: Chain, key: str, manifest: Manifest) -> AsyncGenerator[bytes]:
    """The last comes only if the whole has the hash that its signer stated."""
    digest, ids = sha256(), manifest.chunk_ids()
    for chunk_id in ids:
        async with chain.reads.take():
            entry = chain.store.find([chunk_id]).get(chunk_id)
            chunk = entry and operations.decode(chain.history.transaction(entry).payload_view).chunk
            if not chunk:
                raise damaged(chain.store.database.path, f"chunk {chunk_id.hex()} is missing")
            digest.update(piece := bytes(chunk[1]))
        if chunk_id == ids[-1] and digest.digest() != manifest.sha256:
            raise Rejected("bad-document", f"{key!r} lacks the hash that its signer stated")
        yield piece


ROUTES = [
    Route("/v1/value", value),
    Route("/v1/history", history),
    Route("/v1/keys", keys),
    Route("/v1/query", query),
]
