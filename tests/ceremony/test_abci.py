"""An ABCI chain that a ceremony has founded takes in a newcomer, by the operators' commands."""

import pytest

from bbext_comet import founding
from bbext_node.home.folder import CONFIG
from bbext_tools.cluster import Cluster, free_base_port
from tests.ceremony.founders import Founders, command, enrol
from tests.ceremony.operators import has_left, vote
from tests.comet.chains import FICKLE, Rpc, until

pytestmark = [pytest.mark.system, pytest.mark.timeout(600)]


def start(cluster, node):
    """On free ports, and not on CometBFT's usual ones."""
    config = cluster.configs[node]
    config.app.update(founding.settings(0, free_base_port(2), 0))
    (cluster.folder(node) / CONFIG).write_bytes(config.to_toml())
    cluster.spawn(node)
    return Rpc(config.app["rpc_laddr"])


def test_it_runs_and_replaces_a_validator(tmp_path):
    founders = Founders(tmp_path, "--app", "abci", hosts=["127.0.0.1"] * 2)
    founders.all("contribute", "sign", "finish")
    (tmp_path / "genesis.json").write_bytes((founders.homes[0] / "genesis.json").read_bytes())
    with Cluster(tmp_path, app_command=FICKLE) as cluster:
        first, _ = (start(cluster, node) for node in range(2))
        first.reach(1)
        first.commit("ada:1:before")

        card = enrol(cluster.folder(2), free_base_port(2))
        command("ceremony", "join", "--home", cluster.folder(2), "--from", founders.homes[0])
        newcomer = start(cluster, cluster.add())
        vote(cluster, [0, 1], "--add", card, "--remove", 1)
        assert has_left(cluster, 1)
        until(lambda: newcomer("status")["validator_info"]["voting_power"] == "1")
        first.reach(newcomer.commit("ada:2:after"))
        assert first.value("ada") == newcomer.value("ada") == "2"
