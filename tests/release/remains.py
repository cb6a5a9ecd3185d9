"""What a stopped node of a release has left unfinished, read by that release's own formats."""

import shutil
import sqlite3
import struct
import tempfile
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path

_FRAME_HEADS = {b"BBL1": struct.Struct(">4xQ8x"), b"BBL2": struct.Struct(">28xQ8x")}
"""Each gives the size of its frame's body."""
_PROPOSED = 0


@dataclass(frozen=True)
class Remains:
    height: int
    """The first height that has no block."""
    proposed: bool
    largest_event: int
    """Whether the journal has this node's proposal for that height, and its longest record."""
    committed: set[str]
    """The ids of the transactions in its blocks."""


def remains(folder):
    data = folder / "data"
    height, committed = _stored(data)
    events = [r[8:] for r in _records(data / "journal") if int.from_bytes(r[:8]) == height + 1]
    return Remains(
        height=height + 1,
        proposed=any(event[0] == _PROPOSED for event in events),
        largest_event=max(map(len, events), default=0),
        committed=committed,
    )


def _stored(data):
    # Opening the database itself would recover it, which is left for the new code to do.
    with tempfile.TemporaryDirectory() as copy:
        for name in ("chain.db", "chain.db-wal"):
            shutil.copy(data / name, copy)
        with closing(sqlite3.connect(Path(copy) / "chain.db")) as database:
            (height,) = database.execute("SELECT max(height) FROM blocks").fetchone()
            return height, {tx.hex() for (tx,) in database.execute("SELECT id FROM transactions")}


def _records(log):
    for segment in log.glob("*.log"):
        rest = memoryview(segment.read_bytes())
        while (head := _FRAME_HEADS.get(bytes(rest[:4]))) and len(rest) >= head.size:
            (size,) = head.unpack_from(rest)
            body, rest = rest[head.size :][:size], rest[head.size + size :]
            if len(body) < size:
                break
            while body:
                end = 4 + int.from_bytes(body[:4])
                yield body[4:end]
                body = body[end:]
