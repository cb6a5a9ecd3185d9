"""Time of an error-correcting decode, as a multiple of an erasure decode of the same value.

    python benchmarks/error_correction.py

The code is that of the error-free protocols: t + 1 data shards. The erasure decode lacks the t
shards that the correcting one gets corrupted. Exits with 1 if a ratio at n = 16 is above 30.
"""

import sys
import time
from collections.abc import Callable
from functools import partial
from random import Random

from bbext_chain.coding.correction import correct
from bbext_chain.coding.erasure import erasure_code

SIZE = 2**20
TARGET = 30
REPEATS = 40


def noise(shard: bytes, rank: int) -> bytes:
    return Random(rank).randbytes(len(shard))


def one_byte(shard: bytes, rank: int) -> bytes:
    """The worst case: no column shows two errors, so each try finds a single one."""
    changed = bytearray(shard)
    changed[-1 - rank] ^= 1
    return bytes(changed)


def cpu_seconds(work: Callable[[], object]) -> float:
    start = time.process_time()
    work()
    return time.process_time() - start


def measure(n: int, corrupt: Callable[[bytes, int], bytes]) -> tuple[float, float]:
    """The least CPU time of an erasure decode and of a correcting one, taken in turns."""
    t = (n - 1) // 3
    code = erasure_code(n, t + 1)
    value = Random(n).randbytes(SIZE)
    shards = dict(enumerate(map(bytes, code.encode(value))))
    intact = {index: shard for index, shard in shards.items() if index >= t}
    received = intact | {index: corrupt(shards[index], index) for index in range(t)}
    erasures, errors = partial(code.decode, intact), partial(correct, code, received, t)
    if erasures() != value or errors() != (value, set(range(t))):
        sys.exit("a decode gave the wrong value")
    times = [(cpu_seconds(erasures), cpu_seconds(errors)) for _ in range(REPEATS)]
    return min(first for first, _ in times), min(second for _, second in times)


def main() -> int:
    print("| n | t corrupt shards | Erasure decode | Correcting decode | Ratio |")
    print("|---|---|---|---|---|")
    missed = False
    for n in (4, 16, 64):
        for label, corrupt in (("random bytes", noise), ("one byte each", one_byte)):
            erasures, errors = measure(n, corrupt)
            ratio = errors / erasures
            missed |= n == 16 and ratio > TARGET
            print(
                f"| {n} | {label} | {erasures * 1e3:.2f} ms | {errors * 1e3:.2f} ms | {ratio:.1f} |"
            )
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
