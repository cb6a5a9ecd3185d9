"""The consensus journal: every event of the current height, so that a restart can replay it.

A record is the height in 8 big-endian bytes, then the event. The file `first-height` names the
lowest height at which the node may vote. A journal without that file is new, and the node cannot
tell from it what it voted before.
"""

from pathlib import Path

from bbext_storage.errors import damaged, file_errors
from bbext_storage.folder import replace_file
from bbext_storage.log import Part, SegmentLog

_HEIGHT_BYTES = 8


class Journal:
    def __init__(self, folder: Path, committed: int) -> None:
        self._log = SegmentLog(folder)
        self._marker = folder / "first-height"
        self._height = 0
        self._first_segment: int | None = None
        self._recovered: list[memoryview] = []
        for place, record in self._log.recover():
            height = int.from_bytes(record[:_HEIGHT_BYTES])
            self._note(height, place.segment)
            if height > committed:
                self._recovered.append(memoryview(record)[_HEIGHT_BYTES:])
        self.first_height = self._read_marker()
        """The lowest height at which a vote cannot contradict a forgotten one; None if unknown."""
        if self.first_height is not None:
            self.first_height = max(self.first_height, self._height)

    def begin_at(self, height: int) -> None:
        replace_file(self._marker, b"%d\n" % height)
        self.first_height = max(height, self._height)

    def take_events(self, height: int) -> list[memoryview]:
        """The events recorded for `height` before this start."""
        if height < self._height:
            return []
        events, self._recovered = self._recovered, []
        return events if height == self._height else []

    def record(self, height: int, *event: Part) -> None:
        self._note(height, self._log.append(height.to_bytes(_HEIGHT_BYTES), *event).segment)

    def sync(self) -> None:
        self._log.sync()

    def prune(self, committed: int) -> None:
        self._log.drop_before(None if committed >= self._height else self._first_segment)

    def close(self) -> None:
        self._log.close()

    def _note(self, height: int, segment: int) -> None:
        if height != self._height:
            self._height, self._first_segment, self._recovered = height, segment, []

    def _read_marker(self) -> int | None:
        with file_errors(self._marker):
            if not self._marker.exists():
                return None
            text = self._marker.read_bytes().strip()
        if not text.isdigit():
            raise damaged(self._marker, "not a height")
        return int(text)
