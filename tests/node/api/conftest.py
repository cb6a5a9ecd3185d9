import httpx
import pytest

from tests.node.api.rig import first_node


@pytest.fixture(scope="session")
def api(tmp_path_factory):
    """A chain of one node, which tests share."""
    with first_node(tmp_path_factory.mktemp("api")) as node:
        yield node
        assert "Traceback" not in node.log()


@pytest.fixture(scope="session")
def protected(tmp_path_factory):
    with first_node(tmp_path_factory.mktemp("protected"), protected=True) as node:
        yield node


@pytest.fixture
def stranger(protected):
    with httpx.Client(base_url=protected.url, verify=protected.tls, trust_env=False) as client:
        yield client
