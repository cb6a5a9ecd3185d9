from random import Random

import pytest

from bbext_chain.crypto import bitmap, threshold
from bbext_chain.crypto.bn254 import ORDER
from bbext_chain.crypto.curves import Curve
from bbext_chain.crypto.multisig import MultiSignature, MultiSigner, PublicKey, Roster, generate_key
from bbext_chain.sim.paper.signers import simulated_signers
from tests.paper.harness import NAME, signed


@pytest.fixture
def roster():
    return simulated_signers(9)[0].roster


def test_a_chain_keeps_one_size_and_names_its_signers(roster):
    chain = None
    for party, signer in enumerate(simulated_signers(9)):
        chain = signer.sign(NAME, b"word", chain)
        assert tuple(map(len, chain)) == (2, 32)
        assert roster.signers(chain) == set(range(party + 1))
        assert roster.verify(NAME, b"word", chain)
    assert simulated_signers(9)[4].sign(NAME, b"word", chain) == chain


def test_the_bytes_of_a_signature_are_pinned():
    assert b"".join(signed(9, [0, 3, 8], b"word")).hex() == (
        "0901a51d4ca3aa5c761117a99193f9c6aef06533eaa0804b1aa15bff495f690b490f"
    )


@pytest.mark.parametrize("other", [(b"other", b"word"), (NAME, b"other"), (NAME + b"w", b"ord")])
def test_a_signature_binds_its_instance_and_statement(roster, other):
    assert not roster.verify(*other, signed(9, [1, 2], b"word"))


@pytest.mark.parametrize("signers", [b"\7\0", b"\2\0", b"\0\0", b"\6", b"\6\0\0", b"\6\2"])
def test_a_false_or_malformed_bitmap_fails(roster, signers):
    assert not roster.verify(NAME, b"word", signed(9, [1, 2], b"word")._replace(signers=signers))


@pytest.mark.parametrize("point", [b"", bytes(32), b"\xff" * 32])
def test_a_bad_point_fails_alone_and_merged(roster, point):
    bad = MultiSignature(bitmap.pack(9, [1]), point)
    assert not roster.verify(NAME, b"word", bad)
    assert not roster.verify(NAME, b"word", roster.merge([bad, signed(9, [2], b"word")]))


def test_a_rogue_copied_or_malformed_key_is_refused():
    group = Curve.BN254.group
    _, honest = generate_key(0, Random(0).randbytes)
    # The sum of this key and the honest one has the known secret 7.
    rogue = group.encode_g2(
        group.add(group.mul(group.g2, 7), group.neg(group.decode_g2(honest.point)))
    )
    proof = threshold.sign(7, b"bbext/possession/1\0\1" + rogue)
    for key in (PublicKey(rogue, proof), honest, PublicKey(b"", b"")):
        with pytest.raises(ValueError, match="party 1 has no valid proof of possession"):
            Roster([honest, key])


def test_keys_that_cancel_sign_nothing():
    def key(party, secret):
        return generate_key(party, lambda size: (secret - 1).to_bytes(size))

    keys = [key(0, 5), key(1, ORDER - 5)]
    roster = Roster([public for _, public in keys])
    first, second = (MultiSigner(roster, party, keys[party][0]) for party in (0, 1))
    own = first.sign(NAME, b"word")
    assert not roster.verify(NAME, b"word", second.sign(NAME, b"word", own))
    assert not roster.verify(NAME, b"word", own._replace(signers=b"\3"))


def test_a_secret_of_another_party_is_refused(roster):
    with pytest.raises(ValueError, match="not that of party 2"):
        MultiSigner(roster, 2, 12345)
