"""The published vectors, against this program and against the example in JavaScript."""

import io
import json
import subprocess
from contextlib import nullcontext

import pytest

from bbext_chain.ledger.block import InvalidBlock
from bbext_chain.ledger.receipt import Receipt
from bbext_chain.ledger.validators import ValidatorHistory
from tests.harness import PATIENCE, bbext
from tests.node.api.rig import admit_keys, first_node
from tests.vectors.history import FOUNDERS, GENESIS, HEIRS, change
from tests.vectors.make import PUBLISHED, vectors

EXAMPLE = PUBLISHED.parents[1] / "examples/javascript"
VECTORS = json.loads(PUBLISHED.read_text())


def test_this_program_makes_the_published_bytes():
    assert vectors() == VECTORS


@pytest.mark.parametrize("case", VECTORS["receipts"], ids=lambda case: case["name"])
def test_a_receipt_is_as_valid_as_published(case):
    changes = [
        change(1, 5, (FOUNDERS[0], None, *FOUNDERS[2:]), HEIRS),
        change(2, 9, HEIRS[:3], HEIRS[:1]),
    ]
    known = ValidatorHistory(GENESIS, changes[: len(case.get("pinned", ()))])
    assert known.handovers(2**62) == case.get("pinned", [])
    receipt = Receipt.parse(json.dumps(case["receipt"]).encode())
    with nullcontext() if case["valid"] else pytest.raises(InvalidBlock):
        receipt.verify(GENESIS, known)
        if record := case.get("record"):
            proved = receipt.verify_file(GENESIS, io.BytesIO(bytes.fromhex(record["content"])))
            assert (proved.key, proved.signer) == (record["key"], VECTORS["key"]["public"])


def node_js(*arguments):
    command = ["node", *map(str, arguments)]
    ended = subprocess.run(command, cwd=EXAMPLE, capture_output=True, text=True, timeout=PATIENCE)
    assert ended.returncode == 0, ended.stdout + ended.stderr
    return ended.stdout


@pytest.mark.system
def test_javascript_agrees_with_the_vectors():
    cases = 2 + len(VECTORS["transactions"]) + len(VECTORS["receipts"])
    assert f"# pass {cases}\n" in node_js("--test", "--test-reporter=tap", "vectors.test.mjs")


@pytest.mark.system
def test_javascript_logs_in_writes_a_record_and_verifies_its_receipt(tmp_path):
    with first_node(tmp_path) as api:
        admit_keys(api)
        assert node_js("put.mjs", tmp_path, api.url, "caf\u00e9", "x" * 70_000).startswith(
            "Verified"
        )
        assert bbext("get", "caf\u00e9", "--home", tmp_path).stdout == b"x" * 70_000
