"""Who takes part in a protocol instance, and the thresholds that follow."""

from collections.abc import Sized
from dataclasses import dataclass
from functools import cache
from typing import Self

from bbext_chain.coding.erasure import MAX_SHARDS
from bbext_chain.core.clock import Clock
from bbext_chain.crypto.keys import Keyring

PartyId = int


@dataclass(frozen=True, slots=True)
class Committee:
    """Parties 0 to n - 1, of which at most t are faulty."""

    n: int
    t: int

    def __post_init__(self) -> None:
        if not 1 <= self.n <= MAX_SHARDS:
            raise ValueError(f"n must be from 1 to {MAX_SHARDS}, not {self.n}")
        if not 0 <= self.t < self.n:
            raise ValueError(f"t must be from 0 to {self.n - 1} when n is {self.n}, not {self.t}")

    @classmethod
    def of(cls, n: int) -> Self:
        """The committee of n parties that tolerates the most faults below a third."""
        return cls(n, max(n - 1, 0) // 3)

    @property
    def members(self) -> range:
        return range(self.n)

    @property
    def quorum(self) -> int:
        """As many parties as one can wait for. Also b, the number of data shards."""
        return self.n - self.t

    @property
    def one_honest(self) -> int:
        """The smallest set that is sure to hold an honest party."""
        return self.t + 1

    @property
    def honest_majority(self) -> int:
        """The smallest set in which most are sure to be honest, so its median is between theirs."""
        return 2 * self.t + 1

    @property
    def honest_in_quorum(self) -> int:
        """How many parties in any quorum are sure to be honest."""
        return self.n - 2 * self.t

    def is_quorum(self, parties: Sized) -> bool:
        return len(parties) >= self.quorum

    def require_faults_below(self, divisor: int) -> None:
        """Raise ValueError, naming the range, unless t < n / divisor."""
        if divisor * self.t >= self.n:
            raise ValueError(
                f"this protocol needs t < n/{divisor}: with n = {self.n}, "
                f"t must be from 0 to {(self.n - 1) // divisor}, not {self.t}"
            )


@dataclass(frozen=True, slots=True)
class Context:
    """One party's view of one protocol instance.

    `name` is the same at every party and is never used for a second instance under the same
    keys. Signatures and coins bind it, which stops replay across instances and chains.
    """

    committee: Committee
    me: PartyId
    name: bytes = b""
    keyring: Keyring | None = None
    clock: Clock | None = None
    """Only an engine has one, and only under rules that ask for true block times."""

    @property
    def keys(self) -> Keyring:
        if self.keyring is None:
            raise ValueError("this protocol needs keys: pass a keyring in its Context")
        return self.keyring

    @property
    def others(self) -> tuple[PartyId, ...]:
        return _others(self.committee.n, self.me)

    def child(self, key: int) -> Self:
        """The context of the sub-protocol under `key`."""
        name = self.name + key.to_bytes(4)
        return type(self)(self.committee, self.me, name, self.keyring, self.clock)


@cache
def _others(n: int, me: PartyId) -> tuple[PartyId, ...]:
    return tuple(party for party in range(n) if party != me)
