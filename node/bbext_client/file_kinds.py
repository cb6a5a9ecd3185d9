"""Telling which kind of file a user has handed over, so that a wrong one is called by its name."""

import os
import re
from collections.abc import Callable
from typing import BinaryIO, NamedTuple

from bbext_chain.ledger.documents import DocumentError
from bbext_chain.ledger.genesis import MIB


class FileKind(NamedTuple):
    """Each has the field `marker`, which no kind below it has. `most` bounds its bytes."""

    name: str
    marker: str
    most: int
    source: str


# By the class that is read from each. A Cosmos genesis, in a ceremony's file, can be very large. A
# receipt holds at most one result, in hex, and the changes of validators.
_KINDS = {
    "Ceremony": FileKind("a ceremony's file", "terms", 4096 * MIB, "bbext ceremony begin"),
    "Receipt": FileKind("a receipt", "header", 256 * MIB, "bbext receipt"),
    "Genesis": FileKind("a chain's genesis", "admins", 256 * MIB, "bbext init"),
    "ValidatorsFile": FileKind("a list of changes of validators", "changes", 256 * MIB, ""),
    "Card": FileKind("a validator's card", "certificate", MIB, "bbext ceremony enrol"),
    "ValidatorKeyFile": FileKind("a validator's secret key", "signing_secret", MIB, ""),
    "_KeyFile": FileKind("a secret key", "secret", MIB, "bbext keygen"),
    "NodeConfig": FileKind("a node's config", "peers", MIB, ""),
    "ClientConfig": FileKind("a client's config", "nodes", MIB, ""),
}
_STARTS = {
    rb"\Z": "empty",
    rb"BBT1": "a signed transaction",
    rb"%PDF-": "a PDF document",
    rb"PK\x03\x04": "a zip archive or an office document",
    rb"\x1f\x8b": "compressed with gzip",
    rb"SQLite format 3": "a database",
    rb"\{\\rtf": "rich text",
    rb"(?i:<!doctype html|<html)": "a web page",
    rb"-----BEGIN ": "a TLS key or certificate",
    rb"[0-9a-fA-F]{64}\s*\Z": "a public key or an id",
    rb'(?s)\{.*"genesis_time"\s*:': "a genesis of CometBFT",
    rb'(?s)\{.*"status"\s*:\s*"(committed|pending)"': "the report of a transaction",
}
_OUTLINE = re.compile(rb'(?s)"([^"\\]*+(?:\\.[^"\\]*+)*+)"?\s*+(:?)|([{\[])|[}\]]')
_TOML_NAME = re.compile(rb"^\s*\[?(\w+)\s*[]=]", re.MULTILINE)
_SEEN_BYTES = MIB
"""How much is looked at to tell the kind. It bounds the time that a wrong file takes."""
_MOST_PIPED_BYTES = 256 * MIB
"""The bound for a pipe or a device, which may have no end."""
_MOST_ITEMS = 2_000_000
"""Ten times the lists, objects and items of the largest document. Each takes some 80 bytes."""


def read_by(parse: Callable[[bytes], object]) -> FileKind | None:
    """The kind that `parse` reads: it is a method of that class, or is bound to it as `kind`."""
    owner = getattr(parse, "__self__", None) or getattr(parse, "keywords", {}).get("kind")
    return _KINDS.get(getattr(owner, "__name__", ""))


def read(file: BinaryIO, wanted: FileKind | None) -> bytes:
    """All of the file. Raises `DocumentError` if it is too large to be of that kind."""
    data = file.read(_SEEN_BYTES)
    if len(data) < _SEEN_BYTES:
        return data
    size = os.fstat(file.fileno()).st_size
    if wanted and (size > wanted.most or _text(data)[:1] != b"{"):
        raise DocumentError(
            mistaken(data, wanted) or f"it is not {wanted.name}: it is too large for one"
        )
    data += file.read(-1 if size else _MOST_PIPED_BYTES)
    if not size and file.read(1):
        raise DocumentError(f"it is no regular file, and gives over {_MOST_PIPED_BYTES // MIB} MiB")
    if wanted and sum(map(data.count, (b",", b"[", b"{"))) > _MOST_ITEMS:
        raise DocumentError(mistaken(data, wanted) or f"it has too many items for {wanted.name}")
    return data


def mistaken(data: bytes, wanted: FileKind | None, flaw: object = None) -> str | None:
    """What the file is instead of `wanted`. None if it may be one, with the parser's `flaw`."""
    if wanted is None:
        return None
    names = _fields(text := _text(data))
    found = next((kind for kind in _KINDS.values() if kind.marker.encode() in names), None)
    if found and (found is wanted or found.marker == f"signing_{wanted.marker}"):
        return None
    starts = (name for start, name in _STARTS.items() if re.match(start, text))
    name = found.name if found else next(starts, None)
    if name == "empty" and b"\0\0\0\0\0\0" in data[:_SEEN_BYTES]:
        name = "filled with zeros"
    what = wanted.name + (f', which "{wanted.source}" makes' if wanted.source else "")
    if name:
        return f"it is {name}, and not {what}"
    if b"version" in names or wanted.name.endswith("config") or len(data) > _SEEN_BYTES:
        return None
    return f"it is not {what}" + (f": {flaw}" if flaw and not names else "")


def _text(data: bytes) -> bytes:
    """The ASCII at the start of a file, in any encoding that is read."""
    return data[:_SEEN_BYTES].replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xfe\xff").lstrip()


def _fields(text: bytes) -> set[bytes]:
    """The names at the top of a JSON object, or in a TOML file, even if that is cut short."""
    if not text.startswith(b"{"):
        return set(_TOML_NAME.findall(text[:4096]))
    names, depth = set(), 0
    for part in _OUTLINE.finditer(text):
        name, colon, opening = part.groups()
        if name is None:
            depth += 1 if opening else -1
        elif colon and depth == 1:
            names.add(name)
    return names
