"""Writes, reads and proves every kind of record with the client of a release after the first.

    python user.py HOME FOLDER

Its keys start with FOLDER's name. It makes FOLDER, and leaves in it the bytes of each record NAME
that it has proved, with the receipt as NAME.receipt.
"""

import os
import sys
from pathlib import Path

from bbext_client import Client, Conflict, Receipt

home, folder = map(Path, sys.argv[1:])
folder.mkdir()
files = {
    "plain": b"hello",
    "conditional": b"second",
    "one-of-two": b"",
    "document": os.urandom(9 * 2**20),
    "notarised": b"never sent",
}
keys = {name: f"{folder.name}/{name}" for name in (*files, "deleted")}
for name, value in files.items():
    (folder / name).write_bytes(value)

with Client(home, timeout=120) as client:
    first = client.put(keys["conditional"], "first", if_absent=True)
    written = {
        "plain": client.put(keys["plain"], files["plain"]),
        "conditional": client.put(keys["conditional"], files["conditional"], if_version=first.id),
        "one-of-two": client.put_many({keys["one-of-two"]: b"", keys["deleted"]: "soon gone"}),
        "document": client.put_file(keys["document"], folder / "document"),
        "notarised": client.put_file(keys["notarised"], folder / "notarised", hash_only=True),
    }
    client.delete(keys["deleted"], if_version=written["one-of-two"].id)
    try:
        client.put(keys["conditional"], "too late", if_version=first.id)
        sys.exit("a write whose condition was false has succeeded")
    except Conflict as conflict:
        winner = conflict.version
    assert winner == written["conditional"].id

    for name, receipt in written.items():
        saved = client.prove(receipt.id, keys[name]).to_json()
        (folder / f"{name}.receipt").write_bytes(saved)
        with (folder / name).open("rb") as file:
            assert Receipt.parse(saved).verify_file(client.genesis, file).key == keys[name]
        assert name == "notarised" or client.get(keys[name]) == files[name]
    assert client.get(keys["deleted"]) is None
    assert client.get(keys["conditional"], written_by=first.id) == b"first"
    assert len(list(client.history(keys["conditional"]))) == 2
    listed = sorted(keys[name] for name in files)
    assert client.keys(f"{folder.name}/") == listed
    assert [record.key for record in client.export(f"{folder.name}/")] == listed

    for block in client.follow(first.height):
        assert len(client.results(block)) == block.transaction_count
        if block.height >= written["notarised"].height:
            break
