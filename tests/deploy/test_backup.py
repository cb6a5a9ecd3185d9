import shutil

import pytest

from bbext_node.errors import NodeError
from bbext_tools.audit import audit
from bbext_tools.backup import backup
from tests.harness import make_chain
from tests.node.api.rig import first_node

pytestmark = pytest.mark.slow


def test_a_live_backup_restores_to_a_node_that_catches_up_and_votes(tmp_path):
    copy = tmp_path / "backup.db"
    with first_node(tmp_path / "chain", 4) as api:
        api.cluster.start([1, 2])
        api.put("old", b"in the backup")
        assert backup(api.folder, copy) == 1
        assert [path.name for path in tmp_path.glob("backup*")] == ["backup.db"]
        saved = copy.read_bytes()
        with pytest.raises(NodeError, match="File exists"):
            backup(api.folder, copy)
        assert copy.read_bytes() == saved
        api.put("new", b"after the backup")

        api.cluster.kill([0])
        data = api.folder / "data"
        shutil.rmtree(data)
        data.mkdir()
        shutil.copy(copy, data / "chain.db")
        assert audit(api.folder).height == 1

        # Node 3 never runs, so this commit needs the vote of the restored node.
        api.cluster.start([0])
        assert api.put("newest", b"after the restore")["height"] == 3
        assert api.get("/v1/value", key="new").content == b"after the backup"
        assert audit(api.folder).height == 3
        assert "faulty" not in (api.cluster.folder(1) / "node.log").read_text()


def test_a_node_that_never_ran_has_nothing_to_back_up(tmp_path):
    with pytest.raises(NodeError, match="nothing to back up"):
        backup(make_chain(tmp_path / "chain", 1) / "node0", tmp_path / "backup.db")
    assert not (tmp_path / "backup.db").exists()
