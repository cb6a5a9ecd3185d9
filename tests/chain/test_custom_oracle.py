import pytest

from bbext_tools.cluster import Cluster, free_base_port
from tests.example_packages import expose
from tests.harness import bbext

pytestmark = pytest.mark.slow


def test_a_chain_runs_on_another_packages_oracles(tmp_path, monkeypatch):
    home = ("--home", tmp_path / "chain")
    init = ("init", *home, "--base-port", free_base_port(8))
    oracles = ("--broadcast", "unanimous", "--agreement", "unanimous")
    assert b"no broadcast named 'unanimous'" in bbext(*init, *oracles).stderr

    monkeypatch.setenv("PYTHONPATH", expose("custom_oracle", tmp_path / "site"))
    assert bbext(*init, *oracles).returncode == 0
    with Cluster(tmp_path / "chain") as cluster:
        cluster.start()
        assert bbext("put", "first", "all up", *home).returncode == 0
        cluster.kill([3])
        assert bbext("put", "second", "one down", *home).returncode == 0
        assert bbext("get", "second", "--node", 2, *home).stdout == b"one down"
