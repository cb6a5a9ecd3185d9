"""Bulk loads: in order, and once."""

import gzip
import io
import json
from itertools import islice

import httpx
import pytest
from typer.testing import CliRunner

from bbext_chain.ledger.transaction import Kind, Transaction, pack_batch
from bbext_client import Client, Failed
from bbext_client.bulk.load import Batches, Load
from bbext_tools.cli import app
from tests.client.fronts import PENDING, hoarding, on
from tests.harness import PATIENCE, Author


@pytest.fixture(autouse=True)
def two_rows_a_batch(monkeypatch, key):
    monkeypatch.setattr("bbext_client.bulk.load.BATCH_BYTES", 2 * (2 * len(key) + 35))


@pytest.fixture
def table(tmp_path, key):
    def table(name, rows):
        lines = [f"{key}{row},{name}{i}\n" for i, row in enumerate(rows)]
        (path := tmp_path / f"{name}.csv").write_text("id,v\n" + "".join(lines))
        return path

    return table


@pytest.fixture
def submit(run):
    def submit(file, *arguments, **options):
        result = run("submit", file, "--key-field", "id", "--json", *arguments, **options)
        assert result.exit_code == 0, result.stderr
        return json.loads(result.stdout)

    return submit


def values(client, key):
    """Each value that a row has had, oldest first."""
    versions = list(client.history(key))[::-1]
    return [json.loads(client.get(key, version.id))["v"] for version in versions]


def interrupted_after(commits, send_many=Client.send_many):
    def interrupted(self, transactions):
        yield from islice(send_many(self, transactions), commits)
        raise KeyboardInterrupt

    return interrupted


@pytest.mark.usefixtures("impatient")
def test_rows_keep_their_order_when_a_node_sits_on_a_batch(submit, table, home_with, client, key):
    posts = []

    def sitting(request):
        posts.append(request)
        return PENDING if len(posts) > 1 else request.forward()

    home = home_with(on("/transactions?", sitting), 1, 2, 3)
    summary = submit(table("a", "xaxbxc"), home=home)
    assert (summary["rows"], summary["batches"]) == (6, 3)
    client.send(Transaction(posts[1].body))
    assert values(client, key + "x") == ["a0", "a2", "a4"]


@pytest.mark.parametrize("commits", [1, 3])
def test_a_rerun_applies_nothing_twice(run, submit, table, client, key, monkeypatch, commits):
    file = table("a", "xaxbxc")
    with monkeypatch.context() as patch:
        patch.setattr(Client, "send_many", interrupted_after(commits))
        result = run("submit", file, "--key-field", "id")
    assert (result.exit_code, "run the same command" in result.stderr) == (130, True)
    client.put(key + "unrelated", b"")
    saved_again = file.read_text().replace(",", ";").encode("utf-16")
    assert submit("-", input=saved_again)["already_loaded"] == 2 * commits
    assert values(client, key + "x") == ["a0", "a2", "a4"]


def test_batches_that_an_interrupted_load_left_behind_do_no_harm(
    run, submit, table, home_with, client, key, monkeypatch
):
    file, posts = table("a", "abxcdexf"), []

    def sitting(request):
        posts.append(request.body)
        return PENDING if len(posts) == 2 else request.forward()

    with monkeypatch.context() as patch:
        patch.setattr(Client, "send_many", interrupted_after(1))
        home = home_with(on("/transactions?", sitting))
        assert run("submit", file, "--key-field", "id", home=home).exit_code == 130
    assert len(posts) > 1
    assert submit(file, "--node", 2)["already_loaded"] == 2
    for raw in reversed(posts):
        client.send(Transaction(raw))
    assert [values(client, key + k) for k in "xde"] == [["a2", "a6"], ["a4"], ["a5"]]


def test_a_load_whose_batches_were_reordered_sees_a_later_write(
    submit, table, home_with, client, key
):
    submit(file := table("a", "abcdef"), home=home_with(hoarding(reversed, [])))
    client.put(key + "a", b'{"v": "other"}')
    assert submit(file)["already_loaded"] == 0
    assert values(client, key + "a") == ["a0", "other", "a0"]


def test_a_finished_load_runs_again_only_after_other_writes(submit, table, client, key):
    a, b = table("a", "xyz"), table("b", "x")
    assert [submit(file)["already_loaded"] for file in (a, a, b, a, a)] == [0, 3, 0, 0, 3]
    assert values(client, key + "x") == ["a0", "b0", "a0"]


def test_batches_that_failed_are_sent_anew(chain, run, client, key, tmp_path, monkeypatch):
    public = run("keygen", tmp_path / "key").stdout.strip()
    client.grant(public)
    with Client(chain.home, key=tmp_path / "key", timeout=PATIENCE) as writer:
        batches = Batches([(key, b"v"), (key + "2", b"w")], io.BytesIO(), 1)
        signed = []
        with monkeypatch.context() as patch:
            patch.setattr(Client, "send_many", lambda _, all_: signed.extend(all_) or ())
            list(Load(writer, batches).run())
        # The revocation overtakes the batches within one block.
        revocation = Author(chain.home).sign(bytes.fromhex(public), Kind.REVOKE)
        both = pack_batch([revocation.raw, *(tx.raw for tx in signed)])
        httpx.post(chain.url(0) + "/v1/batches", content=both, trust_env=False, timeout=PATIENCE)
        assert client.wait(signed[0].id.hex()).code == "no-access"
        with pytest.raises(Failed, match="no-access"):
            next(writer.send_many(signed))
        client.grant(public)
        list(Load(writer, batches).run())
        assert (writer.get(key), writer.get(key + "2")) == (b"v", b"w")


def test_a_bad_last_line_sends_nothing(run, table, home_with):
    requests = []
    with (file := table("a", "abcdef")).open("a") as text:
        text.write("g,1,2\n")
    result = run("submit", file, "--key-field", "id", home=home_with(requests.append))
    assert result.exit_code == 1
    assert result.stderr.startswith(f"error: {file}: line 8: it has 3 cells")
    assert not requests


def test_a_dry_run_shows_the_records_and_what_was_assumed(run, home_with):
    content = "Title\nid;v\n1;é\nTotal;1\n".encode("cp1252")
    arguments = ["submit", "-", "--key-field", "id", "--dry-run"]
    result = run(*arguments, input=content, home=home_with(lambda _: None))
    assert result.stdout.splitlines()[0] == '1\t{"id":"1","v":"é"}'
    for note in ("Windows-1252: line 3 has 'é'", "header is on line 2", "last row, 'Total'"):
        assert note in result.stderr


def test_a_dry_run_needs_no_chain_and_prints_json_in_any_encoding(tmp_path):
    value = {"id": "é", "v": "\xa0😀\x1b"}
    result = CliRunner(charset="ascii").invoke(
        app,
        ["submit", "-", "--key-field", "id", "--dry-run", "--home", str(tmp_path)],
        input=gzip.compress(json.dumps([value]).encode()),
        catch_exceptions=False,
    )
    assert json.loads(result.stdout.split("\t")[1]) == value


def test_replaced_rows_are_counted_and_unique_sends_nothing(run, submit, table, client, key):
    refused = run("submit", file := table("a", "xyx"), "--key-field", "id", "--unique")
    assert (refused.exit_code, client.keys(key)) == (1, [])
    result = run("submit", file, "--key-field", "id", "--header-line", 1)
    assert "3 rows have 2 keys" in result.stderr
    assert "Keys: 2. Rows replaced by later ones: 1." in result.stdout
    assert submit(file).items() >= {"rows": 3, "keys": 2, "replaced": 1}.items()


def test_the_nonces_of_a_load_never_change(client, monkeypatch):
    monkeypatch.undo()
    nonces = []
    monkeypatch.setattr(Client, "sign", lambda _, payload, nonce: nonces.append(nonce.hex()))
    monkeypatch.setattr(Client, "send", lambda *_: None)
    batches = Batches([(str(i), bytes(1000)) for i in range(1100)], io.BytesIO(), 2**23)
    Load(client, batches).seal()
    assert [rows for rows, _ in batches] == [518, 518, 64]
    assert nonces == ["ed7a47e50be29686c20ab048b26ecc04"]
