"""Accidents to the folders of real nodes, and to the commands that write them."""

import os
import resource
import shutil
import signal
import subprocess
import sys

import httpx
import pytest

from bbext_node.errors import NodeError
from bbext_node.home.folder import DATA, SEALED_BODIES
from bbext_tools import folders
from bbext_tools.audit import audit
from tests.harness import BBEXT, PATIENCE, Author, bbext, make_chain, running_chain, wait_until

SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP, signal.SIGKILL)
SIGNAL_AT = """
import os, sys
name, count, number = sys.argv.pop(1), int(sys.argv.pop(1)), int(sys.argv.pop(1))
real, calls = getattr(os, name), []
def call(*arguments, **options):
    calls.append(0)
    if len(calls) == count:
        os.kill(os.getpid(), number)
    return real(*arguments, **options)
setattr(os, name, call)
from bbext_tools.cli import main
main()
"""
"""Runs `bbext`, which gets a signal at the given call of a function in `os`."""


def interrupted(function, count, number, *arguments):
    command = [sys.executable, "-c", SIGNAL_AT, *map(str, (function, count, +number, *arguments))]
    done = subprocess.run(command, capture_output=True, text=True, timeout=PATIENCE, check=False)
    assert done.returncode in (-number, 128 + number)
    assert "Traceback" not in done.stderr
    return done.stderr


@pytest.mark.slow
def test_a_node_heals_lost_files_survives_an_old_copy_and_notices_a_removed_folder(tmp_path):
    with running_chain(tmp_path / "chain", accumulator="merkle") as cluster:
        author, folder = Author(cluster.home), cluster.folder(3)
        values = [os.urandom(3 * 2**20) for _ in range(5)]

        def get(route):
            return httpx.get(cluster.url(3) + route, timeout=PATIENCE, trust_env=False)

        def put(at):
            raw, url = author.put(f"k{at}", values[at]).raw, cluster.url(3)
            options = {"content": raw, "timeout": PATIENCE, "trust_env": False}
            assert httpx.post(f"{url}/v1/transactions?wait=60", **options).status_code == 200

        def has(at):
            reply = get(f"/v1/value?key=k{at}")
            assert reply.content == values[at] or reply.json()["error"]["code"] == "healing"
            return reply.status_code == 200

        for at in range(4):
            put(at)
        sealed = wait_until(lambda: min((folder / SEALED_BODIES).iterdir(), default=None))
        cluster.stop([3])
        sealed.unlink()
        shutil.copytree(folder, tmp_path / "old")
        cluster.start([3])
        wait_until(lambda: "bbext_healed_blocks_total 3.0" in get("/metrics").text)
        assert all(map(has, range(4)))
        put(4)

        cluster.stop([3])
        shutil.rmtree(folder)
        shutil.copytree(tmp_path / "old", folder)
        cluster.start([3])
        wait_until(lambda: any((folder / "data/journal").glob("set-aside/*")))
        wait_until(lambda: bbext("get", "k4", "--home", cluster.home, "--node", 3).stdout)
        wait_until(lambda: all(map(has, range(5))))
        assert audit(folder).transactions == 5

        (folder / DATA).rename(tmp_path / "gone")
        assert cluster.processes[3].wait(PATIENCE) == 1
        assert "under the running node" in cluster.cause_of_death(3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("function", "count", "number"),
    [*(("rename", 2, number) for number in SIGNALS), ("fsync", 1, signal.SIGTERM)],
)
def test_an_interrupted_init_can_be_run_again(tmp_path, function, count, number):
    arguments = ("init", "--home", tmp_path / "chain", "--nodes", 1, "--accumulator", "merkle")
    said = interrupted(function, count, number, *arguments)
    if number != signal.SIGKILL:
        assert ("no chain was made" in said, os.listdir(tmp_path)) == (True, [])
    make_chain(tmp_path / "chain", nodes=1)
    assert not list((tmp_path / "chain").glob(".*"))


def test_a_draft_in_use_and_the_users_own_files_are_not_swept(tmp_path):
    with folders.drafting(tmp_path) as draft:
        (draft / "new").touch()
        with pytest.raises(NodeError, match="not empty"):
            folders.require_empty(tmp_path)
        (tmp_path / ".draft_article").mkdir()
    assert sorted(os.listdir(tmp_path)) == [".draft_article", "new"]


@pytest.mark.slow
def test_an_interrupted_backup_or_audit_says_so_and_leaves_nothing(tmp_path):
    with running_chain(tmp_path / "chain", nodes=1) as cluster:
        home, file = ("--home", cluster.folder(0)), tmp_path / "backup.db"
    assert "no backup" in interrupted("fdatasync", 1, signal.SIGHUP, "backup", file, *home)
    assert os.listdir(tmp_path) == ["chain"]
    assert "is complete" in interrupted("fsync", 1, signal.SIGINT, "backup", file, *home)
    assert sorted(os.listdir(tmp_path)) == ["backup.db", "chain"]
    # The first call checks the option, and the second comes as the database is opened.
    assert "not complete" in interrupted("access", 2, signal.SIGTERM, "audit", *home)
    assert audit(cluster.folder(0)).height == 0


@pytest.mark.slow
def test_a_lack_of_descriptors_is_named(tmp_path):
    def limit():
        resource.setrlimit(resource.RLIMIT_NOFILE, (14, 14))

    done = bbext("node", "--home", make_chain(tmp_path, nodes=1) / "node0", preexec_fn=limit)
    assert (done.returncode, b"ulimit -n" in done.stderr.splitlines()[-1]) == (1, True)


@pytest.mark.system
@pytest.mark.parametrize(
    ("options", "cause"),
    [("ro", "mount it for writing"), ("nr_inodes=4", "no free inodes"), ("size=4k", "full")],
)
def test_a_disk_that_cannot_be_written_is_named(tmp_path, options, cause):
    (data := make_chain(tmp_path, nodes=1) / "node0" / DATA).mkdir()
    script = 'mount -t tmpfs -o "$1" none "$2" && exec "$3" node --home "${2%/*}"'
    command = ["unshare", "--mount", "sh", "-c", script, "sh", options, data, BBEXT]
    done = subprocess.run(command, capture_output=True, text=True, timeout=PATIENCE, check=False)
    assert (done.returncode, cause in done.stderr.splitlines()[-1]) == (1, True)
