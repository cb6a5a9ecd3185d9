from itertools import combinations
from random import Random

import pytest

from bbext_chain.coding.berlekamp_welch import wrong_positions
from bbext_chain.coding.correction import correct
from bbext_chain.coding.erasure import DecodeError, ErasureCode, erasure_code


def shards_of(code, value):
    return dict(enumerate(map(bytes, code.encode(value))))


def flipped(shard, offset):
    return shard[:offset] + bytes([shard[offset] ^ 0x5A]) + shard[offset + 1 :]


def test_any_mix_of_errors_and_erasures_within_the_distance_is_corrected(seed):
    random = Random(seed)
    for _ in range(400):
        n = random.randint(1, 20)
        code = erasure_code(n, random.randint(1, n))
        value = random.randbytes(random.choice((0, 1, random.randrange(400))))
        right, rival = shards_of(code, value), shards_of(code, random.randbytes(len(value)))
        shards = {i: right[i] for i in random.sample(range(n), random.randint(code.k, n))}
        most = (len(shards) - code.k) // 2
        for index in random.sample(sorted(shards), random.choice((most, random.randint(0, most)))):
            shard = shards[index]
            one_byte = flipped(shard, random.randrange(len(shard)))
            shards[index] = random.choice((rival[index], one_byte, shard[:-1], shard + b"\0", b""))
        wrong = {index for index in shards if shards[index] != right[index]}
        assert correct(code, shards, most) == (value, wrong)


def test_every_pair_of_wrong_bytes_is_located():
    column = {i: shard[9] for i, shard in shards_of(erasure_code(7, 3), bytes(range(99))).items()}
    assert wrong_positions(column, 3, 2) == set()
    for wrong in combinations(column, 2):
        assert wrong_positions(column | {i: column[i] ^ (i + 1) for i in wrong}, 3, 2) == {*wrong}


def test_the_largest_code_corrects_a_third_of_its_shards():
    code, value = erasure_code(256, 86), Random(0).randbytes(2000)
    wrong = set(range(1, 256, 3))
    shards = {i: flipped(s, 5) if i in wrong else s for i, s in shards_of(code, value).items()}
    assert correct(code, shards, 85) == (value, wrong)


@pytest.mark.parametrize("wrong", [(0, 1), (5, 6), (0, 6)])
@pytest.mark.parametrize("damage", [lambda shard, i: flipped(shard, 9 + i), lambda s, i: s[1:]])
def test_more_errors_than_allowed_are_refused(wrong, damage):
    code = erasure_code(7, 3)
    shards = shards_of(code, bytes(range(99)))
    with pytest.raises(DecodeError, match="more than 1 of the shards"):
        correct(code, shards | {index: damage(shards[index], index) for index in wrong}, 1)


def test_errors_in_different_columns_take_one_bulk_decode_each(monkeypatch):
    code, value = ErasureCode(16, 6), Random(0).randbytes(600)
    shards = {i: flipped(s, 20 + i) if i < 5 else s for i, s in shards_of(code, value).items()}
    calls, decode = [], code.decode_data
    monkeypatch.setattr(code, "decode_data", lambda kept: calls.append(kept) or decode(kept))
    assert correct(code, shards, 5).value == value
    assert len(calls) == 6


def test_bad_arguments_are_refused_with_the_range():
    code = erasure_code(4, 2)
    shards = shards_of(code, b"value")
    with pytest.raises(ValueError, match="from 0 to 1 errors, not 2"):
        correct(code, shards, 2)
    with pytest.raises(DecodeError, match="from 0 to 3"):
        correct(code, shards | {4: shards[0]}, 1)
    with pytest.raises(DecodeError):
        correct(code, dict.fromkeys(shards, b""), 1)
