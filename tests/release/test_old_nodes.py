"""The current client on a node of the first release, and on its chain once the node is upgraded."""

import io
import signal

import pytest

from bbext_client import Client, Refused
from tests.release.installations import CURRENT, FIRST, PATIENCE, marks
from tests.release.nodes import Nodes

pytestmark = marks(FIRST)

NEW_WRITES = [
    lambda client: client.put("a", "v", if_absent=True),
    lambda client: client.delete("a"),
    lambda client: client.put_file("a", io.BytesIO(b"v"), hash_only=True),
    lambda client: client.put_file("a", io.BytesIO(bytes(9 * 2**20))),
    lambda client: client.grant("1" * 64, prefixes=["a"]),
    lambda client: client.grant("1" * 64, read_only=True),
]


def require_advice(client, calls, advice):
    for call in calls:
        with pytest.raises(Refused, match=advice) as raised:
            call(client)
        assert raised.value.code == "needs-upgrade"


def test_each_feature_works_or_names_the_upgrade(release, tmp_path):
    home, rows = tmp_path / "chain", {f"row/{i:02}": b"old" for i in range(45)}
    with Nodes(release, home, "--nodes", 1) as nodes:
        nodes.start(release)
        with Client(home, timeout=PATIENCE) as client:
            first = client.put_many(rows | {"a": b"", "row/": b"prefix"})
            for value in ("newer", "newest"):
                client.put_many({"row/07": value, "row/07+": value})
            old = {record.key: record.value for record in client.export("row/", first.height)}
            assert old == rows | {"row/": b"prefix"}
            assert client.export_file(io.BytesIO()).records == len(client.keys()) == 48
            assert client.get_folder("row/07", tmp_path / "none").copied == {}
            assert client.prove(client.put("a", "v").id).code == "ok"
            assert client.status()["known_rules"] == 1
            assert client.validators()["admins"] == [client.public_key]
            require_advice(client, [*NEW_WRITES, Client.access], "runs a bbext too old")
        for command in (("status",), ("history", "a"), ("validators", "list"), ("export",)):
            assert CURRENT.bbext(*command, "--home", home)
        nodes.end(signal.SIGTERM)
        nodes.start(CURRENT)
        with Client(home, timeout=PATIENCE) as client:
            assert client.access()["admin"]
            require_advice(client, NEW_WRITES, "an admin must run `bbext upgrade`")
