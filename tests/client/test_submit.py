"""Bulk loads: in order, and once."""

import gzip
import io
import json
import os
from itertools import islice

import httpx
import msgspec
import pytest
from typer.testing import CliRunner

from bbext_chain.ledger.transaction import Kind, Transaction, pack_batch
from bbext_client import Client, Failed
from bbext_client.bulk.load import Batches, Load
from bbext_tools.cli import app
from tests.client.fronts import PENDING, Reply, altering, hoarding, on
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


@pytest.mark.parametrize("compared", [True, False])
def test_a_load_whose_batches_were_reordered_sees_a_later_write(
    submit, table, home_with, client, key, monkeypatch, compared
):
    if not compared:
        monkeypatch.setattr("bbext_tools.cli.submit._plan", lambda *_: None)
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


def counts(summary):
    return [summary[name] for name in ("added", "overwritten", "unchanged", "restored")]


def rows_of(tmp_path, **rows):
    (path := tmp_path / "rows.csv").write_text(
        "id,v\n" + "".join(f"{k},{v}\n" for k, v in rows.items())
    )
    return path


def test_every_key_is_checked_against_the_grant_first(run, client, key, tmp_path, home_with):
    public = run("keygen", tmp_path / "key").stdout.strip()
    file = rows_of(tmp_path, a1=1, a2=2, a3=3, b=4, a4=5)
    command = "submit", file, "--key-field", "id", "--key", tmp_path / "key"

    def refusal(*options):
        results = [run(*command, *options, *dry) for dry in ((), ["--dry-run"])]
        assert [(result.exit_code, result.stdout) for result in results] == [(1, "")] * 2
        assert results[0].stderr == results[1].stderr
        return results[0].stderr

    assert "has no access to write" in refusal()
    client.grant(public, prefixes=[key + "a"])
    message = refusal("--prefix", key)
    assert f"line 5: key {public} may not write '{key}b'" in message
    assert "1 of 5 rows" in message
    assert f"give --prefix {key}a" in refusal()
    assert not client.keys(key)

    # One node cannot refuse a load.
    home = home_with(altering("/signers/", lambda access: access.update(write=False)), 1, 2, 3)
    assert run(*command, "--prefix", key + "a", home=home).exit_code == 0
    assert client.get(key + "ab") == b'{"id":"b","v":"4"}'


def test_a_repeated_load_says_what_it_undoes(run, submit, client, key, tmp_path):
    file, options = rows_of(tmp_path, a=1, b=2, c=3), ("--prefix", key)
    assert counts(submit(file, *options)) == [3, 0, 0, 0]
    client.put_many({key + "a": '{"v":"corrected"}'}, delete=[key + "b"])
    for dry in (["--dry-run"], ()):
        assert client.keys(key) == [key + "a", key + "c"]
        notes = run("submit", file, "--key-field", "id", *options, *dry).stderr
        assert "loaded before; this will add 1 record, replace 1 and leave 1 unchanged" in notes
        assert f"replaces 1 record with other values, such as '{key}a'" in notes
        assert f"brings back 1 deleted record, such as '{key}b'" in notes
    assert [values(client, key + k) for k in "ac"] == [["1", "corrected", "1"], ["3"]]

    # Another table has no seal to show that its keys were once there.
    client.delete(key + "b")
    assert counts(submit(rows_of(tmp_path, a=1, b=2, c=9, d=4), *options)) == [2, 1, 1, 1]


@pytest.mark.skipif(os.name == "nt", reason="needs a pseudo-terminal")
def test_a_person_is_asked_before_a_record_is_replaced(chain, client, key, tmp_path, monkeypatch):
    client.put(key + "a", '{"v":"old"}')
    command = ["submit", str(rows_of(tmp_path, a="new")), "--key-field", "id", "--prefix", key]
    person, terminal = os.openpty()
    with open(person, "wb", 0) as typed, open(terminal) as stdin, monkeypatch.context() as patch:
        patch.setattr("sys.stdin", stdin)
        patch.setattr("sys.stderr.isatty", lambda: True)
        typed.write(b"\ny\n")
        for status, stored in ((1, ["old"]), (0, ["old", "new"])):
            with pytest.raises(SystemExit) as end:
                app([*command, "--home", str(chain.home)])
            assert (end.value.code, values(client, key + "a")) == (status, stored)


def test_if_absent_holds_on_the_chain_and_spares_the_neighbours(
    submit, client, key, tmp_path, monkeypatch
):
    client.put(key + "a", '{"v":"before"}')
    send_many = Client.send_many

    def overtaken(self, transactions):
        monkeypatch.setattr(Client, "send_many", send_many)
        client.put_many(dict.fromkeys([key + k for k in "bdf"], '{"v":"meanwhile"}'))
        return send_many(self, transactions)

    monkeypatch.setattr(Client, "send_many", overtaken)
    monkeypatch.setattr("bbext_client.bulk.load.BATCH_BYTES", 3 * (len(key) + 30))
    file = rows_of(tmp_path, **dict.fromkeys("abcdefg", "x"))
    summary = submit(file, "--prefix", key, "--if-absent")
    assert (summary["rows"], counts(summary)) == (7, [3, 0, 4, 0])
    stored = [values(client, key + k) for k in "abcdefg"]
    assert stored == [["before"], *[["meanwhile"], ["x"]] * 3]
    assert counts(submit(file, "--prefix", key, "--if-absent")) == [0, 0, 7, 0]


def test_if_absent_takes_the_last_row_of_a_key(submit, table, client, key):
    assert counts(submit(table("a", "xyx"), "--if-absent")) == [2, 0, 0, 0]
    assert values(client, key + "x") == ["a2"]


@pytest.mark.parametrize("rows", ["abcd", "xaxb"])
def test_a_resumed_load_stands_over_what_came_between(
    run, submit, table, client, key, monkeypatch, rows
):
    file = table("a", rows)
    with monkeypatch.context() as patch:
        patch.setattr(Client, "send_many", interrupted_after(2))
        assert run("submit", file, "--key-field", "id").exit_code == 130
    submit(table("b", rows[1]))
    assert counts(submit(file))[:2] == [0, 1]
    stored = {record.key[-1]: json.loads(record.value)["v"] for record in client.export(key)}
    assert stored == {row: f"a{i}" for i, row in enumerate(rows)}


def test_an_overwritten_batch_behind_a_missing_one_is_signed_anew(
    run, submit, table, client, key, monkeypatch
):
    file, signed = table("a", "abcd"), []

    def only_the_second(_, transactions):
        signed.extend(transactions)
        client.send(signed[1])
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(Client, "send_many", only_the_second)
        assert run("submit", file, "--key-field", "id").exit_code == 130
    submit(table("b", "cd"))
    assert submit(file)["rows"] == 4
    assert values(client, key + "d") == ["a3", "b1", "a3"]


def test_one_node_cannot_make_a_load_leave_out_a_row(submit, table, home_with, client, key):
    row = [key + "a", json.dumps({"id": key + "a", "v": "a0"}, separators=(",", ":")).encode()]
    page = Reply(200, msgspec.msgpack.encode({"records": [row], "next": None}))
    submit(table("a", "a"), home=home_with(on("/records?", lambda _: page), 1, 2, 3))
    assert values(client, key + "a") == ["a0"]


def test_a_few_rows_are_compared_without_reading_all_between(run, home_with, client, key, tmp_path):
    client.put_many({f"{key}{i:02}": bytes(2**16) for i in range(60)})
    file, sizes = rows_of(tmp_path, **{f"{i:02}": "x" for i in (0, 20, 40, 59, 60)}), []

    def measuring(request):
        sizes.append(len((reply := request.forward()).body))
        return reply

    command = "submit", file, "--key-field", "id", "--prefix", key, "--dry-run"
    notes = run(*command, home=home_with(on("/records?", measuring))).stderr
    assert "add 1 record, replace 4 and" in notes
    assert sum(sizes) < 2 * 2**20
