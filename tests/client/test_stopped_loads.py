"""A load that is stopped, and then run again on a changed file."""

import json
import os
import signal
import subprocess
import sys
import threading

import pytest

from bbext_chain.ledger.transaction import Transaction
from bbext_client.home import CLIENT_CONFIG, write_client_config
from tests.client.fronts import PENDING, frozen
from tests.harness import PATIENCE

pytestmark = [pytest.mark.slow, pytest.mark.skipif(os.name == "nt", reason="needs signals")]

BBEXT = [sys.executable, "-c", "from bbext_tools.cli import main; main()"]


@pytest.mark.parametrize(
    ("stage", "stop", "told"),
    [
        ("reading", "SIGTERM", "no row was sent"),
        ("comparing", "SIGINT", "no row was sent"),
        ("sending", "SIGHUP", "run the same command"),
        ("sending", "SIGKILL", ""),
        ("sending", "timeout", "run the same command"),
        ("sealing", "SIGTERM", "all rows are stored"),
    ],
)
def test_the_last_run_stands(chain, run, client, key, home_with, tmp_path, stage, stop, told):
    """The stopped run's node keeps what it got, is lost, and hands that in when all is over."""
    reached, kept = threading.Event(), []

    def node(request):
        is_seal = request.command == "POST" and len(Transaction(request.body).payload) == 1
        if (stage == "comparing" and "/records" in request.path) or is_seal:
            reached.set()
            return frozen(request)
        if stage == "sending" and request.command == "POST":
            kept.append(request.body)
            reached.set()
        return PENDING if kept and "/transactions" in request.path else request.forward()

    def rows(value, count):
        return ("id,v\n" + "".join(f"{i},{value}\n" for i in range(count))).encode()

    home, scratch = home_with(node), tmp_path / "scratch"
    scratch.mkdir()
    before = sorted(home.iterdir())
    command = ["submit", "-", "--key-field", "id", "--prefix", key]
    with subprocess.Popen(
        [*BBEXT, *command, "--home", home, "--timeout", "5" if stop == "timeout" else "90"],
        stdin=subprocess.PIPE,
        stderr=subprocess.PIPE,
        env={**os.environ, "TMPDIR": str(scratch)},
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as load:
        try:
            # More than a pipe holds is written only once the command reads.
            load.stdin.write(rows("old", 30_000 if stage == "reading" else 3))
            if stage != "reading":
                load.stdin.close()
                assert reached.wait(PATIENCE)
            if stop != "timeout":
                load.send_signal(number := getattr(signal, stop))
            status, notes = load.wait(PATIENCE), load.stderr.read().decode()
        finally:
            load.kill()
    assert status == (3 if stop == "timeout" else 130 if stop == "SIGINT" else -number)
    assert told in notes
    assert "Traceback" not in notes

    (home / CLIENT_CONFIG).unlink()
    write_client_config(home, [chain.url(i) for i in range(4)], with_token=False)
    assert run(*command, input=rows("new", 3), home=home).exit_code == 0
    for raw in kept:
        client.send(Transaction(raw))
    assert [json.loads(record.value)["v"] for record in client.export(key)] == ["new"] * 3
    assert (sorted(home.iterdir()), list(scratch.iterdir())) == (before, [])
