"""What an operator types, and what a node refuses."""

import re
import signal
import subprocess
import sys
import time

import pytest
import trio

from bbext_chain.ledger.application import BlockInput
from bbext_comet import times
from bbext_node.errors import NodeError
from bbext_node.home.folder import NodeHome
from bbext_node.node import open_node
from bbext_tools.cluster import free_base_port
from bbext_tools.dealer import Plan, create_chain
from bbext_tools.devnet import prepare_devnet
from tests.comet.chains import FICKLE, HTTP, Chain, Rpc, RpcError, b64, genesis_file, until

pytestmark = pytest.mark.slow


def test_devnet_runs_a_given_genesis_with_blocks_on_a_timer(tmp_path):
    limits = {"block": {"max_bytes": "2000", "max_gas": "5"}}
    validator = {
        "pub_key": {"type": "tendermint/PubKeyEd25519", "value": "A" * 43 + "="},
        "power": "9",
    }
    file = genesis_file(
        tmp_path, initial_height="100", consensus_params=limits, validators=[validator]
    )
    words = ["devnet", "--home", tmp_path / "chain", "--nodes", 1, "--base-port", free_base_port(4)]
    words += ["--app", "abci", "--comet-genesis", file, "--block-interval", 0.05]
    command = [sys.executable, "-m", "bbext_node", *map(str, words), "--app-command", FICKLE]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as devnet:
        try:
            line = next(line for line in devnet.stdout if "application pid" in line)
            rpc = Rpc(re.search(r"tcp://\S+", line)[0])
            rpc.reach(105)
            with pytest.raises(RpcError, match="height 99 is not available, lowest height is 100"):
                rpc("block", height=99)
            with pytest.raises(RpcError, match="Tx too large"):
                rpc.commit("ada:1:" + "x" * 2000)
            rpc.send(*(f"ada:{i}:{'x' * 300 * (i > 12)}" for i in range(1, 25)))
            until(lambda: rpc.value("ada") == "24")
            heights = range(100, rpc.height() + 1)
            assert max(len(rpc.txs(height)) for height in heights) == 5
            metas = (rpc("blockchain", maxHeight=h)["block_metas"][0] for h in heights)
            assert max(int(meta["block_size"]) for meta in metas) <= 2000
        finally:
            devnet.send_signal(signal.SIGINT)
            devnet.communicate()
    assert devnet.returncode == 0
    assert "stakes have no say in consensus" in (tmp_path / "chain/node0/node.log").read_text()


@pytest.mark.parametrize(
    ("choices", "command", "complaint"),
    [
        ({"block_interval": 1.0}, None, "need --app abci"),
        ({}, "true", "--app-command needs --app abci"),
        ({"app": "abci"}, "no-such-program", "there is no program 'no-such-program'"),
        ({"app": "abci"}, "true '", "cannot be split"),
        ({"app": "abci", "block_interval": -1.0}, None, "block_interval"),
        ({"app": "abci", "app_options": {"a": 1}}, None, "has one option"),
    ],
)
def test_wrong_options_make_no_chain(tmp_path, choices, command, complaint):
    with pytest.raises(NodeError, match=complaint):
        prepare_devnet(tmp_path, {"nodes": 1, "base_port": free_base_port(4), **choices}, command)
    assert not list(tmp_path.iterdir())


async def test_no_block_runs_or_is_dated_before_genesis(tmp_path, autojump_clock):
    start = time.time_ns() + 3600 * times.SECOND
    file = genesis_file(tmp_path, genesis_time=times.to_text(start))
    create_chain(tmp_path / "chain", Plan(nodes=1, app="abci", comet_genesis=file))
    with open_node(NodeHome.load(tmp_path / "chain/node0")) as node:
        executor = node.guest.executor
        async with trio.open_nursery() as nursery:
            nursery.start_soon(executor.execute, BlockInput(1, 5, []), [])
            while executor._job is None:
                await trio.sleep(100)
            nursery.cancel_scope.cancel()
        assert trio.current_time() >= 3500
        dated = [executor._history.genesis.block_time(number, 5 + number) for number in (1, 2)]
        assert dated == [start, start + 1]


def test_vote_extensions_are_refused(tmp_path):
    file = genesis_file(tmp_path, consensus_params={"abci": {"vote_extensions_enable_height": "1"}})
    with pytest.raises(NodeError, match="bbext has no vote extensions"):
        create_chain(tmp_path / "chain", Plan(nodes=1, app="abci", comet_genesis=file))


def test_the_rpc_has_the_protection_of_the_api(tmp_path):
    with Chain(tmp_path, nodes=1) as chain:
        local = Rpc(chain.rpcs[0].address, "https")
        # This address is of no machine, and is refused before anything is bound.
        chain.configure(0, rpc_laddr="tcp://192.0.2.1:26657")
        with pytest.raises(NodeError, match=r"`app.rpc_laddr`: 192.0.2.1:26657 is beyond loopback"):
            chain.start()
        (chain.folder(0) / "token").write_text(token := "t" * 16)
        chain.configs[0].api.token_file, chain.configs[0].api.tls_file = "token", "tls.key"
        chain.configure(0, rpc_laddr=local.address, mempool_size=1)
        chain.start()
        assert [local.get(path).status_code for path in ("/", "/health", "/healthz")] == [401] * 3
        assert local.get("/health", auth=("anyone", "wrong")).status_code == 401
        assert local.get("/health", auth=("anyone", token)).status_code == 200
        assert HTTP.get(local.url, headers={"Authorization": f"Bearer {token}"}).status_code == 200
        with local.websocket() as socket:
            assert socket.greeting.status_code == 401
        with local.websocket(Authorization=f"Bearer {token}") as socket:
            chain.app_file(0, "defer").touch()
            large = b64("ada:1:later" + "." * 200_000)
            assert socket.call("broadcast_tx_sync", tx=large)["result"]["code"] == 0
            assert socket.call("unconfirmed_txs")["result"]["txs"] == [large]
            full = socket.call("broadcast_tx_sync", tx=b64("bea:1:x"))["error"]["data"]
            assert full.startswith("mempool is full: number of txs 1 (max: 1)")
