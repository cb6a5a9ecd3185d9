"""What `init`, `devnet` and `node` say of a layout or a machine that will not do."""

import shlex
import shutil
import socket
import sys

import pytest
from typer.testing import CliRunner

from bbext_node.address import Address
from bbext_tools import cautions
from bbext_tools.cli import app
from bbext_tools.cluster import free_base_port


def run(*arguments):
    result = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    return result.exit_code, result.output


def refusal(*arguments):
    status, output = run(*arguments)
    assert status == 1
    (line,) = output.splitlines()
    return line


@pytest.mark.parametrize(
    ("hosts", "port", "words"),
    [
        ("a", 7700, ["1 node tolerates no fault"]),
        ("a b c", 7700, ["3 nodes tolerates no fault"]),
        ("a b c d", 7700, []),
        ("a b A. d", 7700, ["a has 2 of the 4 validators"]),
        ("a a b b c c d", 7700, []),
        ("::1 ::1 ::1 ::1", 7700, []),
        ("a b c d", 1020, ["only root may take port 1020"]),
        ("a b c d", 32761, ["outgoing connections"]),
        ("a b c d", 32760, []),
    ],
)
def test_a_doubtful_layout_is_pointed_out(hosts, port, words):
    peers = [Address(host, port + 2 * i) for i, host in enumerate(hosts.split())]
    for expected, caution in zip(words, cautions.of_layout(peers), strict=True):
        assert expected in caution


def test_init_warns_and_prints_a_command_that_a_shell_can_take(tmp_path):
    home = tmp_path / "Zoë's chain"
    (home / "lost+found").mkdir(parents=True)
    status, output = run("init", "--home", home, "--hosts", "localhost,localhost")
    assert status == 0
    assert "Warning: a chain of 2 nodes tolerates no fault" in output
    assert shlex.split(output.splitlines()[-1])[-3:] == ["devnet", "--home", str(home)]

    folder = home / "node0"
    (folder / "tls.key").chmod(0o644)
    assert list(cautions.of_secrets(folder)) == []
    folder.chmod(0o755)
    (caution,) = cautions.of_secrets(folder)
    assert f"every user may read the secret {folder / 'tls.key'}" in caution


def test_devnet_refuses_a_chain_for_other_hosts(tmp_path):
    elsewhere = "the host 192.0.2.1 is not this machine"
    assert elsewhere in refusal("devnet", "--home", tmp_path, "--hosts", "192.0.2.1")
    assert run("init", "--home", tmp_path, "--hosts", "192.0.2.1")[0] == 0
    assert elsewhere in refusal("devnet", "--home", tmp_path)
    shutil.rmtree(tmp_path / "node0")
    assert "devnet needs every node's folder" in refusal("devnet", "--home", tmp_path)


def test_devnet_makes_no_chain_on_a_port_in_use(tmp_path):
    base = free_base_port(8)
    with socket.create_server(("127.0.0.1", base + 7)):
        line = refusal("devnet", "--home", tmp_path, "--base-port", base)
    assert f"port {base + 7} is in use" in line
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize(
    "command",
    [
        "init",
        "devnet",
        "node",
        "audit",
        "backup copy.db",
        "bench",
        "chaos",
        "campaign --whole-nodes",
    ],
)
def test_a_machine_that_cannot_run_a_node_is_told_why(tmp_path, monkeypatch, command):
    monkeypatch.setenv("BBEXT_HOME", str(tmp_path))
    monkeypatch.setattr(sys, "platform", "darwin")
    assert "need Linux, and this is darwin" in refusal(*command.split())
