"""A file of writes, deletions and conditions for one transaction, each as a JSON object."""

from contextlib import suppress
from typing import IO, NamedTuple

import msgspec
from msgspec import UNSET, Raw, UnsetType

from bbext_client.bulk.reading import Reading
from bbext_client.bulk.rows import read_records
from bbext_client.errors import ClientError


class Edits(NamedTuple):
    writes: dict[str, bytes]
    deleted: list[str]
    versions: dict[str, str | None]
    notes: list[str]
    """What had to be guessed about the file."""


class _Edit(msgspec.Struct, forbid_unknown_fields=True):
    key: str
    value: Raw = Raw()
    base64: bytes | UnsetType = UNSET
    delete: bool = False
    if_version: str | UnsetType = UNSET
    if_absent: bool = False


def read_edits(file: IO[bytes], limit: int, encoding: str | None = None) -> Edits:
    """`limit` bounds the bytes of a transaction."""
    edits, room = Edits({}, [], {}, []), 4 * limit
    reading = Reading("key", room, encoding, unique=True, is_table=False)
    for key, row in read_records(file, reading):
        if (room := room - len(row)) < 0:
            raise ClientError(f"it is too large for one transaction, which holds {limit} bytes")
        try:
            _add(edits, msgspec.json.decode(row, type=_Edit))
        except (ValueError, msgspec.DecodeError) as error:
            raise ClientError(f"the key {key!r}: {error}") from None
    if not any(edits):
        raise ClientError("it names no key")
    return edits._replace(notes=[*reading.notes.values()])


def _add(edits: Edits, edit: _Edit) -> None:
    changes = bool(edit.value) + (edit.base64 is not UNSET) + edit.delete
    conditions = (edit.if_version is not UNSET) + edit.if_absent
    if changes > 1 or conditions > 1 or not changes + conditions:
        raise ValueError(
            "give one of `value`, `base64` and `delete`, one of `if_version` and `if_absent`, "
            "or one of each"
        )
    if conditions:
        edits.versions[edit.key] = None if edit.if_version is UNSET else edit.if_version
    if edit.delete:
        edits.deleted.append(edit.key)
    elif changes:
        edits.writes[edit.key] = _bytes_of(edit.value) if edit.base64 is UNSET else edit.base64


def _bytes_of(value: Raw) -> bytes:
    """A string is stored as its text, and anything else as its JSON."""
    if bytes(value) == b"null":
        raise ValueError('`value` is null; to delete the key, write `"delete": true`')
    with suppress(msgspec.ValidationError):
        return msgspec.json.decode(value, type=str).encode()
    return bytes(value)
