import gc
import os
import random
import signal

import pytest


def pytest_configure():
    """A run in the background ignores some signals, and the commands under test would too."""
    for name in ("SIGINT", "SIGHUP"):
        if (number := getattr(signal, name, None)) and signal.getsignal(number) == signal.SIG_IGN:
            # A handler, unlike ignoring, is not passed on to a new program.
            signal.signal(number, lambda *_: None)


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
