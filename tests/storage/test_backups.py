"""Backups and restores that meet signals, full disks and read-only media."""

import os
import shutil
import signal
import sqlite3
import subprocess
import sys
import tempfile
from contextlib import closing, contextmanager
from pathlib import Path

import pytest

from bbext_node.errors import NodeError
from bbext_node.home.folder import DATA, DATABASE, read_genesis
from bbext_storage import copies
from bbext_storage.errors import Damaged, StorageError
from bbext_storage.store import ChainStore
from bbext_tools.audit import audit
from bbext_tools.backup import backup
from bbext_tools.cli import stopping
from tests.harness import BBEXT, PATIENCE
from tests.storage.rig import Writer, file_size_limit


@pytest.fixture
def shelf(tmp_path):
    (tmp_path / "shelf").mkdir()
    return tmp_path / "shelf"


@pytest.mark.parametrize(("number", "left"), [(signal.SIGTERM, 0), (signal.SIGKILL, 1)])
def test_a_signal_leaves_no_backup_and_the_next_one_tidies_up(folder, shelf, number, left):
    if (child := os.fork()) == 0:
        try:
            copies.Scan.records = lambda *_: os.kill(os.getpid(), number)
            stopping.run(lambda: backup(folder, shelf / "monday.db"))
        finally:
            os._exit(0)
    os.waitpid(child, 0)
    assert [path.suffix for path in shelf.iterdir()] == [".bbext-partial"] * left
    backup(folder, shelf / "tuesday.db")
    assert os.listdir(shelf) == ["tuesday.db"]


@pytest.mark.parametrize("links", [True, False])
def test_of_two_backups_to_one_name_the_first_to_end_stays(folder, shelf, monkeypatch, links):
    def overtake(scan, end):
        monkeypatch.setattr(copies.Scan, "records", real)
        backup(folder, shelf / "chain.db")
        assert len(os.listdir(shelf)) == 2
        return real(scan, end)

    def refuse(*_):
        raise PermissionError

    real = copies.Scan.records
    monkeypatch.setattr(copies.Scan, "records", overtake)
    monkeypatch.setattr(os, "link", os.link if links else refuse)
    with pytest.raises(NodeError, match="File exists"):
        backup(folder, shelf / "chain.db")
    assert os.listdir(shelf) == ["chain.db"]
    assert (shelf / "chain.db").stat().st_mode & 0o777 == 0o600


def test_a_target_that_fails_is_named(folder, shelf):
    with file_size_limit(50_000), pytest.raises(StorageError, match=r"shelf/copy\.db.*full"):
        backup(folder, shelf / "copy.db")
    with pytest.raises(StorageError, match=r"missing/copy\.db: No such file"):
        backup(folder, shelf / "missing/copy.db")
    assert not os.listdir(shelf)


def test_a_chain_with_a_gap_is_not_backed_up(folder, shelf):
    with closing(sqlite3.connect(folder / DATABASE)) as database, database:
        database.execute("DELETE FROM transactions WHERE serial = 2")
    with pytest.raises(Damaged, match="7 transactions of 8"):
        backup(folder, shelf / "copy.db")
    assert not os.listdir(shelf)


def test_a_backup_restored_beside_an_old_wal_is_refused(folder, shelf):
    backup(folder, shelf / "chain.db")
    with closing(Writer(folder)) as writer:
        writer.put("key", b"value")
        shutil.copy(f"{folder / DATABASE}-wal", shelf)
    shutil.copytree(shelf, folder / DATA, dirs_exist_ok=True)
    for use in (audit, Writer):
        with pytest.raises(StorageError, match=r"chain\.db-wal is left from another database"):
            use(folder)


@contextmanager
def without_write_access(folder):
    folder.chmod(0o555)
    for path in folder.iterdir():
        path.chmod(0o444)
    user = os.geteuid()
    os.seteuid(user or 65534)
    try:
        yield
    finally:
        os.seteuid(user)
        folder.chmod(0o700)


@pytest.mark.parametrize("sides", [[], ["-wal"], ["-wal", "-shm"]], ids=str)
def test_a_database_opens_where_nothing_can_be_written(folder, sides):
    chain_id = read_genesis(folder).chain_id
    with tempfile.TemporaryDirectory() as medium:
        with closing(Writer(folder)) as writer:
            writer.put("key", b"value")
            for side in ("", *sides):
                shutil.copy(f"{folder / DATABASE}{side}", medium)
        with (
            without_write_access(Path(medium)),
            closing(ChainStore(Path(medium, "chain.db"), chain_id, read_only=True)) as store,
        ):
            assert store.height == (5 if sides else 4)
            assert store.get("key0") == b"value 0"
            assert store.database.integrity_problem() is None


@pytest.mark.system
@pytest.mark.skipif(sys.platform != "linux" or os.geteuid() != 0, reason="mounting needs root")
def test_real_full_and_read_only_disks(folder, shelf):
    script = """
        mount -t tmpfs -o size=64k none "$2"
        if "$0" backup "$2/copy.db" --home "$1"; then exit 1; fi
        test -z "$(ls -A "$2")"
        mount -o remount,size=8m "$2"
        cp -r "$1" "$2/old"
        cp -r "$1" "$2/new"
        rm "$2"/new/data/*
        "$0" backup "$2/new/data/chain.db" --home "$1"
        mount -o remount,ro "$2"
        "$0" audit --home "$2/old"
        "$0" audit --home "$2/new"
    """
    command = ["unshare", "--mount", "sh", "-ec", script, BBEXT, folder, shelf]
    done = subprocess.run(command, capture_output=True, text=True, timeout=PATIENCE, check=False)
    assert f"the disk is full: cannot write {shelf}/copy.db" in done.stderr
    assert (done.returncode, done.stdout.count("ok: 4 blocks")) == (0, 2)
