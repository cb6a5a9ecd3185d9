"""Real nodes whose hosts get new addresses, and whose operators mend that without a vote."""

import pytest

from bbext_client import Client
from bbext_client.home import CLIENT_CONFIG, write_client_config
from bbext_node.home.config import NodeConfig
from bbext_node.home.folder import CONFIG
from tests.ceremony.operators import change, newcomer, wait_until_voting
from tests.harness import PATIENCE, running_chain

pytestmark = pytest.mark.system


def moved(text):
    return text.replace("127.0.0.1:", "127.0.0.2:")


def test_a_chain_that_a_vote_has_changed_survives_new_addresses(tmp_path):
    """Of three validators, all must vote: a founder, and two that are known by their cards."""
    with running_chain(tmp_path / "chain", nodes=2) as cluster:
        newcomers, cards = zip(*(newcomer(cluster, cluster.home) for _ in range(2)), strict=True)
        change(cluster, [0, 1], add=cards, remove=[1])
        wait_until_voting(cluster, *newcomers)
        cluster.kill(cluster.nodes)

        nodes = [0, *newcomers]
        added = [cluster.configs[node].peers.listen for node in newcomers]
        for node in nodes:
            cluster.configs[node].peers.addresses += added
            text = moved(cluster.configs[node].to_toml().decode()).encode()
            (cluster.folder(node) / CONFIG).write_bytes(text)
            cluster.configs[node] = NodeConfig.parse(text)
        cluster.start(nodes)

        (cluster.home / CLIENT_CONFIG).unlink()
        write_client_config(cluster.home, list(map(cluster.url, nodes)), with_token=False)
        for index in range(3):
            with Client(cluster.home, node=index, timeout=PATIENCE) as client:
                client.put(f"through {index}", b"value")
