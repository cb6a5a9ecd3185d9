"""The chain as a new user meets it: real commands, processes, sockets and files."""

import json
import os
import re
import signal
import socket
import stat
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import httpx
import pytest

from bbext_client import Client
from bbext_tools.cluster import free_base_port
from tests.harness import BBEXT, bbext, make_chain, running_chain, wait_until


class Devnet:
    def __init__(self, process):
        self.process = process
        self.opening = self.read_until("Ctrl-C")
        self.pids = [int(pid) for pid in re.findall(r"pid (\d+)", self.opening)]

    def read_until(self, words):
        text = ""
        while words not in text:
            line = self.process.stdout.readline()
            assert line, f"the devnet ended after: {text}"
            text += line
        return text


@contextmanager
def devnet(*options):
    command = [BBEXT, "devnet", *map(str, options)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            yield Devnet(process)
        finally:
            process.terminate()


def is_running(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
    except OSError:
        return False


def succeeds(*arguments):
    result = bbext(*arguments)
    assert result.returncode == 0, result.stderr
    return result.stdout


def fails(*arguments):
    result = bbext(*arguments)
    assert result.returncode != 0
    (line,) = result.stderr.decode().splitlines()
    return line


def test_a_devnet_commits_a_file_survives_a_death_and_resumes(tmp_path):
    home = ("--home", tmp_path / "chain")
    file = tmp_path / "library.so"
    library = Path(sys.modules["nacl._sodium"].__file__).read_bytes()
    file.write_bytes((library * 20)[:5_000_000])

    with devnet(*home, "--base-port", free_base_port(8)) as net:
        succeeds("put", "library", "--file", file, *home)
        for node in range(4):
            assert succeeds("get", "library", "--node", node, *home) == file.read_bytes()
        blocks = [succeeds("block", 1, "--json", "--node", node, *home) for node in range(4)]
        assert len({json.loads(block)["hash"] for block in blocks}) == 1
        assert "in use" in fails("devnet", *home)

        os.kill(net.pids[0], signal.SIGKILL)
        net.read_until("node 0 died")
        succeeds("put", "after", "a death", *home)
        assert "node 0 is not reachable" in fails("status", "--node", 0, *home)

        net.process.send_signal(signal.SIGINT)
        assert net.process.wait() == 0
        assert not any(map(is_running, net.pids))

    assert "--nodes 4, not 7" in fails("devnet", "--nodes", 7, *home)
    with devnet(*home) as net:
        assert succeeds("get", "after", "--node", 0, *home) == b"a death"
        succeeds("put", "resumed", "yes", "--node", 0, *home)
        assert json.loads(succeeds("status", "--json", *home))["height"] == 3
        net.process.kill()
        wait_until(lambda: not any(map(is_running, net.pids)))


@pytest.mark.parametrize(
    ("nodes", "plan"),
    [
        (1, {}),
        (2, {"engine": "leader", "accumulator": "merkle"}),
        (4, {"engine": "leader", "broadcast": "signed"}),
        (5, {"accumulator": "merkle", "mode": "eager", "agreement": "local-coin"}),
        (7, {"mode": "shards"}),
    ],
)
@pytest.mark.slow
def test_chains_of_every_shape_commit_with_t_nodes_dead(tmp_path, nodes, plan):
    value = os.urandom(2**20)
    with running_chain(tmp_path, nodes, **plan) as cluster:
        with Client(tmp_path, node=nodes - 1, timeout=60) as client:
            client.put("all up", value)
            cluster.kill(range(cluster.genesis.committee.t))
            client.put("t down", value)
        for node in range(cluster.genesis.committee.t, nodes):
            with Client(tmp_path, node=node, timeout=60) as client:
                assert client.get("all up") == client.get("t down") == value
            status = httpx.get(f"{cluster.url(node)}/v1/status", trust_env=False).json()
            assert [peer for peer in status["peers"] if peer["faults"]] == []


def test_init_keeps_secrets_private_and_never_overwrites(tmp_path):
    succeeds("init", "--home", tmp_path)
    files = {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}
    secrets = [path for path in files if path.suffix == ".key"]
    assert len(secrets) == 9
    assert {stat.S_IMODE(path.stat().st_mode) for path in secrets} == {0o600}
    assert "already holds a chain" in fails("init", "--home", tmp_path)
    assert {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()} == files


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (("--nodes", 0), "1 to 256"),
        (("--engine", "raft"), "acs, fast, leader"),
        (("--mode", "x"), "whole"),
    ],
)
def test_a_refused_init_names_the_choices_and_leaves_no_chain(tmp_path, options, cause):
    assert cause in fails("init", "--home", tmp_path, *options)
    assert list(tmp_path.iterdir()) == []


def test_a_port_in_use_is_named(tmp_path):
    make_chain(tmp_path)
    port = int(re.search(r":(\d+)", (tmp_path / "client.toml").read_text())[1])
    with socket.create_server(("127.0.0.1", port)):
        assert f"port {port} is in use" in fails("devnet", "--home", tmp_path)
        assert f"port {port} is in use" in fails("node", "--home", tmp_path / "node0")
