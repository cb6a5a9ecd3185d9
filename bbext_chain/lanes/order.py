"""From an engine's decision to the batches of a block. Every honest party gets the same.

An entry counts only if it follows the last one ordered in its lane. So an author's batches are
ordered once each and in their own order, whoever proposes them and however often. A batch
that is not ordered within `EXPIRY_HEIGHTS` never is, so nobody has to keep it for longer.
"""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple

from bbext_chain.core.committee import PartyId
from bbext_chain.lanes.entries import INLINE_BYTES, START, Entry, Label, Position

EXPIRY_HEIGHTS = 4096

_BATCHES = 64
_INLINE_BYTES = 8 * INLINE_BYTES
"""What one author may have in one block. Inline batches are verified while the block waits."""

Cursors = Mapping[PartyId, Position]
"""The last position that has been ordered in each lane."""


class Standing(NamedTuple):
    """The lanes after the block at `height`."""

    height: int
    cursors: Cursors

    def cursor(self, author: PartyId) -> Position:
        return self.cursors.get(author, START)

    def has_expired(self, label: Label) -> bool:
        return label.height + EXPIRY_HEIGHTS <= self.height

    def is_ahead(self, label: Label) -> bool:
        """Whether a later block could still order it."""
        return label.position > self.cursor(label.author) and not self.has_expired(label)


class Order:
    """The entries of the next block, as they are chosen. An author gets `max_bytes` of it."""

    def __init__(self, standing: Standing, max_bytes: int) -> None:
        self.entries: list[Entry] = []
        self.moved: dict[PartyId, Position] = {}
        self._standing = standing
        self._max_bytes = max_bytes
        self._batches: Counter[PartyId] = Counter()
        self._bytes: Counter[PartyId] = Counter()
        self._inline_bytes: Counter[PartyId] = Counter()

    def extend(self, entries: Iterable[Entry], is_valid: Callable[[Entry], bool]) -> bool:
        """Take those that are due. Stops with False at one that is due and not valid."""
        for entry in entries:
            label, inline = entry.label, len(entry.inline or b"")
            if not self._is_due(label, inline):
                continue
            if not is_valid(entry):
                return False
            self.entries.append(entry)
            self.moved[label.author] = label.position
            self._batches[label.author] += 1
            self._bytes[label.author] += label.size
            self._inline_bytes[label.author] += inline
        return True

    def _is_due(self, label: Label, inline: int) -> bool:
        author = label.author
        return (
            label.position.follows(self.moved.get(author) or self._standing.cursor(author))
            and not self._standing.has_expired(label)
            and self._batches[author] < _BATCHES
            and self._bytes[author] + label.size <= self._max_bytes
            and self._inline_bytes[author] + inline <= _INLINE_BYTES
        )
