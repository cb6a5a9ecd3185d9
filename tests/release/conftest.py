import pytest

from tests.release.installations import install


@pytest.fixture(scope="module")
def release(request):
    """Each module names its versions with `installations.marks`."""
    return install(request.param)
