"""What a load would do to the chain: which records it adds, replaces and leaves unchanged."""

from bisect import bisect_left
from collections.abc import Iterable, Iterator
from hashlib import sha256
from itertools import chain, islice

from bbext_chain.ledger.kv import decode_writes
from bbext_client.blocking import Client
from bbext_client.bulk.keys import Keys, temporary_database
from bbext_client.bulk.reading import Reading, counted
from bbext_client.bulk.stored import Disputed, Found, Stored
from bbext_client.errors import Refused

_ABSENT, _SUPERSEDED, _SAME, _OTHER, _DISPUTED = range(5)
"""How a row stands to its key's record. It is superseded if a later row has the same key."""

_SAMPLED, _MOST_TRACED = 16, 1000
"""Only a key's history shows that it was deleted, and each costs a request."""


class Forbidden(Refused):
    """The chain would turn down some of a load, so none of it is sent."""


def check_rights(client: Client, keys: Keys, reading: Reading, *, if_absent: bool) -> None:
    """Raise `Forbidden` unless the client's key may write every row, and in this way."""
    signer, app = client.public_key, client.genesis.app
    if if_absent and app != "kv":
        cause = f"--if-absent needs the application kv, and this chain runs {app!r}"
        raise Forbidden("bad-payload", cause)
    try:
        prefixes = Stored(client).writable_prefixes()
    except Refused as refusal:
        if refusal.code in ("no-access", "unknown-key"):
            raise Forbidden(refusal.code, str(refusal)) from None
        if refusal.code != "needs-upgrade":
            raise
        # The first release's grants have no prefixes, so its first batch shows all.
        return
    if not prefixes:
        cause = f"key {signer} has no access to write; an admin can run `bbext grant {signer}`"
        raise Forbidden("no-access", cause)
    if "" in prefixes or app != "kv":
        return
    outside = keys.outside(prefixes)
    if first := next(outside, None):
        (key, place), count = first, 1 + sum(1 for _ in outside)
        allowed = " or ".join(map(repr, prefixes))
        advice = f"give --prefix {prefixes[0]}" if count == keys.rows else "change those keys"
        raise Forbidden(
            "no-access",
            f"{reading.at(place)}: key {signer} may not write {key!r}, but only under {allowed}; "
            f"its grant leaves out {count} of {counted(keys.rows, 'row')}, so nothing was sent; "
            f"{advice}, or have an admin widen the grant",
        )


class Plan:
    """Compares each row with its key's record as of `height`. It keeps one byte for each row.

    With `if_absent` no record is replaced. If the same load `was_finished` before, then every key
    that is absent has been deleted since.
    """

    def __init__(
        self,
        client: Client,
        keys: Keys,
        batches: Iterable[tuple[int, bytes]],
        *,
        if_absent: bool,
        was_finished: bool,
    ) -> None:
        self.if_absent = if_absent
        self.has_repeats = keys.has_repeats
        self._stored, self._keys = Stored(client), keys
        self.height = self._stored.height()
        self._states = bytearray(keys.rows)
        for row in keys.superseded():
            self._states[row] = _SUPERSEDED
        self._compare(batches)
        absent, same, other, disputed = map(self._states.count, (_ABSENT, _SAME, _OTHER, _DISPUTED))
        self.added = absent + disputed * if_absent
        self.replaced = 0 if if_absent else other + disputed
        self.unchanged = same + other * if_absent
        self.differing = other * if_absent
        """How many of the unchanged records are not as their rows."""
        due = (_ABSENT, _DISPUTED) if if_absent else (_ABSENT, _OTHER, _DISPUTED)
        self._is_due = bytes(state in due for state in range(256))
        self.restored = absent * was_finished
        """How many of the added records were deleted earlier, not counting those `untraced`."""
        self.untraced = 0
        self.first_restored = next(self._keys_of(_ABSENT), None) if was_finished else None
        if not was_finished and self.height:
            self._trace(absent, is_known=bool(same or other))

    @property
    def first_replaced(self) -> str | None:
        return next(self._keys_of(_OTHER), None) or next(self._keys_of(_DISPUTED), None)

    def due(self, first: int, count: int) -> bytearray:
        """For `count` rows from number `first` on, 1 if the row must be written, and else 0."""
        return self._states[first : first + count].translate(self._is_due)

    def still_absent(self, writes: list[tuple[str, bytes]], taken: str) -> list[tuple[str, bytes]]:
        """`writes` without those whose keys now exist, as `taken` does. They count as unchanged."""
        keys = sorted(key for key, _ in writes)

        def following(start: str, count: int) -> list[str]:
            return keys[(at := bisect_left(keys, start)) : at + count]

        records = self._stored.records(following, keys[-1], self._stored.height())
        rest = dict(writes)
        for key in chain([taken], (key for key, value in records if value is not Disputed.VALUE)):
            if rest.pop(key, None) is not None:
                self.added, self.unchanged = self.added - 1, self.unchanged + 1
        return list(rest.items())

    def _compare(self, batches: Iterable[tuple[int, bytes]]) -> None:
        keys, states = self._keys, self._states
        with temporary_database() as database:
            database.execute("CREATE TABLE found (row INTEGER PRIMARY KEY, digest BLOB)")
            records = self._stored.records(keys.following, keys.greatest(), self.height)
            database.executemany("INSERT INTO found VALUES (?, ?)", self._digests(records))
            first, query = 0, "SELECT row, digest FROM found WHERE row BETWEEN ? AND ?"
            for count, payload in batches:
                found = database.execute(query, (first, first + count - 1)).fetchall()
                writes = decode_writes(payload) if found else []
                for row, digest in found:
                    if sha256(writes[row - first][1]).digest() == digest:
                        states[row] = _SAME
                first += count

    def _digests(self, records: Iterator[tuple[str, Found]]) -> Iterator[tuple[int, bytes]]:
        """Mark the rows that have a record, and give the hashes of those that may be the same."""
        for key, value in records:
            if (row := self._keys.last_row(key)) is not None:
                self._states[row] = _DISPUTED if value is Disputed.VALUE else _OTHER
                if isinstance(value, bytes):
                    yield row, sha256(value).digest()

    def _trace(self, absent: int, *, is_known: bool) -> None:
        """Look for deleted keys. A table of which the chain knows no row gets only a sample."""
        keys = list(islice(self._keys_of(_ABSENT), _MOST_TRACED))
        step = len(keys) // _SAMPLED
        if not is_known and step > 1 and not self._stored.deleted(keys[::step][:_SAMPLED]):
            return
        deleted = self._stored.deleted(keys)
        self.restored, self.untraced = len(deleted), absent - len(keys)
        self.first_restored = deleted[0] if deleted else None

    def _keys_of(self, state: int) -> Iterator[str]:
        row = -1
        while (row := self._states.find(state, row + 1)) >= 0:
            yield self._keys.row(row)[0]
