"""Hashes, against a block that a real CometBFT 0.38 has made, and the bridge's own bytes."""

import json
from base64 import b64decode
from pathlib import Path
from types import SimpleNamespace

import msgspec
import pytest

from bbext_chain.core.committee import Committee
from bbext_chain.crypto import signing
from bbext_chain.crypto.merkle import MerkleTree
from bbext_chain.lanes import entries
from bbext_chain.ledger import block, facts
from bbext_chain.ledger.documents import DocumentError
from bbext_chain.ledger.transaction import Kind, Transaction
from bbext_comet import blocks, bundles, query, times
from bbext_comet.genesis import CometGenesis
from bbext_comet.notes import Choice, Note, Plan
from bbext_comet.rpc import views
from bbext_comet.schema import pb
from tests.comet.chains import LEAST, block_id

REAL = json.loads(Path(__file__).with_name("real_block.json").read_text())


def genesis(**fields):
    return CometGenesis.parse(json.dumps(LEAST | fields).encode())


def test_a_real_block_has_the_same_hashes_here():
    shown, validators = REAL["block"]["block"], blocks.Validators([*map(b64decode, REAL["keys"])])
    given, txs = shown["header"], [*map(b64decode, shown["data"]["txs"])]
    height, last_id = int(given["height"]), block_id(given["last_block_id"])
    last_commit = validators.commit(height - 1, last_id, 0, {0: b"", 1: b""})
    for ours, real in zip(last_commit.signatures, shown["last_commit"]["signatures"], strict=True):
        ours.timestamp.CopyFrom(times.to_message(times.of_text(real["timestamp"])))
        ours.signature = b64decode(real["signature"])
    copied = ("app_hash", "last_results_hash", "proposer_address")
    header = pb.Header(
        version=pb.Version(block=blocks.BLOCK_VERSION, app=1),
        chain_id=given["chain_id"],
        height=height,
        time=times.to_message(times.of_text(given["time"])),
        last_block_id=last_id.to_message(),
        last_commit_hash=blocks.commit_hash(last_commit),
        data_hash=MerkleTree(map(blocks.hash_of, txs)).root,
        validators_hash=validators.hash,
        next_validators_hash=validators.hash,
        consensus_hash=blocks.params_hash(genesis().params),
        evidence_hash=blocks.EMPTY_ROOT,
        **{name: bytes.fromhex(given[name]) for name in copied},
    )
    assert json.loads(msgspec.json.encode(views.block(header, txs, last_commit))) == shown
    ours, _ = blocks.identify(header, txs, last_commit)
    assert ours == block_id(REAL["block"]["block_id"])
    assert (
        views.upper(blocks.results_hash([pb.Result(log=b"x")] * len(txs)))
        == REAL["next_results_hash"]
    )
    vote = REAL["commit"]["signatures"][0]
    signed = blocks.vote_bytes(given["chain_id"], height, ours, times.of_text(vote["timestamp"]))
    assert signing.verify(validators.keys[0], signed, b64decode(vote["signature"]))


def test_the_stored_formats():
    assert bundles.pack(7, 9, [b"ab", b""]).hex() == (
        "42424331" "0000000000000007" "0000000000000009" "000000026162" "00000000"
    )  # fmt: skip
    plan = Plan(Choice([0], [1], {b"x": 5}, [b"y"]), {3: b"s"})
    note = Note(1, plan, blocks.BlockId(b"h", 1, b"p"), b"a", b"r")
    assert note.encode().hex() == (
        "9501" "92" "94" "9100" "9101" "81c4017805" "91c40179" "8103c40173"
        "93c4016801c40170" "c40161" "c40172"
    )  # fmt: skip
    assert Note.decode(note.encode(), 1) == note


def test_what_is_no_bundle_is_ignored():
    def unpack(payload, kind=Kind.APPLICATION):
        key = signing.SigningKey(bytes(32))
        return bundles.unpack(Transaction.sign(key, bytes(32), bytes(16), payload, kind))

    whole = bundles.pack(1, 2, [b"abc", b"d"])
    assert unpack(whole).txs == [b"abc", b"d"]
    too_many = bundles.pack(1, 2, [b""] * (bundles.MAX_TXS + 1))
    for payload in (b"", whole[:10], whole[:-1], whole + b"\0", b"X" + whole[1:], too_many):
        assert unpack(payload) is None
    assert unpack(whole, Kind.GRANT) is None


def test_a_genesis_of_the_sdk_is_read_and_its_state_passed_on_as_it_is():
    fields = {
        "initial_height": 5,
        "app_hash": None,
        "consensus": {"params": {"block": {"max_gas": "7"}}},
    }
    text = json.dumps(LEAST | fields)[:-1] + ', "app_state": {"b": 1.10,  "a": 1e400}}'
    read = CometGenesis.parse(b"\xef\xbb\xbf" + text.encode())
    assert (read.offset, read.params.block.max_gas, read.params.block.max_bytes) == (4, 7, 22020096)
    assert read.app_state == b'{"b": 1.10,  "a": 1e400}'


@pytest.mark.parametrize(
    ("fields", "named"),
    [
        ({"chain_id": "c" * 51}, "chain_id"),
        ({"chain_id": None}, "chain_id"),
        ({"genesis_time": "2030-13-01T00:00:00Z"}, "genesis_time"),
        ({"initial_height": "-1"}, "initial_height"),
        ({"initial_height": str(2**63 - 1)}, "initial_height"),
        ({"app_hash": "xyz"}, "app_hash"),
        ({"consensus_params": {"block": {"max_bytes": "big"}}}, "block.max_bytes"),
        ({"validators": [{"pub_key": {"type": "x", "value": ""}, "power": "1"}]}, "validators"),
    ],
)
def test_a_bad_genesis_is_refused_by_its_field(fields, named):
    with pytest.raises(DocumentError, match=named):
        genesis(**fields)


EVENTS = {
    "pay.amount": ["8atom", "20"],
    "pay.change": ["-5"],
    "pay.rate": ["2e-3"],
    "pay.to": ["a AND b"],
    "pay.day": ["2030-01-02"],
    "pay.at": ["2030-01-02T03:00:00Z"],
}


@pytest.mark.parametrize(
    ("text", "holds"),
    [
        ("pay.amount=8 AND pay.amount>19.5", True),
        ("pay.amount > 20", False),
        ("pay.amount = '8'", False),
        ("pay.to = 'a AND b' AND pay.to CONTAINS 'AND'", True),
        ("pay.to < 5", False),
        ("pay.change < 0 AND pay.change <= 5.", True),
        ("pay.change >= 0", False),
        ("pay.rate > 0.001 AND pay.rate < 1", True),
        ("pay.day >= DATE 2030-01-02 AND pay.at < TIME 2030-01-02T03:00:01Z", True),
        ("pay.at = TIME 2030-01-02T04:00:00+01:00", True),
        ("pay.to EXISTS AND pay EXISTS", True),
        ("pay.from EXISTS", False),
    ],
)
def test_queries(text, holds):
    assert query.matches(query.parse(text), EVENTS) is holds


@pytest.mark.parametrize(
    "text",
    ["", "a", "a =", "a = b", "a < 'b'", "a = 1 AND", "a = 1 OR b = 2", "a = DATE 2030-02-30"],
)
def test_a_bad_query_is_refused_by_its_offset(text):
    with pytest.raises(ValueError, match="offset"):
        query.parse(text)


def test_a_certificate_with_a_statement_is_checked_by_itself():
    keys = [signing.SigningKey(bytes([i]) * 32) for i in range(4)]
    chain = SimpleNamespace(
        chain_id=bytes(32), committee=Committee.of(4), validator_keys=[key.public for key in keys]
    )
    header = block.Header(bytes(32), 1, 1, bytes(32), 0, 0, *[bytes(32)] * 3)

    def check(votes, statement):
        certificate = block.encode_certificate(votes, statement)
        return block.certified_header(chain, header.encode(), certificate, chain.validator_keys)

    votes = {i: block.sign_vote(keys[i], header.hash, b"said") for i in range(3)}
    assert check(votes, b"said") == header
    assert block.encode_certificate(votes, b"said").startswith(b"\xff\xff\0\4said\0\0" + votes[0])
    assert votes[0] == keys[0].sign(b"bbext/block/2" + header.hash + b"said") + keys[0].sign(
        b"said"
    )
    for forged, statement in (
        (votes | {0: votes[0][:64] + bytes(64)}, b"said"),
        ({i: vote[:64] + keys[i].sign(b"older") for i, vote in votes.items()}, b"older"),
        ({i: vote[:64] for i, vote in votes.items()}, b""),
    ):
        with pytest.raises(block.InvalidBlock):
            check(forged, statement)


def test_a_note_follows_the_marks_and_a_certificate_leads_a_proposal():
    moved = {1: entries.Position(2**16 - 1, 2**16 - 1)}
    marks = facts.encode_marks(moved, b"note")
    assert marks == facts.encode_marks(moved) + b"\xff\xffnote"
    assert (facts.note_of(marks), list(facts.of_marks(marks))) == (b"note", [facts.lane_name(1)])
    assert facts.note_of(facts.encode_marks(moved)) == b""
    assert entries.pack_with_certificate(b"c", []) == b"BBR1\0\0\0\1c"
    assert entries.split_certificate(b"BBR1\0\0\0\1cBBE1") == (b"c", b"BBE1")
