import os
import sqlite3
from contextlib import closing

import pytest

from bbext_node.errors import NodeError
from bbext_node.home.folder import DATABASE, NodeHome
from bbext_node.node import open_node
from bbext_storage.errors import Damaged
from bbext_tools.audit import audit
from tests.ceremony.founders import command
from tests.harness import bbext
from tests.node.network import Network

TAMPERING = {
    "height": (2, "UPDATE blocks SET header = flip(header, 43) WHERE height = 2"),
    "time": (2, "UPDATE blocks SET header = flip(header, 51) WHERE height = 2"),
    "link": (3, "UPDATE blocks SET header = flip(header, 52) WHERE height = 3"),
    "root": (1, "UPDATE blocks SET header = flip(header, 100) WHERE height = 1"),
    "magic": (2, "UPDATE blocks SET header = flip(header, 0) WHERE height = 2"),
    "last magic": (4, "UPDATE blocks SET header = flip(header, 0) WHERE height = 4"),
    "last height": (4, "UPDATE blocks SET header = flip(header, 36) WHERE height = 4"),
    "last is a copy": (
        4,
        "UPDATE blocks SET header = (SELECT header FROM blocks WHERE height = 2) WHERE height = 4",
    ),
    "certificate": (3, "UPDATE blocks SET certificate = flip(certificate, 9) WHERE height = 3"),
    "no certificate": (2, "UPDATE blocks SET certificate = x'' WHERE height = 2"),
    "wrong type": (2, "UPDATE blocks SET certificate = 7 WHERE height = 2"),
    "first serial": (3, "UPDATE blocks SET first_serial = 0 WHERE height = 3"),
    "missing block": (2, "DELETE FROM blocks WHERE height = 2"),
    "missing last block": (4, "DELETE FROM blocks WHERE height = 4"),
    "payload": (3, "UPDATE transactions SET raw = flip(raw, 96) WHERE serial = 4"),
    "signature": (1, "UPDATE transactions SET raw = flip(raw, -1) WHERE serial = 1"),
    "id": (2, "UPDATE transactions SET id = flip(id, 0) WHERE serial = 2"),
    "result": (4, "UPDATE transactions SET code = 'no-access' WHERE serial = 7"),
    "moved": (1, "UPDATE transactions SET height = 2 WHERE serial = 1"),
    "missing transaction": (3, "DELETE FROM transactions WHERE serial = 5"),
    "swapped": (
        3,
        "UPDATE transactions SET serial = 99 WHERE serial = 4;"
        "UPDATE transactions SET serial = 4 WHERE serial = 5;"
        "UPDATE transactions SET serial = 5 WHERE serial = 99",
    ),
    "planted transaction": (
        4,
        "INSERT INTO transactions VALUES (-1, x'00', 1, 'ok', x'', x'', NULL, NULL, NULL)",
    ),
    "value": (3, "UPDATE records SET value = x'00', size = 1 WHERE key = 'key4'"),
    "value's place": (2, "UPDATE records SET start = start + 1 WHERE key = 'key2'"),
    "key": (1, "UPDATE records SET key = 'other' WHERE key = 'key0'"),
    "missing record": (4, "DELETE FROM records WHERE key = 'key6'"),
    "planted record": (2, "INSERT INTO records VALUES ('key0', 3, 1, NULL, x'00')"),
    "record of nothing": (4, "INSERT INTO records VALUES ('new', 99, 1, NULL, x'00')"),
    "access": (2, "UPDATE access SET granted = 0"),
    "planted access": (4, "INSERT INTO access VALUES (x'01', 1)"),
    "two places": (2, "DELETE FROM records WHERE key IN ('key2', 'key6')"),
}


def flip(data, at):
    changed = bytearray(data)
    changed[at] ^= 1
    return bytes(changed)


def tamper(folder, script):
    with closing(sqlite3.connect(folder / DATABASE)) as database:
        database.create_function("flip", 2, flip)
        database.executescript("PRAGMA synchronous = OFF;" + script)


def test_a_sound_chain_passes(folder):
    assert audit(folder)[:2] == (4, 8)


@pytest.mark.parametrize("kind", TAMPERING)
def test_the_audit_names_the_first_bad_height(folder, kind):
    height, script = TAMPERING[kind]
    tamper(folder, script)
    with pytest.raises(NodeError, match=f"^the audit fails at height {height}: "):
        audit(folder)


def test_no_damaged_page_gets_past_the_audit(folder):
    path = folder / DATABASE
    data = path.read_bytes()
    size = int.from_bytes(data[16:18])
    for start in range(0, len(data), size):
        path.write_bytes(data[:start] + b"\xff" * size + data[start + size :])
        with pytest.raises((NodeError, Damaged), match=r"is damaged|SQLite reports"):
            audit(folder)


async def test_the_commands_count_one_block_in_the_singular(
    tmp_path, nursery, monkeypatch, autojump_clock
):
    net = Network(tmp_path.resolve() / "chain", nursery, monkeypatch, nodes=1)
    await net.start()
    await net.commit(0)
    await net.close()
    home = ("--home", net.folder(0))
    assert "ok: 1 block and 1 transaction;" in command("audit", *home).stdout
    assert "with 1 block." in command("backup", tmp_path / "copy.db", *home).stdout


def test_the_command_fails_on_one_line(folder):
    tamper(folder, TAMPERING["payload"][1])
    done = bbext("audit", "--home", folder)
    assert (done.returncode, done.stderr.count(b"\n")) == (1, 1)
    assert done.stderr.startswith(b"error: the audit fails at height 3: ")


@pytest.mark.parametrize(
    "damage",
    [
        lambda folder: (folder / DATABASE).write_bytes(b"not a database" * 1000),
        lambda folder: os.truncate(folder / DATABASE, 20_000),
        lambda folder: tamper(folder, TAMPERING["last magic"][1]),
        lambda folder: tamper(folder, TAMPERING["last height"][1]),
        lambda folder: tamper(folder, TAMPERING["result"][1]),
        lambda folder: tamper(folder, "UPDATE blocks SET certificate = x''"),
    ],
    ids=["overwritten", "truncated", "header", "height", "result", "certificate"],
)
async def test_a_node_does_not_start_on_a_damaged_database(folder, damage):
    damage(folder)
    with (
        pytest.raises(Damaged, match=r"chain\.db is damaged .*; restore a backup"),
        open_node(NodeHome.load(folder)),
    ):
        pass
