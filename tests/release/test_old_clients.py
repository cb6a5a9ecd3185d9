"""A later release's client, commands and examples work on a chain that the current code made."""

import json
import os
import shutil
import subprocess

import pytest

from bbext_chain.ledger.rules import NEWEST
from tests.release.installations import CURRENT, LATER, PATIENCE, marks
from tests.release.nodes import Nodes
from tests.release.operators import approve_replacement
from tests.release.users import require_records, use

pytestmark = marks(*LATER)


@pytest.fixture(scope="module")
def nodes(release, tmp_path_factory):
    with Nodes(CURRENT, tmp_path_factory.mktemp("new") / "chain") as nodes:
        nodes.start(CURRENT)
        assert {status["rules"] for status in nodes.statuses()} == {NEWEST}
        yield nodes
        assert nodes.faults() == {}


def test_the_client(release, nodes):
    require_records(nodes, use(release, nodes, "records"))


def test_the_commands(release, nodes, tmp_path):
    def bbext(*command, **options):
        return release.bbext(*command, "--home", nodes.home, cwd=tmp_path, **options)

    (tmp_path / "deed").write_bytes(deed := os.urandom(50_000))
    (tmp_path / "table.csv").write_bytes(table := b"id,name\r\nrow/1,Ann\r\nrow/2,Bo\r\n")
    ann = release.bbext("keygen", tmp_path / "ann.key").decode().strip()
    bbext("grant", ann, "--prefix", "ann/")
    put = ("put", "ann/deed", "--file", "deed", "--if-absent", "--key", "ann.key", "--json")
    written = json.loads(bbext(*put))
    bbext("revoke", ann)
    assert b"access" in bbext(*put, status=1)
    assert bbext("get", "ann/deed") == deed
    (tmp_path / "receipt").write_bytes(bbext("receipt", written["id"]))
    assert json.loads(bbext("verify", "receipt", "--file", "deed", "--json"))["key"] == "ann/deed"
    assert written["id"].encode() in bbext("block", written["height"], "--json")
    bbext("submit", "table.csv", "--key-field", "id")
    assert bbext("export", "row/", "--format", "csv") == table
    assert nodes.read(0, "/v1/status")["chain_id"].encode() in bbext("status")
    assert b"Nothing to do" in bbext("upgrade")


def test_the_tour_with_either_client(release, nodes):
    for installation in (release, CURRENT):
        tour = release.source / "examples" / "client_tour.py"
        output = installation.python(tour, env={"BBEXT_HOME": str(nodes.home)}).decode()
        for line in ("now: b'goodbye'", "before: b'hello'", "receipt: valid", ": ['ok']"):
            assert line in output


@pytest.mark.skipif(not shutil.which("node"), reason="needs Node.js")
def test_the_javascript_example(release, nodes):
    script = release.source / "examples" / "javascript" / "put.mjs"
    command = ["node", script, nodes.home, nodes.api(0)[0], "greeting", "hello"]
    assert subprocess.check_output(command, timeout=PATIENCE).startswith(b"Verified")


def test_the_client_follows_a_change_of_validators_under_the_newest_rules(release, nodes):
    """It starts from genesis alone, so it checks the change itself."""
    approve_replacement(CURRENT, nodes)
    nodes.spawn(CURRENT, 4)
    nodes.await_replacement(3, 4)
    (nodes.home / "validators.json").unlink(missing_ok=True)
    require_records(nodes, use(release, nodes, "after-the-change"))
    assert b"after 1 change" in release.bbext("validators", "list", "--home", nodes.home)
