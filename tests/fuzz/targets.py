"""Every decoder as a function of untrusted bytes, with valid samples to start from.

A target passes if it returns. It catches only the errors that its decoder promises, and checks
what must hold of anything accepted.
"""

import gzip
import io
import json
import struct
from collections.abc import Callable
from contextlib import closing, suppress
from functools import partial
from random import Random
from typing import NamedTuple
from zlib import crc32

import msgspec

from bbext_chain.coding.erasure import DecodeError, erasure_code
from bbext_chain.core import wire
from bbext_chain.crypto.curves import Curve
from bbext_chain.crypto.group import InvalidPoint
from bbext_chain.lanes.entries import Entry, Label
from bbext_chain.ledger import block, kv, operations
from bbext_chain.ledger.documents import DocumentError
from bbext_chain.ledger.genesis import Genesis
from bbext_chain.ledger.receipt import Receipt
from bbext_chain.ledger.rights import Terms
from bbext_chain.ledger.transaction import Rejected, Transaction, pack_batch, unpack_batch
from bbext_chain.ledger.values import Manifest
from bbext_client.bulk.reading import Reading
from bbext_client.bulk.rows import read_records
from bbext_client.errors import ClientError
from bbext_node import frames
from bbext_node.home.config import NodeConfig
from bbext_node.home.folder import NodeHome
from bbext_node.links.framing import HEARTBEAT, FramingError, Packer, Unpacker
from bbext_node.validator.context import ValidatorContext
from bbext_node.validator.height import Height
from bbext_storage.errors import Damaged
from bbext_storage.log import SegmentLog
from tests.client.workbooks import workbook
from tests.harness import Author, make_chain
from tests.node.one_height import NODES, Run, Tape

FAULTY = 3
MAX_FRAME = 20_000

TABLES = [
    b'id,name\r\n1,"a, ""b""\nc"\r\n2,\xc3\xa9\r\n',
    b"Title\n\nname; Id\ncaf\xe9; 7\n",
    "id\tx\n1\ty\n".encode("utf-16"),
    b'{"id": 1, "a": [1.50, "\\u00e9", {"b": null}]}\n{"id": "two"}\n',
    b'[{"id": 1, "a": [1.50]},\n {"id": "two"}]',
    b',id,"a\nb"\n0,1,2\n\n1,Total,2\n',
    gzip.compress(b"id,a\n1,2\n", mtime=0),
]
SHEETS = [
    b'<row><c t="s"><v>0</v></c></row><row r="3"><c r="A3" s="1"><v>45293.5</v></c></row>\0' + code
    for code in (b'#,##0.00 "x";[Red](0%);0.0E+00;@', b"[$-409]d mmm yyyy [h]:mm:ss.0 AM/PM")
]


OPERATIONS = [
    operations.Operations(chunk=("k", b"piece")),
    operations.Operations([("a", None), ("b", Manifest(bytes(32), 5, bytes(32)))], [("a", None)]),
]


class Target(NamedTuple):
    check: Callable[[bytes], None]
    samples: list[bytes]


def check_wire(data):
    if envelope := wire.split(data):
        path, body = wire.split(wire.encode(*envelope))
        assert (path, bytes(body)) == (envelope[0], bytes(envelope[1]))


def check_frame(data):
    if (frame := frames.decode(data)) is not None:
        assert frames.decode(frames.encode(frame)) == frame


def check_framing(data):
    def unpack(step):
        unpacker, found = Unpacker(MAX_FRAME), []
        try:
            for at in range(0, len(data), step):
                for frame in unpacker.feed(data[at : at + step]):
                    assert len(frame) <= MAX_FRAME
                    found.append(bytes(frame))
        except FramingError:
            found.append(None)
        return found

    assert unpack(len(data) + 1) == unpack(1 + len(data) // 50)


def check_transaction(signed, data):
    with suppress(Rejected):
        tx = Transaction(data)
        assert tx.is_signed() == (data == signed)
        kv.decode_writes(tx.payload)


def check_batch(data):
    with suppress(Rejected):
        assert pack_batch([tx.raw for tx in unpack_batch(data)]) == data


def check_writes(data):
    with suppress(Rejected):
        writes = kv.decode_writes(data)
        assert kv.decode_writes(kv.encode_writes(writes)) == writes
        assert all(0 < len(key.encode().decode()) <= kv.MAX_KEY_LENGTH for key, _ in writes)


def check_operations(data):
    with suppress(Rejected):
        asked = operations.decode(data)
        assert operations.decode(asked.encode()) == asked


def check_terms(data):
    with suppress(Rejected):
        assert Terms.decode(data).encode() == data


def check_header(data):
    with suppress(block.InvalidBlock):
        assert block.Header.decode(data).encode() == data


def check_certificate(genesis, header, valid, data):
    with suppress(block.InvalidBlock):
        block.certified_header(genesis, header.encode(), data, genesis.validator_keys)
        assert data == valid


def check_receipt(genesis, valid, data):
    with suppress(DocumentError, block.InvalidBlock):
        receipt = Receipt.parse(data)
        receipt.verify(genesis)
        assert receipt == valid


def check_genesis(data):
    with suppress(DocumentError):
        genesis = Genesis.parse(data)
        assert len(genesis.chain_id) == 32
        assert genesis.committee.n == len(genesis.validator_keys)


def check_config(data):
    try:
        config = NodeConfig.parse(data)
    except DocumentError:
        return
    assert config.peers.listen
    assert NodeConfig.parse(config.to_toml()).limits == config.limits


def log_frame(body):
    fields = struct.pack(">4sQI", b"BBL1", len(body), crc32(body))
    return fields + crc32(fields).to_bytes(4) + body


def check_log(folder, data):
    """As a whole file, and as the body of a frame whose checksums hold."""

    def recover():
        with closing(SegmentLog(folder)) as log:
            records = list(log.recover())
            assert all(log.read(place) == record for place, record in records)
            return records

    for content in (data, log_frame(data)):
        (folder / f"{1:012}.log").write_bytes(content)
        try:
            records = recover()
        except Damaged:
            continue
        assert recover() == records


def check_shards(data):
    """Three indices, then the shards, the last of which may be of another length."""
    code, size = erasure_code(5, 3), len(data[3:]) // 3
    cuts = [3, 3 + size, 3 + 2 * size, len(data)]
    shards = {index % 6: data[cuts[i] : cuts[i + 1]] for i, index in enumerate(data[:3])}
    with suppress(DecodeError):
        again = code.encode(code.decode(shards))
        assert all(again[index] == shard for index, shard in shards.items())


def check_point(data):
    for group in (curve.group for curve in Curve):
        with suppress(InvalidPoint):
            assert group.encode_g1(group.decode_g1(data)) == data
        with suppress(InvalidPoint):
            assert group.encode_g2(group.decode_g2(data)) == data


def check_table(data):
    with suppress(ClientError):
        for key, value in read_records(io.BytesIO(data), Reading("id", 2000)):
            kv.decode_writes(kv.encode_writes([(key, value)]))
            assert isinstance(json.loads(value, parse_int=str), dict)


def check_workbook(data):
    """`data` is the XML of a sheet's rows, and after a NUL that of a number format."""
    rows, _, code = data.decode("latin-1").partition("\0")
    check_table(workbook(rows, codes=[code]))


def check_engine(home, heard, data):
    """`data` stands for one peer's packets, among the others' true ones. Only it may be blamed."""
    blamed = set()
    engine = ValidatorContext.of_founder(home).make_engine(1, 1)
    height = Height(1, engine, Tape(), 2**30, lambda peer, _: blamed.add(peer), b"")
    forged = iter(data.split(b"\xc1\xc1"))
    for serial, (peer, packet) in enumerate(heard):
        sent = next(forged, None) if peer == FAULTY else packet
        if sent is not None:
            height.receive(peer, frames.Packet(1, serial, memoryview(sent)))
    assert blamed <= {FAULTY}


def engine_target(folder, engine):
    make_chain(folder, engine=engine, accumulator="merkle")
    homes = [NodeHome.load(folder / f"node{node}") for node in NODES]
    run = Run(homes, seed=3)
    run.run_until(run.decided)
    heard = [(event[2], event[7:]) for event in run.tapes[0].events if event[0] == 1]
    sample = b"\xc1\xc1".join(packet for peer, packet in heard if peer == FAULTY)
    return Target(partial(check_engine, homes[0], heard), [sample])


def make_targets(folder):
    home = NodeHome.load(make_chain(folder / "one", nodes=1) / "node0")
    genesis, group = home.genesis, home.genesis.curve.group
    tx = Author(folder / "one").put("key", b"value")
    results = block.results_tree([(tx.id, block.Result()), (bytes(32), block.Result())])
    header = block.Header(genesis.chain_id, 1, 2, bytes(32), 2, 9, tx.id, results.root, tx.id)
    signature = home.key.sign(block.vote_statement(header.hash))
    certificate = block.encode_certificate({0: signature})
    receipt = Receipt(
        version=1,
        id=tx.id.hex(),
        code=block.OK,
        data="",
        height=1,
        index=0,
        time=2,
        block_hash=header.hash.hex(),
        header=header.encode().hex(),
        certificate=certificate.hex(),
        proof=[sibling.hex() for sibling in results.proof(0)],
    )
    receipt.verify(genesis)
    packet = msgspec.msgpack.encode([[1, 2], [0, b"value"]])
    entry = Entry(Label(0, 1, 0, 0, 1, bytes(32)), b"\1", signature, b"b")
    every_frame = [
        frames.Hello(header.encode(), certificate, 1),
        frames.Committed(300),
        frames.Packet(1, 2, memoryview(packet)),
        frames.Vote(1, signature),
        frames.Blocks(frames.Fetch(1, 0), [frames.BlockPart(b"header", b"votes", 0, [b"a", b"b"])]),
        frames.Fetch(1, 0),
        frames.Lane(memoryview(packet)),
        frames.Entered(1, signature),
        frames.Certified(header.encode(), certificate),
        frames.CompactBlocks(
            frames.FetchCompact(1), [frames.CompactBlock(b"header", b"votes", [entry])]
        ),
    ]
    packer = Packer()
    packer.add(b"small")
    stream = packer.take() + b"\1\0\0\3one" + HEARTBEAT + b"\0\0\0\0" + b"\2\0\0\3two"
    shards = erasure_code(5, 3).encode(Random(0).randbytes(11))
    (folder / "log").mkdir()
    record = b"\0\0\0\6record"
    return {
        "wire": Target(check_wire, [packet]),
        "acs": engine_target(folder / "acs", "acs"),
        "leader": engine_target(folder / "leader", "leader"),
        "fast": engine_target(folder / "fast", "fast"),
        "frames": Target(check_frame, list(map(frames.encode, every_frame))),
        "framing": Target(check_framing, [stream]),
        "transaction": Target(partial(check_transaction, tx.raw), [tx.raw]),
        "batch": Target(check_batch, [pack_batch([tx.raw, tx.raw])]),
        "writes": Target(check_writes, [kv.encode_writes([("k\xe9y", b"value"), ("b", b"")])]),
        "operations": Target(check_operations, [asked.encode() for asked in OPERATIONS]),
        "terms": Target(check_terms, [Terms(("a/", "\xe9"), admin=True).encode()]),
        "header": Target(check_header, [header.encode()]),
        "certificate": Target(
            partial(check_certificate, genesis, header, certificate), [certificate]
        ),
        "receipt": Target(partial(check_receipt, genesis, receipt), [receipt.to_json()]),
        "genesis": Target(check_genesis, [(folder / "one/genesis.json").read_bytes()]),
        "config": Target(check_config, [home.config.to_toml().replace(b"\n# m", b"\nm")]),
        "log": Target(partial(check_log, folder / "log"), [record, 2 * log_frame(record)]),
        "erasure": Target(check_shards, [b"\0\3\4" + b"".join(shards[i] for i in (0, 3, 4))]),
        "points": Target(check_point, [group.encode_g1(group.g1), group.encode_g2(group.g2)]),
        "table": Target(check_table, [*TABLES, workbook(SHEETS[0].decode().partition("\0")[0])]),
        "workbook": Target(check_workbook, SHEETS),
    }


NAMES = [
    "wire",
    "acs",
    "leader",
    "fast",
    "frames",
    "framing",
    "transaction",
    "batch",
    "writes",
    "operations",
    "terms",
    "header",
    "certificate",
    "receipt",
    "genesis",
    "config",
    "log",
    "erasure",
    "points",
    "table",
    "workbook",
]
