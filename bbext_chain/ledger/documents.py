"""Reading the text documents that people store and edit: genesis, keys, config and receipts."""

import codecs
import json
import math
import re
import tomllib
from typing import Annotated, Any, TypeVar, get_args

import msgspec

T = TypeVar("T")

# Possessive, or `re` keeps some 70 bytes for each character in case it must go back.
Hex = Annotated[str, msgspec.Meta(pattern=r"^([0-9a-f]{2})*+\Z")]
Hex32 = Annotated[str, msgspec.Meta(pattern=r"^[0-9a-f]{64}\Z")]

_MAX_DEPTH = 100
_SURROGATE = re.compile("[\ud800-\udfff]")
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


class DocumentError(ValueError):
    """A document cannot be used. The message names the field, or the line."""


class Document(msgspec.Struct, forbid_unknown_fields=True, kw_only=True):
    """A document or a part of one. A misspelt field is an error, not a silent default."""


def from_json(data: bytes, kind: type[T]) -> T:
    try:
        return _typed(json.loads(to_text(data), object_pairs_hook=_without_repeats), kind)
    except DocumentError:
        raise
    except (ValueError, RecursionError) as error:
        raise DocumentError(f"not valid JSON: {error}") from None


def from_toml(data: bytes, kind: type[T]) -> T:
    try:
        return _typed(tomllib.loads(to_text(data)), kind)
    except DocumentError:
        raise
    except (ValueError, RecursionError) as error:
        raise DocumentError(f"not valid TOML: {error}") from None


def to_json(document: Document) -> bytes:
    """In ASCII, so that no editor's code page or Unicode normalisation can change its meaning."""
    require_plain_json(document)
    return json.dumps(msgspec.to_builtins(document), indent=2).encode() + b"\n"


def canonical_json(document: Document) -> bytes:
    """With sorted keys and no spaces. It keeps all that `from_json` can read, plain or not."""
    return json.dumps(msgspec.to_builtins(document), sort_keys=True, separators=(",", ":")).encode()


def require_plain_json(document: Document) -> None:
    """Refuse what Python reads as JSON, but other programs refuse or change."""
    for name, value in msgspec.structs.asdict(document).items():
        _require_plain(value, name, _MAX_DEPTH)


def to_text(data: bytes) -> str:
    """A text file's contents, whatever its byte-order mark and line ends."""
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8-sig")
    try:
        return data.decode(encoding).replace("\r\n", "\n").replace("\r", "\n")
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise DocumentError(f"line {line} is not UTF-8 text; save the file as UTF-8") from None


def _require_plain(value: object, place: str, depth: int) -> None:
    if not depth:
        raise DocumentError(f"field `{place.partition('.')[0]}`: nests over {_MAX_DEPTH} deep")
    if isinstance(value, float) and not math.isfinite(value):
        raise DocumentError(f"field `{place}`: NaN, infinite or too large; write it as a string")
    if isinstance(value, str) and (half := _SURROGATE.search(value)):
        raise DocumentError(f"field `{place}`: {half[0]!a} is not a Unicode character")
    if isinstance(value, list):
        for index, item in enumerate(value):
            _require_plain(item, f"{place}[{index}]", depth - 1)
    if isinstance(value, dict):
        for name, item in value.items():
            _require_plain(name, place, depth)
            _require_plain(item, f"{place}.{name}", depth - 1)


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    fields: dict[str, Any] = {}
    for name, value in pairs:
        if name in fields:
            raise DocumentError(f"field `{name}` is given twice")
        fields[name] = value
    return fields


def _typed(fields: Any, kind: type[T]) -> T:
    version = fields.get("version") if isinstance(fields, dict) else None
    if isinstance(version, int) and version > max(get_args(kind.__annotations__["version"])):
        raise DocumentError(f"field `version`: {version} is newer than this program; upgrade it")
    try:
        return msgspec.convert(fields, kind)
    except msgspec.ValidationError as error:
        problem, _, place = str(error).partition(" - at `$.")
        problem = re.sub(
            r"`str` matching regex '\^\[0-9a-f\]\{(\d+)\}.*", r"\1 hex digits", problem
        )
        problem = re.sub(r"`str` matching regex '\^\(\[0-9a-f.*", "pairs of hex digits", problem)
        problem = problem.replace("Object contains unknown", "unknown").replace("Object m", "m")
        raise DocumentError(f"field `{place}: {problem}" if place else problem) from None
