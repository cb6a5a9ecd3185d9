import pytest

from tests.api.rig import first_node


@pytest.fixture(scope="session")
def api(tmp_path_factory):
    """A chain of one node, which tests share."""
    with first_node(tmp_path_factory.mktemp("api")) as node:
        yield node
        assert "Traceback" not in node.log()
