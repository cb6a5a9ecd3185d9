"""The same calls to a real CometBFT node and to ours."""

import json
import re
from hashlib import sha256

import pytest

from interop.real import cometbft
from tests.comet.chains import HTTP, Rpc, b64, request, until

pytestmark = pytest.mark.interop

TX = "name=value"
HASH = sha256(TX.encode()).digest()
KEY = b64(bytes(range(32)))
FORMS = {
    "empty": "",
    "number": r"-?\d{1,19}",
    "time": r"\d{4}-\d\d-\d\dT[\d:.]+Z",
    "address": "[0-9A-F]{40}",
    "id": "[0-9a-f]{40}",
    "hex": "([0-9A-F]{2})+",
    "base64": "([A-Za-z0-9+/]{4})*([A-Za-z0-9+/]{3}=|[A-Za-z0-9+/]{2}==)",
}
FREE_TEXT = {"moniker", "name", "channels", "rpc_address", "data"}
"""Their values may be of any form. So may an application's hash, which can be all digits."""


def shape(value, path=""):
    """Each path with its type, or the form of its string. Any validator may be absent from a
    commit, and bbext's links have no channels."""
    name, form = path.rpartition(".")[2], type(value).__name__
    inner = []
    if isinstance(value, dict):
        inner = [shape(item, f"{path}.{key}") for key, item in value.items()]
    elif isinstance(value, list) and name != "Channels":
        inner = [shape(v, f"{path}[]") for v in value if name != "signatures" or v["signature"]]
    elif isinstance(value, str) and name not in FREE_TEXT and not name.endswith("app_hash"):
        form = next((form for form, rule in FORMS.items() if re.fullmatch(rule, value)), "text")
    return {f"{path}: {form}"}.union(*inner)


class Side:
    def __init__(self, rpc):
        self.rpc = rpc
        rpc.reach(2)
        until(lambda: rpc("net_info")["n_peers"] == "3")
        with rpc.websocket() as socket:
            kinds = ("Tx", "NewBlock", "NewBlockHeader", "NewBlockEvents")
            for kind in kinds:
                socket.send(request("subscribe", kind, query=f"tm.event='{kind}'"))
            acknowledged = set()
            while len(acknowledged) < len(kinds):
                acknowledged |= {m["id"] for m in [socket.receive()] if m["result"] == {}}
            self.committed = rpc("broadcast_tx_commit", tx=b64(TX))
            self.height, self.events = self.committed["height"], {}
            while len(self.events) < len(kinds):
                if f'"height": "{self.height}"' in json.dumps(found := socket.receive()):
                    value = found["result"]["data"]["value"]
                    header = value.get("block", value).get("header", {"height": self.height})
                    if header["height"] == self.height:
                        self.events[found["id"]] = found
        self.update_height = rpc.commit(f"val=ed25519!{KEY}!1")
        rpc.reach(self.update_height + 1)
        self.block_hash = bytes.fromhex(rpc("block", height=self.height)["block_id"]["hash"])

    def fill(self, text):
        names = {
            "HEIGHT": self.height,
            "UPDATE": str(self.update_height),
            "BLOCK64": b64(self.block_hash),
            "BLOCK": self.block_hash.hex(),
        }
        return re.sub("|".join(names), lambda found: names[found[0]], text)


@pytest.fixture(scope="module")
def sides(kvstore, tmp_path_factory):
    settings = {"consensus.timeout_commit": "300ms", "consensus.timeout_propose": "1s"}
    with cometbft(tmp_path_factory.mktemp("real"), 4, settings) as rpcs:
        yield Side(Rpc(rpcs[0])), Side(kvstore.rpcs[0])


SAME_SHAPE = [
    "/status",
    "/net_info",
    "/genesis",
    "/genesis_chunked?chunk=0",
    "/abci_info",
    "/block?height=1",
    "/block?height=HEIGHT",
    "/block_by_hash?hash=0xBLOCK",
    "/block_results?height=1",
    "/block_results?height=HEIGHT",
    "/block_results?height=UPDATE",
    "/blockchain?minHeight=HEIGHT&maxHeight=HEIGHT",
    "/commit?height=HEIGHT",
    "/header?height=HEIGHT",
    "/header_by_hash?hash=0xBLOCK",
    "/validators?height=1&per_page=3&page=2",
    f"/tx?hash=0x{HASH.hex()}",
    f"/tx?hash=0x{HASH.hex()}&prove=true",
    "/tx_search?query=\"app.key='name'\"&prove=true",
    f"/tx_search?query=\"tx.hash='{HASH.hex().upper()}'\"",
    '/block_search?query="block.height=HEIGHT"',
    '/abci_query?data="name"',
    '/abci_query?data="nothing"&prove=true',
    "/num_unconfirmed_txs",
    "/unconfirmed_txs?limit=1",
    "/block?height=99999999",
    "/block?height=x",
    "/block?height=0x01",
    "/tx?hash=0xzz",
    "/tx_search?query=unquoted",
    '/tx_search?query="a.b ="',
    "/tx_search?query=\"tx.hash='zz'\"",
    "/blockchain?minHeight=99999999",
]
SAME_VALUE = [
    "/health",
    "/consensus_params?height=1",
    "/block?height=0",
    "/block?height=-1",
    "/block_by_hash?hash=0x00",
    "/header_by_hash?hash=0x00",
    "/blockchain?minHeight=-1",
    "/blockchain?minHeight=2&maxHeight=1",
    "/validators?height=1&page=9",
    "/genesis_chunked?chunk=7",
    "/tx?hash=0x00",
    "/tx",
    "/tx_search?query=\"app.key='nothing'\"",
    "/tx_search?query=\"app.noindex_key='index is working'\"",
    "/tx_search?query=\"app.key='name' AND app.key='value'\"",
    "/tx_search?query=\"app.key='name'\"&page=2",
    '/tx_search?query="app.key=\'name\'"&order_by="up"',
    f"/tx_search?query=\"app.key='{'x' * 600}'\"",
    '/block_search?query="block.height=99999999"',
    '/check_tx?tx="a=b"',
    '/check_tx?tx="malformed"',
    '/broadcast_tx_sync?tx="malformed"',
    '/broadcast_tx_commit?tx="malformed"',
    '/broadcast_tx_sync?tx="sync=1"',
    '/broadcast_tx_async?tx="async=1"',
    f'/broadcast_tx_sync?tx="{TX}"',
    f'/broadcast_tx_async?tx="{TX}"',
    f'/broadcast_tx_commit?tx="{TX}"',
    "/subscribe",
]
REQUESTS = [
    request("block", "text", height="HEIGHT"),
    request("block", 0, height=1),
    request("block", height=None) | {"params": ["HEIGHT"]},
    request("block") | {"params": ["1", "2"]},
    request("block") | {"params": "1"},
    request("block_by_hash", hash="BLOCK64"),
    request("header_by_hash", hash="BLOCK"),
    request("tx", hash=b64(HASH), prove=True),
    request("tx", hash="not base64"),
    request("tx_search", query="tx.height=HEIGHT", page="1", per_page=None, order_by=""),
    request("abci_query", path="", data=b"name".hex(), height="0", prove=False),
    request("abci_query", data="not hex"),
    request("nothing"),
    request("unsubscribe", query="tm.event='Tx'"),
    {"jsonrpc": "2.0", "id": 1, "method": "health"},
    "{",
]


def same_shape(real, ours):
    assert sorted(shape(ours) ^ shape(real)) == []
    if "error" in real:
        assert {**ours["error"], "data": 0} == {**real["error"], "data": 0}
    assert ours.get("id") == real.get("id")


@pytest.mark.parametrize("target", SAME_SHAPE + SAME_VALUE, ids=lambda target: target[:70])
def test_get(sides, target):
    real, ours = (side.rpc.get(side.fill(target)) for side in sides)
    assert ours.status_code == real.status_code
    same_shape(real.json(), ours.json())
    if target in SAME_VALUE:
        assert ours.json() == real.json()


def test_an_unknown_path(sides):
    real, ours = (side.rpc.get("/nothing") for side in sides)
    assert (ours.status_code, ours.text) == (real.status_code, real.text)


@pytest.mark.parametrize("document", [*REQUESTS, REQUESTS[:3], REQUESTS[:1]], ids=json.dumps)
def test_post(sides, document):
    text = document if type(document) is str else json.dumps(document)
    real, ours = (HTTP.post(side.rpc.url, content=side.fill(text)) for side in sides)
    assert (ours.status_code, type(ours.json())) == (real.status_code, type(real.json()))
    batches = [r if type(r) is list else [r] for r in (real.json(), ours.json())]
    for pair in zip(*batches, strict=True):
        same_shape(*pair)


def test_websocket(sides):
    subscribe = request("subscribe", query="tm.event='Nothing'")
    rest = [request("subscribe", query="="), request("unsubscribe_all"), request("unsubscribe_all")]
    with sides[0].rpc.websocket() as real, sides[1].rpc.websocket() as ours:
        for document in [*REQUESTS, subscribe, subscribe, *rest]:
            text = document if type(document) is str else json.dumps(document)
            for side, socket in zip(sides, (real, ours), strict=True):
                socket.send(side.fill(text))
            same_shape(real.receive(), ours.receive())


def test_a_commit_and_its_events(sides):
    real, ours = sides
    assert {**ours.committed, "height": 0} == {**real.committed, "height": 0}
    for kind, event in real.events.items():
        same_shape(event, ours.events[kind])
