"""An append-only log of records in numbered segment files.

Megabyte records that live for a fraction of a second are cheaper here than in SQLite, which would
write each twice and then free its pages.

One `sync` writes one frame (see `log_frames`). A crash can tear only the last frame of the last
segment, on which nothing depends yet, so that one is cut off. A bad frame anywhere else is damage.

A segment's random salt is in its name, where no torn write can reach it. A name without a salt
marks a segment of version 1. A salt also shows who wrote the segment (see `_new_salt`), so a log
can tell another node's files from its own.
"""

import os
import re
from collections.abc import Callable, Collection, Iterable, Iterator
from functools import partial
from hashlib import sha256
from pathlib import Path
from typing import NamedTuple

from zlib_ng.zlib_ng import crc32

from bbext_storage.chores import Chores
from bbext_storage.direct import DirectWriter, Part, append
from bbext_storage.errors import Damaged, StorageError, altered, damaged, file_errors
from bbext_storage.folder import make_folder, require_target, sync_folder
from bbext_storage.log_frames import LENGTH_BYTES, SALT_BYTES, Frames, UnsaltedFrames
from bbext_storage.syncs import sync_file

SEGMENT_BYTES = 8 * 2**20
SEGMENT_RECORDS = 10_000
"""A start reads the newest segment whole, in a time that goes by its records."""

_NAME = re.compile(r"([0-9]+)(?:-([0-9a-f]{32}))?\.log")
_HEAD_BYTES = Frames(bytes(SALT_BYTES)).head_bytes
_PARTS_PER_WRITE = 1024
_TAG_BYTES = 4


class Place(NamedTuple):
    segment: int
    offset: int
    size: int


class SegmentFile(NamedTuple):
    number: int
    path: Path
    salt: bytes

    def is_foreign(self, owner: bytes) -> bool:
        """Return whether the name shows that another owner wrote it. Older names show nothing."""
        random, tags = self.salt[: -2 * _TAG_BYTES], self.salt[-2 * _TAG_BYTES :]
        return tags.startswith(_tag(random, b"")) and not tags.endswith(_tag(random, owner))


def segment_files(folder: Path) -> list[SegmentFile]:
    """List a log's files in order. Those with other names are not the log's, and are ignored."""
    with file_errors(folder):
        names = filter(None, map(_NAME.fullmatch, os.listdir(folder)))
        return sorted(
            SegmentFile(int(name[1]), folder / name[0], bytes.fromhex(name[2] or ""))
            for name in names
        )


def _new_salt(owner: bytes) -> bytes:
    """Eight random bytes, a hash of them that says that a tag follows, and the owner's tag."""
    if not owner:
        return os.urandom(SALT_BYTES)
    random = os.urandom(SALT_BYTES - 2 * _TAG_BYTES)
    return random + _tag(random, b"") + _tag(random, owner)


def _tag(random: bytes, owner: bytes) -> bytes:
    return sha256(random + owner).digest()[:_TAG_BYTES]


class _Segment(NamedTuple):
    path: Path
    file: int
    frames: Frames


class SegmentLog:
    """Read `recover` to its end before the first `append`."""

    def __init__(self, folder: Path, owner: bytes = b"") -> None:
        make_folder(folder)
        self._owner = owner
        self._folder = folder
        self._segments: dict[int, _Segment] = {}
        self._last_written = 0
        self._active = 0
        self._appendable = False
        self._size = 0
        self._count = 0
        self._pending: list[Part] = []
        self._pending_size = 0
        self._failure: StorageError | None = None
        self._chores = Chores()
        self._direct = DirectWriter()

    @property
    def segments(self) -> Collection[int]:
        """The numbers of those on disk."""
        return self._segments.keys()

    @property
    def unsynced(self) -> int:
        return self._pending_size

    def finished(self) -> list[int]:
        """The segments before the newest with a frame."""
        return [number for number in self._segments if number < self._last_written]

    def detach(self, segment: int) -> tuple[Path, int]:
        """Forget a finished segment, and hand over its open file."""
        return self._segments.pop(segment)[:2]

    def recover(
        self, is_spare: Callable[[int, int, int], bool] | None = None
    ) -> Iterator[tuple[Place, bytes]]:
        """Every record that was synced, oldest first.

        `is_spare` is asked about a segment and a range of bad bytes in it. If it says yes, they are
        passed over and left as they are. With it, an earlier segment may have a torn end too, as a
        copy of a running log has.
        """
        found = segment_files(self._folder)
        for number, path, salt in found:
            if number in self._segments:
                raise Damaged(
                    f"{path} and {self._segments[number].path.name} have the same number, so two "
                    "copies of the folder have been mixed; move away the one from the older copy"
                )
            require_target(path)
            with file_errors(path):
                frames = Frames(salt) if salt else UnsaltedFrames()
                data, file = path.read_bytes(), os.open(path, os.O_RDWR | os.O_APPEND)
                self._segments[number] = _Segment(path, file, frames)
                # What is appended under one name would turn up under the others.
                is_shared = path.is_symlink() or os.fstat(file).st_nlink > 1
                self._active, self._size, self._count = number, 0, 0
                self._appendable = bool(salt) and not is_shared
                while self._size < len(data):
                    if (end := frames.end(data, self._size)) is not None:
                        yield from self._records(data, self._size + frames.head_bytes, end)
                        self._size, self._last_written = end, number
                    else:
                        self._pass_bad_frame(data, is_spare, is_last=number == found[-1].number)
                # A killed process leaves frames that it never synced, and replay will act on them.
                sync_file(file, path)
                self._size = os.fstat(file).st_size
        with file_errors(self._folder):
            sync_folder(self._folder)

    def skip_past(self, segment: int) -> None:
        """Append no more to this segment or to any before it. Nothing may be waiting for a sync."""
        if segment >= self._active:
            self._active, self._appendable = segment, False

    def append(self, *parts: Part) -> Place:
        """Add the record made of `parts`. It is neither durable nor readable until `sync`."""
        full = self._size >= SEGMENT_BYTES or self._count >= SEGMENT_RECORDS
        if not self._pending and (full or not self._appendable or self.is_altered()):
            self._active, self._size, self._count, self._appendable = self._active + 1, 0, 0, True
        self._count += 1
        size = sum(map(len, parts))
        self._pending += (size.to_bytes(LENGTH_BYTES), *parts)
        self._pending_size += LENGTH_BYTES + size
        return Place(self._active, self._size + _HEAD_BYTES + self._pending_size - size, size)

    def sync(self, *, cached: bool = True) -> None:
        """Put all appended records on disk. After one failure, every later call fails too.

        Unless they are to be `cached`, writing them is cheaper and reading them is slower.
        """
        if self._failure:
            raise self._failure
        if not self._pending:
            return
        try:
            with file_errors(self._folder):
                self._write_frame(cached)
        except StorageError as error:
            self._failure = error
            raise

    def is_altered(self) -> bool:
        """Return whether someone has removed, replaced or resized the file that is appended to."""
        if not self._appendable or self._active not in self._segments:
            return False
        status = os.fstat(self._segments[self._active].file)
        return status.st_nlink == 0 or status.st_size != self._size

    def discard_unsynced(self) -> None:
        self._pending, self._pending_size = [], 0

    def read(self, place: Place) -> bytes:
        path, file, _ = self._segments[place.segment]
        try:
            record = os.pread(file, place.size, place.offset)
        except OSError as error:
            raise damaged(path, error.strerror) from error
        if len(record) < place.size:
            raise damaged(path, "it has been cut short")
        return record

    def drop_before(self, segment: int | None) -> None:
        """Delete the segments before `segment`, or all. The newest with a frame always stays."""
        kept = self._last_written if segment is None else min(segment, self._last_written)
        dropped = [self._segments.pop(number) for number in list(self._segments) if number < kept]
        for path, _, _ in dropped:
            with file_errors(path):
                path.unlink(missing_ok=True)
        if dropped:
            # It is the last close that frees a file's blocks, which is slow.
            self._chores.start(partial(self._close_all, dropped))

    def close(self) -> None:
        self._chores.close()
        self._close_all(self._segments.values())
        self._segments.clear()

    def _close_all(self, segments: Iterable[_Segment]) -> None:
        with file_errors(self._folder):
            for segment in segments:
                os.close(segment.file)

    def _pass_bad_frame(
        self, data: bytes, is_spare: Callable[[int, int, int], bool] | None, *, is_last: bool
    ) -> None:
        (path, file, frames), start = self._segments[self._active], self._size
        self._size = frames.following(data, start)
        if is_spare and is_spare(self._active, start, self._size):
            self._appendable = False
        elif not frames.is_torn(data, start) or not (is_last or is_spare):
            raise Damaged(
                f"{path} is damaged (a bad frame at byte {start}); move it away and start again, "
                "and the node recovers as from a backup"
            )
        else:
            self._size = len(data)
            if is_last:
                os.ftruncate(file, start)

    def _records(self, data: bytes, start: int, end: int) -> Iterator[tuple[Place, bytes]]:
        while start < end:
            offset = start + LENGTH_BYTES
            start = offset + int.from_bytes(data[start:offset])
            if start > end:
                raise damaged(self._segments[self._active].path, f"a bad record at byte {offset}")
            self._count += 1
            yield Place(self._active, offset, start - offset), data[offset:start]

    def _write_frame(self, cached: bool) -> None:
        if self._active not in self._segments:
            self._create_segment()
        path, file, frames = self._segments[self._active]
        parts = (
            self._pending if len(self._pending) < _PARTS_PER_WRITE else [b"".join(self._pending)]
        )
        checksum = 0
        for part in parts:
            checksum = crc32(part, checksum)
        parts = [frames.head(self._size, self._pending_size, checksum), *parts]
        size = _HEAD_BYTES + self._pending_size
        if cached:
            append(file, parts)
        else:
            self._direct.append(file, self._size, parts)
        sync_file(file, path)
        self._size, self._last_written = self._size + size, self._active
        if self.is_altered():
            raise altered(path)
        self._pending, self._pending_size = [], 0

    def _create_segment(self) -> None:
        salt = _new_salt(self._owner)
        path = self._folder / f"{self._active:012}-{salt.hex()}.log"
        file = os.open(path, os.O_RDWR | os.O_APPEND | os.O_CREAT | os.O_EXCL, 0o600)
        self._segments[self._active] = _Segment(path, file, Frames(salt))
        sync_folder(path.parent)
