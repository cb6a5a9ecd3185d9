import pytest
import trio.testing

from tests.node.network import Network


@pytest.fixture(params=["fast", "acs", "leader"])
def engine(request):
    return request.param


@pytest.fixture
async def make_network(tmp_path, nursery, monkeypatch):
    """A test must name `autojump_clock` itself: pytest-trio takes no clock from a fixture."""
    assert isinstance(trio.lowlevel.current_clock(), trio.testing.MockClock)
    made = []

    def make(**plan):
        made.append(Network(tmp_path.resolve() / "chain", nursery, monkeypatch, **plan))
        return made[0]

    yield make
    for network in made:
        await network.close()


@pytest.fixture
async def net(make_network, engine):
    """Four running nodes that have committed one block."""
    network = make_network(engine=engine)
    await network.start()
    await network.commit(0)
    await network.settle()
    return network
