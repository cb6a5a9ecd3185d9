"""How far a file may expand, so that a small one cannot fill the disk or take hours to check.

A file's own size has no limit. What it unpacks to, and the records made of it, are limited in
proportion to that size, above floors that every small file stays under.
"""

import gzip
from typing import IO, cast

from bbext_chain.ledger.genesis import MIB
from bbext_client.errors import ClientError

_UNPACKED_FLOOR, _UNPACKED_RATIO = 32 * MIB, 100
"""Tables pack to between a third and a thirtieth. gzip can reach a thousandth."""
_LINES_FLOOR, _LINES_RATIO = 1_000_000, 10
"""Checking takes time by the line, and a row with a key of its own packs to a byte or more."""
_CELLS_FLOOR, _CELLS_RATIO = 2_000_000, 50
"""It takes time by the cell too. Only a table that is nearly all empty packs as well as this."""
_RECORDS_FLOOR, _RECORDS_RATIO = 256 * MIB, 200
"""Each record repeats the column names, which in a survey are far longer than the answers."""


def unpacked(file: IO[bytes]) -> IO[bytes]:
    """The content of a gzip file. It is measured first, which is far quicker than parsing it."""
    content = gzip.GzipFile(fileobj=file, mode="rb")
    size = lines = cells = 0
    while chunk := content.read(MIB):
        size, packed = size + len(chunk), file.tell()
        lines += max(map(chunk.count, b"\n\r"))
        cells += max(map(chunk.count, b",;\t|"))
        for amount, unit, floor, ratio in (
            (size, "bytes", _UNPACKED_FLOOR, _UNPACKED_RATIO),
            (lines, "lines", _LINES_FLOOR, _LINES_RATIO),
            (cells, "cells", _CELLS_FLOOR, _CELLS_RATIO),
        ):
            if amount > max(floor, ratio * packed):
                raise ClientError(
                    f"it expands too far: its first {packed} bytes unpack to {amount} {unit}, "
                    "which is too large for their size; if you trust the file, unpack it first"
                )
    content.seek(0)
    return cast(IO[bytes], content)


def room_for_records(size: int) -> int:
    """The most bytes that the keys and values from a file of `size` bytes may have."""
    return max(_RECORDS_FLOOR, _RECORDS_RATIO * size)
