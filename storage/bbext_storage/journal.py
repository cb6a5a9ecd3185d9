"""The consensus journal: every event of the current height, so that a restart can replay it.

A record is the height in 8 big-endian bytes, then the event. Pruning leaves the newest segment, so
a journal is empty only if the node has never voted, or cannot tell what it voted.
"""

from pathlib import Path

from bbext_storage.direct import Part
from bbext_storage.log import SegmentLog

_HEIGHT_BYTES = 8


class Journal:
    def __init__(self, folder: Path, committed: int) -> None:
        self._log = SegmentLog(folder)
        self.height = 0
        """The height of the last event, or 0. Votes below it are forgotten."""
        self._first_segment: int | None = None
        self._recovered: list[memoryview] = []
        for place, record in self._log.recover():
            height = int.from_bytes(record[:_HEIGHT_BYTES])
            self._note(height, place.segment)
            if height > committed:
                self._recovered.append(memoryview(record)[_HEIGHT_BYTES:])

    def take_events(self, height: int) -> list[memoryview]:
        """The events recorded for `height` before this start."""
        if height < self.height:
            return []
        events, self._recovered = self._recovered, []
        return events if height == self.height else []

    def record(self, height: int, *event: Part) -> None:
        self._note(height, self._log.append(height.to_bytes(_HEIGHT_BYTES), *event).segment)

    def sync(self) -> None:
        self._log.sync()

    def prune(self, committed: int) -> None:
        """Forget the heights up to `committed`, whose blocks must be on disk."""
        if committed >= self.height:
            self._log.discard_unsynced()
            self._first_segment = None
        self._log.drop_before(self._first_segment)

    def close(self) -> None:
        self._log.close()

    def _note(self, height: int, segment: int) -> None:
        if height != self.height:
            self.height, self._first_segment, self._recovered = height, segment, []
