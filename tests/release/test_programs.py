"""What was written against a release runs on the current code."""

from hashlib import sha256

import pytest

from tests.example_packages import expose
from tests.golden.test_surface import surface
from tests.release.installations import CURRENT
from tests.release.nodes import Nodes

pytestmark = [pytest.mark.release, pytest.mark.timeout(900)]


@pytest.fixture
def examples(release):
    return release.source / "examples"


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
