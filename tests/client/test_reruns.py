"""A command that is stopped or times out, and the run after it."""

import fcntl
import io
import json
import os
import signal
import subprocess
import sys
import threading
import time
import tomllib

import httpx
import pytest

from bbext_chain.ledger.genesis import MIB
from bbext_chain.ledger.transaction import Transaction
from bbext_client import Client, drafts
from bbext_client.home import CLIENT_CONFIG, write_client_config
from tests.client.fronts import PENDING, down, refusal
from tests.client.test_commands import error_of
from tests.harness import BBEXT, PATIENCE, wait_until

SIGNALS = [signal.SIGINT, signal.SIGTERM, signal.SIGHUP, signal.SIGKILL]


class CutOff:
    """A node that takes transactions and passes none on, and a client's folder that knows it."""

    def __init__(self, chain, home_with):
        self.chain, self.held, self.passes = chain, [], lambda body: False
        self.home = home_with(self._conduct)

    def _conduct(self, request):
        if request.command == "POST" and not self.passes(request.body):
            self.held += [request.body] * (request.body not in self.held)
        elif not any(Transaction(raw).id.hex() in request.path for raw in self.held):
            return request.forward()
        return PENDING

    def turn_to(self, *urls):
        (self.home / CLIENT_CONFIG).unlink()
        write_client_config(self.home, urls or [self.chain.url(1)], with_token=False)

    def land(self):
        for raw in self.held:
            url = f"{self.chain.url(0)}/v1/transactions?wait=60"
            assert httpx.post(url, content=raw, timeout=PATIENCE).status_code == 200

    @property
    def left(self):
        return sorted(self.home.glob("pending-*"))


@pytest.fixture
def node(chain, home_with):
    return CutOff(chain, home_with)


@pytest.fixture
def abandon(run, node):
    """Run a command until it gives up, with its write held by the node."""

    def abandon(*words, status=3, writes=1, **options):
        count, timeout = len(node.held), 0.15
        # On a busy machine, the time may be up before the write has left.
        while len(node.held) < count + writes:
            result = run(*words, "--timeout", timeout, home=node.home, **options)
            timeout *= 2
            assert timeout < PATIENCE
        assert result.exit_code == status, result.output
        return Transaction(node.held[-1]).id.hex()

    return abandon


def test_an_earlier_write_cannot_undo_a_later_one(run, client, key, node, abandon):
    abandon("put", key, "mistake")
    node.turn_to()
    assert run("put", key, "corrected", home=node.home).exit_code == 0
    node.land()
    assert (client.get(key), node.left) == (b"corrected", [])


def test_writes_wait_in_order_while_the_chain_stands(run, client, key, node, abandon):
    abandon("put", key, "first")
    node.held.clear()
    line = json.dumps({"key": key, "value": "second"})
    abandon("apply", "-", input=line, writes=2)
    first, second = node.held
    assert b"first" in first
    assert b"second" in second
    node.turn_to()
    assert run("delete", key, home=node.home).exit_code == 0
    assert [version.size for version in client.history(key)] == [0, 6, 5]


@pytest.mark.parametrize("landed", [False, True])
def test_the_same_command_takes_up_its_own_write_once(run, key, node, abandon, landed):
    words = "put", key, "mine", "--if-absent"
    id = abandon(*words)
    if landed:
        node.land()
    node.turn_to()
    assert run("put", f"{key}other", "v", home=node.home).exit_code == 0
    assert id in run(*words, home=node.home).stdout
    assert "conflict" in error_of(run(*words, home=node.home))
    assert node.left == []


def test_a_write_that_was_overwritten_meanwhile_is_made_again(run, client, key, node, abandon):
    abandon("put", key, "mine")
    node.land()
    client.put(key, "theirs")
    node.turn_to()
    assert run("put", key, "mine", home=node.home).exit_code == 0
    assert client.get(key) == b"mine"


def test_a_write_is_not_taken_up_once_reported_or_while_its_command_lives(run, key, node, abandon):
    words = "put", key, "mine", "--if-absent"
    id = abandon(*words)
    node.land()
    node.turn_to()
    with node.left[0].open("rb") as file:
        drafts.lock(file)
        assert "conflict" in error_of(run(*words, home=node.home))
    assert run("tx", id, "--wait", home=node.home).exit_code == 0
    assert "conflict" in error_of(run(*words, home=node.home))


def test_a_write_that_no_node_has_got_is_never_sent(run, chain, client, key, node, abandon):
    abandon("put", key, "lost")
    os.utime(node.left[0], (0, time.time() - 3600))
    (node.home / "pending-1-cut.tx").write_bytes(node.held[0][:-1])
    node.turn_to(down())
    assert "not reachable" in error_of(run("put", f"{key}2", "unsent", home=node.home))
    assert len(node.left) == 1
    node.turn_to(*map(chain.url, range(4)))
    assert run("put", key, "v", home=node.home).exit_code == 0
    assert (len(list(client.history(key))), node.left) == (1, [])


def test_a_failed_login_does_not_settle_an_earlier_write(run, key, node, abandon, home_with):
    abandon("put", key, "first")
    locked = home_with(lambda _: refusal("unauthorized", 401)) / CLIENT_CONFIG
    locked.replace(node.home / CLIENT_CONFIG)
    assert run("put", key, "second", home=node.home).exit_code == 1
    assert len(node.left) == 1


def test_a_repeated_proposal_is_the_same_one(run, chain, node, abandon, tmp_path):
    front = tomllib.loads((node.home / CLIENT_CONFIG).read_text())["nodes"][0]
    public = run("keygen", tmp_path / "admin.key").stdout.strip()
    words = "validators", "propose", "--add-admin", public, "--home", chain.home / "node0"
    id = abandon(*words, "--node", front)
    assert run(*words).stdout.strip() == id
    assert not list(chain.home.glob("node0/pending-*"))


def test_an_earlier_grant_cannot_undo_a_revocation(run, client, node, abandon, tmp_path):
    public = run("keygen", tmp_path / "ann.key").stdout.strip()
    abandon("grant", public)
    node.turn_to()
    assert run("revoke", public, home=node.home).exit_code == 0
    node.land()
    assert not client.access(public)["write"]


@pytest.mark.slow
def test_a_folder_that_was_changed_back_stays_so(run, client, key, node, abandon, tmp_path):
    (folder := tmp_path / "folder").mkdir()
    (folder / "a").write_text("good")
    client.put_folder(key, folder)
    (folder / "a").write_text("bad")
    abandon("put", key, "--folder", folder, status=1)
    (folder / "a").write_text("good")
    node.turn_to()
    assert run("put", key, "--folder", folder, home=node.home).exit_code == 0
    node.land()
    assert (client.get(f"{key}a"), node.left) == (b"good", [])


@pytest.mark.slow
def test_an_earlier_load_cannot_undo_a_later_one(run, client, key, node, abandon):
    words = "submit", "-", "--key-field", "id"
    abandon(*words, input=f"id,n\n{key}a,1\n")
    node.turn_to()
    assert run(*words, input=f"id,n\n{key}a,2\n", home=node.home).exit_code == 0
    node.land()
    assert (json.loads(client.get(f"{key}a"))["n"], node.left) == ("2", [])


@pytest.mark.slow
def test_a_large_file_does_not_conflict_with_itself(run, key, node, abandon, tmp_path):
    (file := tmp_path / "large").write_bytes(os.urandom(9 * MIB))
    node.passes = lambda body: b"sha256" not in body[:1000]
    words = "put", key, "--file", file, "--if-absent"
    id = abandon(*words)
    node.land()
    node.turn_to()
    assert id in run(*words, home=node.home).stdout


def start(*words, home, **options):
    def with_default_signals():
        for number in SIGNALS[:-1]:
            signal.signal(number, signal.SIG_DFL)

    command = [BBEXT, *map(str, words), "--home", home]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen(command, preexec_fn=with_default_signals, **pipes | options)


def stop(process, number):
    """What it says. The signal comes twice, as from `timeout`."""
    with process:
        process.send_signal(number)
        process.send_signal(number)
        status, said = process.wait(PATIENCE), process.stderr.read()
    assert status in ((130, -number) if number == signal.SIGINT else (-number,)), said
    assert "Traceback" not in said
    return said


@pytest.mark.slow
@pytest.mark.parametrize("number", SIGNALS)
def test_a_signal_gives_the_id_and_the_next_run_goes_on(run, key, node, number):
    words = "put", key, "mine", "--if-absent"
    process = start(*words, home=node.home)
    id = Transaction(wait_until(lambda: node.held)[0]).id.hex()
    said = stop(process, number)
    assert number == signal.SIGKILL or f"{id} may still commit; run the same command" in said
    node.land()
    node.turn_to()
    assert id in run(*words, home=node.home).stdout
    assert node.left == []


@pytest.fixture(scope="module")
def document(chain):
    with Client(chain.home, timeout=PATIENCE) as client:
        client.put_file("reruns/doc", io.BytesIO(os.urandom(9 * MIB)))
    return "reruns/doc"


@pytest.mark.slow
@pytest.mark.parametrize("number", SIGNALS)
def test_a_stopped_download_leaves_the_folder_as_it_was(run, document, home_with, tmp_path, number):
    fetched, halted = [], threading.Event()

    def halt_midway(request):
        fetched.extend([request] * request.path.endswith("/raw"))
        if len(fetched) < 6:
            return request.forward()
        halted.set()
        return request.server.closing.wait() and None

    (target := tmp_path / "target").mkdir()
    (file := target / "doc").write_text("old")
    process = start("get", document, "--file", file, home=home_with(halt_midway))
    assert halted.wait(PATIENCE)
    said = stop(process, number)
    assert file.read_text() == "old"
    if number == signal.SIGKILL:
        run("get", document, "--file", file)
    else:
        assert "is as it was" in said
    assert os.listdir(target) == ["doc"]


@pytest.mark.slow
def test_a_reader_that_leaves_or_stalls_ends_no_command_badly(chain, document):
    with start("get", document, home=chain.home) as process:
        process.stdout.close()
        assert (process.wait(PATIENCE), process.stderr.read()) == (141, "")
    process = start("get", document, home=chain.home)
    os.read(process.stdout.fileno(), 1)
    assert "not complete" in stop(process, signal.SIGINT)


@pytest.mark.slow
@pytest.mark.parametrize("module", ["typer", "httpx"])
@pytest.mark.parametrize("how", ["stop()", "type('C', (), {'a': Named()})"])
def test_ctrl_c_during_an_import_prints_nothing(chain, module, how):
    program = f"""if True:
        import signal, sys
        signal.signal(signal.SIGINT, signal.default_int_handler)
        def stop(*_): signal.raise_signal(signal.SIGINT)
        class Named: __set_name__ = stop
        class Finder:
            def find_spec(self, name, *_):
                if name == {module!r}: {how}
        sys.meta_path.insert(0, Finder())
        from bbext_tools.cli import main
        main()
    """
    command = [sys.executable, "-c", program, "status", "--home", chain.home]
    ended = subprocess.run(command, capture_output=True, timeout=PATIENCE)
    assert (ended.returncode, ended.stdout, ended.stderr) == (130, b"", b"")


def test_where_drafts_need_names_a_dead_one_goes_and_a_live_one_stays(tmp_path, monkeypatch):
    monkeypatch.delattr(os, "O_TMPFILE")
    path = tmp_path / "file"
    with drafts.replacing(path) as slow:
        (draft,) = tmp_path.iterdir()
        with drafts.replacing(path) as quick:
            quick.write(b"quick")
        slow.write(b"slow")
    assert path.read_bytes() == b"slow"
    draft.write_bytes(b"left by a kill")
    with pytest.raises(KeyboardInterrupt), drafts.replacing(path):
        raise KeyboardInterrupt
    assert (list(tmp_path.iterdir()), path.read_bytes()) == ([path], b"slow")


def test_a_folder_without_locks_still_writes(run, key, home_with, monkeypatch):
    def refuse(*_):
        raise OSError("no locks available")

    monkeypatch.setattr(fcntl, "flock", refuse)
    assert run("put", key, "v", home=(home := home_with(0))).exit_code == 0
    assert not list(home.glob("pending-*"))
