"""Every release must open `chain-v2.tar.xz`, which is never made again. Its keys guard nothing.

Release 0.2.0 made it under rules 2, with five validators, which voted node 1 out. Node 4 was then
stopped, and is left out. The other three were killed in height 22, with their WAL not checkpointed.
Each had journalled its proposal, held the others' unordered batches, and owed its client eight of
the transactions in `acknowledged.json`. They are a bare quorum, so each must recover and vote.
"""

import json
import re
import tarfile
from pathlib import Path

from bbext_client import Client, Receipt
from bbext_tools.cluster import free_base_port
from tests.ceremony.founders import command
from tests.release.installations import CURRENT, PATIENCE
from tests.release.load import require_committed
from tests.release.nodes import Nodes

LAST_BLOCK = "58893970c881a072a1179c4c8641ff9a7eb0423e62a2436dbe46bf9a3106634a"
OPEN_HEIGHT = 22
KILLED_AT = 1797757008212286
FIRST_PORT = 19016


def unpack(_maker, home, env):
    with tarfile.open(Path(__file__).with_name("chain-v2.tar.xz")) as archive:
        archive.extractall(home.parent, filter="data")
    shift = free_base_port(10) - FIRST_PORT
    for path in home.rglob("*.toml"):
        path.write_text(re.sub(r"(?<=:)\d+", lambda m: str(int(m[0]) + shift), path.read_text()))


def test_a_chain_that_has_changed_its_validators_opens_whole_and_goes_on(tmp_path):
    home = tmp_path / "chain"
    with Nodes(CURRENT, home, make=unpack) as nodes, Client(home, timeout=PATIENCE) as client:
        nodes.start(CURRENT)
        nodes.settle()
        require_committed(nodes, json.loads((home / "acknowledged.json").read_text()))
        finished = client.block(OPEN_HEIGHT)
        assert finished.previous == LAST_BLOCK
        assert finished.time < KILLED_AT, "the proposals in the journals were forgotten"

        assert client.get("greeting") == b"hello again"
        assert client.get("long") == b"0123456789" * 20000
        assert client.get("gone") is None
        receipt = Receipt.parse((home / "receipt.json").read_bytes())
        with (home / "deed").open("rb") as deed:
            assert receipt.verify_file(client.genesis, deed).key == "deed"
        assert client.prove(receipt.id).record == receipt.record
        assert len(client.put("new", b"", if_absent=True).changes) == 1
        assert nodes.faults() == {}
    assert "ok: " in command("audit", "--home", home / "node2").stdout
