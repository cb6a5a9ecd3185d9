"""A Cosmos SDK chain on four nodes, used through its own command line and through CosmJS."""

import json
import shutil
from contextlib import contextmanager

import pytest

from bbext_tools.cluster import free_base_port
from interop.real import BIN, configure, run
from tests.comet.chains import HTTP, Chain, until

pytestmark = pytest.mark.interop

NAME = "sdk-on-bbext"
START = (
    f"{BIN / 'sdkchain'} start --with-comet=false --transport socket --address {{address}} "
    "--home {home} --rpc.laddr {rpc} --rpc.pprof_laddr '' --log_level error"
)
GOVERNMENT = "cosmos10d07y265gmmuvt4z0w9aw880jnsr700j6zn9kn"
SENDS = 100


class Sdk:
    def __init__(self, home):
        self.home = home
        self.chain = None
        self("init", "founder", "--chain-id", NAME)
        configure(home / "config/client.toml", {"keyring-backend": "test", "output": "json"})
        self.keys = {
            name: json.loads(self("keys", "add", name)) for name in ("ada", "bea", "cy", "di")
        }
        self.address = {name: key["address"] for name, key in self.keys.items()}
        # Ada must not be account 0, the only one whose signatures a restarted application accepts.
        self("keys", "add", "first")
        self("genesis", "add-genesis-account", "first", "1stake")
        self("genesis", "add-genesis-account", "ada", "100000000000stake")
        self("genesis", "gentx", "ada", "1000000000stake", "--chain-id", NAME, "--ip", "127.0.0.1")
        self("genesis", "collect-gentxs")
        genesis = json.loads((home / "config/genesis.json").read_text())
        state = genesis["app_state"]
        state["gov"]["params"] |= {"voting_period": "8s", "expedited_voting_period": "4s"}
        state["slashing"]["params"]["signed_blocks_window"] = "10"
        (home / "config/genesis.json").write_text(json.dumps(genesis))

    def __call__(self, *words):
        return run(BIN / "sdkchain", *words, "--home", self.home, cwd=self.home.parent)

    def query(self, node, *words):
        return json.loads(self("query", *words, "--node", self.chain.rpcs[node].address))

    def send(self, *words, node=0):
        """Returns the transaction's hash, once it is in a block of that node."""
        rpc = self.chain.rpcs[node]
        options = ["--from", "ada", "--chain-id", NAME, "--node", rpc.address, "--yes"]
        fees = ["--gas", "auto", "--gas-adjustment", 1.5, "--gas-prices", "0.01stake"]
        sent = json.loads(self("tx", *words, *options, *fees))
        assert sent["code"] == 0, sent
        found = until(lambda: rpc.get(f"/tx?hash=0x{sent['txhash']}").json().get("result"))
        assert found["tx_result"]["code"] == 0, found
        return sent["txhash"]

    def settle(self):
        height = max(rpc.height() for rpc in self.chain.rpcs)
        for rpc in self.chain.rpcs:
            rpc.reach(height)


@contextmanager
def running(folder, changes, block_interval=1.0):
    sdk = Sdk(folder / "client")
    options = {"comet_genesis": sdk.home / "config/genesis.json", "block_interval": block_interval}
    with Chain(sdk.home.with_name("chain"), START, **options) as sdk.chain:
        sdk.port = free_base_port(8)
        for node in sdk.chain.nodes:
            config = shutil.copytree(sdk.home / "config", sdk.chain.app_file(node, "config"))
            settings = {
                "minimum-gas-prices": "0.01stake",
                "api.enable": True,
                "api.address": f"tcp://127.0.0.1:{sdk.port + node}",
                "grpc.address": f"127.0.0.1:{sdk.port + 4 + node}",
            }
            configure(config / "app.toml", settings | changes)
        sdk.chain.begin()
        yield sdk
        for node in sdk.chain.nodes:
            assert "Traceback" not in sdk.chain.log(node)
            assert "is faulty" not in sdk.chain.log(node)


@pytest.fixture(scope="module")
def sdk(tmp_path_factory):
    with running(tmp_path_factory.mktemp("sdk"), {}) as sdk:
        yield sdk


def test_its_command_line_sends_coins_a_hundred_times(sdk):
    di = sdk.address["di"]
    hashes = [sdk.send("bank", "send", "ada", di, "1stake") for _ in range(SENDS)]
    sdk.settle()
    assert sdk.query(2, "balances", di)["balances"] == [{"denom": "stake", "amount": str(SENDS)}]
    found = sdk.query(3, "txs", "--query", f"transfer.recipient='{di}'", "--limit", SENDS)
    assert [tx["txhash"] for tx in found["txs"]] == hashes
    height = sdk.query(1, "tx", hashes[-1])["height"]
    assert sdk.query(1, "wait-tx", hashes[-1])["height"] == height
    assert sdk.query(1, "block", "--type", "height", height)["header"]["height"] == height
    assert sdk.query(1, "block-results", height)["txs_results"][0]["code"] == 0
    assert sdk.query(1, "blocks", "--query", f"block.height = {height}")["total_count"] == "1"
    assert len(sdk.query(1, "comet-validator-set")["validators"]) == 4
    assert [info["missed_blocks_counter"] for info in sdk.query(0, "signing-infos")["info"]] == [
        "0"
    ]


def signed_sends(sdk, count, node):
    rest = f"http://127.0.0.1:{sdk.port + node}/cosmos"
    account = HTTP.get(f"{rest}/auth/v1beta1/accounts/{sdk.address['ada']}").json()["account"]
    words = ["tx", "bank", "send", "ada", sdk.address["bea"], "1stake", "--fees", "2000stake"]
    (unsigned := sdk.home / "unsigned.json").write_text(sdk(*words, "--generate-only"))
    sign = ["tx", "sign", unsigned, "--from", "ada", "--chain-id", NAME, "--offline"]
    encoded = []
    for sequence in range(int(account["sequence"]), int(account["sequence"]) + count):
        tx = sdk(*sign, "--account-number", account["account_number"], "--sequence", sequence)
        reply = HTTP.post(f"{rest}/tx/v1beta1/encode", json={"tx": json.loads(tx)})
        encoded.append(reply.json()["tx_bytes"])
    return encoded


def send_without_waiting(sdk, count, node):
    """All are signed first, and then sent faster than blocks come."""
    rest, rpc = f"http://127.0.0.1:{sdk.port + node}/cosmos", sdk.chain.rpcs[node]
    sent = [rpc("broadcast_tx_sync", tx=tx) for tx in signed_sends(sdk, count, node)]
    assert [reply["code"] for reply in sent] == [0] * count
    for reply in sent:
        url = f"{rest}/tx/v1beta1/txs/{reply['hash']}"
        assert until(lambda url=url: HTTP.get(url).json().get("tx_response"))["code"] == 0


def test_transactions_of_one_account_may_wait_behind_each_other(sdk):
    send_without_waiting(sdk, 15, node=0)


def test_an_application_may_have_a_mempool_of_its_own(tmp_path):
    with running(tmp_path, {"mempool.max-txs": 5000}) as sdk:
        send_without_waiting(sdk, 15, node=1)
        sdk.settle()
        assert sdk.query(2, "balances", sdk.address["bea"])["balances"][0]["amount"] == "15"
        assert sdk.chain.rpcs[2]("tx_search", query="tx.height > 0")["total_count"] == "15"


def test_an_idle_chain_takes_transactions_after_its_applications_restart(tmp_path):
    with running(tmp_path, {}, block_interval=None) as sdk:
        chain = sdk.chain
        chain.rpcs[0].reach(2)
        chain.kill_applications(chain.nodes)
        height = max(int(rpc("status")["sync_info"]["latest_block_height"]) for rpc in chain.rpcs)
        for node in chain.nodes:
            chain.spawn_application(node)
        chain.rpcs[0].reach(height + 3)
        sdk.send("bank", "send", "ada", sdk.address["bea"], "1stake")


def test_a_mempool_of_its_own_is_filled_again_after_a_restart(tmp_path):
    with running(tmp_path, {"mempool.max-txs": 5000}, block_interval=None) as sdk:
        chain, rpc = sdk.chain, sdk.chain.rpcs[0]
        *pending, last = signed_sends(sdk, 9, node=0)
        # Without a quorum, a few leave in bundles, and the rest wait in the pool.
        chain.kill([2, 3])
        assert [rpc("broadcast_tx_sync", tx=tx)["code"] for tx in pending] == [0] * 8
        chain.kill_applications([0])
        chain.spawn_application(0)
        chain.start([2, 3])
        until(lambda: rpc("tx_search", query="tx.height > 0")["total_count"] == "8")
        done = rpc("broadcast_tx_commit", tx=last)
        assert (done["check_tx"]["code"], done["tx_result"]["code"]) == (0, 0)
        assert sdk.query(0, "balances", sdk.address["bea"])["balances"][0]["amount"] == "9"


def test_a_governance_vote_changes_the_size_of_blocks(sdk):
    change = {
        "@type": "/cosmos.consensus.v1.MsgUpdateParams",
        "authority": GOVERNMENT,
        "block": {"max_bytes": "5000000", "max_gas": "50000000"},
        "evidence": {"max_age_num_blocks": "9", "max_age_duration": "9s", "max_bytes": "9"},
        "validator": {"pub_key_types": ["ed25519"]},
    }
    proposal = {
        "messages": [change],
        "deposit": "10000000stake",
        "title": "Less",
        "summary": "Less",
    }
    (file := sdk.home / "proposal.json").write_text(json.dumps(proposal))
    sdk.settle()
    sdk.send("gov", "submit-proposal", file, node=1)
    sdk.send("gov", "vote", 1, "yes", node=1)
    until(
        lambda: (
            sdk.chain.rpcs[3]("consensus_params")["consensus_params"]["block"] == change["block"]
        )
    )
    assert sdk.query(3, "proposal", 1)["proposal"]["status"] == "PROPOSAL_STATUS_PASSED"


def test_cosmjs_signs_broadcasts_and_finds_a_transfer(sdk):
    sdk.settle()
    urls = sdk.chain.rpcs[2].url, sdk.chain.rpcs[3].url
    script, mnemonic = BIN.parent / "transfer.js", sdk.keys["ada"]["mnemonic"]
    sent = run("node", script, *urls, sdk.address["cy"], input=mnemonic, timeout=60).strip()
    assert sdk.query(3, "tx", sent)["tx"]["body"]["memo"] == "from CosmJS"


def test_it_goes_on_after_crashes_and_a_replay_from_genesis(sdk):
    chain = sdk.chain
    chain.restart_with_an_open_block(send=lambda: None)
    chain.rpcs[0].reach(until(chain.rpcs[1].height) + 2)
    chain.kill([1, 2])
    chain.kill_applications([2, 3])
    shutil.rmtree(chain.app_file(3, "data"))
    chain.spawn_application(3)
    chain.start([1, 2])
    for node in (1, 2, 3):
        until(lambda node=node: chain.rpcs[node].height())
        sdk.settle()
        sdk.send("bank", "send", "ada", sdk.address["bea"], "1stake", node=node)
