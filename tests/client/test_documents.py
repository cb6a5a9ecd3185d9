"""Files of any size, folders, and the receipts that prove them."""

import io
import itertools
import json
import os
import random
import subprocess
from hashlib import sha256
from select import select

import httpx
import msgspec
import pytest

from bbext_chain.ledger.genesis import MIB
from bbext_chain.ledger.operations import Operations
from bbext_client import Client, ClientError, Conflict, Receipt, Refused
from bbext_client.folders import Incomplete
from tests.client.fronts import Reply
from tests.client.test_commands import error_of
from tests.harness import BBEXT, PATIENCE, wait_until
from tests.ledger.test_records import manifest

pytestmark = pytest.mark.slow

LARGE = random.Random(1).randbytes(9 * MIB + 5)


@pytest.fixture(scope="module")
def large(chain):
    with Client(chain.home, timeout=PATIENCE) as client:
        return client.put_file("large/doc", io.BytesIO(LARGE))


def test_a_large_file_is_one_record_everywhere(large, run, chain, client, tmp_path):
    assert run("get", "large/doc", "--file", tmp_path / "copy").exit_code == 0
    assert (tmp_path / "copy").read_bytes() == LARGE
    reply = httpx.get(f"{chain.url(0)}/v1/value?key=large/doc")
    assert (reply.content == LARGE, reply.headers["bbext-size"]) == (True, str(len(LARGE)))
    (version,), (record,) = client.history("large/doc"), client.export("large/")
    for found in (version, record):
        assert (found.form, found.size) == ("document", len(LARGE))
        assert found.sha256 == sha256(LARGE).hexdigest()


def test_a_false_chunk_is_fetched_from_another_node(large, home_with):
    def tamper(request):
        reply = request.forward()
        is_chunk = len(reply.body) > MIB
        return Reply(200, reply.body[:-99] + bytes(99)) if is_chunk else reply

    with Client(home_with(tamper, 1), timeout=PATIENCE) as client:
        assert client.get("large/doc") == LARGE


def test_an_interrupted_upload_shows_nothing_and_goes_on(home_with, client, key, monkeypatch):
    class Unplugged(io.BytesIO):
        def read(self, size):
            # The last chunk is never read, and the one before it may or may not commit.
            return super().read(size) if self.tell() < 10 * MIB else 1 / 0

    monkeypatch.setattr("bbext_client.spread.MOST_UNDER_WAY", 1)
    content, posted = LARGE[: 8 * MIB] + bytes(4 * MIB), []
    with pytest.raises(ZeroDivisionError):
        client.put_file(key, Unplugged(content))
    assert (client.keys(key), list(client.history(key))) == ([], [])
    home = home_with(lambda request: posted.append(len(request.body)) or request.forward())
    with Client(home, timeout=PATIENCE) as again:
        again.put_file(key, io.BytesIO(content))
        assert 2 * MIB < sum(posted) < 5 * MIB
        posted.clear()
        with pytest.raises(Conflict):
            again.put_file(key, io.BytesIO(LARGE[::-1]), if_absent=True)
        assert sum(posted) < MIB
    assert client.get(key) == content


class Halting(io.RawIOBase):
    """A pipe that does not block: every other call gets nowhere, and the rest move three bytes."""

    def __init__(self, content=b""):
        self.content, self._ready = io.BytesIO(content), itertools.cycle([True, False])

    def readable(self):
        return True

    def readinto(self, buffer):
        return self.content.readinto(memoryview(buffer)[:3]) if next(self._ready) else None

    def write(self, data):
        return self.content.write(data[:3]) if next(self._ready) else None


def test_a_pause_in_a_pipe_is_not_its_end(client, key):
    client.put_file(key, Halting(b"first half, second half"))
    assert client.get(key) == b"first half, second half"


def fed_in_halves(home, data, *arguments):
    """The exit status of a command whose stdin does not block, and runs dry half way."""
    reading, writing = os.pipe()
    os.set_blocking(reading, False)
    with subprocess.Popen([BBEXT, *arguments, "--home", home], stdin=reading) as command:
        for half in (data[: len(data) // 2], data[len(data) // 2 :]):
            os.write(writing, half)
            wait_until(lambda: command.poll() is not None or not select([reading], [], [], 0)[0])
        os.close(writing)
    os.close(reading)
    return command.returncode


def test_a_pause_in_stdin_cuts_neither_a_hash_nor_an_atomic_change_short(
    chain, client, key, tmp_path
):
    lines = "".join(json.dumps({"key": key + name, "value": "v"}) + "\n" for name in "ab").encode()
    assert fed_in_halves(chain.home, lines, "apply", "-") == 0
    assert client.keys(key) == [f"{key}a", f"{key}b"]
    options = "--file", "-", "--hash-only", "--sign-to", tmp_path / "signed"
    fed_in_halves(chain.home, lines, "put", key, *options)
    assert sha256(lines).digest() in (tmp_path / "signed").read_bytes()


def test_an_unbuffered_file_gets_every_byte(client, key):
    client.put(key, b"first half, second half")
    client.get_file(key, copy := Halting())
    assert copy.content.getvalue() == b"first half, second half"
    for format in ("jsonl", "csv"):
        client.export_file(raw := Halting(), key, format=format)
        client.export_file(buffered := io.BytesIO(), key, format=format)
        assert raw.content.getvalue() == buffered.getvalue()


def test_a_file_that_changes_while_it_is_read_is_not_recorded(client, key, tmp_path):
    (file := tmp_path / "log").write_bytes(bytes(2 * MIB))
    with pytest.raises(ClientError, match="log is not stored: it changed"):
        client.put_file(key, file, progress=lambda *_: os.truncate(file, MIB + 1))


def test_a_document_whose_signer_lied_about_its_hash_is_never_served_whole(chain, client, tmp_path):
    chunks = [client.sign(Operations(chunk=("lie", piece)).encode()) for piece in (b"ab", b"cd")]
    list(client.send_many(chunks))
    client.submit(Operations([("lie", manifest(b"abce", *chunks))]).encode())
    with pytest.raises(Refused, match="lacks the hash"):
        client.get_file("lie", tmp_path / "copy")
    assert list(tmp_path.iterdir()) == []
    with pytest.raises(httpx.RemoteProtocolError):
        httpx.get(f"{chain.url(0)}/v1/value?key=lie")


@pytest.mark.parametrize("form", ["plain", "empty", "conditional", "hash", "among-many", "large"])
def test_a_small_receipt_proves_one_file_and_no_other(
    form, large, run, chain, client, key, tmp_path
):
    content = {"large": LARGE, "empty": b""}.get(form, b"The deed. " * 10_000)
    (file := tmp_path / "deed").write_bytes(content)
    if form == "large":
        key, named = "large/doc", [large.id]
    elif form == "among-many":
        others = [(f"{key}{number}", b"secret") for number in range(3000)]
        named = [client.put_many([(key, b"replaced"), *others, (key, content)]).id, key]
    else:
        options = {"hash": ["--hash-only"], "conditional": ["--if-absent"]}.get(form, [])
        named = [json.loads(run("put", key, "--file", file, "--json", *options).stdout)["id"]]
    text = run("receipt", *named).stdout
    assert len(text) < 4000
    route = f"{chain.url(0)}/v1/transactions/{named[0]}/receipt"
    served = httpx.get(route, params={"key": key if named[1:] else ""}).content
    assert Receipt.parse(served).verify_file(client.genesis, io.BytesIO(content)).key == key
    (receipt := tmp_path / "receipt.json").write_text(text)
    verify = ["verify", receipt, "--genesis", chain.home / "genesis.json", "--file", file]
    shown = json.loads(run(*verify, "--json", home=tmp_path).stdout)
    assert (shown["key"], shown["signer"]) == (key, client.public_key)
    assert shown["time"] == client.wait(named[0]).time
    assert client.public_key in run(*verify).stdout
    for other in (content[:-1] + b"!", content + b"\0", b"replaced"):
        file.write_bytes(other)
        assert "not the one" in error_of(run(*verify))


def test_no_claim_of_a_receipt_can_be_altered(client, key):
    id = client.put_many({key: b"a", f"{key}2": b"b"}).id
    receipt, single = client.prove(id, key), client.prove(client.put(key, b"a").id)
    other = "11" * 32
    claims = {"key": f"{key}2", "signer": other, "form": "hash", "sha256": other, "index": 1}
    replace = msgspec.structs.replace
    false = [replace(receipt, record=replace(receipt.record, **{k: v})) for k, v in claims.items()]
    false.append(replace(single, envelope=single.envelope.replace(client.public_key, other)))
    false.append(replace(single, envelope="", record=receipt.record))
    for forged in false:
        with pytest.raises(ValueError, match=r"did not write|envelope is not"):
            forged.verify(client.genesis)
    with pytest.raises(ValueError, match="receipt ID KEY"):
        client.prove(id).verify_file(client.genesis, io.BytesIO(b"a"))


def test_hash_only_sends_nothing_of_the_file(home_with, chain, key):
    posted = []
    with Client(home_with(lambda r: posted.append(r.body) or r.forward())) as client:
        client.put_file(key, io.BytesIO(b"confidential"), hash_only=True)
        with pytest.raises(Refused, match=sha256(b"confidential").hexdigest()):
            client.get(key)
    assert b"confidential" not in b"".join(posted)
    assert httpx.get(f"{chain.url(0)}/v1/value", params={"key": key}).status_code == 409


def contents(folder):
    files = (path for path in folder.rglob("*") if path.is_file() and not path.is_symlink())
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in files}


def test_a_folder_comes_back_without_its_links_and_is_stored_once(run, client, key, tmp_path):
    source, target = tmp_path / "source", tmp_path / "target"
    for name in ("a b/é\n.txt", "-rf", "..hidden", "back\\slash", "a b/deep/empty"):
        (source / name).parent.mkdir(parents=True, exist_ok=True)
        (source / name).write_text(name * ("empty" not in name))
    (tmp_path / "outside").write_text("private")
    (source / "link").symlink_to(tmp_path / "outside")
    (source / "up").symlink_to(tmp_path)
    os.mkfifo(source / "pipe")
    stored = run("put", key.rstrip("/"), "--folder", source)
    assert (stored.stdout, stored.stderr.count("is left out")) == ("Stored 5 files.\n", 3)
    (source / "-rf").write_text("-RF")
    again = client.put_folder(key, source)
    assert (list(again.copied), len(again.unchanged)) == ([f"{key}-rf"], 4)
    assert run("get", key, "--folder", target).stdout == "Saved 5 files.\n"
    assert contents(target) == contents(source)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_a_folder_with_a_secret_key_sends_nothing(run, client, key, tmp_path, encoding):
    (tmp_path / "a").write_text("fine")
    run("keygen", file := tmp_path / "z.key")
    file.write_text(file.read_text(), encoding)
    assert "secret key" in error_of(run("put", key, "--folder", tmp_path))
    assert client.keys(key) == []


def test_each_file_that_cannot_be_stored_is_named_and_the_rest_are(run, client, key, tmp_path):
    deep = tmp_path / ("d" * 250) / ("e" * 250)
    deep.mkdir(parents=True)
    (tmp_path / "hollow").mkdir()
    for path in (deep / "long", *(tmp_path / n for n in ("a", "A", "taken", "z\udcff"))):
        path.write_text(ascii(path.name))
    client.put(f"{key}taken", "another's")
    result = run("put", key, "--folder", tmp_path, "--if-absent", "--json")
    causes = {os.path.basename(p): c for p, c in json.loads(result.stdout)["left_out"].items()}
    expected = {"long": "512", "taken": "conflict", "z\\xff": "UTF-8", "hollow": "empty folder"}
    assert causes.keys() == expected.keys()
    assert all(words in causes[name] for name, words in expected.items())
    assert (result.exit_code, result.stderr.count("is left out")) == (1, 4)
    assert [client.get(key + name) for name in ("a", "A")] == [b"'a'", b"'A'"]
    with pytest.raises(Conflict):
        client.put_folder(key, tmp_path, if_absent=True)


def test_files_that_grow_vanish_or_become_pipes_hold_up_no_others(client, key, tmp_path):
    for name in ("b-gone", "c-pipe", "d-fine"):
        (tmp_path / name).write_text(name)
    (log := tmp_path / "a-log").write_bytes(LARGE + LARGE)
    (tmp_path / "e-large").write_bytes(LARGE)

    def meddle(done, _):
        if done > 12 * MIB and (tmp_path / "b-gone").exists():
            os.truncate(log, 2 * len(LARGE) + 1)
            (tmp_path / "b-gone").unlink()
            (tmp_path / "c-pipe").unlink()
            os.mkfifo(tmp_path / "c-pipe")

    with pytest.raises(Incomplete, match=r"a-log.*2 more.*changed") as raised:
        client.put_folder(key, tmp_path, progress=meddle)
    assert sorted(map(os.path.basename, raised.value.failed)) == ["a-log", "b-gone", "c-pipe"]
    assert client.keys(key) == [*raised.value.report.copied] == [f"{key}d-fine", f"{key}e-large"]


def test_a_file_that_became_a_folder_comes_back_as_the_folder(run, client, key, tmp_path):
    client.put(f"{key}a", "old")
    client.put_many({f"{key}a/b": "new", f"{key}c/d": "old"})
    client.put(f"{key}c", "new")
    result = run("get", key, "--folder", tmp_path)
    assert (result.exit_code, result.stderr.count("is left out")) == (1, 2)
    assert contents(tmp_path) == {"a/b": b"new", "c": b"new"}


def test_no_key_writes_outside_the_target_or_over_a_file(run, client, key, tmp_path):
    (target := tmp_path / "deep/target").mkdir(parents=True)
    (target / "mine").write_text("mine")
    (target / "door").symlink_to(tmp_path)
    (target / "dangling").symlink_to(tmp_path / "made")
    hostile = ["../up", "a/../../up", f"{tmp_path}/up", "door/up", "dangling", "mine", "mine/x"]
    hostile += ["", "nul\0", "x" * 300]
    client.put_many({key + name: "theirs" for name in [*hostile, "good"]})
    result = run("get", key, "--folder", target)
    assert (result.exit_code, result.stderr.count("is left out")) == (1, len(hostile))
    assert contents(tmp_path) == {"deep/target/mine": b"mine", "deep/target/good": b"theirs"}
