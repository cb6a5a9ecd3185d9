"""A read costs what its reply holds, and no reader keeps the WAL from starting over."""

import os
import shutil
import sqlite3
from contextlib import asynccontextmanager, closing

import httpx
import msgspec
import pytest

from bbext_chain.ledger.application import Outcome
from bbext_chain.ledger.kv import KeyValueStore, encode_writes
from bbext_chain.ledger.receipt import Receipt
from bbext_node.api.app import make_app
from bbext_node.errors import NodeError
from bbext_node.home.folder import DATABASE, NodeHome
from bbext_node.node import open_node
from bbext_storage import database as database_module
from bbext_storage import scans
from bbext_storage.database import Database, Interrupted
from bbext_tools import audit as audit_module
from bbext_tools.audit import audit
from bbext_tools.backup import backup
from tests.ledger.test_records import chunk, manifest, write
from tests.storage.rig import Writer, bytes_read

FEW_PAGES = 400_000


class Echo(KeyValueStore):
    def finalize_block(self, block, state):
        return (Outcome(data=tx.payload) for tx in block.transactions)


@pytest.fixture
def writer(folder):
    with closing(Writer(folder)) as writer:
        yield writer


@asynccontextmanager
async def serving(folder):
    with open_node(NodeHome.load(folder)) as node:
        transport = httpx.ASGITransport(make_app(node, None, False, pytest.fail))
        async with httpx.AsyncClient(transport=transport, base_url="http://node") as client:
            await client.get("/v1/value?key=key0")
            yield client


async def cheaply(client, route):
    before = bytes_read()
    reply = await client.get(route)
    assert (reply.status_code, bytes_read() - before < FEW_PAGES) == (200, True)
    return reply


async def test_a_small_read_of_a_large_transaction_is_small(folder, writer):
    large = b"\0" * 16 + os.urandom(4 * 2**20)
    tx = writer.author.sign(encode_writes([("a", b"a" * 20), ("m", large), ("z", b"z" * 20)]))
    writer.commit([tx])
    for route in ("/v1/value?key=a", "/v1/value?key=z", "/v1/query?path=z"):
        async with serving(folder) as client:
            assert (await cheaply(client, route)).text == route[-1] * 20
    async with serving(folder) as client:
        shown = (await cheaply(client, f"/v1/transactions/{tx.id.hex()}")).json()
        assert (shown["signer"], shown["kind"]) == (tx.signer.hex(), "application")
        assert (await client.get("/v1/value?key=m")).content == large


async def test_a_listing_skips_the_versions_of_a_key(folder):
    with closing(sqlite3.connect(folder / DATABASE)) as database, database:
        rows = ((serial,) for serial in range(100, 100_000))
        database.executemany("INSERT INTO records VALUES ('key1', ?, 0, 0, NULL)", rows)
    async with serving(folder) as client:
        listed = (await cheaply(client, "/v1/keys?limit=3")).json()
        assert listed == {"keys": ["key0", "key1", "key2"], "next": "key2"}
        assert (await cheaply(client, "/v1/keys?prefix=key0")).json()["keys"] == ["key0"]
        assert (await cheaply(client, "/v1/keys?after=key6")).json()["keys"] == ["key7"]


async def test_a_large_block_gives_whole_pages_and_is_read_once_for_receipts(folder, writer):
    payloads = [encode_writes([("k", bytes(300_000 if i % 50 == 0 else i))]) for i in range(301)]
    transactions = list(map(writer.author.sign, payloads))
    writer.commit(transactions, Echo(writer.home.genesis))
    for _ in range(2):
        writer.put("later", b"")
    async with serving(folder) as client:
        reply = await client.get("/v1/blocks/5/transactions?limit=300")
        assert "content-length" not in reply.headers
        assert [bytes.fromhex(tx["data"]) for tx in reply.json()["transactions"]] == payloads[:300]
        assert reply.json()["next"] == 300
    async with serving(folder) as client:
        await client.get(f"/v1/transactions/{transactions[1].id.hex()}")
        for index in (2, 255, 256, 299, 300):
            reply = await client.get(f"/v1/transactions/{transactions[index].id.hex()}")
            Receipt.parse(msgspec.json.encode(reply.json()["receipt"])).verify(writer.home.genesis)


def write_and_empty_the_wal(writer):
    """Fails if any reader has a transaction open."""
    writer.put("key0", b"meanwhile")
    writer.commit([writer.author.sign(os.urandom(32), 1)])
    writer.store.database.run("PRAGMA busy_timeout = 0")
    assert writer.store.database.run("PRAGMA wal_checkpoint(TRUNCATE)")[0][0] == 0


def test_an_audit_beside_writes_holds_no_snapshot(folder, writer, monkeypatch):
    real = audit_module._audit_records
    monkeypatch.setattr(scans.Scan, "_give_way", lambda _: write_and_empty_the_wal(writer))
    monkeypatch.setattr(
        audit_module, "_audit_records", lambda *a: write_and_empty_the_wal(writer) or real(*a)
    )
    assert audit(folder)[:2] == (4, 8)
    assert writer.store.height > 12


def test_a_backup_beside_writes_holds_no_snapshot_and_one_height(folder, writer, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(scans, "PIECE_ROWS", 3)
        patch.setattr(scans.Scan, "_give_way", lambda _: write_and_empty_the_wal(writer))
        assert backup(folder, folder / "copy") == 4
    assert writer.store.height > 12
    writer.close()
    (folder / "copy").replace(folder / DATABASE)
    assert audit(folder)[:2] == (4, 8)


def test_sqlites_own_check_gives_way_to_a_growing_wal(folder, monkeypatch):
    endless = "WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i FROM n) SELECT max(i) FROM n"
    monkeypatch.setattr(database_module, "_WAL_GROWTH_BYTES", -1)
    with closing(Database(folder / DATABASE, read_only=True)) as database:
        monkeypatch.setattr(database, "run", lambda _: Database.run(database, endless))
        with pytest.raises(Interrupted):
            database.integrity_problem()


def test_an_audit_without_that_check_says_so_and_still_checks_the_ids(folder, monkeypatch, caplog):
    def interrupted(_):
        raise Interrupted

    monkeypatch.setattr(Database, "integrity_problem", interrupted)
    assert audit(folder).height == 4
    assert "is left out" in caplog.text
    with closing(sqlite3.connect(folder / DATABASE)) as database:
        index = "SELECT rootpage FROM sqlite_master WHERE name = 'sqlite_autoindex_transactions_1'"
        ((page,),) = database.execute(index)
        ((tx_id,),) = database.execute("SELECT id FROM transactions WHERE serial = 4")
    data = bytearray((folder / DATABASE).read_bytes())
    data[data.index(tx_id, (page - 1) * 16384) + 31] ^= 1
    (folder / DATABASE).write_bytes(data)
    with pytest.raises(NodeError, match="height 3: the index of ids"):
        audit(folder)


def test_a_key_that_is_not_text_is_not_taken_for_damage(writer):
    with pytest.raises(TypeError):
        writer.store.get(["key"])


def test_deletions_and_documents_pass_an_audit_in_a_backup_too(folder, writer, tmp_path):
    author, piece = writer.author, chunk(writer.author, "doc", b"ab")
    early = write(author, {"doc": manifest(b"ab", piece)})
    writer.commit([early, write(author, {"key0": None}, {"doc": None})])
    writer.commit([piece, write(author, {"doc": manifest(b"ab", piece), "key0": b"again"})])
    report = audit(folder)
    (restored := tmp_path / "restored/data").mkdir(parents=True)
    for name in ("genesis.json", "config.toml"):
        shutil.copy(folder / name, restored.parent)
    backup(folder, restored / "chain.db")
    assert audit(restored.parent) == report
    writer.store.database.run("UPDATE records SET size = -1 WHERE key = 'doc'")
    with pytest.raises(NodeError, match="height 6"):
        audit(folder)
