"""From a file of any supported kind to records: a key, and the row as a JSON object.

A record's bytes decide the nonces of its load. So a file that one release accepts must give the
same bytes in the next, or a load that an upgrade interrupts would start over.
"""

import gzip
import os
import zlib
from collections.abc import Iterator
from typing import IO

from bbext_chain.ledger.genesis import MIB
from bbext_chain.ledger.kv import MAX_KEY_LENGTH
from bbext_client.bulk import expansion, objects
from bbext_client.bulk.delimited import delimited_records
from bbext_client.bulk.keys import Keys, temporary_database
from bbext_client.bulk.lines import Lines
from bbext_client.bulk.reading import Number, Reading, Record
from bbext_client.errors import ClientError

_GZIP, _ZIP = b"\x1f\x8b", b"PK"
_PEEK = 4096


def read_records(file: IO[bytes], reading: Reading) -> Iterator[tuple[str, bytes]]:
    """The records of a seekable file. None may be used before the last has come without error."""
    with temporary_database() as database:
        yield from indexed_records(file, reading, Keys(database))


def indexed_records(file: IO[bytes], reading: Reading, keys: Keys) -> Iterator[tuple[str, bytes]]:
    """As `read_records`, and fill `keys`."""
    prefix, exact = reading.prefix, reading.raw or not reading.is_table
    if any("\ud800" <= character <= "\udfff" for character in prefix):
        raise ClientError("the prefix is not UTF-8 text")
    room = most = expansion.room_for_records(file.seek(0, os.SEEK_END))
    try:
        for number, cell, value in _records(file, reading):
            if not (trimmed := cell.strip()):
                raise reading.fault(number, f"the key field {reading.key_field!r} is empty")
            own = cell if exact else trimmed
            key = prefix + own
            _check_sizes(number, key, value, reading)
            if (room := room - len(key) - len(value)) < 0:
                raise reading.fault(
                    number,
                    f"the file expands too far: its records pass {most // MIB} MiB here, which is "
                    "too large for its size; shorten the column names, or unpack or split the file",
                )
            spelling = str(cell) if type(cell) is Number else "" if own == cell else repr(cell)
            keys.add(key, number, spelling)
            yield key, value
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise ClientError(f"the compressed data is damaged or cut short: {error}") from None
    keys.finish(reading)


def _records(file: IO[bytes], reading: Reading) -> Iterator[Record]:
    file.seek(0)
    start = file.read(4)
    file.seek(0)
    if start in (_ZIP + b"\3\4", _ZIP + b"\5\6"):
        from bbext_client.bulk.xlsx.workbook import workbook_records

        return workbook_records(file, reading, sheet=reading.sheet, raw=reading.raw)
    lines = Lines(expansion.unpacked(file) if start.startswith(_GZIP) else file, reading)
    first = next((piece.strip() for piece in lines.pieces(_PEEK) if piece.strip()), None)
    if first is None:
        raise ClientError("it is empty")
    if reading.header_line is None and objects.OBJECT.match(first):
        return objects.object_records(lines, reading)
    if reading.sheet is not None:
        raise ClientError("it holds a single table, and no sheets; leave out --sheet")
    if reading.header_line is None and objects.ARRAY.match(first):
        return objects.array_records(lines, reading)
    return delimited_records(lines, reading)


def _check_sizes(number: int, key: str, value: bytes, reading: Reading) -> None:
    if len(key) > MAX_KEY_LENGTH:
        cause = f"the key has {len(key)} characters{' with its prefix' * bool(reading.prefix)}"
        raise reading.fault(number, f"{cause}, of at most {MAX_KEY_LENGTH}")
    if len(value) > reading.limit:
        cause = f"the row is too large: {len(value)} bytes, of {reading.limit}"
        raise reading.fault(number, cause)
