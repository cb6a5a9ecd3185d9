"""Owning, correcting and exporting records, against real nodes."""

import csv
import io
import json
import time
from concurrent.futures import ThreadPoolExecutor

import httpx
import msgspec
import pytest

from bbext_client import AsyncClient, Client, Conflict, Refused, Unavailable
from tests.client.fronts import Reply
from tests.client.test_commands import error_of
from tests.harness import PATIENCE


def test_an_owner_writes_under_its_prefix_and_history_shows_who_and_when(
    run, client, key, tmp_path
):
    public = run("keygen", ann := tmp_path / "ann.key").stdout.strip()
    assert run("grant", public, "--prefix", f"{key}ann/", "--prefix", "x/").exit_code == 0
    assert "may not write" in error_of(run("put", f"{key}bob/1", "v", "--key", ann))
    assert run("put", f"{key}ann/1", "v", "--key", ann).exit_code == 0
    assert "stay in its history" in run("delete", f"{key}ann/1").stdout
    assert "to delete" in error_of(run("delete", f"{key}ann/1"))
    deleted, written = client.history(f"{key}ann/1")
    assert (deleted.form, deleted.signer, written.signer) == ("deleted", client.public_key, public)
    assert abs(written.time / 1e6 - time.time()) < PATIENCE
    assert f"signer {public}" in run("history", f"{key}ann/1").stdout
    assert (client.get(f"{key}ann/1"), client.keys(key), list(client.export(key))) == (None, [], [])
    assert client.get(f"{key}ann/1", written.id) == b"v"


def test_of_writers_that_race_at_different_nodes_one_wins(chain, client, key):
    version = client.put(key, "start", if_absent=True).id

    def race(node):
        with Client(chain.home, node=node, timeout=PATIENCE) as rival:
            try:
                return rival.put(key, str(node), if_version=version).id
            except Conflict as conflict:
                return conflict

    with ThreadPoolExecutor(4) as pool:
        ends = list(pool.map(race, range(4)))
    (winner,) = (end for end in ends if isinstance(end, str))
    assert {(e.code, e.key, e.version) for e in ends if e != winner} == {("conflict", key, winner)}
    assert client.get(key) == b"%d" % ends.index(winner)


def test_apply_makes_all_of_a_files_changes_or_none(run, client, key):
    version = client.put(f"{key}old", "v").id
    lines = [
        {"key": f"{key}old", "delete": True, "if_version": version},
        {"key": f"{key}text", "value": "é", "if_absent": True},
        {"key": f"{key}row", "value": {"n": 1.5}},
        {"key": f"{key}bytes", "base64": "/w=="},
    ]

    def apply(*lines):
        return run("apply", "-", input="\n".join(map(json.dumps, lines)))

    assert "conflict" in error_of(apply(*lines, {"key": f"{key}guard", "if_version": version}))
    assert "unknown field" in error_of(apply({**lines[1], "if_absnt": True}))
    assert "null" in error_of(apply({"key": key, "value": None}))
    legacy = run("apply", "-", input='{"key": "café crème", "if_absent": true}'.encode("cp1252"))
    assert (legacy.exit_code, "1252" in legacy.stderr) == (0, True)
    assert client.keys(key) == [f"{key}old"]
    assert apply(*lines).exit_code == 0
    assert [r.value for r in client.export(key)] == [b"\xff", b'{"n":1.5}', "é".encode()]
    exported = list(map(json.loads, run("export", key).stdout.splitlines()))
    assert exported == [lines[3], lines[2], {"key": f"{key}text", "value": "é"}]


def test_keys_pages_past_any_number_of_deleted_ones(client, key):
    names = [f"{key}{number:04}" for number in range(1500)]
    client.put_many(dict.fromkeys(names, ""))
    client.put_many({}, delete=names[1:-2])
    assert client.keys(key, limit=2) == [names[0], names[-2]]


def test_an_export_stays_at_its_height_while_writes_go_on(chain, client, key):
    before = {f"{key}{number:05}": b"%0300d" % number for number in range(5000)}
    height = client.put_many(before).height
    records = client.export(key)
    first = next(records)
    client.put_many({f"{key}04998": "later", f"{key}9": "new"}, delete=[f"{key}04999"])
    assert {record.key: record.value for record in (first, *records)} == before
    reply = httpx.get(f"{chain.url(0)}/v1/export", params={"prefix": key, "height": height})
    assert reply.headers["bbext-height"] == str(height)
    assert {r["key"]: r["value"].encode() for r in map(json.loads, reply.iter_lines())} == before
    with pytest.raises(Refused, match="no block"):
        next(client.export(key, 2**40))


@pytest.mark.parametrize(
    "page",
    [
        {"records": [["p/b", b""], ["p/a", b""]], "next": None},
        {"records": [["q", b""]], "next": None},
        {"records": [], "next": "p/"},
        {"records": [["p/a", "text"]], "next": None},
    ],
)
def test_an_export_takes_no_disordered_page(home_with, page):
    def conduct(request):
        lies = request.path.startswith("/v1/records")
        return Reply(200, msgspec.msgpack.encode(page)) if lies else request.forward()

    with Client(home_with(conduct)) as client, pytest.raises(Unavailable, match="false answer"):
        list(client.export("p/"))


def test_a_loaded_table_comes_back_the_same(run, chain, key, tmp_path):
    table = [
        ["name", "id", "note", "amount"],
        ["Ann, Lee", f"{key}007", 'said "hi"\nand left', "-12.50"],
        ["Zoë", f"{key}008", "", "+3"],
    ]
    with (file := tmp_path / "table.csv").open("w", newline="", encoding="utf-8") as opened:
        csv.writer(opened).writerows(table)
    assert run("submit", file, "--key-field", "id").exit_code == 0
    assert run("export", key, "--format", "csv").stdout_bytes == file.read_bytes()
    query = {"prefix": key, "format": "csv"}
    assert httpx.get(f"{chain.url(0)}/v1/export", params=query).content == file.read_bytes()


async def test_the_async_client_has_it_all(chain, key):
    async with AsyncClient(chain.home, timeout=PATIENCE) as client:
        receipt = await client.put_file(key, io.BytesIO(b"v"), if_absent=True)
        assert receipt == await client.prove(receipt.id)
        assert [record.value async for record in client.export(key)] == [b"v"]
        await client.delete(key, if_version=receipt.id)
        assert not await client.get_file(key, io.BytesIO())
