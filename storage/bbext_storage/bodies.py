"""The body files, where a batch is written once to serve as mempool, lane and block body.

They are a `SegmentLog`. A block's rows say where its transactions lie, and `spans` lists those
ranges by segment. A segment is *open* while the mempool or a lane has pinned it, and a start reads
the open ones to find what is still waiting. After that it is *sealed*: it moves to `sealed/`, and
the space of whatever no row names goes back to the file system.

A large transaction is read back only to be sent and run. So while there is room, memory *holds* it
until its block, and it is written past the page cache.
"""

import ctypes
import errno
import os
import re
from collections import Counter, OrderedDict
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from enum import IntEnum
from functools import partial
from itertools import accumulate
from pathlib import Path

from bbext_storage.chores import Chores
from bbext_storage.direct import Part
from bbext_storage.errors import damaged, file_errors
from bbext_storage.folder import copy_file, make_folder, names_file, set_aside, sync_folder
from bbext_storage.log import Place, SegmentFile, SegmentLog, segment_files

HELD_BYTES = 64 * 2**20

_LEAST_HELD_BYTES = 128 * 1024
_SEALED = "sealed"
_SEALED_NAME = re.compile(r"([0-9]{12})\.body")
_UNREADABLE = (errno.EIO, errno.EBADMSG, errno.EUCLEAN, errno.EISDIR)
"""How a bad sector, a failed checksum of the file system or a folder in a file's place reads."""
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
        """Return the bytes that are there, unchecked. They are fewer if some have been lost."""
        try:
            return os.pread(self._file(place.segment), place.size, place.offset)
        except FileNotFoundError:
            return b""
        except OSError as error:
            if error.errno in _UNREADABLE:
                return b""
            with file_errors(self.path(place.segment)):
                raise

    def path(self, segment: int) -> Path:
        return next(self.folder.glob(f"{segment:012}-*.log"), self.sealed_path(segment))

    def sizes(self) -> dict[int, int]:
        """Return the size of each segment that has a file."""
        paths = {file.number: file.path for file in segment_files(self.folder)}
        with file_errors(self.folder / _SEALED):
            for name in filter(
                None, map(_SEALED_NAME.fullmatch, os.listdir(self.folder / _SEALED))
            ):
                paths.setdefault(int(name[1]), self.folder / _SEALED / name[0])
        sizes = {}
        for segment, path in paths.items():
            with file_errors(path), suppress(FileNotFoundError):
                sizes[segment] = path.stat().st_size
                if not os.access(path, os.R_OK, effective_ids=True):
                    raise OSError(errno.EACCES, os.strerror(errno.EACCES))
        return sizes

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
        for file in segment_files(self.folder) if self.folder.is_dir() else ():
            if file.number == segment:
                with suppress(FileNotFoundError):
                    return os.open(file.path, os.O_RDONLY)
        return os.open(self.sealed_path(segment), os.O_RDONLY)


class Bodies:
    """Read `recover` to its end before anything else. `owner` names the node and its chain."""

    def __init__(self, files: BodyFiles, owner: bytes = b"") -> None:
        self._files = files
        self._owner = owner
        self._log = SegmentLog(files.folder, owner)
        make_folder(files.folder / _SEALED)
        with file_errors(files.folder):
            # A killed process may have moved a segment here, and recovery syncs the other folder.
            sync_folder(files.folder / _SEALED)
        self._chores = Chores()
        self._with_holes: set[int] = set()
        self._kept_whole = 0
        self.has_gaps = False
        """Whether `recover` has passed over damage so far, so that a record may name bad bytes."""
        self._held: dict[Place, bytes] = {}
        self._held_bytes = 0
        self._held_unsynced = 0
        self.pins: Counter[int] = Counter()
        """By segment, how many users keep it open."""

    @property
    def newest(self) -> int:
        return max(self._log.segments, default=0)

    def recover(
        self, named: Callable[[int], Spans] = lambda _: ()
    ) -> Iterator[tuple[Record, Place, bytes]]:
        """Yield the records of the open segments. Damage that blocks name is left to be healed."""

        def is_named(segment: int, start: int, end: int) -> bool:
            found = any(first < end and start < stop for first, stop in named(segment))
            self.has_gaps |= found
            return found

        found = segment_files(self._files.folder)
        own = {file.number for file in found if not file.is_foreign(self._owner)}
        for file in found:
            if file.is_foreign(self._owner) and file.number in own:
                set_aside(file.path, "is another node's, and has the number of one of this node's")
            else:
                self._sort_out(file)
        for place, record in self._log.recover(is_named):
            if not record or record[0] > max(Record):
                raise damaged(self._files.folder, f"segment {place.segment} has an unknown record")
            yield Record(record[0]), _after_kind(place), record[1:]

    def skip_past(self, segment: int) -> None:
        """Put new records into a segment with a higher number."""
        self.sync()
        self._log.skip_past(segment)

    def keep_whole(self) -> None:
        """Free nothing in the present segments, which a newer database may name."""
        self._kept_whole = self.newest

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
        if self.is_open(place.segment):
            return self._log.read(place)
        if len(data := self._files.read(place)) < place.size:
            raise damaged(self._files.path(place.segment), "it is missing or cut short")
        return data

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
        if not (self._files.folder / _SEALED).is_dir():
            make_folder(self._files.folder / _SEALED)
        sealed = [self._seal(segment, named(segment)) for segment in unpinned]
        with file_errors(self._files.folder):
            # A start must never read a segment with holes as a log.
            sync_folder(self._files.folder / _SEALED)
            sync_folder(self._files.folder)
        self._chores.start(partial(_free, sealed))

    def close(self) -> None:
        self._chores.close()
        self._log.close()

    def _sort_out(self, file: SegmentFile) -> None:
        """Deal with an open segment that a copy of the folder has put in the way."""
        sealed = self._files.sealed_path(file.number)
        with file_errors(file.path):
            if not file.path.exists():
                return
            # A segment only grows until it is sealed, so the longer twin has all that rows name.
            if sealed.exists() and sealed.stat().st_size >= file.path.stat().st_size:
                set_aside(file.path, f"is an older copy of {sealed.name}")
                return
            if sealed.exists():
                set_aside(sealed, f"is shorter than {file.path.name}")
            if file.is_foreign(self._owner):
                # Its blocks are of use, but its mempool and its batches are not this node's.
                os.close(
                    self._move_to_sealed(file.number, file.path, os.open(file.path, os.O_RDONLY))
                )
                sync_folder(sealed.parent)

    def _seal(self, segment: int, spans: Spans) -> tuple[int, Spans]:
        """Returns the segment's open file, and the holes to make in it."""
        del self.pins[segment]
        path, file = self._log.detach(segment)
        is_kept = segment <= self._kept_whole
        with file_errors(path):
            if not (spans or is_kept):
                path.unlink(missing_ok=True)
                self._with_holes.add(segment)
                return file, []
            file = self._move_to_sealed(segment, path, file)
            status = os.fstat(file)
        # A hole would also appear under the file's other names, as in a snapshot by hard links.
        if is_kept or status.st_nlink > 1:
            return file, []
        starts, ends = [start for start, _ in spans], accumulate((end for _, end in spans), max)
        gaps = zip([0, *ends], [*starts, status.st_size], strict=True)
        holes = [(start, end - start) for start, end in gaps if end - start >= _LEAST_HOLE_BYTES]
        if holes:
            self._with_holes.add(segment)
        return file, holes

    def _move_to_sealed(self, segment: int, path: Path, file: int) -> int:
        """Return the sealed file, open. It is a copy wherever `path` cannot simply be renamed."""
        target = self._files.sealed_path(segment)
        if os.path.lexists(target):
            set_aside(target, "is in the way of a segment that is being sealed")
        is_there = names_file(path, file)
        if is_there and not path.is_symlink():
            try:
                path.rename(target)
                return file
            except OSError as error:
                if error.errno != errno.EXDEV:
                    raise
        copy = copy_file(file, target)
        os.close(file)
        if is_there:
            path.unlink()
        elif os.path.lexists(path):
            set_aside(path, "has taken the place of an open segment")
        return copy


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
