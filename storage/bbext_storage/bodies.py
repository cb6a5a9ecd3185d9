"""The body files, where a batch is written once to serve as mempool, lane and block body.

They are a `SegmentLog`. A block's rows say where its transactions lie, and `spans` lists those
ranges by segment. A segment is *open* while the mempool or a lane has pinned it, and a start reads
the open ones to find what is still waiting. After that it is *sealed*: it moves to `sealed/`, and
the space of whatever no row names goes back to the file system.

A large transaction is read back only to be sent and run. So while there is room, memory *holds* it
until its block, and it is written past the page cache.
"""

import ctypes
import os
from collections import Counter, OrderedDict
from collections.abc import Callable, Iterable, Iterator, Sequence
from enum import IntEnum
from functools import partial
from itertools import accumulate, groupby
from operator import itemgetter
from pathlib import Path

from bbext_storage.chores import Chores
from bbext_storage.direct import Part
from bbext_storage.errors import damaged, file_errors
from bbext_storage.folder import make_folder, sync_folder
from bbext_storage.log import Place, SegmentLog

HELD_BYTES = 64 * 2**20

_LEAST_HELD_BYTES = 128 * 1024
_SEALED = "sealed"
_OPEN_FILES = 16
_LEAST_HOLE_BYTES = 16 * 1024
_PUNCH_HOLE_AND_KEEP_SIZE = 3

Spans = Sequence[tuple[int, int]]


class Record(IntEnum):
    """A record's first byte. Its `Place` leaves that out."""

    ACCEPTED = 0
    BATCH = 1
    OWN_BATCH = 2
    FETCHED = 3
    """A transaction of a block that came by no lane."""
    DROPPED = 4
    """The ids of accepted transactions that will never enter a block."""


class BodyFiles:
    """Reads what rows name. Any process may, while a node runs."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._files: OrderedDict[int, int] = OrderedDict()

    def read(self, place: Place) -> bytes:
        with file_errors(self.folder):
            data = os.pread(self._file(place.segment), place.size, place.offset)
        if len(data) < place.size:
            raise damaged(self.folder, f"segment {place.segment} has been cut short")
        return data

    def read_many(self, places: Sequence[tuple[int, int, int]]) -> list[bytes]:
        """As `read`, at a third of the cost for short ones. In order, each file is opened once."""
        found: list[bytes] = []
        with file_errors(self.folder):
            for segment, group in groupby(places, itemgetter(0)):
                file = self._file(segment)
                found += [os.pread(file, size, offset) for _, offset, size in group]
        if sum(map(len, found)) < sum(map(itemgetter(2), places)):
            raise damaged(self.folder, "a segment has been cut short")
        return found

    def size(self, segment: int) -> int:
        with file_errors(self.folder):
            return os.fstat(self._file(segment)).st_size

    def close(self) -> None:
        while self._files:
            os.close(self._files.popitem()[1])

    def sealed_path(self, segment: int) -> Path:
        return self.folder / _SEALED / f"{segment:012}.body"

    def _file(self, segment: int) -> int:
        if segment not in self._files:
            self._files[segment] = self._open(segment)
            if len(self._files) > _OPEN_FILES:
                os.close(self._files.popitem(last=False)[1])
        self._files.move_to_end(segment)
        return self._files[segment]

    def _open(self, segment: int) -> int:
        # In this order, since a node may seal it at any moment.
        for path in (*self.folder.glob(f"{segment:012}-*.log"), self.sealed_path(segment)):
            try:
                return os.open(path, os.O_RDONLY)
            except FileNotFoundError:
                continue
        raise damaged(self.folder, f"segment {segment} is missing")


class Bodies:
    """Read `recover` to its end before anything else."""

    def __init__(self, files: BodyFiles) -> None:
        self._files = files
        self._log = SegmentLog(files.folder)
        make_folder(files.folder / _SEALED)
        with file_errors(files.folder):
            # A killed process may have moved a segment here, and recovery syncs the other folder.
            sync_folder(files.folder / _SEALED)
        self._chores = Chores()
        self._with_holes: set[int] = set()
        self._held: dict[Place, bytes] = {}
        self._held_bytes = 0
        self._held_unsynced = 0
        self.pins: Counter[int] = Counter()
        """By segment, how many users keep it open."""

    @property
    def newest(self) -> int:
        return max(self._log.segments, default=0)

    def recover(self) -> Iterator[tuple[Record, Place, bytes]]:
        for place, record in self._log.recover():
            if not record or record[0] > max(Record):
                raise damaged(self._files.folder, f"segment {place.segment} has an unknown record")
            yield Record(record[0]), _after_kind(place), record[1:]

    def append(self, kind: Record, *parts: Part) -> Place:
        """It is neither durable nor readable until `sync`."""
        return _after_kind(self._log.append(bytes((kind,)), *parts))

    def hold(self, place: Place, data: bytes) -> None:
        """Offer the bytes that have just been appended at `place`, to be kept until `release`."""
        if _LEAST_HELD_BYTES <= len(data) <= HELD_BYTES - self._held_bytes:
            self._held[place] = data
            self._held_bytes += len(data)
            self._held_unsynced += len(data)

    def release(self, places: Iterable[Place]) -> None:
        if self._held:
            self._held_bytes -= sum(len(self._held.pop(place, b"")) for place in places)

    def sync(self, beyond: int = 0) -> None:
        """Unless no more than `beyond` bytes are waiting."""
        if not beyond or self._log.unsynced > beyond:
            held, self._held_unsynced = self._held_unsynced, 0
            self._log.sync(cached=8 * held < 7 * self._log.unsynced)

    def read(self, place: Place) -> bytes:
        if place in self._held:
            return self._held[place]
        return self._log.read(place) if self.is_open(place.segment) else self._files.read(place)

    def is_open(self, segment: int) -> bool:
        return segment in self._log.segments

    def is_whole(self, segment: int) -> bool:
        """Whether a segment that was open since the start still has all its large records."""
        return segment not in self._with_holes

    def seal_unpinned(self, named: Callable[[int], Spans]) -> None:
        """`named` gives the ranges of a segment that committed rows name, in order."""
        unpinned = [segment for segment in self._log.finished() if self.pins[segment] <= 0]
        if not unpinned:
            return
        sealed = [self._seal(segment, named(segment)) for segment in unpinned]
        with file_errors(self._files.folder):
            # A start must never read a segment with holes as a log.
            sync_folder(self._files.folder / _SEALED)
            sync_folder(self._files.folder)
        self._chores.start(partial(_free, sealed))

    def close(self) -> None:
        self._chores.close()
        self._log.close()

    def _seal(self, segment: int, spans: Spans) -> tuple[int, Spans]:
        """Returns the segment's open file, and the holes to make in it."""
        del self.pins[segment]
        path, file = self._log.detach(segment)
        starts, ends = [start for start, _ in spans], accumulate((end for _, end in spans), max)
        with file_errors(path):
            gaps = zip([0, *ends], [*starts, os.fstat(file).st_size], strict=True)
            holes = [
                (start, end - start) for start, end in gaps if end - start >= _LEAST_HOLE_BYTES
            ]
            if spans:
                path.rename(self._files.sealed_path(segment))
            else:
                path.unlink()
                holes = []
        if holes or not spans:
            self._with_holes.add(segment)
        return file, holes


def _after_kind(place: Place) -> Place:
    return Place(place.segment, place.offset + 1, place.size - 1)


def _free(sealed: Sequence[tuple[int, Spans]]) -> None:
    """A file system that cannot make holes keeps the bytes, which costs only space."""
    fallocate = ctypes.CDLL(None).fallocate
    fallocate.argtypes = [ctypes.c_int, ctypes.c_int, ctypes.c_int64, ctypes.c_int64]
    for file, holes in sealed:
        for start, size in holes:
            fallocate(file, _PUNCH_HOLE_AND_KEEP_SIZE, start, size)
        os.close(file)
