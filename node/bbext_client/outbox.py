"""The transactions that commands have handed to a node, and whose results nobody has seen.

Each is a file in the client's folder, written before the first node gets it. Its command holds a
lock on it, so one that is not locked was left by a run that has ended, however that died. The files
are a help and no condition: where they cannot be written or locked, a command goes on without them.
"""

import os
import time
from collections.abc import Iterator, Set
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO, NamedTuple

from bbext_chain.crypto.signing import KEY_BYTES
from bbext_chain.ledger import operations
from bbext_chain.ledger.transaction import Kind, Rejected, Transaction
from bbext_client.drafts import lock

_PATTERN = "pending-*.tx"

Subject = tuple[str, str]
"""What a transaction reads or changes: a `record`, a key's `access`, the `rules`, or a `vote`."""


class Effect(NamedTuple):
    """`written` are its records' keys. It is `repeatable` if a second like it would succeed too."""

    subjects: frozenset[Subject] = frozenset()
    written: tuple[str, ...] = ()
    changes: bool = True
    repeatable: bool = True


def effect_of(transaction: Transaction) -> Effect:
    kind, payload = Kind(transaction.kind), transaction.payload_view
    if kind in (Kind.GRANT, Kind.REVOKE):
        return Effect(frozenset([("access", payload[:KEY_BYTES].hex())]))
    if kind != Kind.APPLICATION:
        subject = ("rules", "") if kind == Kind.UPGRADE else ("vote", transaction.signer.hex())
        return Effect(frozenset([subject]), repeatable=False)
    try:
        asked = operations.decode(payload)
    except Rejected:
        return Effect(changes=False)
    return Effect(
        frozenset(("record", key) for key, _ in (*asked.writes, *asked.conditions)),
        tuple(key for key, _ in asked.writes),
        changes=bool(asked.writes),
        repeatable=not asked.conditions and all(value is not None for _, value in asked.writes),
    )


class Left(NamedTuple):
    """A transaction that an earlier run has left, `age` seconds ago."""

    path: Path
    id: str
    effect: Effect
    age: float

    def transaction(self) -> Transaction | None:
        """None if another command has settled it meanwhile."""
        with suppress(OSError, Rejected):
            return Transaction(self.path.read_bytes())
        return None


class Outbox:
    def __init__(self, home: Path, chain_id: bytes) -> None:
        self._home = home
        self._chain_id = chain_id
        self._own: dict[str, tuple[Path, BinaryIO]] = {}
        self._left: dict[str, Left] | None = None
        self._last_number = 0

    @property
    def left(self) -> list[Left]:
        """What earlier runs have left, oldest first."""
        if self._left is None:
            self._left = {left.id: left for left in self._scan()}
        return list(self._left.values())

    def before(self, subjects: Set[Subject]) -> list[Left]:
        """Those that must end before a change to `subjects`, and those that they must follow."""
        found, touched = [], set(subjects)
        for left in reversed(self.left):
            if not touched.isdisjoint(left.effect.subjects):
                found.append(left)
                touched |= left.effect.subjects
        return found[::-1]

    def holds(self, id: str) -> bool:
        return id in self._own

    def add(self, transaction: Transaction) -> None:
        id = transaction.id.hex()
        if id in self._own or any(left.id == id for left in self.left):
            return
        # The number orders the files, so it rises even if the clock is set back.
        self._last_number = max(self._last_number + 1, time.time_ns())
        path = self._home / f"pending-{self._last_number:020}-{id}.tx"
        try:
            # Another command's scan may take the file, while it is empty, for a dead one's.
            while not self._hold(id, path, os.O_CREAT | os.O_EXCL):
                path.unlink(missing_ok=True)
            self._own[id][1].write(transaction.raw)
            self._own[id][1].flush()
        except OSError:
            self.forget(id)
            _remove(path)

    def take_over(self, left: Left) -> bool:
        """Make it this run's own. Of several commands that try, one succeeds."""
        with suppress(OSError):
            if self._left and self._hold(left.id, left.path, 0):
                del self._left[left.id]
                return True
        return False

    def forget(self, id: str) -> None:
        """Its result is known, or no node can have it."""
        if own := self._own.pop(id, None):
            # Once it is unlocked, another command could take it over.
            _remove(own[0])
            with suppress(OSError):
                own[1].close()
        elif self.left and self._left and (left := self._left.pop(id, None)):
            _remove(left.path)

    def close(self) -> None:
        """Leave this run's transactions to the next."""
        while self._own:
            self._own.popitem()[1][1].close()

    def _hold(self, id: str, path: Path, flags: int) -> bool:
        """Open and lock a file. False if another command has it, or has removed it."""
        file = open(os.open(path, os.O_RDWR | flags, 0o600), "r+b")  # noqa: SIM115
        try:
            with suppress(BlockingIOError):
                lock(file)
                if path.exists():
                    self._own[id] = path, file
            return id in self._own
        finally:
            if id not in self._own:
                file.close()

    def _scan(self) -> Iterator[Left]:
        paths = []
        with suppress(OSError):
            paths = sorted(self._home.glob(_PATTERN))
        for path in paths:
            with suppress(OSError, ValueError):
                self._last_number = int(path.name.split("-")[1])
                with path.open("rb") as file:
                    lock(file, shared=True)
                    if transaction := self._parse(file.read()):
                        age = time.time() - path.stat().st_mtime
                        yield Left(path, transaction.id.hex(), effect_of(transaction), age)
                    else:
                        path.unlink()

    def _parse(self, raw: bytes) -> Transaction | None:
        """None for one that was cut short, and so never sent, or that is for another chain."""
        with suppress(Rejected):
            transaction = Transaction(raw)
            if transaction.chain_id == self._chain_id and transaction.is_signed():
                return transaction
        return None


def _remove(path: Path) -> None:
    with suppress(OSError):
        path.unlink()
