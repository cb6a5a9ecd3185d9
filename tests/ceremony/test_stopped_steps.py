"""A step of the ceremony that is stopped, and the run after it."""

import shutil

from tests.ceremony.founders import command


def test_finish_removes_the_draft_of_a_run_that_stopped_at_its_very_end(
    founded, tmp_path, monkeypatch
):
    finish = "ceremony", "finish", founded.file, "--home", tmp_path
    with monkeypatch.context() as stopped:
        stopped.setattr(shutil, "rmtree", lambda _: None)
        command(*finish)
    (draft,) = tmp_path.glob(".*")
    made = {path: path.read_bytes() for path in tmp_path.iterdir() if path != draft}
    command(*finish)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == made
