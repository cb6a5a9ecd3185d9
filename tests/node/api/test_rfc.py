"""What RFC 9110 and RFC 9112 ask of a server."""

import socket
import time
from email.utils import parsedate_to_datetime

import pytest

from bbext_chain.ledger.operations import Operations
from bbext_node.api.http.heads import MAX_HEAD_BYTES, MAX_HEADERS
from tests.ledger.test_records import chunk, manifest
from tests.node.api.rig import head, read_error, read_head

HEALTH = head("GET /healthz")
POST = "POST /v1/transactions"
BAD = 400, "bad-request"


def exchange(api, data):
    """All that the node sends before it closes."""
    with api.connect(data) as client:
        return client.makefile("rb").read()


def padded(size):
    return head("GET /healthz", "X: " + "a" * (size - len(HEALTH) - len("X: \r\n")))


REFUSED = {
    "space in host": (b"GET / HTTP/1.1\r\nHost: a b\r\n\r\n", BAD),
    "path in host": (b"GET / HTTP/1.1\r\nHost: localhost:1/x\r\n\r\n", BAD),
    "two hosts": (head("GET /", "Host: localhost"), BAD),
    "no host in a later version": (b"GET / HTTP/1.2\r\n\r\n", BAD),
    "relative target": (head("GET healthz"), BAD),
    "asterisk": (head("GET *"), BAD),
    "login in target": (head("GET http://ann@localhost/healthz"), BAD),
    "no host in target": (head("GET http:///healthz"), BAD),
    "https without tls": (head("GET https://localhost/healthz"), BAD),
    "chunks in 1.0": (b"POST / HTTP/1.0\r\nTransfer-Encoding: chunked\r\n\r\n0\r\n\r\n", BAD),
    "chunked not last": (head(POST, "Transfer-Encoding: chunked, gzip"), BAD),
    "two lengths": (head(POST, "Content-Length: 1", "Content-Length: 2"), BAD),
    "bare carriage return": (head("GET /", "X: a\rb"), BAD),
    "unknown coding": (head(POST, "Transfer-Encoding: gzip, chunked"), (501, "not-implemented")),
    "unknown method": (head("BREW /healthz"), (501, "not-implemented")),
    "tunnel": (head("CONNECT localhost:1"), (501, "not-implemented")),
    "version 2": (b"PRI * HTTP/2.0\r\n\r\n", (505, "http-version")),
    "fragment": (head("GET /v1/value?key=a#b"), BAD),
    "long target": (head("GET /" + "a" * MAX_HEAD_BYTES), (414, "too-large")),
    "target that leaves no room": (head("GET /" + "a" * (MAX_HEAD_BYTES - 20)), (414, "too-large")),
    "long method": (head("A" * MAX_HEAD_BYTES + " /"), (501, "not-implemented")),
    "long head": (padded(MAX_HEAD_BYTES + 1), (431, "too-large")),
    "many headers": (head("GET /", *MAX_HEADERS * ["a:"]), (431, "too-large")),
    "endless blank lines": (b"\r\n" * MAX_HEAD_BYTES, BAD),
}


@pytest.mark.parametrize(("data", "error"), REFUSED.values(), ids=REFUSED)
def test_a_refused_head_ends_the_connection(api, data, error):
    with api.connect(data + HEALTH) as client:
        assert read_error(client) == error
        assert client.recv(1) == b""


SERVED = {
    "leading blank lines": b"\r\n\n" + HEALTH,
    "absolute target": head("GET HTTP://localhost:1/v1/keys?limit=1"),
    "absolute target with no path": head("GET http://[::1]"),
    "the server's options": head("OPTIONS *"),
    "longest head": padded(MAX_HEAD_BYTES),
    "unknown expectation": head("GET /healthz", "Expect: wonders"),
    "later minor version": HEALTH.replace(b"1.1", b"1.2"),
    "head": head("HEAD /v1/status"),
}


@pytest.mark.parametrize("data", SERVED.values(), ids=SERVED)
def test_a_request_is_served_and_so_is_the_next(api, data):
    replies = exchange(api, 2 * data + head("GET /healthz", "Connection: close"))
    assert replies.count(b"HTTP/1.1 200 OK\r\n") == 3


def test_an_absolute_target_overrides_the_host_header(api):
    with api.connect(head("GET http://example.com/v1/status")) as client:
        assert read_error(client) == (403, "bad-host")
    with api.connect(b"GET http://localhost/healthz HTTP/1.1\r\nHost: example.com\r\n\r\n") as ours:
        assert read_head(ours).status == 200


def test_chunks_override_a_length_and_nothing_may_follow(api):
    raw = api.author.put("k", b"v").raw
    request = head(f"{POST}?wait=60", f"Content-Length: {2**40}", "Transfer-Encoding: chunked")
    reply = exchange(api, request + b"%x;a=b\r\n%b\r\n0\r\nX: y\r\n\r\n" % (len(raw), raw) + HEALTH)
    assert reply.startswith(b"HTTP/1.1 200")
    assert reply.count(b"HTTP/1.1") == reply.lower().count(b"connection: close") == 1


def test_http_1_0_gets_no_interim_reply_and_no_chunks(api):
    raw = api.author.put("k", b"v").raw
    lines = f"{POST}?wait=60 HTTP/1.0\r\nExpect: 100-continue\r\nContent-Length: {len(raw)}\r\n\r\n"
    assert exchange(api, lines.encode() + raw).startswith(b"HTTP/1.1 200")
    with api.connect(b"GET /v1/blocks/stream HTTP/1.0\r\n\r\n") as client:
        assert read_head(client).fp.readline() == b": open\n"


def test_over_http_1_0_a_reply_that_is_cut_short_does_not_end_like_a_whole_one(api):
    chunks = [chunk(api.author, "cut", piece) for piece in (b"ab", b"cd")]
    api.submit_batch(chunks)

    def fetch(stated):
        api.submit(api.author.sign(Operations([("cut", manifest(stated, *chunks))]).encode()))
        return exchange(api, b"GET /v1/value?key=cut HTTP/1.0\r\n\r\n")

    assert fetch(b"abcd").endswith(b"\r\n\r\nabcd")
    with pytest.raises(ConnectionResetError):
        fetch(b"abce")


@pytest.mark.parametrize("data", [HEALTH, head("GET /v1/value?key=absent"), b"nonsense\r\n\r\n"])
def test_every_reply_has_a_date_and_is_not_for_caches(api, data):
    start = int(time.time())
    with api.connect(data) as client:
        headers = read_head(client).headers
    assert start <= parsedate_to_datetime(headers["Date"]).timestamp() <= time.time()
    assert headers["Cache-Control"] == "no-store"


def test_head_on_the_stream_claims_no_length_and_proxies_are_told_not_to_buffer(api):
    headers = api.http.head("/v1/blocks/stream").headers
    assert "Content-Length" not in headers
    assert headers["X-Accel-Buffering"] == "no"


@pytest.mark.parametrize("rest", ["Bad Header", "Host: two", "Connection: close"])
def test_no_reply_to_head_has_a_body(api, rest):
    assert exchange(api, head("HEAD /nothing", rest)).endswith(b"\r\n\r\n")


def test_a_half_close_cuts_neither_a_wait_nor_the_stream(api):
    tx = api.author.put("k", b"v")
    with (
        api.connect(head(f"GET /v1/transactions/{tx.id.hex()}?wait=60")) as waiter,
        api.connect(head("GET /v1/blocks/stream")) as follower,
    ):
        events = read_head(follower)
        for client in (follower, waiter):
            client.shutdown(socket.SHUT_WR)
        # This byte shows that the node has seen the half-close.
        assert waiter.recv(100, socket.MSG_PEEK) == b"H"
        api.submit(tx)
        assert read_head(waiter).status == 200
        assert b"event: block\n" in iter(events.readline, b"")
