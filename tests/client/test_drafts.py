"""What a process leaves when it is killed while it writes a file."""

import os
import signal
import subprocess
import sys

import pytest

from bbext_client import drafts
from bbext_client.home import write_new
from tests.harness import PATIENCE


def killed_in(call, statement, path):
    program = f"""if True:
        import os, pathlib, runpy, signal
        drafts, path = runpy.run_path({drafts.__file__!r}), pathlib.Path({str(path)!r})
        {call} = lambda *_: signal.raise_signal(signal.SIGKILL)
        {statement}
    """
    ended = subprocess.run([sys.executable, "-c", program], timeout=PATIENCE)
    assert ended.returncode == -signal.SIGKILL


def test_the_next_write_removes_a_draft_that_was_killed_before_its_rename(tmp_path):
    (path := tmp_path / "file").write_bytes(b"old")
    killed_in("pathlib.Path.replace", "with drafts['replacing'](path) as f: f.write(b'x')", path)
    assert path.read_bytes() == b"old"
    with drafts.replacing(path) as file:
        file.write(b"new")
    assert (list(tmp_path.iterdir()), path.read_bytes()) == ([path], b"new")


def test_a_write_spares_a_whole_draft_that_is_about_to_be_renamed(tmp_path, monkeypatch):
    path, replace = tmp_path / "file", type(tmp_path).replace

    def overtaken(draft, target):
        monkeypatch.undo()
        with drafts.replacing(path) as quick:
            quick.write(b"quick")
        replace(draft, target)

    monkeypatch.setattr(type(path), "replace", overtaken)
    with drafts.replacing(path) as slow:
        slow.write(b"slow")
    assert (list(tmp_path.iterdir()), path.read_bytes()) == ([path], b"slow")


def test_a_kill_leaves_no_part_of_a_new_file_in_the_way_of_the_next_run(tmp_path):
    killed_in("os.fsync", "drafts['create'](path, b'key', 0o600)", tmp_path / "key")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("nameless", [True, False])
def test_a_new_secret_is_private_and_replaces_nothing(tmp_path, monkeypatch, nameless):
    if not nameless:
        monkeypatch.delattr(os, "O_TMPFILE")
    write_new(path := tmp_path / "key", b"first", secret=True)
    with pytest.raises(FileExistsError):
        write_new(path, b"second", secret=True)
    assert (path.read_bytes(), path.stat().st_mode & 0o777) == (b"first", 0o600)
