"""`bbext init --hosts`, on four hosts with addresses of their own."""

import json
import os
import shutil
import subprocess
from contextlib import ExitStack

import pytest

from bbext_lab.namespaces import NoNamespaces, namespaces
from bbext_tools.cluster import Cluster
from bbext_tools.launch import node_command
from tests.harness import bbext, wait_until
from tests.node.api.rig import Api, documented_curl

pytestmark = pytest.mark.slow


@pytest.fixture
def network():
    with ExitStack() as stack:
        try:
            made = stack.enter_context(namespaces(4))
        except NoNamespaces as error:
            pytest.skip(str(error))
        yield made


def linked(api):
    return [peer["node"] for peer in api.get("/v1/status").json()["peers"] if peer["connected"]]


def test_a_host_is_cut_off_and_catches_up(tmp_path, network):
    home = tmp_path / "dealer"
    assert bbext("init", "--home", home, "--hosts", ",".join(network.hosts)).returncode == 0
    for host in range(4):
        shutil.copytree(home / f"node{host}", tmp_path / f"host{host}")
        for secret in ("validator.key", "tls.key"):
            (home / f"node{host}" / secret).unlink()

    def command(host, _):
        return [*network.prefix(host), *node_command(tmp_path / f"host{host}")]

    with network.as_client(), Cluster(home, command) as cluster:
        cluster.start()
        first, last = Api(cluster, 0), Api(cluster, 3)
        assert last.url == f"https://{network.hosts[3]}:7707"
        assert bbext("put", "before", "the cut", "--home", home, "--node", 3).returncode == 0
        curl = documented_curl("--cacert", last)
        status = subprocess.check_output(curl, cwd=home, env={**os.environ, "no_proxy": "*"})
        assert json.loads(status)["node"] == 3
        wait_until(lambda: linked(first) == [1, 2, 3])

        network.cut(3)
        wait_until(lambda: linked(first) == [1, 2])
        missed = [first.put(f"missed/{i}", b"%d" % i) for i in range(3)][-1]

        network.heal(3)
        wait_until(lambda: last.height() == missed["height"])
        assert last.get("/v1/status").json()["hash"] == missed["receipt"]["block_hash"]
        assert last.get("/v1/value", key="missed/2").content == b"2"

        # With another node gone, a commit needs the vote of the healed one.
        cluster.kill([1])
        assert last.put("after", b"the heal")["code"] == "ok"
