"""The ceremony on four hosts, each with a network and a disk that the others cannot see."""

import shutil
import subprocess

import pytest

from bbext_client.home import CLIENT_KEY, GENESIS, read_key
from bbext_lab.namespaces import namespaces
from bbext_tools.cluster import Cluster
from tests.harness import BBEXT, PATIENCE

pytestmark = pytest.mark.system

OWN_DISK = 'mount --bind "$1" "$2" && cd "$2" && shift 2 && exec "$@"'


def test_four_hosts_that_share_only_the_public_file(tmp_path):
    disks = [tmp_path / f"disk{host}" for host in range(4)]

    def on(host, *command):
        alone = ["unshare", "--mount", "sh", "-c", OWN_DISK, "sh", disks[host], tmp_path]
        return list(map(str, [*network.prefix(host), *alone, *command]))

    def run(host, *command):
        ended = subprocess.run(on(host, *command), capture_output=True, timeout=PATIENCE, text=True)
        return ended.stdout if ended.returncode == 0 else f"failed: {ended.stderr}"

    def step(host, *arguments):
        said = run(host, BBEXT, "ceremony", *arguments)
        assert not said.startswith("failed"), said
        return said

    with namespaces(4) as network:
        for host, disk in enumerate(disks):
            disk.mkdir()
            card = step(host, "enrol", "--home", "own", "--host", network.hosts[host])
            (disks[0] / f"{host}.card").write_text(card)
        assert run(1, "find", tmp_path, "-name", "validator.key").count("\n") == 1
        keys = [read_key(disk / "own" / CLIENT_KEY).public.hex() for disk in disks]
        step(0, "begin", "public.json", *(f"{host}.card" for host in range(4)), "--admin", keys[0])
        holder = 0
        for name in ("contribute", "sign", "finish"):
            for host in (2, 0, 3, 1):
                shutil.move(disks[holder] / "public.json", disks[host] / "public.json")
                step(holder := host, name, "public.json", "--home", "own")

        shutil.copy(disks[0] / "own" / GENESIS, tmp_path)
        for host, disk in enumerate(disks):
            (tmp_path / f"node{host}").symlink_to(disk / "own")
        cluster = Cluster(tmp_path, lambda host, _: on(host, BBEXT, "node", "--home", "own"))

        def client(host, *arguments, node):
            return run(host, BBEXT, *arguments, "--home", "own", "--node", node)

        def curl(host, token_of):
            token = (disks[token_of] / "own" / "api.token").read_text().strip()
            options = ["--noproxy", "*", "--cacert", "own/api.crt", "--oauth2-bearer", token]
            return run(host, "curl", "-fsS", *options, f"{cluster.url(host)}/v1/status")

        with network.as_client(), cluster:
            cluster.start()
            assert "Committed" in client(0, "put", "greeting", "hello", node=3)
            assert "bbext grant" in client(1, "get", "greeting", node=2)
            assert "Committed" in client(0, "grant", keys[1], node=2)
            assert client(1, "get", "greeting", node=2) == "hello"
            assert '"height"' in curl(1, token_of=1)
            assert "401" in curl(1, token_of=2)
            cluster.kill([0])
            assert "Committed" in client(1, "put", "without", "the coordinator", node=2)
