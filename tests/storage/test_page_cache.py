"""SQLite's page cache is large only while blocks are."""

from contextlib import closing

from bbext_storage.page_cache import LEAST_KIB, MOST_KIB
from tests.storage.rig import Writer


def test_the_cache_grows_for_a_large_block_and_shrinks_again_under_small_ones(folder):
    with closing(Writer(folder)) as writer:

        def size_after(*values):
            for value in values:
                writer.put("key", value)
            return -writer.store.database.run("PRAGMA cache_size")[0][0]

        assert size_after(b"small") == LEAST_KIB
        assert size_after(*[bytes(7 * 2**20)] * 4) == MOST_KIB
        assert size_after(b"small") > MOST_KIB / 2
        assert size_after(*[b"small"] * 40) == LEAST_KIB
