import pytest

from tests.release.installations import RELEASES, install


@pytest.fixture(scope="session", params=RELEASES)
def release(request):
    return install(request.param)
