"""The consensus journal: every event of the current height, so that a restart can replay it.

A record is the height in 8 big-endian bytes, then the event. Pruning leaves the newest segment, so
a journal is empty only if the node has never voted, or cannot tell what it voted.

Replaying another node's journal, or an older copy of its own, would make a node contradict its
votes. Such files are set aside, and the node then recovers as one without a journal.
"""

from pathlib import Path

from bbext_storage.direct import Part
from bbext_storage.errors import altered
from bbext_storage.folder import make_folder, set_aside
from bbext_storage.last_vote import LastVote, Position
from bbext_storage.log import SegmentLog, segment_files

_HEIGHT_BYTES = 8


class Journal:
    """`committed` is the height of the database, and `owner` names the node and its chain."""

    def __init__(
        self, folder: Path, committed: int, owner: bytes = b"", last_vote: LastVote | None = None
    ) -> None:
        self._folder, self._owner = folder, owner
        self._last_vote = last_vote or LastVote((), owner)
        self.height = 0
        """The height of the last event, or 0 if unknown. Votes below it are forgotten."""
        self._events = 0
        self._first_segment: int | None = None
        self._recovered: list[memoryview] = []
        self.lost_height = 0
        """The last height in which this node is known to have cast votes that it has lost."""
        make_folder(folder)
        if any(file.is_foreign(owner) for file in segment_files(folder)):
            self._set_aside("is in a journal that another node has written to")
        self._open(committed)
        noted = self._last_vote.read()
        # Pruning takes the first events of a committed height, so those are not counted.
        needed = noted if noted.height > committed else Position(noted.height)
        found = Position(self.height, self._events)
        if found < needed:
            self.give_up(noted.height)
        elif self.height < committed:
            # The node has only fetched the later blocks, or this is an old copy. Peers can tell.
            self.height = 0
        self._last_vote.open()
        # A power cut may have set the note back.
        self._last_vote.write(max(noted, found))

    def take_events(self, height: int) -> list[memoryview]:
        """The events recorded for `height` before this start."""
        if height < self.height:
            return []
        events, self._recovered = self._recovered, []
        return events if height == self.height else []

    def record(self, height: int, *event: Part) -> None:
        if self._log.is_altered():
            # A new segment would hold only the later events of the height.
            raise altered(self._folder)
        self._note(height, self._log.append(height.to_bytes(_HEIGHT_BYTES), *event).segment)

    def sync(self) -> None:
        is_new = self._log.unsynced > 0
        self._log.sync()
        if is_new:
            self._last_vote.write(Position(self.height, self._events))

    def prune(self, committed: int) -> None:
        """Forget the heights up to `committed`, whose blocks must be on disk."""
        if committed >= self.height:
            self._log.discard_unsynced()
            self._first_segment = None
        self._log.drop_before(self._first_segment)

    def give_up(self, voted_in: int) -> None:
        """Set aside files that lack this node's votes in a height, and go on empty."""
        self._last_vote.write(max(self._last_vote.read(), Position(voted_in, 1)))
        self._log.close()
        self._set_aside(f"lacks this node's last votes, of height {voted_in}")
        self._open(0)
        self.lost_height = voted_in

    def close(self) -> None:
        self._last_vote.close()
        self._log.close()

    def _open(self, committed: int) -> None:
        self._log = SegmentLog(self._folder, self._owner)
        self.height, self._events, self._first_segment, self._recovered = 0, 0, None, []
        for place, record in self._log.recover():
            height = int.from_bytes(record[:_HEIGHT_BYTES])
            self._note(height, place.segment)
            if height > committed:
                self._recovered.append(memoryview(record)[_HEIGHT_BYTES:])

    def _set_aside(self, reason: str) -> None:
        for file in segment_files(self._folder):
            set_aside(file.path, reason)

    def _note(self, height: int, segment: int) -> None:
        if height != self.height:
            self.height, self._first_segment, self._recovered = height, segment, []
            self._events = 0
        self._events += 1
