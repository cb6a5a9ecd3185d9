"""What browsers, slow readers and an application's own ideas do to a node's JSON-RPC."""

import http.client
import json
import socket
from contextlib import ExitStack, closing
from hashlib import sha256

import pytest

from bbext_chain.ledger import rules
from bbext_node.home.config import NodeConfig
from bbext_tools.cluster import free_base_port
from tests.ceremony.founders import command, enrol
from tests.comet.chains import HTTP, Chain, RpcError, b64, genesis_file, request, until

pytestmark = pytest.mark.slow

UPGRADE = {
    "Connection": "keep-alive, Upgrade",
    "Upgrade": "websocket",
    "Sec-WebSocket-Version": "13",
    "Sec-WebSocket-Key": "A" * 22 + "==",
}


@pytest.fixture(scope="module")
def chain(tmp_path_factory):
    folder = tmp_path_factory.mktemp("abci")
    with Chain(folder / "chain", nodes=1, comet_genesis=genesis_file(folder)) as chain:
        chain.configs[0].api.origins = ["https://wallet.example"]
        chain.configure(
            0,
            cors_allowed_origins=["https://*.pages.example"],
            max_subscription_clients=2,
            max_subscriptions_per_client=3,
            max_request_batch_size=50,
            commit_wait_seconds=60,
        )
        chain.begin()
        yield chain
        chain.require_proper_use()


@pytest.fixture
def rpc(chain):
    return chain.rpcs[0]


def connect(rpc):
    return closing(http.client.HTTPConnection(rpc.address.removeprefix("tcp://"), timeout=60))


def ask(rpc, method, target, headers):
    with connect(rpc) as connection:
        connection.request(method, target, headers=headers)
        return connection.getresponse()


def test_the_first_block_is_dated_at_genesis(rpc):
    assert rpc("header", height=1)["header"]["time"] == "2020-01-01T00:00:00Z"


def test_a_block_that_changes_the_applications_hash_is_followed_by_another(rpc):
    rpc.reach(rpc.height() + 3)


@pytest.mark.parametrize(
    ("origin", "allowed"),
    [
        ("https://wallet.example", True),
        ("https://My.Pages.example", True),
        ("https://pages.example", False),
        ("https://walletxexample", False),
        ("https://a.pages.example.org", False),
    ],
)
def test_a_web_page_is_served_if_its_origin_is_allowed(rpc, origin, allowed):
    page = {"Origin": origin}
    wish = {
        "Access-Control-Request-Method": "POST",
        "Access-Control-Request-Headers": "content-type",
    }
    preflight = ask(rpc, "OPTIONS", "/", page | wish)
    for reply in (
        preflight,
        *(ask(rpc, "GET", path, page) for path in ("/status", "/block?height=0")),
    ):
        assert reply.getheader("Access-Control-Allow-Origin") == (origin if allowed else None)
    assert (preflight.status == 200) is allowed
    assert ask(rpc, "GET", "/websocket", page | UPGRADE).status == (101 if allowed else 403)


@pytest.mark.parametrize(
    ("method", "changes", "status", "header"),
    [
        ("POST", {}, 405, ("Allow", "GET")),
        ("HEAD", {}, 405, ("Allow", "GET")),
        ("GET", {"Sec-WebSocket-Version": "8"}, 426, ("Sec-WebSocket-Version", "13")),
        ("GET", {"Sec-WebSocket-Key": "c2hvcnQ="}, 400, ("Sec-WebSocket-Version", "13")),
        ("GET", {"Sec-WebSocket-Key": "!" * 22 + "=="}, 400, ("Upgrade", None)),
        ("GET", {"Content-Length": "5"}, 400, ("Upgrade", None)),
        ("GET", {"Upgrade": "h2c"}, 400, ("Upgrade", None)),
    ],
)
def test_a_bad_upgrade_is_refused(rpc, method, changes, status, header):
    reply = ask(rpc, method, "/websocket", UPGRADE | changes)
    assert (reply.status, reply.getheader(header[0])) == (status, header[1])


def test_the_limit_is_on_subscribers_and_not_on_websockets(rpc):
    def subscribe(client, number=0):
        return client.call("subscribe", query=f"a.b = {number}").get("error", {}).get("data")

    with ExitStack() as stack:
        one, two, three, *_, last = (stack.enter_context(rpc.websocket()) for _ in range(110))
        assert last.call("health")["result"] == {}
        assert [subscribe(one), subscribe(two), subscribe(one, 1), subscribe(one, 2)] == [None] * 4
        assert subscribe(one, 3) == "max_subscriptions_per_client 3 reached"
        assert subscribe(three) == "max_subscription_clients 2 reached"
        two.call("unsubscribe", query="a.b = 0")
        assert subscribe(three) is None
        one.connection.close()
        until(lambda: subscribe(last) is None)


def test_a_batch_has_its_limit(rpc):
    assert len(rpc.post([request("status")] * 50).json()) == 50
    assert "exceeds maximum (50)" in rpc.post([request("health")] * 51).json()["error"]["data"]


def test_a_get_takes_a_long_transaction_and_the_first_of_two_values(rpc):
    tx = b"long:1:" + b"x" * 400_000
    with connect(rpc) as connection:
        connection.request("GET", f"/broadcast_tx_commit?tx=0x{tx.hex()}&tx=0x00")
        height = json.load(connection.getresponse())["result"]["height"]
    assert rpc.txs(int(height)) == [tx]
    found = rpc("tx", hash=b64(sha256(tx).digest()), prove=True)
    assert found["tx"] == found["proof"]["data"] == b64(tx)


def test_stalled_downloads_of_a_large_reply_hold_up_nobody(rpc):
    count = 6000
    with rpc.websocket() as subscriber:
        subscriber.call("subscribe", query="many.memo EXISTS")
        height = rpc.commit(f"big:1:events{count}")
        heard = subscriber.receive()["result"]
    events = heard["data"]["value"]["TxResult"]["result"]["events"]
    assert len(events) == len(heard["events"]["many.memo"]) == count
    with ExitStack() as stack:
        replies = []
        for _ in range(6):
            connection = stack.enter_context(connect(rpc))
            connection.connect()
            connection.sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 2**16)
            connection.request("GET", f"/block_results?height={height}")
            replies.append(connection.getresponse())
        assert [reply.status for reply in replies] == [200] * 6
        usual = rpc("block_results", height=rpc.commit("big:2:events300"))
        assert len(usual["txs_results"][0]["events"]) == 300
        assert json.load(replies[-1])["result"]["txs_results"][0]["events"] == events


def test_a_held_transaction_is_reported_once_it_has_run_itself(chain, rpc):
    switches = [chain.app_file(0, name) for name in ("mark", "defer")]
    for switch in switches:
        switch.touch()
    with rpc.websocket() as client:
        client.send(request("broadcast_tx_commit", tx=b64("held:1:later")))
        until(lambda: int(rpc.value("mark")) >= 2)
        assert (rpc.value("held"), rpc("num_unconfirmed_txs")["total"]) == ("0", "1")
        for switch in switches:
            switch.unlink()
        assert b"held:1:later" in rpc.txs(int(client.receive()["result"]["height"]))


def test_a_subscriber_hears_of_the_applications_validators(chain, rpc):
    update = chain.app_file(0, "update")
    update.write_text(json.dumps({"validator_updates": [{"pub_key": {}, "power": 7}]}))
    with rpc.websocket() as client:
        client.call("subscribe", query="tm.event = 'ValidatorSetUpdates'")
        rpc.commit("val:1:x")
        update.unlink()
        (shown,) = client.receive()["result"]["data"]["value"]["validator_updates"]
    assert (shown["voting_power"], shown["proposer_priority"]) == ("7", "0")


def test_the_node_says_that_its_application_is_gone(chain, rpc):
    def status():
        return HTTP.get(f"{chain.url(0)}/v1/status").json()

    chain.kill_applications([0])
    until(lambda: any("waiting for the application" in line for line in status()["warnings"]))
    assert rpc("status")["sync_info"]["catching_up"]
    assert rpc.get("/health").status_code == 500
    chain.spawn_application(0)
    until(lambda: rpc.height() and not any("application" in w for w in status()["warnings"]))


@pytest.mark.parametrize("version", [2, 3])
def test_invalid_parameters_stop_a_chain_from_rules_3_on(tmp_path, monkeypatch, version):
    monkeypatch.setattr(rules, "NEWEST", version)
    with Chain(tmp_path, nodes=1) as chain:
        update = {"consensus_param_updates": {"block": {"max_bytes": -1, "max_gas": -2}}}
        chain.app_file(0, "update").write_text(json.dumps(update))
        chain.begin()
        chain.rpcs[0]("broadcast_tx_async", tx=b64("ada:1:x"))
        if version == 3:
            chain.processes[0].wait(60)
            assert "`block.max_gas` of -2 is below -1" in chain.cause_of_death(0)
        else:
            until(lambda: chain.rpcs[0].value("ada") == "1")
            assert "CometBFT would stop here" in chain.log(0)


@pytest.fixture(scope="module")
def hourly(tmp_path_factory):
    with Chain(tmp_path_factory.mktemp("hourly"), nodes=1, block_interval=3600.0) as chain:
        chain.configure(0, max_tx_bytes=10)
        chain.start()
        chain.rpcs[0].reach(2)
        yield chain


def test_an_application_that_has_restarted_does_not_wait_for_a_long_interval(hourly):
    hourly.kill_applications([0])
    hourly.spawn_application(0)
    hourly.rpcs[0].reach(3)


def test_a_node_may_take_only_smaller_transactions(hourly):
    with pytest.raises(RpcError, match="Max size is 10,"):
        hourly.rpcs[0].commit("ada:1:too long")


def test_a_newcomer_gets_the_interval_from_a_clients_folder(hourly, tmp_path):
    enrol(home := tmp_path / "newcomer", free_base_port(2))
    command("ceremony", "join", "--home", home, "--from", hourly.home)
    assert NodeConfig.parse((home / "config.toml").read_bytes()).app["block_interval"] == 3600
