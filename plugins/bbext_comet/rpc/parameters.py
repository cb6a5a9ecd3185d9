"""A route's parameters, from JSON or from a URL. Each reader raises ValueError."""

import binascii
import re
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import msgspec

_COMMAS = 4096
_INTEGER = re.compile(r"-?[0-9]+")


class Kind(NamedTuple):
    """`default` stands for one that is absent or null."""

    default: Any
    of_json: Callable[[bytes], Any]
    of_url: Callable[[str], Any]


def _integer(text: str) -> int:
    if not _INTEGER.fullmatch(text) or len(text) > 20 or not -(2**63) <= int(text) < 2**63:
        raise ValueError(f"{text[:40]!r} is not a 64-bit integer")
    return int(text)


def _string(data: bytes | str) -> str:
    return msgspec.json.decode(data, type=str)


def _boolean(data: bytes | str) -> bool:
    return msgspec.json.decode(data, type=bool)


def _url_bytes(text: str) -> bytes:
    if text[:2].lower() == "0x":
        return binascii.unhexlify(text[2:])
    if not text.startswith('"'):
        raise ValueError(f'{text[:40]!r} is neither 0x and hex digits, nor text in "quotes"')
    return _string(text).encode()


NUMBER = Kind(
    None,
    lambda data: _integer(_string(data)),
    lambda text: _integer(_string(text) if text.startswith('"') else text),
)
FLAG = Kind(False, _boolean, _boolean)
TEXT = Kind("", _string, lambda text: _url_bytes(text).decode())
BASE64 = Kind(b"", lambda data: msgspec.json.decode(data, type=bytes), _url_bytes)
HEX = Kind(b"", lambda data: binascii.unhexlify(_string(data)), _url_bytes)

_params: msgspec.json.Decoder[dict[str, msgspec.Raw] | list[msgspec.Raw] | None]
_params = msgspec.json.Decoder(dict[str, msgspec.Raw] | list[msgspec.Raw] | None)
_NULL = msgspec.Raw(b"null")


def of_json(kinds: Mapping[str, Kind], params: msgspec.Raw) -> list[Any]:
    # Counted before they are parsed, since each takes thirty times its bytes.
    if len(params) > 2 * _COMMAS and bytes(params).count(b",") > _COMMAS:
        raise ValueError("there are too many parameters")
    given = (_params.decode(params) if len(params) else None) or {}
    if isinstance(given, list):
        if len(given) != len(kinds):
            raise ValueError(f"expected {len(kinds)} parameters {list(kinds)}, got {len(given)}")
        given = dict(zip(kinds, given, strict=True))
    named: dict[str, Any] = {name: value for name, value in given.items() if value != _NULL}
    return [_read(name, kind, kind.of_json, named) for name, kind in kinds.items()]


def of_url(kinds: Mapping[str, Kind], given: Mapping[str, str]) -> list[Any]:
    named = {name: value for name, value in given.items() if value != "null"}
    return [_read(name, kind, kind.of_url, named) for name, kind in kinds.items()]


def _read(name: str, kind: Kind, reader: Callable[[Any], Any], given: Mapping[str, Any]) -> Any:
    try:
        return reader(given[name]) if name in given else kind.default
    except ValueError as error:
        raise ValueError(f"{name}: {error}") from None
