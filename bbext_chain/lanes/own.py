"""What a host decides about its own lane.

A batch is *under way* from when it is sent until a block orders it or passes it over. The host may
have a window of bytes under way, which keeps it within its quota at the peers.
"""

from collections.abc import Callable
from typing import Generic, TypeVar

from bbext_chain.lanes.entries import Label
from bbext_chain.lanes.holder import cost
from bbext_chain.lanes.machine import Lanes

Content = TypeVar("Content")


class OwnLane(Generic[Content]):
    def __init__(self, lanes: Lanes, window: int) -> None:
        self.window = window
        self.under_way: dict[Label, Content] = {}
        """The host adds each batch as it sends it, with whatever it must remember of it."""
        self._lanes = lanes
        self._stuck_at: int | None = None

    def has_room(self, size: int) -> bool:
        """Return whether a batch of this size fits the window. A lone one always does."""
        # Certified batches count too. Otherwise later ones could fill this lane's quota at a peer
        # that has missed an earlier one.
        taken = sum(map(cost, self.under_way))
        return not taken or taken + size <= self.window

    def begin_stream(self, clock: int, chance: int = 0) -> None:
        """Give up on all that is under way, which the host is to send again.

        The host may have forgotten earlier streams. The new one is above them if `clock` has only
        risen, and otherwise apart from them by the random number `chance`.
        """
        past_cursor = self._lanes.standing.cursor(self._lanes.me).stream + 1
        self._lanes.author.begin(max(clock, past_cursor + chance))
        self.under_way.clear()

    def settle(self, is_owed: Callable[[Content], bool]) -> bool:
        """Forget the batches that a block has moved past, and say whether to begin a stream.

        `is_owed` is asked about each of them: does it hold something that must still commit?
        """
        standing, author = self._lanes.standing, self._lanes.author
        passed = [label for label in self.under_way if not standing.is_ahead(label)]
        owed = [is_owed(self.under_way.pop(label)) for label in passed]
        overtaken = standing.cursor(self._lanes.me) >= author.next
        return any(owed) or overtaken or author.is_cut_off

    def note_stuck(self) -> None:
        """Call for a block, if that could free this stalled lane's quota at the peers."""
        if self._lanes.due(self._lanes.me):
            self._stuck_at = self._lanes.standing.height

    def has_work(self, adds_something: Callable[[Label], bool]) -> bool:
        """Return whether a batch in some lane adds something, or this lane is stuck.

        Other entries wait for a block that is made anyway.
        """
        if self._stuck_at == self._lanes.standing.height:
            return True
        return any(adds_something(entry.label) for entry in self._lanes.proposal())
