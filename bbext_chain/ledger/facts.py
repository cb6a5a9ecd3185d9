"""What the ledger remembers for itself, beside the application's records.

A fact is a short value under a name. Blocks change facts, and the store keeps the latest of each.
"""

import struct
from collections.abc import Sequence
from typing import Protocol

from bbext_chain.coding.erasure import MAX_SHARDS
from bbext_chain.core.committee import Committee
from bbext_chain.lanes.entries import Position
from bbext_chain.lanes.order import Cursors
from bbext_chain.ledger.block import InvalidBlock
from bbext_chain.ledger.genesis import Genesis, first_rules
from bbext_chain.ledger.rules import LAST_PLAIN

RULES, ENDORSED_RULES = "rules", "rules/endorsed"
"""The highest version that a plain upgrade has named, and that an endorsed one has."""

_POSITION = struct.Struct(">QQ")
_MARK = struct.Struct(f">H{_POSITION.size}s")
_BEFORE_NOTE = b"\xff\xff"
"""No lane has this number."""


class LedgerState(Protocol):
    """The chain as of its last committed block."""

    def committed(self, ids: Sequence[bytes]) -> set[bytes]:
        """Those of `ids` that are in a block."""

    def access(self, key: bytes) -> bool | None:
        """Whether the last admin transaction about `key` let it write; None if there was none."""

    def fact(self, name: str) -> bytes:
        """Empty if no block has set it."""


class Unsaved:
    """The rights and facts as a block's transactions have left them so far."""

    def __init__(self, saved: LedgerState, facts: dict[str, bytes]) -> None:
        self.granted: dict[bytes, bool] = {}
        self.facts = facts
        self.limits: dict[bytes, tuple[str, ...]] = {}
        """By a transaction's id, the prefixes that its signer had at its place in the block."""
        self._saved = saved

    def committed(self, ids: Sequence[bytes]) -> set[bytes]:
        return self._saved.committed(ids)

    def access(self, key: bytes) -> bool | None:
        return self.granted[key] if key in self.granted else self._saved.access(key)

    def fact(self, name: str) -> bytes:
        return self.facts[name] if name in self.facts else self._saved.fact(name)

    def replace(self, name: str, value: bytes) -> None:
        if self.fact(name) != value:
            self.facts[name] = value


def tail_name(key: bytes) -> str:
    """The name of the fact that counts the bytes `key` has stored since it lost its rights."""
    return f"tail/{key.hex()}"


def number(state: LedgerState, name: str) -> int:
    return int.from_bytes(state.fact(name))


def rules(genesis: Genesis, state: LedgerState) -> int:
    """The version of the rules for the next block."""
    plain = min(number(state, RULES), LAST_PLAIN)
    return max(first_rules(genesis), plain, number(state, ENDORSED_RULES))


def lane_name(author: int) -> str:
    return f"lane/{author}"


def cursors(committee: Committee, state: LedgerState) -> Cursors:
    stored = ((author, state.fact(lane_name(author))) for author in committee.members)
    return {author: Position(*_POSITION.unpack(value)) for author, value in stored if value}


def encode_marks(moved: Cursors, note: bytes = b"") -> bytes:
    """Encode a block's marks: the new position of each lane that it moves, and any note."""
    lanes = b"".join(_MARK.pack(lane, _POSITION.pack(*moved[lane])) for lane in sorted(moved))
    return lanes + _BEFORE_NOTE + note if note else lanes


def note_of(marks: bytes) -> bytes:
    return marks[len(_lanes(marks)) + len(_BEFORE_NOTE) :]


def _lanes(marks: bytes) -> bytes:
    starts = range(0, min(len(marks), MAX_SHARDS * _MARK.size + 1), _MARK.size)
    return marks[: next((at for at in starts if marks.startswith(_BEFORE_NOTE, at)), None)]


def of_marks(marks: bytes) -> dict[str, bytes]:
    marks = _lanes(marks)
    if len(marks) % _MARK.size:
        raise InvalidBlock("the block's marks are malformed")
    return {lane_name(author): position for author, position in _MARK.iter_unpack(marks)}
