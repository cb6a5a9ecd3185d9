"""The power fails before each sync and after each promise, and what was promised is there."""

import os
import sqlite3
from contextlib import closing, suppress
from itertools import count
from random import Random

import pytest

from bbext_lab.power import Disks, write_image
from bbext_node.home.folder import DATA, DATABASE, read_genesis
from bbext_storage import database as database_module
from bbext_storage import log as log_module
from bbext_storage.bodies import Bodies, BodyFiles, Record
from bbext_storage.errors import StorageError
from bbext_storage.folder import make_folder
from bbext_storage.log import SegmentLog
from bbext_storage.store import ChainStore
from bbext_tools.backup import backup
from tests.storage.rig import Writer

TRIES = 40


@pytest.fixture
def disks(folder, tmp_path):
    with Disks(tmp_path) as disks:
        yield disks


@pytest.fixture
def outcomes(disks, seed, tmp_path):
    """Folders with the different things that a cut at this instant can leave."""
    random, numbers = Random(seed), count()

    def cut(folder, tries=TRIES):
        images = [disks.survivors(folder, random) for _ in range(tries)]
        return (write(image) for at, image in enumerate(images) if image not in images[:at])

    def write(image):
        write_image(image, path := tmp_path / f"cut{next(numbers)}")
        return path

    return cut


@pytest.fixture
def sqlite(disks):
    if not disks.covers_sqlite:
        pytest.skip("this Python hides its SQLite")


def records_in(folder):
    with closing(SegmentLog(folder / "log")) as log:
        return [record for _, record in log.recover()]


def killed(*_):
    raise OSError(5, "killed before the sync")


def test_a_cut_keeps_loses_or_tears_what_was_not_synced(disks, folder, seed):
    path, random = folder / "file", Random(seed)
    with path.open("wb", buffering=0) as file:
        file.write(b"a" * 600)
        os.fsync(file.fileno())
        file.write(b"b" * 5000)
    seen = {disks.survivors(folder, random).get("file") for _ in range(400)}
    assert {None, b"a" * 600, path.read_bytes()} < seen
    assert all(content.startswith(b"a" * 600) for content in seen - {None})
    assert any(b"\0b" in content for content in seen - {None})

    disks.settle(folder)
    disks.cut(folder, random)
    path.unlink()
    (folder / "later").mkdir()
    disks.power_on(folder)
    assert (len(path.read_bytes()), (folder / "later").exists()) == (5600, False)


@pytest.mark.parametrize("level", ["OFF", "NORMAL", "FULL"])
def test_a_cut_goes_by_what_sqlite_really_syncs(sqlite, disks, folder, outcomes, level):
    def rows(cut):
        with closing(sqlite3.connect(cut / "chain.db")) as database:
            database.execute("PRAGMA synchronous = OFF")
            return database.execute("SELECT count(*) FROM access").fetchone()[0]

    with closing(sqlite3.connect(folder / DATABASE, isolation_level=None)) as database:
        database.execute(f"PRAGMA synchronous = {level}")
        database.execute("DELETE FROM access")
        assert any(map(rows, outcomes(folder / DATA))) == (level != "FULL")


def test_a_log_keeps_what_it_has_synced(disks, folder, outcomes, monkeypatch, seed):
    monkeypatch.setattr(log_module, "SEGMENT_BYTES", 3000)
    records, cuts, promised = [Random(seed + i).randbytes(1700) for i in range(5)], [], 0
    make_folder(home := folder / "new")
    disks.before_sync = lambda _: cuts.append((promised, outcomes(home, 10)))
    with closing(SegmentLog(home / "log")) as log:
        list(log.recover())
        for record in records:
            log.append(record)
            log.sync()
            promised += 1
            cuts.append((promised, outcomes(home)))
    disks.before_sync = lambda _: None
    for promised, folders in cuts:
        for cut in folders:
            assert records_in(cut) in (records[:promised], records[: promised + 1])


@pytest.mark.parametrize("sync", ["fdatasync", "fsync"])
def test_what_a_log_recovers_after_a_kill_survives_a_cut(folder, outcomes, monkeypatch, sync):
    with closing(SegmentLog(folder / "log")) as log, monkeypatch.context() as patch:
        patch.setattr(os, sync, lambda _: None)
        log.append(b"never synced")
        log.sync()
    assert records_in(folder) == [b"never synced"]
    assert all(records_in(cut) == [b"never synced"] for cut in outcomes(folder))


def test_a_folder_that_a_killed_process_made_is_synced(disks, folder, seed):
    (folder / "made").mkdir()
    make_folder(folder / "made")
    assert all("made" in disks.survivors(folder, Random(seed + i)) for i in range(TRIES))


def test_an_empty_segment_does_not_replace_the_last_record(folder, monkeypatch):
    monkeypatch.setattr(log_module, "SEGMENT_BYTES", 1)
    with closing(SegmentLog(folder / "log")) as log, monkeypatch.context() as patch:
        log.append(b"the last vote")
        log.sync()
        patch.setattr(os, "writev", killed)
        log.append(b"lost")
        with suppress(StorageError):
            log.sync()
    with closing(SegmentLog(folder / "log")) as log:
        list(log.recover())
        log.drop_before(None)
    assert records_in(folder) == [b"the last vote"]


def height_in(data, folder):
    with closing(ChainStore(data / "chain.db", read_genesis(folder).chain_id)) as store:
        assert store.database.integrity_problem() is None
        assert len(store.raws(0, 99)) == store.transaction_count
        return store.height


def test_a_segment_that_a_killed_node_was_sealing_survives(disks, folder, outcomes, monkeypatch):
    monkeypatch.setattr(log_module, "SEGMENT_BYTES", 1)
    with closing(Bodies(BodyFiles(folder / "bodies"))) as bodies:
        assert not list(bodies.recover())
        place = bodies.append(Record.FETCHED, b"committed")
        bodies.sync()
        bodies.append(Record.FETCHED, b"newer")
        bodies.sync()
        disks.before_sync = killed
        with pytest.raises(StorageError):
            bodies.seal_unpinned(lambda _: [(place.offset, place.offset + place.size)])
    disks.before_sync = lambda _: None
    with closing(Bodies(BodyFiles(folder / "bodies"))) as bodies:
        assert len(list(bodies.recover())) == 1
    for cut in outcomes(folder / "bodies"):
        with closing(BodyFiles(cut)) as files:
            assert files.read(place) == b"committed"


@pytest.mark.parametrize("large", [False, True], ids=["small", "checkpointed"])
def test_a_committed_block_survives(sqlite, disks, folder, outcomes, monkeypatch, large):
    if large:
        monkeypatch.setattr(database_module, "_BACKGROUND_BYTES", 0)
    cuts, promised = [], 4
    disks.before_sync = lambda _: cuts.append((promised, outcomes(folder / DATA, 2)))
    with closing(Writer(folder)) as writer:
        for _ in range(3):
            writer.put("key", bytes(20_000))
            promised += 1
            cuts.append((promised, outcomes(folder / DATA, 12)))
    disks.before_sync = lambda _: None
    for promised, folders in cuts:
        assert {height_in(cut, folder) for cut in folders} <= {promised, promised + 1}


def test_a_block_that_a_killed_node_never_synced_survives_once_it_is_seen(sqlite, folder, outcomes):
    with closing(Writer(folder)) as writer:
        writer.store.database.run("PRAGMA synchronous = OFF")
        writer.put("key", b"value")
        with closing(Writer(folder)) as restarted:
            assert restarted.store.height == 5
            assert {height_in(cut, folder) for cut in outcomes(folder / DATA)} == {5}


def test_a_backup_is_whole_or_absent_and_whole_once_reported(disks, folder, outcomes):
    make_folder(shelf := folder / "shelf")
    cuts = []
    disks.before_sync = lambda _: cuts.append(outcomes(shelf))
    backup(folder, shelf / "chain.db")
    disks.before_sync = lambda _: None
    whole = (shelf / "chain.db").read_bytes()
    assert all((cut / "chain.db").read_bytes() == whole for cut in outcomes(shelf))
    early = [cut / "chain.db" for folders in cuts for cut in folders]
    assert {path.read_bytes() if path.exists() else None for path in early} == {None, whole}
