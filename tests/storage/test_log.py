import os
import resource
from contextlib import closing, contextmanager
from zlib import crc32

import pytest

from bbext_storage import log as log_module
from bbext_storage.errors import Damaged, StorageError
from bbext_storage.folder import exclusive
from bbext_storage.journal import Journal
from bbext_storage.log import SegmentLog

FRAMES = [[b"one", b""], [b"BBL1 two"], [b"three", b"four"]]


@pytest.fixture(autouse=True)
def synced(monkeypatch):
    """The size of the file at each sync."""
    sizes = []
    monkeypatch.setattr(os, "fdatasync", lambda file: sizes.append(os.fstat(file).st_size))
    monkeypatch.setattr(log_module, "sync_folder", lambda _: None)
    return sizes


def recover_and_write(folder, frames=()):
    with closing(SegmentLog(folder)) as log:
        recovered = list(log.recover())
        assert all(log.read(place) == record for place, record in recovered)
        for records in frames:
            places = [log.append(record[:1], record[1:]) for record in records]
            log.sync()
            assert list(map(log.read, places)) == records
    return [record for _, record in recovered]


@contextmanager
def file_size_limit(size):
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


@pytest.mark.parametrize("zeroed", [False, True], ids=["cut", "zeroed"])
def test_a_tail_torn_at_any_byte_loses_only_the_frame_that_was_being_written(
    tmp_path, synced, zeroed
):
    recover_and_write(tmp_path, FRAMES)
    ends, (path,) = list(synced), tmp_path.iterdir()
    data = path.read_bytes()
    for cut in range(len(data)):
        whole = sum(end <= cut for end in ends)
        torn = data[:cut].ljust(ends[whole] * zeroed, b"\0")
        if torn == data[: ends[whole]]:
            continue
        path.write_bytes(torn)
        kept = [record for records in FRAMES[:whole] for record in records]
        assert recover_and_write(tmp_path, [[b"next"]]) == kept
        assert recover_and_write(tmp_path) == [*kept, b"next"]


def test_any_damaged_byte_before_the_last_frame_is_an_error(tmp_path, synced):
    recover_and_write(tmp_path, FRAMES)
    (path,) = tmp_path.iterdir()
    data = path.read_bytes()
    for at in range(synced[-2]):
        damaged = data[:at] + bytes([data[at] ^ 1]) + data[at + 1 :]
        path.write_bytes(damaged)
        with pytest.raises(Damaged, match=f"{path.name} is damaged"):
            recover_and_write(tmp_path)
        assert path.read_bytes() == damaged


def test_only_the_last_segment_may_be_torn(tmp_path, monkeypatch):
    monkeypatch.setattr(log_module, "SEGMENT_BYTES", 1)
    recover_and_write(tmp_path, FRAMES)
    os.truncate(min(tmp_path.iterdir()), 25)
    with pytest.raises(Damaged):
        recover_and_write(tmp_path)


def test_a_record_that_overruns_its_frame_is_an_error(tmp_path):
    body = b"\0\0\0\x09short"
    fields = b"BBL1" + len(body).to_bytes(8) + crc32(body).to_bytes(4)
    (tmp_path / f"{1:012}.log").write_bytes(fields + crc32(fields).to_bytes(4) + body)
    with pytest.raises(Damaged):
        recover_and_write(tmp_path)


def test_more_records_than_one_write_takes(tmp_path):
    records = [b"%d" % i for i in range(2000)]
    recover_and_write(tmp_path, [records])
    assert recover_and_write(tmp_path) == records


def test_what_recovery_finds_is_synced_before_it_is_acted_on(tmp_path, synced):
    recover_and_write(tmp_path, FRAMES)
    synced.clear()
    recover_and_write(tmp_path)
    assert synced == [next(tmp_path.iterdir()).stat().st_size]


def test_after_a_full_disk_no_sync_succeeds_and_a_restart_recovers(tmp_path):
    recover_and_write(tmp_path, [[b"kept"]])
    with closing(SegmentLog(tmp_path)) as log:
        list(log.recover())
        log.append(bytes(2**21))
        with file_size_limit(2**20), pytest.raises(StorageError, match="the disk is full"):
            log.sync()
        log.discard_unsynced()
        with pytest.raises(StorageError, match="the disk is full"):
            log.sync()
    assert recover_and_write(tmp_path) == [b"kept"]


def test_the_journal_replays_only_the_open_height_and_stays_small(tmp_path, monkeypatch):
    monkeypatch.setattr(log_module, "SEGMENT_BYTES", 1)
    with closing(Journal(tmp_path, 0)) as journal:
        assert journal.height == 0
        for height in (1, 2, 3):
            for event in (b"a", b"b"):
                journal.record(height, event, b"%d" % height)
                journal.sync()
                journal.prune(height - 1)
        journal.record(3, b"never synced")
    assert len(list(tmp_path.iterdir())) == 2
    with closing(Journal(tmp_path, 1)) as journal:
        assert journal.take_events(2) == []
        assert journal.take_events(3) == [b"a3", b"b3"]
        journal.prune(3)
    with closing(Journal(tmp_path, 3)) as journal:
        assert (journal.height, journal.take_events(4)) == (3, [])


def test_events_of_a_committed_height_that_were_never_synced_do_not_pile_up(tmp_path):
    with closing(Journal(tmp_path, 0)) as journal:
        for height in range(1, 10):
            journal.record(height, bytes(1000))
            journal.prune(height)
        journal.record(10, b"kept")
        journal.sync()
    assert recover_and_write(tmp_path) == [(10).to_bytes(8) + b"kept"]


def test_a_folder_has_one_holder_at_a_time(tmp_path):
    with exclusive(tmp_path), pytest.raises(StorageError, match="in use"), exclusive(tmp_path):
        pass
    with exclusive(tmp_path):
        pass


def test_many_small_records_fill_a_segment_too(tmp_path, monkeypatch):
    monkeypatch.setattr(log_module, "SEGMENT_RECORDS", 3)
    for _ in range(4):
        recover_and_write(tmp_path, [[b"a", b"b"]])
    assert len(list(tmp_path.iterdir())) == 2
    assert recover_and_write(tmp_path) == [b"a", b"b"] * 4
