"""What the routes answer."""

import json
import os

import pytest

from bbext_chain.crypto.signing import SigningKey
from bbext_chain.ledger.receipt import Receipt
from bbext_chain.ledger.transaction import Kind, Transaction
from tests.harness import Author
from tests.node.api.rig import error_of

ODD_KEYS = [
    "nul\0inside",
    "\0",
    "a/b//c/",
    "..",
    "../../etc/passwd",
    "🔑 ключ",
    "'; DROP TABLE records; --",
    "100%_like",
    "a+b c&key=d#e?",
    "line\r\nSet-Cookie: x",
    " ",
    "𐍈" * 512,
]


@pytest.mark.parametrize("key", ODD_KEYS, ids=range(len(ODD_KEYS)))
def test_any_text_is_a_key(api, key):
    value = os.urandom(20)
    written = api.put(key, value)
    reply = api.get("/v1/value", key=key)
    assert (reply.content, reply.headers["Bbext-Transaction"]) == (value, written["id"])
    assert api.get("/v1/query", path=key).content == value
    assert api.get("/v1/keys", prefix=key).json()["keys"][0] == key
    assert [v["id"] for v in api.get("/v1/history", key=key).json()["versions"]] == [written["id"]]
    assert error_of(api.get("/v1/value", key=key + "\0")) == (404, "not-found")


def test_a_value_is_never_served_as_a_page(api):
    api.put("page", b"<html><script>alert(1)</script>")
    headers = api.get("/v1/value", key="page").headers
    assert headers["Content-Type"] == "application/octet-stream"
    assert headers["X-Content-Type-Options"] == "nosniff"


def test_a_repeat_gets_the_same_receipt(api):
    tx = api.author.put("once", b"1")
    first, second = api.submit(tx).json(), api.submit(tx).json()
    assert first == second
    Receipt.parse(json.dumps(first["receipt"]).encode()).verify(api.author.genesis)
    assert api.get(f"/v1/transactions/{tx.id.hex()}/raw").content == tx.raw


def test_each_refusal_has_its_code(api):
    author, good = api.author, api.author.put("refused", b"1")
    stranger = Author(api.cluster.home, SigningKey(os.urandom(32)))
    refusals = {
        (400, "bad-signature"): Transaction(good.raw[:-64] + bytes(64)),
        (400, "wrong-chain"): Transaction.sign(author.key, bytes(32), bytes(16), good.payload),
        (400, "bad-payload"): author.sign(b"no writes"),
        (403, "unknown-key"): stranger.put("k", b""),
    }
    for error, tx in refusals.items():
        assert error_of(api.submit(tx)) == error
        assert error_of(api.submit_batch([good, tx])) == error
    assert error_of(api.get(f"/v1/transactions/{good.id.hex()}")) == (404, "not-found")

    api.submit(author.sign(stranger.key.public, Kind.REVOKE))
    assert error_of(api.submit(stranger.put("k", b""))) == (403, "no-access")
    assert error_of(api.submit(stranger.sign(bytes(32), Kind.GRANT))) == (403, "not-admin")


def pages(api, route, field, cursor, **query):
    while (page := api.get(route, limit=2, **query).json())["next"] is not None:
        yield from page[field]
        query[cursor] = page["next"]
    yield from page[field]


def test_pages_cover_everything_once(api):
    writes = [api.author.put(f"paged/{i % 3}", b"%d" % i) for i in range(9)]
    (height,) = {tx["height"] for tx in api.submit_batch(writes).json()["transactions"]}
    listed = pages(api, f"/v1/blocks/{height}/transactions", "transactions", "start")
    assert [tx["id"] for tx in listed] == [tx.id.hex() for tx in writes]
    keys = pages(api, "/v1/keys", "keys", "after", prefix="paged/")
    assert list(keys) == ["paged/0", "paged/1", "paged/2"]
    versions = pages(api, "/v1/history", "versions", "before", key="paged/0")
    values = [api.get("/v1/value", key="paged/0", serial=v["serial"]).content for v in versions]
    assert values == [b"6", b"3", b"0"]
    blocks = pages(api, "/v1/blocks", "blocks", "before")
    assert [block["height"] for block in blocks] == list(range(height, 0, -1))


def heights(reply):
    fields = {}
    for line in reply.iter_lines():
        name, _, value = line.partition(": ")
        fields[name] = value
        if name == "data":
            assert (fields["event"], int(fields["id"])) == ("block", json.loads(value)["height"])
            yield int(fields["id"])


def test_the_stream_starts_with_the_next_block(api):
    with api.http.stream("GET", "/v1/blocks/stream") as reply:
        assert reply.headers["Content-Type"].startswith("text/event-stream")
        height = api.put("streamed", b"")["height"]
        assert next(heights(reply)) == height


def test_the_stream_resumes_after_the_last_event(api):
    first, second, third = (api.put("resumed", b"")["height"] for _ in range(3))
    route = f"/v1/blocks/stream?from={first}"
    with api.http.stream("GET", route) as reply:
        assert next(heights(reply)) == first
    with api.http.stream("GET", route, headers={"Last-Event-ID": str(first)}) as reply:
        events = heights(reply)
        assert [next(events), next(events)] == [second, third]
        assert api.put("resumed", b"")["height"] == next(events)
