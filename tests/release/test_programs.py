"""What was written against a release runs on the current code."""

import json
from hashlib import sha256
from importlib import import_module
from pathlib import Path

import pytest

from tests.example_packages import expose
from tests.golden.test_surface import surface
from tests.release.installations import CURRENT, RELEASES, marks
from tests.release.nodes import Nodes

pytestmark = marks(*RELEASES)

PACKAGES = ("bbext_chain", "bbext_client", "bbext_node", "bbext_storage")


@pytest.fixture
def examples(release):
    return release.source / "examples"


def test_a_release_runs_its_own_code_and_so_does_the_current_one(release, monkeypatch):
    """Otherwise every test in this folder would pass by comparing a version with itself."""
    monkeypatch.chdir(CURRENT.source)
    monkeypatch.setenv("PYTHONPATH", f"{CURRENT.source}:{CURRENT.source / 'node'}")
    script = """if True:
        import importlib, json, sys
        print(json.dumps([importlib.import_module(name).__file__ for name in sys.argv[1:]]))
    """

    def imported(installation):
        files = json.loads(installation.python("-c", script, *PACKAGES))
        return [Path(file).resolve() for file in files]

    assert all(file.is_relative_to(release.programs.parent.resolve()) for file in imported(release))
    assert imported(CURRENT) == [Path(import_module(name).__file__).resolve() for name in PACKAGES]


def test_every_released_name_is_still_there(release):
    released = (release.source / "tests" / "golden" / "surface.txt").read_text().splitlines()
    assert set(released) - set(surface()) == set()


@pytest.mark.parametrize(
    ("host", "text"),
    [("gevent", b"party 3 delivered 1,048,576 bytes"), ("trio", b"party 2 delivered 3 values")],
)
def test_the_plugin_examples(examples, host, text):
    assert text in CURRENT.python(examples / f"honeybadger_{host}.py")


def test_the_file_broadcast(examples, tmp_path):
    value = bytes(range(256)) * 200
    (tmp_path / "file").write_bytes(value)
    output = CURRENT.python(examples / "broadcast_file.py", tmp_path / "file").decode()
    assert f"party 1 outputs 51,200 bytes, SHA-256 {sha256(value).hexdigest()[:16]}" in output


def test_the_application_and_the_oracles(examples, tmp_path):
    paths = [expose(examples / name, tmp_path / name) for name in ("assets_app", "custom_oracle")]
    home = tmp_path / "chain"
    env = {"PYTHONPATH": ":".join(paths), "BBEXT_HOME": str(home)}
    app = ("--app", "assets", "--app-options", '{"supply": 100}')
    oracles = ("--broadcast", "unanimous", "--agreement", "unanimous")
    with Nodes(CURRENT, home, *app, *oracles, env=env) as nodes:
        nodes.start(CURRENT)
        assert CURRENT.python("-m", "assets_app", "ab" * 32, 30, env=env).endswith(b"70 left.\n")
        assert CURRENT.bbext("query", f"balance/{'ab' * 32}", env=env) == b"30"
        assert nodes.faults() == {}
