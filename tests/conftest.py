import gc
import os
import random

import pytest


def pytest_collection_finish():
    """Spare each later collection of garbage the walk over all modules and test cases."""
    gc.collect()
    gc.freeze()


@pytest.fixture
def seed():
    """The seed of a randomised test. Set BBEXT_SEED to replay a failure."""
    value = int(os.environ.get("BBEXT_SEED") or random.SystemRandom().randrange(2**32))
    print(f"BBEXT_SEED={value}")
    return value
