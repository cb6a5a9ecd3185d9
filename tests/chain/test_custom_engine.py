import os
from pathlib import Path

from bbext_client import Client
from bbext_tools.cluster import Cluster, free_base_port
from tests.example_packages import expose
from tests.harness import bbext


def test_a_chain_runs_on_another_packages_engine(tmp_path, monkeypatch):
    home, value = tmp_path / "chain", os.urandom(300_000)
    package = Path(__file__).parent / "custom_engine"
    monkeypatch.setenv("PYTHONPATH", expose(package, tmp_path / "site"))
    init = bbext("init", "--home", home, "--base-port", free_base_port(8), "--engine", "plain")
    assert init.returncode == 0, init.stderr
    with Cluster(home) as cluster:
        cluster.start()
        with Client(home) as client:
            inline = client.put("inline", "all up")
            cluster.kill([3])
            in_a_lane = client.put("in a lane", value)
            assert client.get("in a lane") == value
    assert (inline.time % 1000, in_a_lane.time % 1000) == (0, 0)
