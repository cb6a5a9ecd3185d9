"""The choice of a curve, from the commands that make a chain to nodes that run on it."""

import json
import shutil
import sys
from contextlib import contextmanager

import pytest

from bbext_chain.core.committee import Committee
from bbext_chain.crypto import dealing, exchange, powers
from bbext_chain.crypto.curves import Curve
from bbext_chain.ledger import council
from bbext_chain.ledger.admission import Admission
from bbext_chain.ledger.ceremony import Ceremony
from bbext_chain.ledger.documents import DocumentError
from bbext_chain.ledger.genesis import Genesis
from bbext_client import Client
from bbext_client.home import GENESIS
from bbext_tools.audit import audit
from bbext_tools.cluster import Cluster
from tests.ceremony import operators
from tests.ceremony.founders import Founders, command, refusal
from tests.harness import PATIENCE
from tests.node.conftest import make_network as make_network
from tests.node.test_changes import change, cheat, needs_all_of

BLS = ("--curve", "bls12-381")


@contextmanager
def without_zksnake():
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(sys.modules, "bbext_chain.crypto.bn254_native", None)
        yield


def init(home, *options):
    """Returns what the command said, and the fields of the genesis."""
    said = command("init", "--home", home, "--nodes", 1, *options).stdout
    return said, json.loads((home / GENESIS).read_text())


def test_a_genesis_on_bn254_does_not_name_its_curve(tmp_path):
    said, fields = init(tmp_path, "--curve", "bn254")
    assert "on the curve bn254" in said
    assert fields["version"] == 2
    assert "curve" not in fields


def test_the_default_is_bn254_only_where_that_is_fast(tmp_path):
    assert ("curve" in init(tmp_path / "a")[1]) != Curve.BN254.is_fast
    with without_zksnake():
        said, fields = init(tmp_path / "b")
    assert "on the curve bls12-381." in said
    assert (fields["version"], fields["curve"]) == (3, "bls12-381")


def test_a_curve_that_is_unknown_or_not_the_chains_is_refused(tmp_path):
    assert "choose from bn254, bls12-381" in refusal("init", "--home", tmp_path, "--curve", "p256")
    init(tmp_path, *BLS)
    assert "has --curve bls12-381, not bn254" in refusal(
        "devnet", "--home", tmp_path, "--curve", "bn254"
    )


def test_the_fields_of_a_genesis_must_fit_its_curve(tmp_path):
    _, fields = init(tmp_path, *BLS)
    for edit, place in (
        ({"version": 2}, "curve"),
        ({"curve": "bn254"}, "curve"),
        ({"curve": "p256"}, "curve"),
        ({"curve": "bn254", "version": 2}, r"accumulator_key.powers\[0\]"),
    ):
        with pytest.raises(DocumentError, match=f"field `{place}`"):
            Genesis.parse(json.dumps(fields | edit).encode())


def test_a_founder_without_zksnake_is_told_what_to_ask_for(tmp_path):
    founders = Founders(tmp_path, "--curve", "bn254", hosts=["127.0.0.1"])
    with without_zksnake():
        enrolled = command("ceremony", "enrol", "--home", tmp_path / "new", "--host", "127.0.0.1")
        founders.all("contribute")
    assert "ask for --curve bls12-381" in enrolled.stderr
    assert "Install zksnake, or make a new chain with --curve bls12-381" in founders.said[-1]
    fields = json.loads(founders.file.read_text())
    assert fields["version"] == 1
    assert "curve" not in fields["terms"]


def test_nobody_can_change_the_curve_of_a_ceremony_under_way(tmp_path):
    founders = Founders(tmp_path, *BLS, hosts=["127.0.0.1"]).all("contribute")
    fields = json.loads(founders.file.read_text())
    del fields["terms"]["curve"]
    for version, reason in (2, "terms.curve"), (1, "are not those that"):
        with pytest.raises(DocumentError, match=reason):
            Ceremony.parse(json.dumps(fields | {"version": version}).encode())


async def test_all_that_the_member_of_the_largest_set_sends_is_within_its_tail(
    make_network, autojump_clock
):
    net = make_network(nodes=1, curve="bls12-381")
    await net.start()
    n, t, curve, envelope = 256, Committee.of(256).t, Curve.BLS12_381, 200
    size = dealing.dealing_bytes(n, t, curve) + 96 + envelope
    each = powers.contribution_bytes(curve) + exchange.DISCLOSURE_BYTES + 2 * n + 3 * envelope
    admission = Admission(net.genesis, net.nodes[0].chain.store)
    assert size + (t + 1) * each < admission.tail_limit(bytes(32))


@pytest.mark.slow
async def test_coins_shards_and_complaints_on_bls12_381(make_network, monkeypatch, autojump_clock):
    net = make_network(curve="bls12-381", accumulator="bilinear", engine="leader", mode="shards")
    cheat(monkeypatch, net.homes[1].key.public, net.homes[2].key.public)
    net.faulty = {1}
    await net.start()
    await net.commit(0, size=50_000)
    (newcomer,) = await change(net, 0, add=1, remove=[3])
    assert 1 not in council.keys(net.nodes[0].chain.store).dealings
    await needs_all_of(net, 0, 2, newcomer)
    assert audit(net.folder(newcomer)).height == net.height(newcomer)


@pytest.mark.slow
def test_a_consortium_on_bls12_381_changes_its_validators_and_is_backed_up(tmp_path):
    founders = Founders(tmp_path, *BLS, "--engine", "acs").all("contribute", "sign", "finish")
    assert all("on the curve bls12-381." in said for said in founders.said)
    for name in (GENESIS, "client.toml", "client.key"):
        shutil.copy(tmp_path / "node0" / name, tmp_path)
    with Cluster(tmp_path) as cluster, Client(tmp_path, timeout=PATIENCE) as client:
        cluster.start()
        client.put("before", b"old keys" * 50_000)
        node, card = operators.newcomer(cluster, tmp_path)
        operators.change(cluster, [0, 1, 2], add=[card], remove=[3])
        operators.wait_until_voting(cluster, node)
        cluster.kill([2])
        assert client.put("after", b"new keys" * 50_000).changes
        command("backup", tmp_path / "copy.db", "--home", cluster.folder(node))
    assert "ok: " in command("audit", "--home", cluster.folder(node)).stdout
