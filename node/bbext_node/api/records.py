"""Routes that read the application's state. A key goes in the query, where any text is safe."""

from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import Route

from bbext_chain.ledger.transaction import Rejected
from bbext_node.api.parameters import in_turn, node_of, number, page_size, text
from bbext_node.api.replies import bytes_reply, json_reply


@in_turn
def value(request: Request) -> Response:
    store, key = node_of(request).chain.store, text(request, "key")
    for version in store.history(key, number(request, "serial") + 1, 1):
        headers = {
            "Bbext-Transaction": version.transaction_id.hex(),
            "Bbext-Height": str(version.height),
        }
        return bytes_reply(store.get(key, version.serial) or b"", headers)
    raise Rejected("not-found", f"there is no key {key!r}")


@in_turn
def history(request: Request) -> Response:
    store, limit = node_of(request).chain.store, page_size(request)
    versions = store.history(text(request, "key"), number(request, "before"), limit + 1)
    return json_reply(
        {
            "versions": [
                {"serial": serial, "id": tx_id.hex(), "height": height, "size": size}
                for serial, tx_id, height, size in versions[:limit]
            ],
            "next": versions[limit - 1].serial if len(versions) > limit else None,
        }
    )


@in_turn
def keys(request: Request) -> Response:
    store, limit = node_of(request).chain.store, page_size(request)
    found = store.keys(text(request, "prefix", ""), text(request, "after", ""), limit + 1)
    following = found[limit - 1] if len(found) > limit else None
    return json_reply({"keys": found[:limit], "next": following})


async def query(request: Request) -> Response:
    return bytes_reply(await node_of(request).chain.calls.query(text(request, "path")))


ROUTES = [
    Route("/v1/value", value),
    Route("/v1/history", history),
    Route("/v1/keys", keys),
    Route("/v1/query", query),
]
