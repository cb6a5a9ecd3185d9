"""What a key may do: read, write, write under some prefixes only, or administer the chain.

A grant replaces what the key could read and write, and a revocation takes both away. Neither
unmakes an admin. Only the validators' vote does, by replacing the whole list of admins.

A grant's payload is the key. Under the second rules, terms may follow it: a byte of flags, and any
prefixes, each in UTF-8 behind its length in two big-endian bytes.
"""

from bisect import bisect_left
from collections.abc import Iterable
from functools import lru_cache
from typing import NamedTuple, Self

from bbext_chain.crypto.signing import KEY_BYTES
from bbext_chain.ledger import facts
from bbext_chain.ledger.facts import LedgerState, Unsaved
from bbext_chain.ledger.genesis import Genesis
from bbext_chain.ledger.transaction import Rejected

MAX_PREFIXES = 64
MAX_PREFIX_LENGTH = 512
MAX_ADMINS = 1024
"""As many as a proposal can list, so that a vote can always remove one and keep the rest."""

_ADMINS = "admins"
_SET = b"\1"
"""Starts the list of admins, so that an empty list differs from no fact."""
_READ_ONLY, _ADMIN = 1, 2
_LENGTH_BYTES = 2


class Terms(NamedTuple):
    """The terms of a grant. With no `prefixes`, a writer may write every key."""

    prefixes: tuple[str, ...] = ()
    read_only: bool = False
    admin: bool = False

    def encode(self) -> bytes:
        self._check()
        if self == Terms():
            return b""
        flags = self.read_only * _READ_ONLY | self.admin * _ADMIN
        prefixes = [prefix.encode() for prefix in self.prefixes]
        return bytes([flags]) + b"".join(len(p).to_bytes(_LENGTH_BYTES) + p for p in prefixes)

    @classmethod
    def decode(cls, data: bytes) -> Self:
        prefixes: list[str] = []
        end = 1
        while end < len(data) and len(prefixes) <= MAX_PREFIXES:
            start = end + _LENGTH_BYTES
            end = start + int.from_bytes(data[end:start])
            prefixes.append(data[start:end].decode(errors="replace"))
        flags = int.from_bytes(data[:1])
        terms = cls(tuple(prefixes), bool(flags & _READ_ONLY), bool(flags & _ADMIN))
        if terms.encode() != data:
            raise Rejected("bad-payload", "the terms of the grant are malformed")
        return terms

    def _check(self) -> None:
        if self.read_only and self.prefixes:
            problem = "prefixes limit what a key writes, so a read-only grant has none"
        elif len(self.prefixes) > MAX_PREFIXES:
            problem = f"a grant has at most {MAX_PREFIXES} prefixes"
        elif not all(0 < len(prefix) <= MAX_PREFIX_LENGTH for prefix in self.prefixes):
            problem = f"a prefix has 1 to {MAX_PREFIX_LENGTH} characters"
        else:
            return
        raise Rejected("bad-payload", problem)


def admins(genesis: Genesis, state: LedgerState) -> frozenset[bytes]:
    listed = state.fact(_ADMINS)
    return _keys_in(listed) if listed else genesis.admin_keys


def is_admin(genesis: Genesis, state: LedgerState, key: bytes) -> bool:
    if not (listed := state.fact(_ADMINS)):
        return key in genesis.admin_keys
    return len(key) == KEY_BYTES and listed.startswith(key, _place(listed, key))


def require_room_for_admin(genesis: Genesis, state: LedgerState, key: bytes) -> None:
    count = len(state.fact(_ADMINS)) // KEY_BYTES or len(genesis.admin_keys)
    if count >= MAX_ADMINS and not is_admin(genesis, state, key):
        raise Rejected("bad-payload", f"a chain has at most {MAX_ADMINS} admins")


def facts_of_admins(keys: Iterable[bytes]) -> dict[str, bytes]:
    """The facts that a block sets to make exactly these keys the admins."""
    listed = sorted(set(keys))
    return {_ADMINS: _SET + b"".join(listed)} | {_once_admin(key): _SET for key in listed}


def may_write(genesis: Genesis, state: LedgerState, key: bytes) -> bool:
    granted = state.access(key)
    return key in genesis.writer_keys if granted is None else granted


def may_read(genesis: Genesis, state: LedgerState, key: bytes) -> bool:
    return (
        may_write(genesis, state, key)
        or _terms(state, key).read_only
        or is_admin(genesis, state, key)
    )


def prefixes(state: LedgerState, key: bytes) -> tuple[str, ...]:
    """The prefixes under which `key` may write. Empty if it has no such limit."""
    return _terms(state, key).prefixes


def is_known(genesis: Genesis, state: LedgerState, key: bytes) -> bool:
    """Whether `key` has ever had a right. That never becomes false again."""
    return (
        key in genesis.writer_keys
        or key in genesis.admin_keys
        or state.access(key) is not None
        or bool(state.fact(_once_admin(key)))
    )


def grant(genesis: Genesis, state: Unsaved, key: bytes, terms: Terms) -> None:
    state.granted[key] = not terms.read_only
    state.replace(_terms_name(key), terms._replace(admin=False).encode())
    state.replace(facts.tail_name(key), b"")
    if terms.admin:
        _add_admin(genesis, state, key)


def revoke(state: Unsaved, key: bytes) -> None:
    state.granted[key] = False
    state.replace(_terms_name(key), b"")


def _add_admin(genesis: Genesis, state: Unsaved, key: bytes) -> None:
    """Insert `key` into the list without decoding it, as a block may hold thousands of these."""
    if not (listed := state.fact(_ADMINS)):
        state.facts |= facts_of_admins(genesis.admin_keys | {key})
    elif not listed.startswith(key, at := _place(listed, key)):
        state.facts |= {_ADMINS: listed[:at] + key + listed[at:], _once_admin(key): _SET}


def _place(listed: bytes, key: bytes) -> int:
    """The offset at which `key` stands, or would stand, in the sorted list of admins."""
    starts = range(len(_SET), len(listed), KEY_BYTES)
    return len(_SET) + KEY_BYTES * bisect_left(starts, key, key=lambda i: listed[i : i + KEY_BYTES])


def _terms(state: LedgerState, key: bytes) -> Terms:
    return _decoded(state.fact(_terms_name(key)))


_decoded = lru_cache(256)(Terms.decode)


@lru_cache(4)
def _keys_in(listed: bytes) -> frozenset[bytes]:
    return frozenset(listed[at : at + KEY_BYTES] for at in range(len(_SET), len(listed), KEY_BYTES))


def _terms_name(key: bytes) -> str:
    return f"terms/{key.hex()}"


def _once_admin(key: bytes) -> str:
    return f"admin/{key.hex()}"
