"""Settings of the allocator and the garbage collector for a validator's process."""

import ctypes
import gc

from bbext_chain.ledger.genesis import MIB

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3


def tune_process() -> None:
    # glibc hands megabyte buffers back to the kernel when they are freed, and the page faults of
    # the next one then cost more than filling it. Buffers above a usual proposal are rare, and
    # keeping them would fragment the heap.
    if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
        mallopt(_M_MMAP_THRESHOLD, 5 * MIB)
        mallopt(_M_TRIM_THRESHOLD, 32 * MIB)
    # A block allocates thousands of objects that die with it, and none needs the collector.
    gc.freeze()
    gc.set_threshold(50_000)
