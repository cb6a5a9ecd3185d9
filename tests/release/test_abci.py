"""A later release's ABCI chain goes on under the current code, with the release's application."""

import shutil

from tests.release.installations import CURRENT, LATER, marks
from tests.release.load import kill_amid_a_height
from tests.release.notebooks import Notebooks
from tests.release.operators import (
    audit,
    require_clean_audits,
    restore,
    upgrade_node,
    upgrade_rules,
)

pytestmark = marks(*LATER)


def test_it_is_killed_under_load_and_goes_on_and_its_backup_restores(release, tmp_path):
    with Notebooks(release, tmp_path / "chain") as nodes:
        nodes.start(release)
        with nodes.writing("old"):
            height = nodes.read(2, "/v1/status")["height"] - 1
            signed = nodes.call(0, "commit", height=str(height))["result"]["signed_header"]
            release.bbext("backup", tmp_path / "backup.db", "--home", nodes.folder(2))
            assert nodes.faults() == {}
            kill_amid_a_height(nodes)

        nodes.start(CURRENT)
        assert nodes.call(0, "commit", height=str(height))["result"]["signed_header"] == signed
        with nodes.writing("new"):
            upgrade_rules(nodes)
        nodes.require_notes()
        assert nodes.faults() == {}

        restore(nodes, 2, tmp_path / "backup.db")
        shutil.rmtree(nodes.folder(2) / "app")
        restored, block_hash = audit(nodes.folder(2))
        assert restored > height
        assert block_hash == nodes.read(0, f"/v1/blocks/{restored}")["hash"]
        nodes.start(CURRENT, [2])
        nodes.settle()
        with nodes.writing("restored"):
            pass
        nodes.require_notes()
        require_clean_audits(nodes)
        assert nodes.faults() == {}


def test_its_nodes_are_upgraded_one_at_a_time_under_load(release, tmp_path):
    with Notebooks(release, tmp_path / "chain") as nodes:
        nodes.start(release)
        for node in nodes.all:
            with nodes.writing(f"turn{node}n"):
                upgrade_node(nodes, node)
        with nodes.writing("last"):
            upgrade_rules(nodes)
        nodes.require_notes()
        assert nodes.faults() == {}
