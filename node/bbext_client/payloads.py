"""From a caller's arguments to a payload of the record store, with its mistakes named."""

from collections.abc import Iterable, Mapping

from bbext_chain.ledger.genesis import Genesis
from bbext_chain.ledger.operations import MAX_KEY_LENGTH, Conditions, Operations
from bbext_chain.ledger.values import Value
from bbext_client import arguments
from bbext_client.arguments import hex32
from bbext_client.delivery import too_large
from bbext_client.errors import ClientError, Refused

Writes = Mapping[str, bytes | str] | Iterable[tuple[str, bytes | str]]
Versions = Mapping[str, str | None]
"""By key, the id of the transaction that must have written it last, or None for an absent key."""

_NOT_TEXT = "bad-payload", "a key or a value is not UTF-8 text"


def operations_of(writes: Writes, delete: Iterable[str], versions: Versions | None) -> Operations:
    records: list[tuple[str, Value]] = []
    for pair in writes.items() if isinstance(writes, Mapping) else arguments.each(writes, "writes"):
        key, value = _key_and_value(pair)
        try:
            records.append((key, value.encode() if isinstance(value, str) else bytes(value)))
        except UnicodeError:
            raise Refused(*_NOT_TEXT) from None
    deleted = dict.fromkeys(arguments.texts(delete, "the keys to delete"))
    if deleted and (both := deleted.keys() & dict(records)):
        raise Refused("bad-payload", f"the key {min(both)!r} is both written and deleted")
    return Operations([*records, *deleted.items()], conditions_of(versions))


def _key_and_value(pair: tuple[str, bytes | str]) -> tuple[str, bytes | str]:
    try:
        key, value = () if isinstance(pair, str) else pair
    except (TypeError, ValueError):
        raise ClientError("each write must be a pair of a key and a value") from None
    if not isinstance(key, str):
        raise arguments.wrong("a key", "a str", key)
    if not isinstance(value, str | bytes | bytearray | memoryview):
        raise arguments.wrong(f"the value of {key[:80]!r}", "bytes or a str", value)
    return key, value


def versions_of(key: str, if_version: str | None, if_absent: bool) -> Versions:
    arguments.text(key)
    if if_version is not None and if_absent:
        raise ClientError("a key cannot both have a version and be absent; give one condition")
    return {key: if_version} if if_absent or if_version is not None else {}


def conditions_of(versions: Versions | None) -> Conditions:
    if versions and not isinstance(versions, Mapping):
        raise arguments.wrong("if_versions", "a dict", versions)
    return [
        (
            arguments.text(key),
            None if id is None else hex32(id, "a version, the id of a transaction,"),
        )
        for key, id in (versions or {}).items()
    ]


def payload_of(asked: Operations, genesis: Genesis) -> bytes:
    try:
        payload = asked.encode()
    except UnicodeError:
        raise Refused(*_NOT_TEXT) from None
    for key, _ in (*asked.writes, *asked.conditions):
        if not 0 < len(key) <= MAX_KEY_LENGTH:
            message = f"a key has 1 to {MAX_KEY_LENGTH} characters, not {len(key)}"
            raise Refused("bad-payload", message)
    if (size := asked.size) > genesis.max_value_bytes:
        raise too_large("value", size, genesis.max_value_bytes)
    return payload
