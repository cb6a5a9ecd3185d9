"""Counting votes, one for each party."""

from collections.abc import Hashable
from typing import Generic, TypeVar

from bbext_chain.core.committee import PartyId

Choice = TypeVar("Choice", bound=Hashable)


class Votes(Generic[Choice]):
    """Who voted for what. A party backs at most `per_party` choices, and each of them once."""

    __slots__ = ("_cast", "_per_party", "voters")

    def __init__(self, per_party: int = 1) -> None:
        self._per_party = per_party
        self._cast: dict[PartyId, int] = {}
        self.voters: dict[Choice, set[PartyId]] = {}

    def add(self, party: PartyId, choice: Choice) -> bool:
        """Count a vote, or return False if the party has no such vote left."""
        cast = self._cast.get(party, 0)
        if cast >= self._per_party or party in self.voters.get(choice, ()):
            return False
        self._cast[party] = cast + 1
        self.voters.setdefault(choice, set()).add(party)
        return True

    def count(self, choice: Choice) -> int:
        return len(self.voters.get(choice, ()))

    def count_against(self, choice: Choice) -> int:
        """The number of parties that voted for something other than `choice`."""
        others = (parties for other, parties in self.voters.items() if other != choice)
        return len(set().union(*others))

    def backed_by(self, threshold: int) -> list[Choice]:
        """The choices with at least `threshold` votes, in order of their first vote."""
        return [choice for choice, parties in self.voters.items() if len(parties) >= threshold]
