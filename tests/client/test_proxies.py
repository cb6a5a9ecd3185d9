"""A proxy in front of a node, which answers in its own words or changes the node's."""

import gzip

import pytest

from bbext_client import Client, Pending, Refused, Unavailable
from tests.client.fronts import Reply, on
from tests.harness import PATIENCE


def page(status, *headers):
    body = b"<html><title>Sign in\x1b</title></html>"
    return lambda _: Reply(status, body, [("Content-Type", "text/html"), *headers])


@pytest.mark.parametrize(
    ("status", "code"), [(413, "too-large"), (414, "too-large"), (401, "unauthorized")]
)
def test_a_proxys_refusal_is_a_refusal(home_with, status, code):
    with Client(home_with(page(status), page(status)), timeout=PATIENCE) as client:
        for call in (lambda: client.put("k", b"v"), lambda: next(client.follow())):
            with pytest.raises(Refused, match="a proxy in front of node") as raised:
                call()
            assert raised.value.code == code


def test_proxies_are_no_witnesses_against_a_node_that_takes_the_transaction(home_with, key):
    with Client(home_with(page(413), page(413), 2), timeout=PATIENCE) as client:
        assert client.put(key, b"v").code == "ok"
    home = home_with(lambda _: Reply(202, {"status": "pending"}), page(413), page(413))
    with Client(home, timeout=1) as client, pytest.raises(Pending):
        client.put(key, b"v")


@pytest.mark.parametrize(
    ("conduct", "cause"),
    [
        (
            page(301, ("Location", "https://b.test/x?q")),
            r"redirects to https://b.test/x \(HTTP 301",
        ),
        (page(403), r"HTTP 403 unlike a bbext node, with the web page 'Sign in\?'"),
        (page(200), "HTTP 200 unlike a bbext node, with the web page"),
    ],
    ids=["redirect", "forbidden", "portal"],
)
def test_a_write_that_a_proxy_did_not_pass_on_is_not_pending(home_with, conduct, cause):
    with Client(home_with(conduct)) as client, pytest.raises(Unavailable, match=cause):
        client.put("k", b"v")


@pytest.mark.parametrize(("status", "cause"), [(502, "gets no answer"), (504, "timed out")])
def test_a_gateways_error_is_named_and_a_write_outlasts_it(home_with, key, status, cause):
    with Client(home_with(page(status))) as client, pytest.raises(Unavailable, match=cause):
        client.status()
    conducts = iter([lambda request: request.forward() and page(status)(request)])
    home = home_with(lambda request: next(conducts, type(request).forward)(request))
    with Client(home, timeout=PATIENCE) as client:
        assert [client.put(key, b"v").id] == [version.id for version in client.history(key)]


def encoded(change, coding="gzip"):
    def conduct(request):
        return Reply(200, change(request.forward().body), [("Content-Encoding", coding)])

    return on("/query", conduct)


def test_a_reply_that_was_compressed_unasked_is_read(home_with, client, key):
    client.put(key, value := bytes(range(256)) * 1000)
    with Client(home_with(encoded(gzip.compress)), timeout=PATIENCE) as reader:
        assert reader.query(key) == value


@pytest.mark.parametrize(
    ("conduct", "cause"),
    [
        (encoded(lambda body: gzip.compress(body)[:-4]), "cannot be read"),
        (encoded(lambda body: 2 * gzip.compress(body)), "cannot be read"),
        (encoded(lambda body: body, "br"), "encoding 'br'"),
        (encoded(lambda _: gzip.compress(bytes(22 * 2**20), 1)), "a reply of over"),
    ],
    ids=["cut", "doubled", "unknown", "huge"],
)
def test_bad_compression_is_never_taken_for_the_answer(home_with, client, key, conduct, cause):
    client.put(key, b"value")
    with Client(home_with(conduct)) as reader, pytest.raises(Unavailable, match=cause):
        reader.query(key)


def test_following_outlasts_a_proxy_that_cuts_idle_streams(home_with, client, key):
    height, cuts = client.put(key, b"v").height, iter(range(5))

    def impatient(request):
        if next(cuts, None) is not None:
            return Reply(200, b": open\n\n")
        return Reply(200, b"data: %b\n\n" % request.forward(f"/v1/blocks/{height}").body)

    with Client(home_with(impatient), timeout=2) as follower:
        assert next(follower.follow(height)).height == height


def test_a_stream_that_a_proxy_holds_back_is_named(home_with, monkeypatch):
    monkeypatch.setattr("bbext_client.stream._SILENCE_SECONDS", 0.05)
    home = home_with(lambda request: request.server.closing.wait() and None)
    with Client(home, timeout=1) as follower, pytest.raises(Unavailable, match="must not buffer"):
        next(follower.follow())
