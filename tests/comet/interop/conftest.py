import pytest

from interop.real import KVSTORE
from tests.comet.chains import Chain


@pytest.fixture(scope="module")
def kvstore(tmp_path_factory):
    with Chain(tmp_path_factory.mktemp("kvstore"), KVSTORE) as chain:
        chain.begin()
        yield chain
