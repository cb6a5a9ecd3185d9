"""One chain of four nodes and the example application, through its JSON-RPC."""

import base64
import json
import shutil
from hashlib import sha256

import pytest
from wsproto import events

from bbext_chain.crypto import merkle
from bbext_tools.audit import audit
from tests.comet.chains import HTTP, Chain, RpcError, b64, request, until

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def chain(tmp_path_factory):
    with Chain(tmp_path_factory.mktemp("abci")) as chain:
        chain.configure(1, proxy_app=f"unix://{tmp_path_factory.mktemp('s')}/app")
        chain.begin()
        yield chain
        chain.require_proper_use()


@pytest.fixture
def rpc(chain):
    return chain.rpcs[0]


def hash_of(tx):
    return sha256(tx.encode()).hexdigest().upper()


def test_a_transaction_is_seen_and_proved_at_another_node(chain, rpc):
    rpc.send("ada:1:first", "ada:2:second")
    height, other = rpc.commit("ada:3:third"), chain.rpcs[1]
    other.reach(height)
    assert other.value("ada:3") == "third"
    found = other.get(f"/tx?hash=0x{hash_of('ada:3:third')}&prove=true").json()["result"]
    assert (found["height"], found["tx"]) == (str(height), b64("ada:3:third"))
    root = bytes.fromhex(other("header", height=height)["header"]["data_hash"])
    path = found["proof"]["proof"]
    aunts = [base64.b64decode(aunt) for aunt in path["aunts"]]
    assert merkle.proves(
        root, bytes.fromhex(found["hash"]), found["index"], int(path["total"]), aunts
    )


def test_the_next_block_comes_by_itself_and_holds_a_signed_commit(chain, rpc):
    height = rpc.commit("bea:1:x")
    for each in chain.rpcs:
        each.reach(height + 1)
    following = [each("block", height=height + 1) for each in chain.rpcs]
    assert following == following[:1] * 4
    commit = following[0]["block"]["last_commit"]
    app_hash = base64.b64decode(rpc("block_results", height=height)["app_hash"])
    assert following[0]["block"]["header"]["app_hash"] == app_hash.hex().upper()
    assert rpc.signers(commit) >= 3


def test_every_node_takes_an_authors_transactions_in_order(chain):
    for start in range(1, 301, 50):
        for node, each in enumerate(chain.rpcs):
            replies = each.send(*(f"n{node}:{i}:{'x' * 300}" for i in range(start, start + 50)))
            assert [reply["result"]["code"] for reply in replies] == [0] * 50
    for each in chain.rpcs:
        until(lambda each=each: [each.value(f"n{node}") for node in range(4)] == ["300"] * 4)
        until(lambda each=each: each("num_unconfirmed_txs")["total"] == "0")


def test_a_transaction_sent_to_every_node_runs_once(chain, rpc):
    for each in chain.rpcs:
        each.send("cy:1:once")
    height = max(each.commit(f"cy{node}:1:after") for node, each in enumerate(chain.rpcs))
    rpc.reach(height)
    assert sum(rpc.txs(h).count(b"cy:1:once") for h in range(1, height + 1)) == 1
    with pytest.raises(RpcError, match="tx already exists in cache"):
        rpc.commit("cy:1:once")


def test_bytes_that_failed_may_be_sent_again(rpc):
    assert rpc.send("di:2:early")[0]["result"]["log"] == "the next number is 1"
    rpc.commit("di:1:x")
    rpc.commit("di:2:early")


def test_what_is_pending_is_checked_again_after_each_block(chain, rpc):
    (defer := chain.app_file(0, "defer")).touch()
    rpc.send("oz:1:later")
    rpc.commit("pat:1:x")
    assert rpc.send("oz:2:later")[0]["result"]["code"] == 0
    rpc.reach(chain.rpcs[1].commit("oz:1:elsewhere"))
    until(lambda: rpc("unconfirmed_txs")["txs"] == [b64("oz:2:later")])
    defer.unlink()
    rpc.commit("pat:2:x")
    assert (rpc.value("oz:1"), rpc.value("oz:2")) == ("elsewhere", "later")


def test_the_application_may_rewrite_a_transaction(rpc):
    assert b"ed:1:trimmed" in rpc.txs(rpc.commit("ed:1:trimmed   "))
    assert rpc("num_unconfirmed_txs")["total"] == "0"


def test_a_transaction_that_proposals_may_not_hold_is_singled_out(rpc):
    rpc.send("fay:1:a", "fay:2:b", "gus:1:poison", "fay:3:c", "gus:2:after it")
    until(lambda: rpc("num_unconfirmed_txs")["total"] == "0")
    assert (rpc.value("fay"), rpc.value("gus")) == ("3", "0")


def test_searches(rpc):
    rpc.send(*(f"hal:{i}:note {i}" for i in range(1, 35)))
    height = rpc.commit(f"hal:35:{'y' * 5000}needle")

    def numbers(query, **options):
        found = rpc("tx_search", query=query, **options)
        return [int(base64.b64decode(tx["tx"]).split(b":")[1]) for tx in found["txs"]], found

    own = "note.author = 'hal'"
    assert numbers(own)[0] == list(range(1, 31))
    assert numbers(own)[1]["total_count"] == numbers(own, page=2)[1]["total_count"] == "35"
    assert numbers(own, order_by="desc", per_page=2)[0] == [35, 34]
    assert numbers(f"{own} AND note.number > 8 AND note.number <= 10")[0] == [9, 10]
    assert numbers(f"{own} AND note.text CONTAINS 'e 2' AND note.number < 21")[0] == [2, 20]
    assert numbers(f"note.text CONTAINS 'needle' AND tx.height = {height}")[0] == [35]
    assert numbers(f"{own} AND tx.height > {height}")[0] == []
    assert numbers(f"tx.hash = '{hash_of('hal:7:note 7')}'")[0] == [7]
    found = rpc("block_search", query=f"page.notes > 0 AND block.height <= {height}", per_page=1)
    assert found["blocks"][0]["block"]["header"]["height"] == str(height)
    with pytest.raises(RpcError, match=r"page should be within \[1, 2\] range, given 3"):
        numbers(own, page=3)


def test_a_subscriber_hears_of_what_it_has_asked_for(chain, rpc):
    query = "tm.event = 'Tx' AND note.author = 'ivy'"
    with chain.rpcs[2].websocket() as socket:
        assert socket.call("subscribe", "a", query=query)["result"] == {}
        assert socket.call("subscribe", query=query)["error"]["data"] == "already subscribed"
        rpc.send("jo:1:other", "ivy:1:one", "ivy:2:two")
        heard = [socket.receive(), socket.receive()]
        assert [(e["id"], e["result"]["query"]) for e in heard] == [("a", query)] * 2
        assert [e["result"]["events"]["note.text"] for e in heard] == [["one"], ["two"]]
        assert socket.call("unsubscribe", query=query)["result"] == {}
        socket.call("subscribe", 7, query="tm.event='NewBlock' AND page.notes > 0")
        height = rpc.commit("ivy:3:three")
        block = socket.receive()["result"]["data"]["value"]["block"]
        assert block == rpc("block", height=height)["block"]
        socket.emit(events.Ping(b"there?"))
        assert socket.event() == events.Pong(b"there?")


def test_a_websocket_takes_transactions_in_order_under_one_id(rpc):
    with rpc.websocket() as socket:
        for i in range(1, 41):
            socket.send(request("broadcast_tx_sync", "same", tx=b64(f"kim:{i}:x")))
        replies = [socket.receive()["result"] for _ in range(40)]
    assert [(r["code"], r["hash"]) for r in replies] == [
        (0, hash_of(f"kim:{i}:x")) for i in range(1, 41)
    ]


@pytest.mark.parametrize(
    ("target", "status", "code", "detail"),
    [
        ("/block?height=999999", 500, -32603, "height 999999 must be less than or equal to"),
        ("/block?height=0", 500, -32603, "height must be greater than 0"),
        ("/block?height=x", 500, -32602, "height: 'x' is not a 64-bit integer"),
        (f"/block?height={'9' * 30}", 500, -32602, "not a 64-bit integer"),
        ("/tx?hash=0x00", 500, -32603, "tx (00) not found"),
        ("/tx?hash=0xzz", 500, -32602, "hash"),
        ("/abci_query?path=0xff", 500, -32602, "path"),
        ('/tx_search?query="a.b ="', 500, -32603, "failed to parse query"),
        ('/tx_search?query="a.b=1"&page=9223372036854775807', 500, -32603, "page should be"),
        ("/consensus_state", 500, -32603, "has no rounds"),
        ("/broadcast_evidence", 500, -32603, "takes no evidence"),
        ("/subscribe", 404, -32601, ""),
    ],
)
def test_a_bad_request_gets_a_clear_error(rpc, target, status, code, detail):
    reply = rpc.get(target)
    assert (reply.status_code, reply.json()["error"]["code"]) == (status, code)
    assert detail in reply.json()["error"].get("data", "")


def test_json_rpc_framing(rpc):
    positional = {"id": "x", "method": "validators", "params": ["1", None, "2"]}
    batch = [positional, {"method": "health"}, request("nothing", 0), request("block", height=1)]
    first, second, third = rpc.post(batch).json()
    assert (first["id"], first["result"]["count"]) == ("x", "2")
    assert (second["id"], second["error"]["code"], third["error"]["code"]) == (0, -32601, -32602)
    for body in (b"{", b"[1]", b"\xff", b'{"id":1,"params":' + b"[" * 100_000):
        assert HTTP.post(rpc.url, content=body).json()["error"]["code"] == -32700
    assert HTTP.post(rpc.url, content=json.dumps([{"id": 1}] * 10_001)).status_code == 413
    assert rpc.post(request("health", "i" * 1025)).json()["error"]["code"] == -32700
    many = rpc.post({"id": 1, "method": "block", "params": [0] * 5000}).json()["error"]
    assert "too many parameters" in many["data"]
    assert HTTP.post(f"{rpc.url}/header", data={"height": "1"}).json()["result"]["header"]
    with pytest.raises(RpcError, match="Max size is 8388608"):
        rpc.commit(bytes(2**23 + 1))


def test_a_web_page_elsewhere_cannot_read_the_chain(rpc):
    assert rpc.get("/status", headers={"Host": "example.org"}).status_code == 403
    with rpc.websocket(Origin="https://example.org") as socket:
        assert socket.greeting.status_code == 403


def test_a_slow_application_holds_up_neither_its_node_nor_the_others(chain, rpc):
    (hold := chain.app_file(3, "hold-finalize")).touch()
    height = rpc.commit("lee:1:x")
    until(chain.app_file(3, "held").exists)
    assert int(chain.rpcs[3]("status")["sync_info"]["latest_block_height"]) < height
    assert chain.rpcs[3]("broadcast_tx_async", tx=b64("max:1:x"))["code"] == 0
    assert all(p["connected"] for p in HTTP.get(f"{chain.url(3)}/v1/status").json()["peers"])
    rpc.commit("lee:2:x")
    hold.unlink()
    until(lambda: rpc.value("max") == "1")


def test_a_node_whose_application_diverges_stops_and_names_the_height(chain, rpc):
    chain.rpcs[3].reach(rpc.commit("ned:1:x"))
    chain.app_file(3, "diverge").touch()
    height = rpc.commit("ned:2:x")
    chain.processes[3].wait(60)
    assert f"the application has diverged at height {height}: its hash" in chain.cause_of_death(3)

    chain.kill_applications([3])
    chain.app_file(3, "diverge").unlink()
    chain.app_file(3, "notebook.json").unlink()
    shutil.rmtree(chain.folder(3) / "data")
    chain.start([3])
    chain.rpcs[3].reach(height)
    assert chain.rpcs[3].value("ned") == "2"
    assert chain.rpcs[3]("block", height=height) == rpc("block", height=height)
    assert audit(chain.folder(3)).height >= height
