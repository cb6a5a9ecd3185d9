"""From a file of any supported kind to records: a key, and the row as a JSON object.

A record's bytes decide the nonces of its load. So a file that one release accepts must give the
same bytes in the next, or a load that an upgrade interrupts would start over.
"""

import gzip
import sqlite3
import zlib
from collections.abc import Iterator
from contextlib import closing
from typing import IO, cast

from bbext_chain.ledger.kv import MAX_KEY_LENGTH
from bbext_client.bulk import objects
from bbext_client.bulk.delimited import delimited_records
from bbext_client.bulk.lines import Lines
from bbext_client.bulk.reading import Reading, Record
from bbext_client.bulk.repeats import Keys
from bbext_client.errors import ClientError

_GZIP, _ZIP = b"\x1f\x8b", b"PK"
_PEEK = 4096


def read_records(file: IO[bytes], reading: Reading) -> Iterator[tuple[str, bytes]]:
    """The records of a seekable file. None may be used before the last has come without error."""
    try:
        with closing(Keys()) as keys:
            for number, key, value in _records(file, reading):
                key = key.strip()
                _check(number, key, value, reading)
                keys.add(key, number)
                yield key, value
            keys.report(reading)
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise ClientError(f"the compressed data is damaged or cut short: {error}") from None
    except sqlite3.OperationalError as error:
        raise ClientError(f"cannot use a temporary file: {error}") from None


def _records(file: IO[bytes], reading: Reading) -> Iterator[Record]:
    start = file.read(4)
    file.seek(0)
    if start in (_ZIP + b"\3\4", _ZIP + b"\5\6"):
        from bbext_client.bulk.xlsx.workbook import workbook_records

        return workbook_records(file, reading)
    if start.startswith(_GZIP):
        file = cast(IO[bytes], gzip.GzipFile(fileobj=file, mode="rb"))
    lines = Lines(file, reading)
    first = next((piece.strip() for piece in lines.pieces(_PEEK) if piece.strip()), None)
    if first is None:
        raise ClientError("it is empty")
    if reading.header_line is None and objects.ARRAY.match(first):
        return objects.array_records(lines, reading)
    if reading.header_line is None and objects.OBJECT.match(first):
        return objects.line_records(lines, reading)
    return delimited_records(lines, reading)


def _check(number: int, key: str, value: bytes, reading: Reading) -> None:
    if not key:
        raise reading.fault(number, f"the key field {reading.key_field!r} is empty")
    if len(key) > MAX_KEY_LENGTH:
        cause = f"the key has {len(key)} characters, of at most {MAX_KEY_LENGTH}"
        raise reading.fault(number, cause)
    if len(value) > reading.limit:
        cause = f"the row is too large: {len(value)} bytes, of {reading.limit}"
        raise reading.fault(number, cause)
