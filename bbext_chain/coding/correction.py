"""Decoding shards of which some are wrong, with no hash and no randomness.

The bulk work is erasure decoding: decode from k shards, encode again and compare. If too many
shards differ, one of the k was wrong. Berlekamp-Welch on a single column that differs then names
at least one wrong shard, which is erased before the next try. So e errors take at most e + 1 tries.
"""

from collections import Counter
from collections.abc import Mapping
from typing import NamedTuple

from bbext_chain.coding.berlekamp_welch import wrong_positions
from bbext_chain.coding.erasure import DecodeError, ErasureCode


class Corrected(NamedTuple):
    value: bytes
    wrong: frozenset[int]
    """The indices of the shards that are not the value's."""


def correct(code: ErasureCode, shards: Mapping[int, bytes], max_errors: int) -> Corrected:
    """The one value whose shards differ from at most `max_errors` of the untrusted `shards`.

    Raises DecodeError if there is none. A shard of the wrong length is an error like any other.
    """
    if max_errors < 0 or len(shards) < code.k + 2 * max_errors:
        raise ValueError(
            f"{len(shards)} shards with k = {code.k} can correct from 0 to "
            f"{(len(shards) - code.k) // 2} errors, not {max_errors}"
        )
    if not all(0 <= index < code.n for index in shards):
        raise DecodeError(f"shard indices are from 0 to {code.n - 1}")
    [(size, _)] = Counter(map(len, shards.values())).most_common(1)
    erased = {index for index, shard in shards.items() if len(shard) != size}
    while (spare := max_errors - len(erased)) >= 0:
        kept = {index: shard for index, shard in shards.items() if index not in erased}
        data = code.decode_data(kept)
        expected = code.encode_data(data)
        # `startswith` compares with memcmp; `==` on a memoryview goes byte by byte.
        differing = [i for i, shard in kept.items() if not shard.startswith(expected[i])]
        if len(differing) <= spare:
            return Corrected(code.unframe(data), frozenset(erased.union(differing)))
        offset = _first_difference(kept[differing[0]], expected[differing[0]])
        wrong = wrong_positions({i: shard[offset] for i, shard in kept.items()}, code.k, spare)
        if wrong is None:
            break
        erased |= wrong
    raise DecodeError(f"more than {max_errors} of the shards are wrong")


def _first_difference(shard: bytes, expected: memoryview) -> int:
    low, high = 0, len(shard)
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if shard.startswith(expected[low:middle], low) else (low, middle)
    return low
