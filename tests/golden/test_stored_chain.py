"""Every release must open `chain-v1.tar.xz`, which is never made again. Its keys guard nothing.

It has six blocks. Nodes 2 and 3 were stopped, and nodes 0 and 1 were killed in height 7, with a
transaction in node 0's mempool, its broadcast in both journals, and their WAL not checkpointed.
"""

import re
import sqlite3
import tarfile
from contextlib import closing
from pathlib import Path

from bbext_client import Client
from bbext_storage.database import Database
from bbext_tools.cluster import Cluster, free_base_port
from tests.harness import bbext, wait_until

SIXTH_BLOCK = "ac90f0bdaea88a681fc52a4a00e106b9f77babc7b7290f09dfc7ecab1b0f671f"


def move_to_free_ports(home):
    old = int(re.search(r":(\d+)", (home / "node0/config.toml").read_text())[1])
    shift = free_base_port(8) - old
    for path in home.rglob("*.toml"):
        path.write_text(re.sub(r":(\d+)", lambda m: f":{int(m[1]) + shift}", path.read_text()))


def test_the_first_stored_chain_opens_whole_and_goes_on(tmp_path):
    with tarfile.open(Path(__file__).with_name("chain-v1.tar.xz")) as archive:
        archive.extractall(tmp_path, filter="data")
    home = tmp_path / "chain"
    move_to_free_ports(home)
    assert (
        bbext("verify", home / "receipt.json", "--genesis", home / "genesis.json").returncode == 0
    )

    with Cluster(home) as cluster, Client(home, timeout=60) as client:
        cluster.start()
        assert wait_until(lambda: client.get("in flight")).startswith(b"accepted")
        assert client.block(6).hash == SIXTH_BLOCK
        assert client.get("greeting") == b"hello again"
        assert [version.height for version in client.history("greeting")] == [2, 1]
        assert client.get("empty") == b""
        assert client.get("long") == b"0123456789" * 1000
        assert client.get("clé/ключ") == b"\0\xff"
        assert client.put("new", b"").height == 8
        assert not any(peer["faults"] for peer in client.status()["peers"])
    assert bbext("audit", "--home", home / "node0").returncode == 0


def test_a_migrated_database_has_the_layout_of_a_new_one(tmp_path):
    def layout(path):
        Database(path).close()
        with closing(sqlite3.connect(path)) as db:
            objects = db.execute("SELECT name, sql LIKE '%WITHOUT ROWID%' FROM sqlite_master")
            return {
                (name, without_rowid): [
                    db.execute(f"PRAGMA {part}({name})").fetchall()
                    for part in ("table_info", "index_list", "index_info")
                ]
                for name, without_rowid in objects.fetchall()
            }

    with tarfile.open(Path(__file__).with_name("chain-v1.tar.xz")) as archive:
        archive.extractall(tmp_path, filter="data")
    assert layout(tmp_path / "chain/node0/data/chain.db") == layout(tmp_path / "new.db")
