"""CometBFT's Go client and its light client."""

import base64
import json
import threading
from contextlib import contextmanager, suppress
from hashlib import sha256
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import httpx
import pytest
from wsproto.utilities import generate_accept_token

from bbext_tools.cluster import free_base_port
from interop.real import BIN, KVSTORE, run, started
from tests.comet.chains import HTTP, Chain, Rpc, RpcError, b64, until

pytestmark = pytest.mark.interop


def test_the_go_client_reads_every_route_and_subscribes(kvstore):
    assert "ok: a repeat is refused" in run(BIN / "client", kvstore.rpcs[1].address)


@contextmanager
def light_client(chain, primary, home, *options):
    """It trusts block 1, and has node 3 for a witness."""
    first, address = chain.rpcs[3]("block", height=1), f"tcp://127.0.0.1:{free_base_port(1)}"
    words = [BIN / "cometbft", "light", first["block"]["header"]["chain_id"], "--laddr", address]
    words += ["--primary", primary, "--witnesses", chain.rpcs[3].url, *options]
    words += [
        "--height",
        1,
        "--hash",
        first["block_id"]["hash"],
        "--home-dir",
        home,
        "--home",
        home,
    ]
    with started(words, home / "log") as process:

        def is_up():
            assert process.poll() is None, (home / "log").read_text()
            with suppress(httpx.TransportError):
                return Rpc(address)("health") == {}

        until(is_up)
        yield Rpc(address)


@contextmanager
def forger(honest, alter):
    """Passes requests on to a node, and alters every commit but that of block 1."""

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            body = self.rfile.read(int(self.headers["Content-Length"]))
            reply = HTTP.post(honest.url, content=body).json()
            signed = reply.get("result", {}).get("signed_header")
            if signed and signed["header"]["height"] != "1":
                alter([s for s in signed["commit"]["signatures"] if s["signature"]])
            self.send_response(200)
            self.end_headers()
            self.wfile.write(json.dumps(reply).encode())

        def do_GET(self):
            """The light client opens a WebSocket at its start, and then leaves it alone."""
            key = self.headers["Sec-WebSocket-Key"].encode()
            self.send_response(101)
            self.send_header("Upgrade", "websocket")
            self.send_header("Connection", "Upgrade")
            self.send_header("Sec-WebSocket-Accept", generate_accept_token(key).decode())
            self.end_headers()
            self.rfile.read()

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}"
        finally:
            server.shutdown()


@pytest.mark.parametrize("options", [(), ("--sequential",)], ids=["skipping", "sequential"])
def test_the_light_client_verifies_blocks_results_and_proofs(kvstore, tmp_path, options):
    rpc, name = kvstore.rpcs[0], tmp_path.name
    earlier = rpc.commit(f"{name}-earlier=1")
    rpc.send(*(f"{name}-{i}=v" for i in range(6)))
    height = rpc.commit(f"{name}=v")
    for each in kvstore.rpcs:
        each.reach(height + 1)
    with light_client(kvstore, rpc.url, tmp_path, *options) as light:
        for h in (height, earlier):
            assert light("block", height=h)["block_id"] == rpc("block", height=h)["block_id"]
            assert light.txs(h) == rpc.txs(h)
            assert light("block_results", height=h)["height"] == str(h)
            assert light("consensus_params", height=h) == rpc("consensus_params", height=h)
        for tx in (f"{name}=v", f"{name}-3=v"):
            proved = light("tx", hash=b64(sha256(tx.encode()).digest()), prove=True)
            assert proved["proof"]["data"] == b64(tx)


def test_the_light_client_crosses_a_change_of_validators(tmp_path):
    """Three of four are replaced, and a fifth joins, so no commit since has a third of the old."""
    with Chain(tmp_path / "chain", KVSTORE) as chain:
        chain.begin()
        before, cards = chain.rpcs[0].commit("before=1"), [chain.enrol() for _ in range(4)]
        chain.start(range(4, 8))
        chain.approve_change(cards, remove=(0, 1, 2))
        assert [chain.processes[node].wait(120) for node in range(3)] == [0] * 3
        newcomer = chain.rpcs[7]
        height = newcomer.commit("after=1")
        for rpc in chain.rpcs[3:]:
            rpc.reach(height + 1)
        for name, options in (("skipping", ()), ("sequential", ("--sequential",))):
            (home := tmp_path / name).mkdir()
            with light_client(chain, newcomer.url, home, *options) as light:
                assert (light.txs(height), light.txs(before)) == ([b"after=1"], [b"before=1"])
                totals = [light("validators", height=h)["total"] for h in (before, height)]
                assert totals == ["4", "5"]
                proved = light("tx", hash=b64(sha256(b"after=1").digest()), prove=True)
                assert proved["proof"]["data"] == b64("after=1")


def false_signature(signatures):
    signatures[0]["signature"] = b64(base64.b64decode(signatures[0]["signature"])[::-1])


def too_few(signatures):
    absent = {"block_id_flag": 1, "validator_address": "", "timestamp": "0001-01-01T00:00:00Z"}
    for signature in signatures[2:]:
        signature.update(absent, signature=None)


@pytest.mark.parametrize(
    ("alter", "complaint"),
    [(false_signature, "wrong signature"), (too_few, "insufficient voting power")],
)
def test_the_light_client_rejects_a_forged_commit(kvstore, tmp_path, alter, complaint):
    height = kvstore.rpcs[0].commit(f"{tmp_path.name}=v")
    with (
        forger(kvstore.rpcs[0], alter) as primary,
        light_client(kvstore, primary, tmp_path) as light,
        pytest.raises(RpcError, match=complaint),
    ):
        light("block", height=height)
