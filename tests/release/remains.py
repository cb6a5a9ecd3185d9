"""What a stopped node of a release has left unfinished, read by that release's own formats."""

import shutil
import sqlite3
import struct
import tempfile
from contextlib import closing
from dataclasses import dataclass
from hashlib import sha256
from pathlib import Path

_FRAME_HEAD = struct.Struct(">4sQ8x")
_SIGNATURE_BYTES = 64
_PROPOSED = 0


@dataclass(frozen=True)
class Remains:
    height: int
    """The first height that has no block."""
    proposed: bool
    largest_event: int
    """Whether the journal has this node's proposal for that height, and its longest record."""
    transactions: dict[str, int]
    """The size of each transaction in the mempool that is in no block, by id."""


def remains(folder):
    data = folder / "data"
    height, committed = _stored(data)
    events = [r[8:] for r in _records(data / "journal") if int.from_bytes(r[:8]) == height + 1]
    held = {sha256(r[:-_SIGNATURE_BYTES]).digest(): len(r) for r in _records(data / "mempool")}
    return Remains(
        height=height + 1,
        proposed=any(event[0] == _PROPOSED for event in events),
        largest_event=max(map(len, events), default=0),
        transactions={tx.hex(): size for tx, size in held.items() if tx not in committed},
    )


def _stored(data):
    # Opening the database itself would recover it, which is left for the new code to do.
    with tempfile.TemporaryDirectory() as copy:
        for name in ("chain.db", "chain.db-wal"):
            shutil.copy(data / name, copy)
        with closing(sqlite3.connect(Path(copy) / "chain.db")) as database:
            (height,) = database.execute("SELECT max(height) FROM blocks").fetchone()
            return height, {tx for (tx,) in database.execute("SELECT id FROM transactions")}


def _records(log):
    for segment in log.glob("*.log"):
        rest = memoryview(segment.read_bytes())
        while len(rest) >= _FRAME_HEAD.size:
            magic, size = _FRAME_HEAD.unpack_from(rest)
            assert magic == b"BBL1"
            body, rest = rest[_FRAME_HEAD.size :][:size], rest[_FRAME_HEAD.size + size :]
            if len(body) < size:
                break
            while body:
                end = 4 + int.from_bytes(body[:4])
                yield body[4:end]
                body = body[end:]
