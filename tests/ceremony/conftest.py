import os

import pytest

from tests.ceremony.founders import Founders


@pytest.fixture(scope="session")
def founded(tmp_path_factory):
    """A whole ceremony. `drawn` is all the randomness of its contributions."""
    founders = Founders(tmp_path_factory.mktemp("founded"))
    founders.drawn, urandom = [], os.urandom

    def draw(count):
        founders.drawn.append(urandom(count))
        return founders.drawn[-1]

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(os, "urandom", draw)
        founders.all("contribute")
    return founders.all("sign", "finish")
