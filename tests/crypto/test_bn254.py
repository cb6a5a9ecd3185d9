from contextlib import suppress
from random import Random

import pytest
from py_ecc import optimized_bn128 as bn

from bbext_chain.crypto.bn254 import FIELD, ORDER
from bbext_chain.crypto.bn254_reference import ReferenceBn254
from bbext_chain.crypto.group import InvalidPoint

REFERENCE = ReferenceBn254()


@pytest.fixture
def native():
    return pytest.importorskip("bbext_chain.crypto.bn254_native").NativeBn254()


@pytest.fixture(params=["reference", "native"])
def group(request):
    return REFERENCE if request.param == "reference" else request.getfixturevalue("native")


def test_native_gives_the_bytes_of_py_ecc(native, seed):
    random = Random(seed)
    scalars = [1, -1, ORDER + 2, random.randrange(ORDER)]

    def transcript(group):
        points = [group.mul(group.g1, scalar) for scalar in scalars]
        points.append(group.combine(points, scalars[::-1]))
        points.append(group.add(points[-1], group.neg(points[-2])))
        points.append(group.hash_to_g1(b"%d" % seed))
        in_g2 = [group.encode_g2(group.mul(group.g2, scalar)) for scalar in scalars[1:]]
        return [*map(group.encode_g1, points), group.encode_g1(group.mul(group.g1, 0)), *in_g2]

    assert transcript(native) == transcript(REFERENCE)


def test_points_survive_encoding(group):
    for scalar in (5, -5):
        one = group.encode_g1(group.mul(group.g1, scalar))
        two = group.encode_g2(group.mul(group.g2, scalar))
        assert group.encode_g1(group.decode_g1(one)) == one
        assert group.encode_g2(group.decode_g2(two)) == two


def test_both_backends_read_any_bytes_alike(native, seed):
    def read(group, data):
        with suppress(InvalidPoint):
            return group.encode_g1(group.add(group.decode_g1(data), group.g1))

    for data in map(Random(seed).randbytes, [32] * 100):
        assert read(native, data) == read(REFERENCE, data)


def test_generator_is_pinned(group):
    assert group.encode_g1(group.g1) == b"\1" + bytes(31)
    assert group.encode_g1(group.neg(group.g1)) == b"\1" + bytes(30) + b"\x80"


@pytest.mark.parametrize(
    "data",
    [
        b"",
        b"\1",
        b"\1" + bytes(32),
        bytes(32),
        (FIELD + 1).to_bytes(32, "little"),
        b"\4" + bytes(31),
    ],
    ids=["empty", "short", "long", "identity", "not-reduced", "off-curve"],
)
def test_bad_g1_point_is_refused(group, data):
    with pytest.raises(InvalidPoint):
        group.decode_g1(data)


def test_bad_g2_point_is_refused(group):
    good = group.encode_g2(group.g2)
    for data in (b"", bytes(128), b"\xff" * 128, good + b"\0", good[:64] + bytes(64)):
        with pytest.raises(InvalidPoint):
            group.decode_g2(data)


def test_point_on_the_twist_but_outside_g2_is_refused(group):
    x, y = (
        (1, 0),
        (
            18278151005453108793778860132295291098363647455926340152056652516292830556603,
            5912654199736721486680175016176231956195085055698687135131307249486702594212,
        ),
    )
    assert bn.is_on_curve((bn.FQ2(x), bn.FQ2(y), bn.FQ2.one()), bn.b2)
    with pytest.raises(InvalidPoint):
        group.decode_g2(b"".join(c.to_bytes(32, "little") for c in (*x, *y)))


def test_native_pairing_is_bilinear_and_takes_the_identity(native):
    g1, g2, mul = native.g1, native.g2, native.mul
    assert native.pairings_cancel([(mul(g1, 3), mul(g2, 5)), (mul(g1, -15), g2)])
    assert not native.pairings_cancel([(mul(g1, 3), mul(g2, 5)), (mul(g1, -14), g2)])
    assert not native.pairings_cancel([(mul(g1, 0), g2), (g1, g2)])
