"""Changes a field of a message, at any depth, and signs the result anew.

A message is MessagePack, and so is much that its byte strings hold. The forger walks that tree and
knows no message's meaning, so new messages need nothing here. It knows only the entries of lanes,
which it can also invent. To sign anew, it remembers what each of its signatures was on, and makes
the same change there.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from random import Random
from typing import Any

import msgspec

from bbext_chain.core.committee import Context
from bbext_chain.core.wire import UNDECODABLE
from bbext_chain.crypto.signing import SIGNATURE_BYTES, SigningKey
from bbext_chain.lanes import entries
from bbext_chain.lanes.entries import Entry, Label

_PAYLOAD_MAGIC = entries.pack_payload([Entry(Label(0, 0, 0, 0, 0, bytes(32)), b"", b"")])[:4]
_HUGE = 2**61
_LARGEST_WALKED = 64 * 1024
_INVENTED_ENTRIES = (1, 40, 40)

_encode = msgspec.msgpack.encode


class _Nested:
    """A byte string that is MessagePack behind a prefix."""

    def __init__(self, prefix: bytes, tree: list[Any]) -> None:
        self.prefix, self.tree = prefix, tree


class Forger:
    """Forges for the owner of `key`, whose signatures it watches from now on."""

    def __init__(self, key: SigningKey, random: Random) -> None:
        self.lanes: Context | None = None
        """The owner's context in the lanes of its epoch, if it has one."""
        self.height = 0
        self._random = random
        self._sign = key.sign
        self._statements: dict[bytes, bytes] = {}
        key.sign = self._sign_and_remember  # type: ignore[method-assign]

    def forge(self, data: bytes, junk: Callable[[], bytes]) -> bytes:
        """Return `data` with one field changed. `junk` gives the batch of an invented entry."""
        tree = _unfold(msgspec.msgpack.decode(data))
        places = list(_places(tree, []))
        holding_entries = [place for place in places if _holds_entries(place[0][-1][place[1]])]
        if not places:
            return data
        if holding_entries and self.lanes and self._random.random() < 0.85:
            # The first is the outermost, so a list of entries comes before those in it.
            parents, index = self._random.choice(
                [holding_entries[0], self._random.choice(holding_entries)]
            )
            invented = self._invent(self.lanes, junk)
            is_list = not _is_entry(parents[-1][index])
            parents[-1][index] = invented if is_list else invented[0]
        else:
            parents, index = self._random.choice(places)
            before = [*map(_fold, parents), _fold(parents[-1][index])]
            parents[-1][index] = self.change(parents[-1][index])
            after = [*map(_fold, parents), _fold(parents[-1][index])]
            self._sign_anew(tree, list(zip(before, after, strict=True)))
        return _encode(_fold(tree))

    def change(self, value: Any) -> Any:
        """Return a value of the same type that is near `value`, or at the edge of its range."""
        random = self._random
        match value:
            case bool():
                return not value
            case int():
                near = [value + 1, value + 1, value + 2, value + 5, value - 1, value // 2]
                return min(max(random.choice([*near, 0, 2**16 - 1, _HUGE]), 0), 2**63)
            case bytes():
                at = random.randrange(len(value) or 1)
                flipped = value[:at] + random.randbytes(1) + value[at + 1 :]
                return random.choice([flipped, flipped, b"", value[:at], value + value[:64]])
            case str():
                return self.change(value.encode()).decode(errors="ignore")
            case list():
                half = random.sample(value, len(value) // 2)
                return random.choice([[], half, value[:-1], value[::-1], value + value])
            case _:
                return random.choice([b"", None])

    def _invent(self, lanes: Context, junk: Callable[[], bytes]) -> list[Any]:
        """Return a run of well-signed entries, each of which opens a stream of the forger's."""
        random, invented = self._random, []
        first = random.choice((1, *[_HUGE] * 5)) + len(self._statements)
        height = random.choice((0, self.height, self.height + 5, *[_HUGE] * 4))
        for stream in range(first, first + random.choice(_INVENTED_ENTRIES)):
            batch = junk()
            label = Label(lanes.me, stream, 0, height, len(batch), entries.inline_commitment(batch))
            signature = entries.sign(lanes, label, inline=True)
            entry = entries.make_entry(lanes, label, {lanes.me: signature}, batch)
            invented.append(msgspec.msgpack.decode(_encode(entry)))
        return invented

    def _sign_and_remember(self, message: bytes) -> bytes:
        signature = self._sign(message)
        self._statements[signature] = message
        return signature

    def _sign_anew(self, tree: list[Any], changes: list[tuple[Any, Any]]) -> None:
        """`changes` has the changed field and each list around it, as they were and are."""
        for parents, index in _places(tree, []):
            field = parents[-1][index]
            for at in range(0, len(field), SIGNATURE_BYTES) if isinstance(field, bytes) else ():
                old = field[at : at + SIGNATURE_BYTES]
                if statement := self._statements.get(old):
                    new = self._sign(_restated(statement, changes))
                    parents[-1][index] = parents[-1][index].replace(old, new)


def _restated(statement: bytes, changes: list[tuple[Any, Any]]) -> bytes:
    for before, after in changes:
        old, new = _as_signed(before), _as_signed(after)
        if old and old in statement:
            return new.join(statement.rsplit(old, 1))
    return statement


def _as_signed(value: Any) -> bytes:
    if isinstance(value, bytes):
        return value
    return value.to_bytes(8) if isinstance(value, int) else _encode(value)


def _unfold(value: Any) -> Any:
    if isinstance(value, list):
        return list(map(_unfold, value))
    if isinstance(value, bytes) and len(value) <= _LARGEST_WALKED:
        prefix = _PAYLOAD_MAGIC if value.startswith(_PAYLOAD_MAGIC) else b""
        with suppress(*UNDECODABLE, TypeError, ValueError, OverflowError):
            if isinstance(inner := msgspec.msgpack.decode(value[len(prefix) :]), list):
                return _Nested(prefix, _unfold(inner))
    return value


def _fold(value: Any) -> Any:
    if isinstance(value, _Nested):
        return value.prefix + _encode(_fold(value.tree))
    return list(map(_fold, value)) if isinstance(value, list) else value


def _places(tree: Any, parents: list[Any]) -> Iterator[tuple[list[Any], Any]]:
    """Yield each field as the containers that lead to it, and its index in the last."""
    if isinstance(tree, _Nested):
        yield from _places(tree.tree, parents)
    elif isinstance(tree, list | dict):
        for index in range(len(tree)) if isinstance(tree, list) else tree:
            # The outermost tag stays, since a frame of another kind would only be malformed.
            if parents or index:
                yield [*parents, tree], index
            yield from _places(tree[index], [*parents, tree])


def _is_entry(value: Any) -> bool:
    try:
        return isinstance(value, list) and bool(msgspec.convert(value, Entry))
    except msgspec.ValidationError:
        return False


def _holds_entries(value: Any) -> bool:
    return _is_entry(value) or (isinstance(value, list) and any(map(_is_entry, value[:1])))
