import pytest

from bbext_node.sync import fetcher


@pytest.fixture
async def behind(make_network):
    """Node 3 is down, and has missed four blocks. It will ask node 0 first."""
    net = make_network()
    await net.start(0, 1, 2)
    await net.grow(4)
    await net.settle()
    return net


@pytest.fixture
def no_outlines(monkeypatch):
    """As for a node that is far behind, which fetches whole blocks."""
    monkeypatch.setattr(fetcher, "LINGER_HEIGHTS", 0)
