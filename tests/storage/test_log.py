import os
from contextlib import closing
from zlib import crc32

import pytest

from bbext_storage import log as log_module
from bbext_storage.errors import Damaged, StorageError
from bbext_storage.folder import exclusive
from bbext_storage.journal import Journal
from bbext_storage.log import SegmentLog
from bbext_storage.log_frames import Frames
from tests.storage.rig import file_size_limit

FRAMES = [[b"one", b""], [b"BBL1 two"], [b"three", b"four"]]
OLD_NAME = f"{1:012}.log"


def old_head(body):
    fields = b"BBL1" + len(body).to_bytes(8) + crc32(body).to_bytes(4)
    return fields + crc32(fields).to_bytes(4)


def old_frame(*records):
    body = b"".join(len(record).to_bytes(4) + record for record in records)
    return old_head(body) + body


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


@pytest.mark.parametrize("lost", [1, 44, 512])
def test_no_value_passes_for_a_frame(tmp_path, lost):
    recover_and_write(tmp_path, [[b"kept"]])
    (path,) = tmp_path.iterdir()
    before = path.read_bytes()
    offset = len(before) + 44 + 4 + 600
    foreseen = Frames(bytes(16)).head(offset, 0, 0)
    recover_and_write(tmp_path, [[b"x" * 600 + foreseen + old_frame(b"old") + before]])
    data = path.read_bytes()
    assert data.index(foreseen) == offset
    path.write_bytes(before + bytes(lost) + data[len(before) + lost :])
    assert recover_and_write(tmp_path) == [b"kept"]


@pytest.mark.parametrize("lost", [b"\0", bytes(20), bytes(512), b"?" * 20], ids=len)
def test_a_torn_frame_of_version_1_with_frames_in_its_value_is_cut_off(tmp_path, lost):
    torn = old_frame(b"x" * 600 + old_frame(b"a") + old_frame(b"b") + b"signature" * 7)
    (tmp_path / OLD_NAME).write_bytes(old_frame(b"kept") + lost + torn[len(lost) :])
    assert recover_and_write(tmp_path, [[b"new"]]) == [b"kept"]
    assert (tmp_path / OLD_NAME).read_bytes() == old_frame(b"kept")
    assert recover_and_write(tmp_path) == [b"kept", b"new"]


@pytest.mark.parametrize("lost", [b"?", bytes(20), bytes(512)], ids=len)
@pytest.mark.parametrize(
    "tail", [b"", b"BB", bytes(30) + b"torn", old_frame(b"torn")[:-2]], ids=len
)
def test_a_bad_frame_of_version_1_before_a_sound_one_is_damage(tmp_path, lost, tail):
    data = old_frame(b"x" * 600) + old_frame(b"acknowledged") + tail
    (tmp_path / OLD_NAME).write_bytes(lost + data[len(lost) :])
    with pytest.raises(Damaged):
        recover_and_write(tmp_path)


def test_a_segment_cut_short_under_a_running_log_is_damage(tmp_path):
    with closing(SegmentLog(tmp_path)) as log:
        place = log.append(b"record")
        log.sync()
        os.truncate(next(tmp_path.iterdir()), place.offset + 1)
        with pytest.raises(Damaged, match="cut short"):
            log.read(place)


def test_only_the_last_segment_may_be_torn(tmp_path, monkeypatch):
    monkeypatch.setattr(log_module, "SEGMENT_BYTES", 1)
    recover_and_write(tmp_path, FRAMES)
    os.truncate(min(tmp_path.iterdir()), 25)
    with pytest.raises(Damaged):
        recover_and_write(tmp_path)


def test_a_record_that_overruns_its_frame_is_an_error(tmp_path):
    (tmp_path / OLD_NAME).write_bytes(old_head(b"\0\0\0\x09short") + b"\0\0\0\x09short")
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
