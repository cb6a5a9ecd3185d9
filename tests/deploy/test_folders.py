"""What the dealer writes, and what a mistake in it says."""

import json
import re
import shutil
import stat
import unicodedata

import pytest

from bbext_chain.ledger.documents import DocumentError
from bbext_node.errors import NodeError
from bbext_node.home.folder import NodeHome
from bbext_tools.dealer import Plan, create_chain
from tests.node.api.rig import edit

HOSTS = ["a.example", "192.0.2.2", "2001:db8::3", "d.example"]


@pytest.fixture(scope="module")
def dealt(tmp_path_factory):
    """A chain that is only ever read: no node of it starts."""
    home = tmp_path_factory.mktemp("dealt")
    create_chain(home, Plan(hosts=HOSTS, app_options={"owner": "Zoë"}))
    return home


@pytest.fixture
def folder(dealt, tmp_path):
    return shutil.copytree(dealt / "node0", tmp_path / "node0")


def complaint(folder):
    with pytest.raises(DocumentError) as caught:
        NodeHome.load(folder)
    assert "\n" not in str(caught.value)
    return str(caught.value)


def test_each_host_gets_its_own_address_and_only_its_own_secrets(dealt):
    config = NodeHome.load(dealt / "node2").config
    assert (config.peers.listen, config.api.listen) == ("[2001:db8::3]:7704", "[2001:db8::3]:7705")
    assert config.api.tls_file and config.api.token_file
    files = [path for path in dealt.rglob("*") if path.is_file()]
    for key in dealt.glob("node*/validator.key"):
        secret = json.loads(key.read_text())["signing_secret"]
        assert [path for path in files if secret in path.read_text()] == [key]
    modes = {stat.S_IMODE(p.stat().st_mode) for p in files if p.suffix in (".key", ".token")}
    assert modes == {0o600}


@pytest.mark.parametrize(
    ("plan", "message"),
    [
        (Plan(hosts=["192.0.2.1:7700"]), "not a host name"),
        (Plan(hosts=["https://a"]), "not a host name"),
        (Plan(hosts=["a", ""]), "not a host name"),
        (Plan(hosts=["a", "0.0.0.0"]), "no address that other nodes can reach"),
        (Plan(hosts=["a", "localhost"]), "no address that other nodes can reach"),
        (Plan(hosts=["a"], nodes=4), "names 1 hosts"),
        (Plan(base_port=65535), "--base-port"),
        (Plan(engine="raft"), "raft"),
        (Plan(hosts=["10.0.1"]), "not a host name"),
        (Plan(hosts=["a..example"]), "not a host name"),
        (Plan(hosts=["zoë.example"]), "xn--"),
        (Plan(hosts=["fe80::1"]), "no address that other nodes can reach"),
        (Plan(hosts=["0::0"]), "no address that other nodes can reach"),
    ],
    ids=range(13),
)
def test_a_bad_plan_writes_nothing(tmp_path, plan, message):
    with pytest.raises(NodeError, match=message):
        create_chain(tmp_path, plan)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("old", "new", "named"),
    [
        ("version = 1", "version = 2", "field `version`: 2 is newer"),
        ("version = 1", "", "missing required field `version`"),
        ('listen = "a.example:7700"', 'listen = "a.example"', "field `peers.listen`"),
        ('listen = "a.example:7701"', "listen = 7701", "field `api.listen`"),
        ('listen = "a.example:7701"', 'listen = "a.example:70000"', "field `api.listen`"),
        ('listen = "a.example:7701"', 'listen = "a.example:7700"', "field `api.listen`"),
        ('"192.0.2.2:7702", ', "", "field `peers.addresses`: has 3"),
        ('"192.0.2.2:7702"', '"http://192.0.2.2:7702"', r"field `peers.addresses\[1\]`"),
        ("tls_file =", "tls-file =", "field `api`: unknown field `tls-file`"),
        ("# mempool_bytes =", 'mempool_bytes = "1 GB" #', "field `limits.mempool_bytes`"),
        ("# proposal_bytes =", "proposal_bytes = 0 #", "field `limits.proposal_bytes`"),
        ("# max_wait_seconds =", "max_wait_seconds = nan #", "field `limits.max_wait_seconds`"),
        ('"api.token"', '""', "field `api.token_file`"),
        ("[limits]", "[limit]", "unknown field `limit`"),
        ("[peers]", "[peers", "not valid TOML.*line 3"),
        ('# congestion_control = "bbr"', 'congestion_control = ""', "field `peers.congestion"),
    ],
    ids=range(16),
)
def test_a_mistake_in_config_names_the_file_and_the_field(folder, old, new, named):
    edit(folder / "config.toml", old, new)
    assert re.search(rf"config\.toml: {named}", complaint(folder))


@pytest.mark.parametrize(
    ("place", "value"),
    [
        ("name", ""),
        ("engine", "raft"),
        ("mode", "fast"),
        ("accumulator", "rsa"),
        ("broadcast", "none"),
        ("agreement", "none"),
        ("app", "none"),
        ("app_options", []),
        ("app_options.owner", float("nan")),
        ("app_options.owner", "\ud800"),
        ("max_value_bytes", "8 MiB"),
        ("max_proposal_bytes", 1000),
        ("admins[0]", "abc"),
        ("validators", []),
        ("validators[1].key", "0x12"),
        ("validators[1].coin_key", "ffff"),
        ("validators[2].certificate", "ffff"),
        ("validators[2].certificate", ""),
        ("coin_key", ""),
        ("accumulator_key", None),
    ],
)
def test_a_mistake_in_genesis_names_the_file_and_the_field(folder, place, value):
    path = folder / "genesis.json"
    part = genesis = json.loads(path.read_text())
    *steps, last = (int(step) if step.isdigit() else step for step in re.findall(r"\w+", place))
    for step in steps:
        part = part[step]
    part[last] = value
    path.write_text(json.dumps(genesis))
    assert f"genesis.json: field `{place}`" in complaint(folder)


def test_a_repeated_field_and_broken_json_are_named(folder):
    edit(folder / "genesis.json", '"mode":', '"mode": "eager", "mode":')
    assert "genesis.json: field `mode` is given twice" in complaint(folder)
    edit(folder / "genesis.json", '"eager",', '"eager"')
    assert re.search(r"genesis\.json: not valid JSON.*line 5", complaint(folder))


@pytest.mark.parametrize("name", ["genesis.json", "config.toml", "validator.key", "tls.key"])
def test_a_missing_file_is_named(folder, name):
    (folder / name).unlink()
    assert name in complaint(folder)


def test_another_nodes_tls_key_is_named(dealt, folder):
    shutil.copy(dealt / "node1" / "tls.key", folder)
    assert "tls.key does not hold the certificate" in complaint(folder)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-32"])
def test_the_way_files_are_saved_changes_nothing(folder, encoding):
    before = NodeHome.load(folder)
    genesis = json.loads(unicodedata.normalize("NFD", (folder / "genesis.json").read_text()))
    texts = {
        "genesis.json": json.dumps(genesis, sort_keys=True, indent="\t", ensure_ascii=False),
        "config.toml": (folder / "config.toml").read_text(),
    }
    for name, text in texts.items():
        (folder / name).write_text(text, encoding, newline="\r\n")
    after = NodeHome.load(folder)
    assert (after.genesis.chain_id, after.config) == (before.genesis.chain_id, before.config)
