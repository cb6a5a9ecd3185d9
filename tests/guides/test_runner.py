"""The runner of the guides does what a page says, and fails where a reader would."""

import os
import sys
from pathlib import Path

import pytest

from tests.guides.reader import Reader
from tests.guides.run import PAGES
from tests.guides.steps import GuideError, read_steps


def block(text, *comments, language="sh"):
    return "".join(f"<!-- {c} -->\n" for c in comments) + f"```{language}\n{text}\n```\n\n"


def follow(folder, *blocks, patience=60):
    environment = {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}
    with Reader(folder, folder, environment, patience) as reader:
        return [reader.take(step) for step in read_steps("".join(blocks))]


def test_steps_share_variables_and_the_folder(tmp_path):
    outputs = follow(
        tmp_path,
        block("mkdir inner; cd inner; NAME='a b'"),
        block("seven = 7", "file: saved.py", language="python"),
        block("exit 1", "skip: it would fail"),
        block("import saved; print(saved.seven)", language="python"),
        block('echo "$NAME in ${PWD##*/}"; printenv NAME || echo unexported'),
    )
    assert outputs[2:] == ["7\n", "a b in inner\nunexported\n"]


def test_a_terminal_runs_until_it_is_stopped(tmp_path):
    server = block("echo $$ >pid; echo ready; exec sleep 600", "until: ready")
    alive = "kill -0 $(cat pid)"
    stop = "<!-- stop -->\n"
    follow(tmp_path, server, block(alive), stop, block(alive, "fails: No such process"), server)
    with pytest.raises(ProcessLookupError):
        os.kill(int((tmp_path / "pid").read_text()), 0)


@pytest.mark.parametrize(
    ("page", "complaint"),
    [
        (block("false\ntrue"), "line 1: this step ended with status 1"),
        (block("false | cat"), "status 1"),
        (block("echo no", "fails: no"), "status 0"),
        (block("false", "fails: conflict"), "did not print 'conflict'"),
        (block("echo hello", "prints: bye"), "did not print 'bye'"),
        (block("true", "until: ready"), "did not print 'ready'"),
        (block("true", "untill: ready"), "unknown"),
        (block("true", language="bash"), "call the language sh"),
        ("<!-- skip: why -->\n", "no block follows"),
        ("<!-- stop -->\n", "no terminal is open"),
    ],
)
def test_a_broken_page_fails(tmp_path, page, complaint):
    with pytest.raises(GuideError, match=complaint):
        follow(tmp_path, page)


def test_a_step_that_never_ends_fails(tmp_path):
    with pytest.raises(GuideError, match="gave up"):
        follow(tmp_path, block("sleep 600"), patience=0.1)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_runner_can_read_every_page(page):
    assert all(step.text or step.kind == "stop" for step in read_steps(page.read_text()))
