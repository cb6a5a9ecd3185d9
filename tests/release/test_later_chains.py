"""A chain of a later release, killed under load, goes on under the current code.

The tests of one origin share one chain, and run in order. The origins take different engines, so
that each engine replays a release's journal.
"""

import shutil
from types import SimpleNamespace

import pytest

from bbext_client import Client, Receipt
from tests.release.installations import CURRENT, LATER, PATIENCE, marks
from tests.release.load import kill_under_load, require_committed
from tests.release.nodes import Nodes
from tests.release.operators import (
    approve_replacement,
    audit,
    deal,
    found,
    require_clean_audits,
    restore,
    upgrade_rules,
)
from tests.release.users import require_records, use

pytestmark = marks(*LATER)

ORIGINS = {
    "dealt": (deal, "fast"),
    "founded": (found, "acs"),
    "changed": (deal, "fast"),
    "mid-change": (deal, "leader"),
}


@pytest.fixture(scope="module", params=ORIGINS)
def past(request, release, tmp_path_factory):
    origin, files = request.param, tmp_path_factory.mktemp(request.param)
    make, engine = ORIGINS[origin]
    with Nodes(release, files / "chain", "--engine", engine, make=make) as nodes:
        nodes.start(release)
        records = [use(release, nodes, "old")]
        if origin in ("changed", "mid-change"):
            approve_replacement(release, nodes)
        if origin == "changed":
            nodes.spawn(release, 4)
            nodes.await_replacement(3, 4)
            records.append(use(release, nodes, "after-the-change"))
            assert Receipt.parse((records[-1] / "plain.receipt").read_bytes()).changes
        nodes.settle()
        backed_up = nodes.read(2, "/v1/status")
        release.bbext("backup", files / "backup.db", "--home", nodes.folder(2))
        assert nodes.faults() == {}
        killed = kill_under_load(release, nodes)

        nodes.start(CURRENT)
        if origin == "mid-change":
            assert nodes.read(0, "/v1/validators")["preparation"]
            nodes.spawn(CURRENT, 4)
            nodes.await_replacement(3, 4)
        nodes.settle()
        yield SimpleNamespace(
            nodes=nodes, files=files, records=records, backed_up=backed_up, killed=killed
        )
    shutil.rmtree(files)


@pytest.fixture
def nodes(past):
    """The running nodes. No test may leave one of them reporting another."""
    yield past.nodes
    past.nodes.settle()
    assert past.nodes.faults() == {}


def test_every_acknowledged_transaction_commits_once_and_in_order(nodes, past):
    require_committed(nodes, past.killed.acknowledged)


def test_the_open_height_is_finished_from_the_journals(nodes, past):
    """Nodes that all forgot it would agree too, but on proposals with later clocks."""
    with Client(nodes.home, timeout=PATIENCE) as client:
        assert client.block(past.killed.open_height).time < past.killed.time


def test_the_chain_keeps_its_id_and_its_rules(nodes, past):
    kept = {(status["chain_id"], status["rules"]) for status in nodes.statuses()}
    assert kept == {(past.backed_up["chain_id"], past.backed_up["rules"])}


def test_the_releases_client_works_under_the_releases_rules(release, nodes):
    require_records(nodes, use(release, nodes, "before-the-upgrade"))


def test_the_releases_client_works_under_the_newest_rules(release, nodes):
    upgrade_rules(nodes)
    require_records(nodes, use(release, nodes, "after-the-upgrade"))


def test_old_records_are_whole_and_old_receipts_verify(nodes, past):
    for folder in past.records:
        require_records(nodes, folder)
    file, genesis = past.records[-1] / "document", nodes.home / "genesis.json"
    CURRENT.bbext("verify", file.with_suffix(".receipt"), "--genesis", genesis, "--file", file)


def test_the_old_backup_restores_audits_and_catches_up(nodes, past):
    """The node fetches and runs blocks of both versions, under both versions of the rules."""
    restore(nodes, 2, past.files / "backup.db")
    height, block_hash = audit(nodes.folder(2))
    assert height >= past.backed_up["height"]
    assert block_hash == nodes.read(0, f"/v1/blocks/{height}")["hash"]
    nodes.start(CURRENT, [2])
    nodes.settle()
    with Client(nodes.home, node=nodes.api(2)[0], timeout=PATIENCE) as client:
        assert client.put("restored", "yes").height > past.killed.open_height


def test_every_node_audits(nodes):
    require_clean_audits(nodes)
