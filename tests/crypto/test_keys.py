from itertools import combinations
from random import Random

from bbext_chain.crypto import signing, threshold
from bbext_chain.crypto.keys import deal

KEYRINGS = deal(5, 2, Random(0).randbytes).keyrings
KEY = KEYRINGS[0].coin_key
SHARES = {party: threshold.sign(keys.coin_share, b"coin") for party, keys in enumerate(KEYRINGS)}


def test_any_t_plus_one_shares_give_the_one_signature():
    (signature,) = {threshold.combine(dict(some)) for some in combinations(SHARES.items(), 3)}
    assert threshold.verify(KEY.joint, b"coin", signature)
    assert not threshold.verify(KEY.joint, b"other coin", signature)


def test_too_few_or_bad_shares_give_no_signature():
    two = {0: SHARES[0], 1: SHARES[1]}
    for shares in (two, {**two, 2: SHARES[3]}, {**two, 2: b"junk"}):
        assert not threshold.verify(KEY.joint, b"coin", threshold.combine(shares))


def test_share_verifies_under_its_own_key_only():
    assert threshold.verify(KEY.shares[1], b"coin", SHARES[1])
    assert not threshold.verify(KEY.shares[2], b"coin", SHARES[1])


def test_signature_binds_signer_instance_and_statement():
    signature = KEYRINGS[1].sign(b"ab", b"c")
    verify = KEYRINGS[0].verify
    assert verify(1, b"ab", b"c", signature)
    for claim in ((2, b"ab", b"c"), (-4, b"ab", b"c"), (5, b"ab", b"c"), (1, b"a", b"bc")):
        assert not verify(*claim, signature)


def test_wrong_lengths_fail_verification():
    key = signing.SigningKey(bytes(32))
    signature = key.sign(b"message")
    assert not signing.verify(key.public[:31], b"message", signature)
    assert not signing.verify(key.public, b"essage", signature + b"m")


def test_private_coin_is_reproducible_and_differs_by_party():
    def flips(keys):
        return [keys.private_coin(b"%d" % number) for number in range(200)]

    assert flips(KEYRINGS[0]) == flips(deal(5, 2, Random(0).randbytes).keyrings[0])
    assert flips(KEYRINGS[0]) != flips(KEYRINGS[1])
    assert 70 < sum(flips(KEYRINGS[0])) < 130


def test_signed_bytes_are_pinned():
    assert (
        threshold.sign(7, b"coin").hex()
        == "b2658023bf8c39ebb16d786e0a355e1baf16dab18e4402ff6ca43b6271763e21"
    )
    signed = b"bbext/protocol/1\0\0\0\2abc"
    assert KEYRINGS[0].sign(b"ab", b"c") == KEYRINGS[0].signing_key.sign(signed)
