"""The examples that use the client."""

import os
import runpy
import subprocess
import sys

import pytest

from bbext_client import Client, ClientError, Failed, Refused
from bbext_tools.cluster import Cluster, free_base_port
from tests.example_packages import EXAMPLES, expose
from tests.harness import PATIENCE, bbext


def test_the_tour(chain, monkeypatch, capsys):
    monkeypatch.setenv("BBEXT_HOME", str(chain.home))
    runpy.run_path(str(EXAMPLES / "client_tour.py"))
    output = capsys.readouterr().out
    for line in ("now: b'goodbye'", "before: b'hello'", "receipt: valid", ": ['ok']"):
        assert line in output


def test_the_assets_application(run, tmp_path, monkeypatch):
    home = tmp_path / "chain"
    monkeypatch.setenv("PYTHONPATH", expose("assets_app", tmp_path / "site"))
    monkeypatch.syspath_prepend(EXAMPLES / "assets_app")
    from assets_app import transfer

    init = ["init", "--home", home, "--nodes", 1, "--base-port", free_base_port(2)]
    made = bbext(*init, "--app", "assets", "--app-options", '{"supply": 100}')
    assert made.returncode == 0, made.stderr
    ann = run("keygen", tmp_path / "ann.key").stdout.strip()
    with (
        Cluster(home) as cluster,
        Client(home, timeout=PATIENCE) as admin,
        Client(home, key=tmp_path / "ann.key", timeout=PATIENCE) as holder,
    ):
        cluster.start()
        command = [sys.executable, "-m", "assets_app", ann, "30"]
        environment = {**os.environ, "BBEXT_HOME": str(home)}
        assert subprocess.check_output(command, env=environment).endswith(b"70 left.\n")
        admin.grant(ann)
        to_self = holder.submit(transfer(ann, 30))
        assert bytes.fromhex(holder.submit(transfer(admin.public_key, 5)).data) == b"25"
        with pytest.raises(Failed, match="insufficient-funds") as raised:
            holder.submit(transfer(admin.public_key, 26))
        raised.value.receipt.verify(admin.genesis)
        for payload in (transfer(ann, -1), transfer(ann, True), transfer("ann", 1), b"[" * 10**5):
            with pytest.raises(Refused, match="a transfer has"):
                admin.submit(payload)
        assert admin.query(f"balance/{admin.public_key}") == b"75"
        assert admin.get(f"balance/{ann}") == b"25"
        assert admin.get(f"balance/{ann}", written_by=to_self.id) == b"30"
        assert admin.get("absent") is None
        with pytest.raises(ClientError, match="runs 'assets'"):
            admin.get_folder("balance", tmp_path / "balances")
