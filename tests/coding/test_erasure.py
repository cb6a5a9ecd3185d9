from itertools import combinations
from random import Random

import pytest

from bbext_chain.coding.erasure import DecodeError, ErasureCode, erasure_code

VALUE = Random(0).randbytes(301)


def pick(shards, indices):
    return {index: shards[index] for index in indices}


@pytest.mark.parametrize(("n", "k"), [(1, 1), (3, 3), (4, 1), (4, 3), (7, 5), (13, 9), (16, 11)])
def test_any_k_shards_decode(n, k):
    """At n = 16 this covers the losses that ISA-L's Vandermonde matrix cannot recover."""
    code = erasure_code(n, k)
    shards = code.encode(VALUE)
    for indices in combinations(range(n), k):
        assert code.decode(pick(shards, indices)) == VALUE, indices


@pytest.mark.parametrize(("n", "k"), [(64, 43), (256, 171), (256, 1)])
def test_large_codes_decode(n, k, seed):
    code = erasure_code(n, k)
    shards = code.encode(VALUE)
    for indices in (range(n - k, n), Random(seed).sample(range(n), k)):
        assert code.decode(pick(shards, indices)) == VALUE


@pytest.mark.parametrize(
    "value", [b"", b"\0", bytes(7), b"ends in zeros\0\0\0", VALUE * 400], ids=len
)
def test_length_survives_padding(value):
    code = erasure_code(7, 5)
    shards = code.encode(value)
    assert {len(shard) for shard in shards} == {code.shard_size(len(value))}
    assert code.decode(pick(shards, range(2, 7))) == value


@pytest.mark.parametrize(("n", "k"), [(1, 1), (3, 3), (4, 3), (64, 43)])
def test_long_value_coded_in_stripes_gives_the_same_shards(n, k):
    code, long = erasure_code(n, k), VALUE * 1400
    for size in (2**17 - 8, 2**17 - 7, 4096 * k - 7, 9000 * k - 8, len(long)):
        framed = (size.to_bytes(8) + long[:size]).ljust(code.shard_size(size) * k, b"\0")
        assert code.encode(long[:size]) == code.encode_data(framed)


def test_shards_are_bare_and_pinned():
    shards = [bytes(shard).hex() for shard in erasure_code(4, 3).encode(b"bbext")]
    assert shards == ["0000000000", "0000056262", "6578740000", "6578f83131"]


@pytest.mark.parametrize(
    "shards",
    [
        {},
        {0: bytes(4), 3: bytes(4)},
        {1: b"", 2: b"", 3: b""},
        {1: bytes(4), 2: bytes(4), 3: bytes(5)},
        {1: bytes(4), 2: bytes(4), 4: bytes(4)},
        {-1: bytes(4), 2: bytes(4), 3: bytes(4)},
        {0: b"\xff" * 4, 1: b"\xff" * 4, 3: bytes(4)},
        {0: bytes(3), 1: bytes(3), 2: b"\0\0\1"},
        {0: bytes(4), 1: bytes(4), 2: bytes(4)},
        {0: b"\0", 1: b"\0", 2: b"\0"},
    ],
    ids=[
        "none", "too-few", "empty", "unequal", "index-high", "index-negative", "false-length",
        "dirty-padding", "long-padding", "no-room-for-a-length",
    ],
)  # fmt: skip
def test_hostile_shards_are_refused(shards):
    with pytest.raises(DecodeError):
        erasure_code(4, 3).decode(shards)


def test_random_shards_decode_to_data_that_encodes_back_to_them(seed):
    random = Random(seed)
    code = erasure_code(7, 5)
    for size in range(1, 130):
        shards = {index: random.randbytes(size) for index in random.sample(range(7), 5)}
        assert pick(code.encode_data(code.decode_data(shards)), shards) == shards


@pytest.mark.parametrize(("n", "k"), [(4, 0), (4, 5), (257, 200)])
def test_impossible_code_is_refused(n, k):
    with pytest.raises(ValueError, match="a code needs"):
        ErasureCode(n, k)
