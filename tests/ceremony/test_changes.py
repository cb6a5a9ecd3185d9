"""Changes of validators on real processes, by the commands that operators type."""

import json
import shutil
import subprocess

import pytest

from bbext_client import Client, ClientError
from bbext_client.home import GENESIS, VALIDATORS
from bbext_lab.chaos.ambush import STAGES
from bbext_node.home.folder import CONFIG, DATA
from bbext_tools.audit import audit
from bbext_tools.cluster import Cluster, free_base_port
from tests.ceremony.founders import command, enrol, refusal
from tests.ceremony.operators import (
    change,
    has_left,
    listed,
    newcomer,
    status,
    wait_until_voting,
    writing,
)
from tests.harness import BBEXT, PATIENCE, wait_until

pytestmark = [pytest.mark.system, pytest.mark.timeout(600)]


@pytest.fixture
def chain(founded, tmp_path):
    """The consortium, running. Its root is the admin's folder."""
    root = shutil.copytree(founded.root, tmp_path / "chain")
    for name in (GENESIS, "client.toml", "client.key"):
        shutil.copy(root / "node0" / name, root)
    with Cluster(root) as cluster:
        cluster.start()
        yield cluster


def commit_without(cluster, *spare):
    """So that each of the other validators must vote."""
    cluster.kill(spare)
    with Client(cluster.home, timeout=PATIENCE) as client:
        return client.put("needs", b"everyone" * 50_000)


def assert_nothing_is_lost(cluster, receipts, node):
    with Client(cluster.home, node=cluster.url(node), timeout=PATIENCE) as client:
        for key, receipt in receipts.items():
            assert client.wait(receipt.id).block_hash == receipt.block_hash
            assert [version.id for version in client.history(key)] == [receipt.id]


def test_a_chain_grows_to_seven_and_shrinks_back_under_load(chain):
    founders = dict(chain.processes)
    with writing(chain.home) as receipts:
        cards = [newcomer(chain, chain.home)[1] for _ in range(3)]
        said = change(chain, [0, 1, 2], add=cards)
        assert said.count("add validator") == 3
        assert listed(chain.home)["quorum"] == 5
        wait_until_voting(chain, 4, 5, 6)
        change(chain, [4, 0, 6, 1, 2], remove=[1, 2, 5])
        assert all(has_left(chain, node) for node in (1, 2, 5))
    assert [founders[node].poll() for node in (0, 3)] == [None, None]
    assert len(listed(chain.home)["validators"]) == 4
    commit_without(chain, 0)
    assert_nothing_is_lost(chain, receipts, 6)


def test_a_dead_validator_is_replaced_and_is_refused_when_it_returns(chain):
    with writing(chain.home) as receipts:
        wait_until(lambda: receipts)
        chain.kill([2])
        node, card = newcomer(chain, chain.home)
        change(chain, [0, 1, 3], add=[card], remove=[2])
    wait_until(lambda: status(chain, node)["node"] == 2)
    commit_without(chain, 1)
    for _ in range(2):
        chain.spawn(2)
        assert has_left(chain, 2)
    assert audit(chain.folder(2)).height < listed(chain.home)["start"]
    said = refusal("validators", "propose", "--home", chain.folder(2), "--node", chain.url(0))
    assert "no access" in said
    assert_nothing_is_lost(chain, receipts, node)


def test_a_validator_moves_to_another_address(chain):
    folder, port = chain.folder(3), free_base_port(2)
    old = int(chain.configs[3].peers.listen.rpartition(":")[2])
    with writing(chain.home):
        said = change(chain, [3, 0, 1], add=[enrol(folder, port)])
        assert f"move validator 3 to 127.0.0.1:{port}" in said
        chain.stop([3])
        config = (folder / CONFIG).read_text()
        (folder / CONFIG).write_text(
            config.replace(f":{old}", f":{port}").replace(f":{old + 1}", f":{port + 1}")
        )
        chain.spawn(3)
    commit_without(chain, 0)
    with Client(chain.home, node=3) as client:
        assert client.status()["node"] == 3


def test_a_lost_admin_key_is_replaced(chain, founded, tmp_path):
    new = command("keygen", tmp_path / "new.key").stdout.strip()
    alone = ("validators", "propose", "--remove-admin", founded.admin, "--home", chain.folder(1))
    assert "a chain needs an admin" in refusal(*alone)
    proposal = command(*alone, "--add-admin", new).stdout.strip()
    for _ in range(2):
        said = command("validators", "approve", proposal, "--home", chain.folder(2)).stdout
        assert "Approved by validator 1, validator 2. It needs 1 more" in said
    said = command("validators", "list", "--home", chain.folder(2)).stdout
    assert all(line in said for line in (f"remove admin {founded.admin}", f"add admin {new}"))
    command("validators", "approve", proposal, "--home", chain.folder(3))
    assert "not open" in refusal("validators", "approve", proposal, "--home", chain.folder(3))
    with Client(chain.home, node=3) as client, pytest.raises(ClientError, match="not an admin"):
        client.grant(new)
    command(
        "revoke", founded.admin, "--key", tmp_path / "new.key", "--home", chain.home, "--node", 3
    )
    assert listed(chain.folder(3))["admins"] == [new]


def test_mistakes_are_refused_before_anyone_votes(chain, tmp_path):
    propose = ("validators", "propose", "--home", chain.folder(0))
    taken = enrol(tmp_path / "taken", int(chain.configs[1].peers.listen.rpartition(":")[2]))
    assert "no validator 4" in refusal(*propose, "--remove", 4)
    assert "1 to 256 validators" in refusal(*propose, *(f"--remove={i}" for i in range(4)))
    assert "the same port" in refusal(*propose, "--add", taken)
    assert "the same key" in refusal(*propose, "--add", taken, "--add", taken, "--remove", 1)
    again = enrol(chain.folder(2), free_base_port(2))
    assert "enrol in a new folder" in refusal(*propose, "--add", again, "--remove", 2)
    assert "NODE_DIR" in refusal("validators", "propose", "--home", chain.home)
    assert listed(chain.home)["proposals"] == []
    with Client(chain.home, node=0) as client:
        write = client.put("not", "a proposal").id
    assert "not a proposal" in refusal("validators", "approve", write, "--home", chain.folder(0))
    assert "ab" * 32 in refusal("validators", "approve", "ab" * 32, "--home", chain.folder(0))


def test_everything_follows_while_all_but_a_sleeper_are_replaced(chain, tmp_path):
    stale = tmp_path / "stale"
    shutil.copytree(chain.home, stale, ignore=shutil.ignore_patterns("node*"))
    with writing(chain.home) as receipts:
        wait_until(lambda: receipts)
        chain.kill([3])
        seats = [0, 1, 2]
        for seat in range(3):
            node, card = newcomer(chain, chain.home)
            change(chain, seats, add=[card], remove=[seat])
            wait_until_voting(chain, node)
            assert has_left(chain, seats[seat])
            seats[seat] = node
        chain.start([3])
        wait_until(lambda: status(chain, 3)["height"] >= listed(chain.home)["start"])
    last = commit_without(chain, seats[0])

    # A client that knows only the founders' addresses, of which one still answers.
    assert not (stale / VALIDATORS).exists()
    with Client(stale, timeout=PATIENCE) as client:
        assert client.get("needs") == b"everyone" * 50_000
        assert next(client.follow(last.height)).height == last.height
    assert len(json.loads((stale / VALIDATORS).read_text())["changes"]) == 3

    genesis = shutil.copy(chain.home / GENESIS, tmp_path)
    for tx in (receipts["load/0"].id, last.id):
        (tmp_path / "receipt").write_text(command("receipt", tx, "--home", chain.home).stdout)
        command("verify", tmp_path / "receipt", "--genesis", genesis)

    shutil.rmtree(chain.folder(seats[0]) / DATA)
    chain.start([seats[0]])
    wait_until(lambda: status(chain, seats[0])["height"] >= last.height)
    assert_nothing_is_lost(chain, receipts, seats[0])
    chain.stop([3, *seats])
    assert all(audit(chain.folder(node)).height >= last.height for node in (3, seats[0]))


def test_chaos_kills_nodes_at_every_stage_of_a_change():
    command = [BBEXT, "chaos", "--changes", "8", "--seed", "1"]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    assert all(stage in done.stdout.splitlines()[-2] for stage in STAGES)
    assert "are committed exactly once" in done.stdout
