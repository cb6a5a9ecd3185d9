"""Nodes that are down, frozen, busy or behind."""

import json
import time
from itertools import islice

import pytest

from bbext_client import Client, Pending, Refused, Unavailable
from bbext_node.home.folder import TLS_KEY
from bbext_node.links.tls import make_identity
from tests.client.fronts import (
    PENDING,
    Front,
    Reply,
    Request,
    altering,
    configure,
    down,
    frozen,
    on,
    refusal,
    serving,
)
from tests.harness import PATIENCE

pytestmark = pytest.mark.slow


def withholding(request):
    return PENDING


def hanging_up(request):
    return None


@pytest.mark.parametrize(
    "first",
    [down(), frozen, withholding, hanging_up, lambda _: refusal("stopping", 503)],
    ids=["down", "frozen", "withholding", "hanging-up", "stopping"],
)
@pytest.mark.usefixtures("impatient")
def test_a_write_and_a_read_move_on_to_the_next_node(home_with, key, first):
    home = home_with(first, 1, 2, 3)
    with Client(home, timeout=PATIENCE) as writer, Client(home, timeout=PATIENCE) as reader:
        receipt = writer.put(key, b"v")
        assert reader.get(key) == b"v"
        assert [version.id for version in reader.history(key)] == [receipt.id]


def test_a_commit_whose_reply_is_lost_is_not_repeated(home_with, key):
    with Client(home_with(lambda r: r.forward() and None, 1), timeout=PATIENCE) as client:
        receipt = client.put(key, b"v")
        assert [version.id for version in client.history(key)] == [receipt.id]


def test_a_timeout_is_pending_and_the_retry_gives_the_one_result(home_with, client, key):
    with (
        Client(home_with(withholding, frozen), timeout=0.5) as stuck,
        pytest.raises(Pending) as raised,
    ):
        stuck.put(key, b"v")
    pending = raised.value
    assert pending.id in str(pending)
    assert client.send(pending.transaction).id == client.wait(pending.id).id == pending.id


def test_waiting_for_what_never_comes_is_pending(home_with):
    home = home_with(on("/transactions", withholding))
    with Client(home, timeout=3) as client, pytest.raises(Pending):
        client.wait("0" * 64)


def test_a_transaction_that_only_the_last_node_holds_is_pending(home_with):
    home = home_with(0, 1, 2, on("/transactions", withholding))
    with Client(home, timeout=PATIENCE) as client, pytest.raises(Pending, match="node 3"):
        client.receipt("0" * 64)


def test_retry_after_is_obeyed(home_with, key):
    times = []

    def busy_once(request):
        times.append(time.monotonic())
        return Reply(429, b"", [("Retry-After", "2")]) if len(times) == 1 else request.forward()

    with Client(home_with(busy_once), timeout=PATIENCE) as client:
        client.put(key, b"v")
    assert times[1] - times[0] >= 2


def test_a_chosen_node_that_is_down_is_named_and_no_other_is_used(home_with, key):
    home = home_with(0, 1, url := down())
    message = f'node 2 is not reachable at {url[7:]}; start it with "bbext devnet"'
    for node in (2, "2", url):
        with Client(home, node=node, timeout=10**6) as client, pytest.raises(Unavailable) as raised:
            client.put(key, b"v")
        assert str(raised.value) == message


def lagging(polls, peers=True):
    """Has no keys until its status has been read `polls` times. May know what its peers have."""
    seen = []

    def conduct(request):
        if request.path.startswith("/v1/status"):
            seen.append(request)
        if len(seen) > polls:
            return request.forward()
        if not request.path.startswith("/v1/status"):
            return Reply(200, {"versions": [], "keys": [], "blocks": []})
        status = json.loads(request.forward().body)
        reported = [{"height": status["height"] if peers else 0}] * 3
        return Reply(200, {**status, "height": 0, "peers": reported})

    return conduct


def test_a_read_waits_until_the_node_is_level_with_its_peers(home_with, client, key):
    client.put(key, b"v")
    with Client(home_with(lagging(5)), timeout=PATIENCE) as reader:
        assert reader.get(key) == b"v"


def test_a_read_never_goes_back_after_a_failover(home_with, client, key):
    client.put(key, b"v")
    alive = [True]
    home = home_with(lambda r: r.forward() if alive else None, lagging(5, peers=False))
    with Client(home, timeout=PATIENCE) as reader:
        assert reader.keys(key) == [key]
        alive.clear()
        assert reader.keys(key) == [key]


def test_a_node_that_stays_behind_is_named(home_with, client, key, monkeypatch):
    monkeypatch.setattr("bbext_client.checks._GRACE_SECONDS", 0)
    client.put(key, b"v")
    with (
        Client(home_with(lagging(10**9)), timeout=2) as reader,
        pytest.raises(Unavailable, match=r"node 0 .* is behind, at block 0"),
    ):
        reader.get(key)


def test_one_peer_that_claims_a_false_height_does_not_block_reads(home_with, client, key):
    client.put(key, b"v")
    home = home_with(altering("/status", lambda status: status["peers"][0].update(height=10**9)))
    with Client(home, timeout=PATIENCE) as reader:
        assert reader.get(key) == b"v"


def events(request, heights):
    for height in heights:
        yield b"data: %b\n\n" % request.forward(f"/v1/blocks/{height}").body


def idle(request):
    while not request.server.closing.wait(0.1):
        yield b": idle\n\n"


@pytest.mark.parametrize(
    "stream",
    [
        lambda request: events(request, [1, 2]),
        lambda request: events(request, [1, 3]),
        lambda request: events(request, [1, 1]),
        lambda request: [*events(request, [1]), b"x" * 2**20],
        idle,
    ],
    ids=["ends", "skips", "repeats", "floods", "withholds"],
)
def test_following_resumes_on_another_node(home_with, client, key, stream):
    while client.status()["height"] < 4:
        client.put(key, b"v")
    with Client(home_with(lambda r: Reply(200, stream(r)), 1), timeout=PATIENCE) as follower:
        hashes = [block.hash for block in islice(follower.follow(1), 4)]
    assert hashes == [client.block(height).hash for height in range(1, 5)]


def test_following_outlasts_the_timeout_on_an_idle_chain_but_not_a_dead_one(home_with, client, key):
    height = client.put(key, b"v").height
    opened = []

    def late(request):
        opened.append(request)
        return Reply(200, idle(request) if len(opened) == 1 else events(request, [height]))

    with Client(home_with(late), timeout=2) as follower:
        assert next(follower.follow(height)).height == height
    with Client(home_with(down()), timeout=0.3) as follower, pytest.raises(Unavailable):
        next(follower.follow(height))


def test_loopback_ignores_proxies(home_with, monkeypatch):
    for name in ("http_proxy", "HTTP_PROXY", "all_proxy", "ALL_PROXY"):
        monkeypatch.setenv(name, down())
    for name in ("no_proxy", "NO_PROXY"):
        monkeypatch.delenv(name, raising=False)
    with Client(home_with(0), timeout=PATIENCE) as client:
        assert client.status()["node"] == 0


def test_https_trusts_genesis_or_else_the_ca_file(chain, home_with, tmp_path):
    (other := tmp_path / "other.pem").write_bytes(make_identity("other").pem)
    with (
        Front(chain.url(0), Request.forward, serving(chain.folder(0) / TLS_KEY)) as pinned,
        Front(chain.url(1), Request.forward, serving(other)) as foreign,
    ):
        home = home_with(pinned.url, foreign.url)
        for trusted in (0, 1):
            with Client(home, node=trusted, timeout=PATIENCE) as client:
                assert client.status()["node"] == trusted
            with (
                Client(home, node=1 - trusted, timeout=PATIENCE) as client,
                pytest.raises(Unavailable, match="certificate that is not trusted"),
            ):
                client.status()
            configure(home, f'ca_file = "{other}"')


def test_a_validator_at_two_urls_is_one_witness(chain, home_with, client, key):
    client.put(key, b"v")
    tls = serving(chain.folder(0) / TLS_KEY)
    hiding = on("/keys", lambda _: Reply(200, {"keys": []}))
    with (
        Front(chain.url(0), hiding, tls) as own,
        Front(chain.url(0), hiding, tls) as intercepted,
        Client(home_with(own.url, intercepted.url, 2, 3), timeout=PATIENCE) as reader,
    ):
        assert reader.keys(key) == [key]


def test_the_token_comes_from_its_file(home_with):
    def guarded(request):
        known = request.headers["Authorization"] == "Bearer sesame"
        return request.forward() if known else refusal("unauthorized", 401)

    home = home_with(guarded)
    with Client(home, timeout=PATIENCE) as client, pytest.raises(Refused, match="token_file"):
        client.status()
    (home / "token").write_text("sesame\r\n")
    configure(home, 'token_file = "token"')
    with Client(home, timeout=PATIENCE) as client:
        assert client.status()["node"] == 0
