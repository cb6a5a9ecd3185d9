import itertools
import shutil
from contextlib import ExitStack

import pytest
from typer.testing import CliRunner

from bbext_client import Client
from bbext_client.home import CLIENT_KEY, GENESIS, write_client_config
from bbext_tools.cli import app
from tests.client.fronts import Front
from tests.harness import PATIENCE, running_chain


@pytest.fixture(scope="session")
def chain(tmp_path_factory):
    with running_chain(tmp_path_factory.mktemp("client") / "chain") as cluster:
        yield cluster


@pytest.fixture
def client(chain):
    with Client(chain.home, timeout=PATIENCE) as client:
        yield client


@pytest.fixture
def key(request):
    """A record's key that no other test uses."""
    return f"{request.node.name[:100]}/"


@pytest.fixture
def run(chain):
    """The command line, in this process."""

    def run(*arguments, home=chain.home, **options):
        environment = {"BBEXT_HOME": str(home)}
        arguments = list(map(str, arguments))
        return CliRunner().invoke(
            app, arguments, env=environment, catch_exceptions=False, **options
        )

    return run


@pytest.fixture
def home_with(chain, tmp_path):
    """A client's folder whose nodes are these: a real node's index, a URL, or a front's conduct."""
    names = itertools.count()
    with ExitStack() as stack:

        def url(index, node):
            if callable(node):
                return stack.enter_context(Front(chain.url(index), node)).url
            return chain.url(node) if isinstance(node, int) else node

        def home_with(*nodes):
            home = tmp_path / f"home{next(names)}"
            home.mkdir()
            for name in (GENESIS, CLIENT_KEY):
                shutil.copy(chain.home / name, home)
            write_client_config(home, [url(*node) for node in enumerate(nodes)], with_token=False)
            return home

        yield home_with


@pytest.fixture
def impatient(monkeypatch):
    """Writes move on from a silent node at once. Most slow tests here only wait for such timers."""
    monkeypatch.setattr("bbext_client.delivery.PATIENCE_SECONDS", 0.1)
