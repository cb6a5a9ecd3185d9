"""The bytes of all that is signed, hashed, sent or stored. A change here is a new format version.

The layouts are spelt out as docs/formats.md gives them. What is too long for that is pinned in
`vectors.json`.
"""

import json
import tarfile
import zlib
from contextlib import closing
from hashlib import sha256
from pathlib import Path
from random import Random

import pytest
from blake3 import blake3
from nacl.signing import SigningKey as BareKey

from bbext_chain import Committee, Genesis, Proposal, Transaction, Wanted, make_suite
from bbext_chain.coding.erasure import erasure_code
from bbext_chain.crypto import multisig, threshold
from bbext_chain.crypto.signing import SigningKey
from bbext_chain.extension.blocks import Encoded
from bbext_chain.lanes import entries
from bbext_chain.lanes.entries import Label, Position
from bbext_chain.ledger.block import Tip, encode_certificate, vote_statement
from bbext_chain.ledger.execution import Ledger
from bbext_chain.ledger.facts import encode_marks
from bbext_chain.ledger.kv import KeyValueStore, encode_writes
from bbext_chain.ledger.transaction import pack_batch
from bbext_chain.registry import load_engine, make_accumulator
from bbext_chain.sim.network import contexts, simulated_keys
from bbext_node import frames
from bbext_node.links.framing import HEARTBEAT, Packer
from bbext_node.validator.recovery import entry_statement
from bbext_storage.journal import Journal
from bbext_storage.store import ChainStore
from tests.sim.harness import network_of

HERE = Path(__file__).parent
SEED = bytes(range(32))
COMMITTEE = Committee.of(4)
VALUE = b"a value of some length, so that it is cut into shards"


@pytest.fixture(scope="module")
def stored():
    with tarfile.open(HERE / "chain-v1.tar.xz") as archive:
        return {
            name: archive.extractfile(f"chain/{name}").read()
            for name in ("genesis.json", "client.key")
        }


PINNED_AS = {frames.FetchCompact: "Recall", frames.CompactBlocks: "Outlines"}


def hashed(*parts):
    return sha256(b"".join(parts)).digest()


def test_chain_id(stored):
    fields = json.loads(stored["genesis.json"])
    canonical = json.dumps(fields, sort_keys=True, separators=(",", ":")).encode()
    assert Genesis.parse(stored["genesis.json"]).chain_id == hashed(b"bbext/genesis/1", canonical)


def test_transaction_and_batch():
    tx = Transaction.sign(SigningKey(SEED), b"c" * 32, b"n" * 16, encode_writes([("k", b"v")]))
    key = BareKey(SEED)
    body = (
        b"BBT1" + b"c" * 32 + bytes(key.verify_key) + b"n" * 16 + b"\0" + b"\x91\x92\xa1k\xc4\x01v"
    )
    assert tx.id == hashed(body)
    assert tx.raw == body + key.sign(b"bbext/transaction/1" + tx.id).signature
    assert pack_batch([tx.raw]) == b"\0\0\0\x9c" + tx.raw


def test_header_and_certificate(stored, tmp_path):
    genesis = Genesis.parse(stored["genesis.json"])
    key = SigningKey(bytes.fromhex(json.loads(stored["client.key"])["secret"]))
    payloads = [encode_writes([("k", b"v")]), b"junk", encode_writes([])]
    txs = [Transaction.sign(key, genesis.chain_id, bytes(16), payload) for payload in payloads]
    with closing(ChainStore(tmp_path / "chain.db", genesis.chain_id)) as store:
        ledger = Ledger(genesis, KeyValueStore(genesis), store)
        header = ledger.execute(Tip.after(genesis, None), 258, txs).header

    def root(leaves):
        a, b, c = (hashed(b"\0", leaf) for leaf in leaves)
        return hashed(b"\1", hashed(b"\1", a, b), c)

    codes = [b"\x02ok", b"\x0bbad-payload", b"\x02ok"]
    assert header.encode() == b"".join(
        [
            b"BBH1" + genesis.chain_id + (1).to_bytes(8) + (258).to_bytes(8) + genesis.chain_id,
            (3).to_bytes(4) + sum(len(tx.raw) for tx in txs).to_bytes(8),
            root(tx.id + tx.raw[-64:] for tx in txs),
            root(tx.id + code for tx, code in zip(txs, codes, strict=True)),
            blake3(payloads[0] + b"\x90\x90").digest(),
        ]
    )
    assert vote_statement(header.hash) == b"bbext/block/1" + hashed(header.encode())
    assert (
        encode_certificate({2: b"b" * 64, 0: b"a" * 64})
        == b"\0\0" + b"a" * 64 + b"\0\2" + b"b" * 64
    )


def test_journal_segment(tmp_path):
    body = (13).to_bytes(4) + (7).to_bytes(8) + b"event"
    head = b"BBL1" + len(body).to_bytes(8) + zlib.crc32(body).to_bytes(4)
    (tmp_path / "000000000001.log").write_bytes(head + zlib.crc32(head).to_bytes(4) + body)
    with closing(Journal(tmp_path, 0)) as journal:
        assert journal.take_events(7) == [b"event"]


def test_journal_segment_of_version_2(tmp_path, monkeypatch):
    monkeypatch.setattr("os.urandom", lambda size: b"s" * size)
    with closing(Journal(tmp_path, 0)) as journal:
        for _ in range(2):
            journal.record(7, b"event")
            journal.sync()
    body = (13).to_bytes(4) + (7).to_bytes(8) + b"event"
    rest = len(body).to_bytes(8) + zlib.crc32(body).to_bytes(4)
    heads = [b"BBL2" + b"s" * 16 + offset.to_bytes(8) + rest for offset in (0, 61)]
    segment = (tmp_path / f"000000000001-{'73' * 16}.log").read_bytes()
    assert segment == b"".join(head + zlib.crc32(head).to_bytes(4) + body for head in heads)


def test_pieces_on_a_link():
    packer = Packer()
    packer.add(b"x" * 300_000)
    packer.add(b"vote")
    assert packer.take() == b"\0\0\0\4vote" + b"\1\4\0\0" + b"x" * 262_144
    assert packer.take() == b"\2\0\x93\xe0" + b"x" * 37_856
    assert HEARTBEAT == b"\3\0\0\0"


def transcript(engine, **choices):
    """A digest of every message of one height, with node 0 down. A journal must replay to this."""

    def answer(node, output):
        if isinstance(output, Wanted):
            network.input(node, Proposal(node, b""))

    suite = make_suite(**choices)
    network = network_of(
        4, lambda c: load_engine(engine)(c, suite, 0), on_output=answer, absent=[0]
    )
    network.input(2, Proposal(2, VALUE))
    digest = sha256()
    while network.packets or network.timers:
        if network.packets:
            source, target, data = network.packets[0]
            digest.update(bytes((source, target)) + data)
            network.deliver(0)
        else:
            network.fire(0)
    return digest.digest()


def vectors():
    keyrings, accumulator_key = simulated_keys(COMMITTEE)
    yield "shards", b"".join(erasure_code(7, 5).encode(VALUE))
    for name in ("merkle", "bilinear"):
        encoded = Encoded(COMMITTEE, make_accumulator(name, accumulator_key), VALUE)
        yield f"{name} commitment", encoded.commitment
        yield f"{name} witness", encoded.shard(3).witness
    yield "protocol signature", keyrings[0].sign(b"name", b"statement")
    yield "coin key", keyrings[0].coin_key.joint
    yield "coin share", threshold.sign(keyrings[0].coin_share, b"bbext/coin/1name")
    yield "local coins", bytes(keyrings[0].private_coin(bytes([i])) for i in range(16))
    secret, public = multisig.generate_key(0, Random(0).randbytes)
    yield "proof of possession", public.proof
    signer = multisig.MultiSigner(multisig.Roster([public]), 0, secret)
    yield "multi-signature", b"".join(signer.sign(b"name", b"statement"))
    lanes = contexts(COMMITTEE, b"chain")[0]
    label = Label(0, 1, 2, 3, 5, entries.inline_commitment(b"batch"))
    yield "vouch", entries.sign(lanes, label)
    entry = entries.make_entry(lanes, label, {0: entries.sign(lanes, label, inline=True)}, b"batch")
    yield "payload", entries.pack_payload([entry])
    yield "marks", encode_marks({3: Position(4, 5), 1: Position(2, 0)})
    yield "entry statement", entry_statement(b"chain", 7)
    data = memoryview(b"d")
    for frame in (
        frames.Packet(1, 2, data),
        frames.Vote(1, b"s"),
        frames.Fetch(1, 2),
        frames.Lane(data),
        frames.Entered(1, b"s"),
        frames.Certified(b"h", b"c"),
        frames.FetchCompact(1),
        frames.CompactBlocks(frames.FetchCompact(1), [frames.CompactBlock(b"h", b"c", [entry])]),
    ):
        yield f"frame {PINNED_AS.get(type(frame), type(frame).__name__)}", frames.encode(frame)
    yield "frame Committed, version 2", frames.encode(frames.Committed(1, 2, 3))
    yield "frame Hello, version 2", frames.encode(frames.Hello(b"h", b"c", 1, b"p"))
    part = frames.BlockPart(b"h", b"c", 2, [b"t"], b"m")
    yield "frame Blocks, version 2", frames.encode(frames.Blocks(frames.Fetch(1, 2), [part]))
    yield "acs height", transcript("acs")
    yield "acs height, other oracles", transcript("acs", broadcast="signed", agreement="local-coin")
    yield "fast height", transcript("fast")
    yield "leader height", transcript("leader", mode="shards")


def test_vectors():
    pinned = json.loads((HERE / "vectors.json").read_text())
    for name in ("Handover", "Preview", "Stub"):
        # Version 1 of the peer protocol had these. Their tags are never given another meaning.
        assert frames.decode(bytes.fromhex(pinned.pop(f"frame {name}"))) is None
    for shorter in (
        frames.Committed(1),
        frames.Hello(b"h", b"c", 1),
        frames.Blocks(frames.Fetch(1, 2), [frames.BlockPart(b"h", b"c", 2, [b"t"])]),
    ):
        released = bytes.fromhex(pinned.pop(f"frame {type(shorter).__name__}"))
        assert frames.decode(released) == shorter
    assert {name: data.hex() for name, data in vectors()} == pinned
