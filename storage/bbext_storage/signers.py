"""Finding a signer's transactions without an index, which every commit would pay for.

The chain is searched backwards, a stretch at a time. What a stretch's signers are is remembered in
a small Bloom filter, so a later search reads only the stretches that may hold its signer.
"""

import sqlalchemy as sa

from bbext_chain.crypto.signing import KEY_BYTES
from bbext_storage.store import ChainStore

STRETCH = 1024

_SKIPS = 20_000
_FILTER_BITS = 2048
_SIGNER_AT = 36
# SQLite would load a long value whole to cut a piece from it.
_SIGNERS = sa.text(f"""
    SELECT serial, CASE WHEN length(raw) <= 4096 THEN substr(raw, {_SIGNER_AT + 1}, {KEY_BYTES}) END
    FROM transactions WHERE serial >= :start AND serial < :end ORDER BY serial DESC
""")


class Signers:
    def __init__(self, store: ChainStore) -> None:
        self._store = store
        self._filters: dict[int, int] = {}

    def search(self, signer: bytes, before: int) -> tuple[list[int], int]:
        """One short step: the signer's serials, falling, and the serial down to which it looked."""
        wanted = _bits(signer)
        for _ in range(_SKIPS):
            start = max(before - 1, 0) // STRETCH * STRETCH
            if before and self._filters.get(start, wanted) & wanted == wanted:
                return [at for at, key in self._read(start, before) if key == signer], start
            if not (before := start):
                break
        return [], before

    def _read(self, start: int, end: int) -> list[tuple[int, bytes]]:
        rows = [
            (serial, key or self._store.part(serial, _SIGNER_AT, KEY_BYTES))
            for serial, key in self._store.database.run(_SIGNERS, start=start, end=end)
        ]
        if len(rows) == STRETCH:
            self._filters[start] = 0
            for key in {key for _, key in rows}:
                self._filters[start] |= _bits(key)
        return rows


def _bits(key: bytes) -> int:
    first, second = (int.from_bytes(key[at : at + 2]) % _FILTER_BITS for at in (0, 2))
    return 1 << first | 1 << second
