import pickle
import sys
from random import Random

import pytest

from bbext_chain import deal, make_accumulator
from bbext_chain.crypto import curves, threshold
from bbext_chain.crypto.curves import Curve
from bbext_chain.crypto.group_reference import ReferenceArithmetic
from bbext_chain.paper import MultiSigner, Roster, generate_key


@pytest.mark.parametrize("curve", Curve)
def test_py_ecc_is_the_fallback_with_a_warning(curve, monkeypatch):
    monkeypatch.setitem(sys.modules, f"bbext_chain.crypto.{curve.name.lower()}_native", None)
    assert not curve.is_fast
    with pytest.warns(RuntimeWarning, match=f"{curve.library} cannot be loaded.*py_ecc"):
        group = curves._backend.__wrapped__(curve)
    assert isinstance(group, ReferenceArithmetic)
    assert group.encode_g1(group.g1) == curve.group.encode_g1(curve.group.g1)


def test_keys_on_both_curves_work_side_by_side_and_can_be_sent_to_other_processes():
    dealt = {c: pickle.loads(pickle.dumps(deal(4, 1, Random(0).randbytes, str(c)))) for c in Curve}
    assert dealt[Curve.BN254][1] == deal(4, 1, Random(0).randbytes)[1]
    for curve, (keyrings, key) in dealt.items():
        assert (keyrings[0].curve, key.curve) == (curve, curve)
        shares = {i: threshold.sign(keyrings[i].coin_share, b"toss", curve) for i in (1, 3)}
        toss = threshold.combine(shares, curve)
        for other, (others, _) in dealt.items():
            holds = threshold.verify(others[0].coin_key.joint, b"toss", toss, other)
            assert holds == (other is curve)
        assert len(make_accumulator("bilinear", key).accumulate([b"a", b"b"]).commitment) == 32


def test_multi_signatures_on_bls12_381():
    secrets, keys = zip(
        *(generate_key(i, Random(i).randbytes, "bls12-381") for i in range(2)), strict=True
    )
    roster = Roster(keys, "bls12-381")
    first, second = (MultiSigner(roster, i, secret) for i, secret in enumerate(secrets))
    both = second.sign(b"name", b"yes", first.sign(b"name", b"yes"))
    assert roster.verify(b"name", b"yes", both)
    assert not roster.verify(b"name", b"no", both)
    with pytest.raises(ValueError, match="proof of possession"):
        Roster(keys)


def test_an_unknown_curve_is_refused_with_the_choices():
    with pytest.raises(ValueError, match="no curve named 'p256'; choose from bn254, bls12-381"):
        deal(4, 1, Random(0).randbytes, "p256")
