from itertools import count
from random import Random

import pytest
from py_arkworks_bls12381 import G1Point, G2Point
from py_ecc.optimized_bls12_381 import curve_order, field_modulus

from bbext_chain.crypto.bilinear import BilinearAccumulator, generate_key
from bbext_chain.crypto.bls12_381 import ORDER
from bbext_chain.crypto.bls12_381_native import NativeBls12381
from bbext_chain.crypto.curves import Curve
from bbext_chain.crypto.group import InvalidPoint
from tests.crypto.test_accumulators import TRAPDOOR, claims

NATIVE = NativeBls12381()
COMPRESSED, IDENTITY, SIGN = 0x80, 0x40, 0x20


@pytest.fixture(scope="module")
def reference():
    from bbext_chain.crypto.bls12_381_reference import ReferenceBls12381

    return ReferenceBls12381()


@pytest.fixture(params=["reference", "native"])
def group(request):
    return NATIVE if request.param == "native" else request.getfixturevalue("reference")


def encoded(x, size, flags=COMPRESSED):
    return (flags << 8 * (size - 1) | x).to_bytes(size)


def is_on_curve(kind, data):
    try:
        kind.from_compressed_bytes_unchecked(data)
    except ValueError:
        return False
    return True


def test_native_gives_the_bytes_of_py_ecc(reference, seed):
    assert curve_order == ORDER
    scalars = [1, -1, ORDER + 2, Random(seed).randrange(ORDER)]

    def transcript(group):
        points = [group.mul(group.g1, scalar) for scalar in scalars]
        points.append(group.combine(points, scalars[::-1]))
        points.append(group.add(points[-1], group.neg(points[-2])))
        points += group.hash_to_g1(b"%d" % seed), group.mul(group.g1, 0), group.combine([], [])
        in_g2 = [group.mul(group.g2, scalar) for scalar in (0, -1, scalars[-1])]
        return [*map(group.encode_g1, points), *map(group.encode_g2, in_g2)]

    assert transcript(NATIVE) == transcript(reference)


def test_points_survive_encoding_and_the_identity_is_zeros(group):
    for scalar in (5, -5):
        one = group.encode_g1(group.mul(group.g1, scalar))
        two = group.encode_g2(group.mul(group.g2, scalar))
        assert group.encode_g1(group.decode_g1(memoryview(one))) == one
        assert group.encode_g2(group.decode_g2(memoryview(two))) == two
    assert group.encode_g2(group.mul(group.g2, 0)) == bytes(96)


@pytest.mark.parametrize("name", ["g1", "g2"])
def test_bad_encodings_are_refused(group, name):
    good = getattr(group, f"encode_{name}")(getattr(group, name))
    size, kind = len(good), G1Point if name == "g1" else G2Point
    candidates = (encoded(x, size) for x in count(1))
    for data in (
        b"",
        good[:-1],
        good + b"\0",
        bytes(size),
        b"\xff" * size,
        encoded(0, size),
        encoded(0, size, COMPRESSED | IDENTITY),
        encoded(0, size, COMPRESSED | IDENTITY | SIGN),
        bytes([good[0] | IDENTITY]) + good[1:],
        bytes([good[0] ^ COMPRESSED]) + good[1:],
        next(data for data in candidates if not is_on_curve(kind, data)),
    ):
        with pytest.raises(InvalidPoint):
            getattr(group, f"decode_{name}")(data)


@pytest.mark.parametrize(("name", "size", "kind"), [("g1", 48, G1Point), ("g2", 96, G2Point)])
def test_a_point_of_the_curve_outside_the_subgroup_is_refused(group, name, size, kind):
    stray = next(data for x in count(1) if is_on_curve(kind, data := encoded(x, size)))
    with pytest.raises(InvalidPoint):
        getattr(group, f"decode_{name}")(stray)


def test_a_coordinate_that_is_not_reduced_is_refused(group):
    multiples = (NATIVE.encode_g1(NATIVE.mul(NATIVE.g1, scalar)) for scalar in count(1))
    small = next(data for data in multiples if int.from_bytes(data) % 2**381 < 2**377)
    with pytest.raises(InvalidPoint):
        group.decode_g1((int.from_bytes(small) + field_modulus).to_bytes(48))
    with pytest.raises(InvalidPoint):
        group.decode_g2((int.from_bytes(group.encode_g2(group.g2)) + field_modulus).to_bytes(96))


def test_native_pairing_is_bilinear_and_takes_the_identity():
    g1, g2, mul = NATIVE.g1, NATIVE.g2, NATIVE.mul
    assert NATIVE.pairings_cancel([(mul(g1, 3), mul(g2, 5)), (mul(g1, -15), g2)])
    assert not NATIVE.pairings_cancel([(mul(g1, 3), mul(g2, 5)), (mul(g1, -14), g2)])
    assert not NATIVE.pairings_cancel([(mul(g1, 0), g2), (g1, g2)])


def test_true_witnesses_of_other_shards_do_not_hold_under_a_commitment():
    accumulator = BilinearAccumulator(generate_key(4, TRAPDOOR, Curve.BLS12_381))
    (commitment, true), (_, others) = claims(accumulator, 3), claims(accumulator, 4)
    assert not accumulator.verify(commitment, 4, others[3:])
    assert not accumulator.verify(commitment, 4, [others[3], true[0]])


@pytest.mark.slow
def test_py_ecc_makes_and_checks_the_same_witnesses(reference):
    key = generate_key(3, TRAPDOOR, Curve.BLS12_381)
    slow = BilinearAccumulator(key, reference)
    commitment, true = claims(BilinearAccumulator(key), 3)
    assert claims(slow, 3) == (commitment, true)
    assert slow.verify(commitment, 3, true)
    assert not slow.verify(commitment, 3, [true[0]._replace(shard=b"other")])
