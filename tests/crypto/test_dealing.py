from itertools import combinations
from random import Random

import pytest

from bbext_chain.crypto import powers, threshold
from bbext_chain.crypto.accumulator import Claim
from bbext_chain.crypto.bilinear import BilinearAccumulator
from bbext_chain.crypto.dealing import (
    BadDealing,
    check_dealing,
    dealing_bytes,
    dealing_statement,
    joint_key,
    joint_share,
    make_dealing,
    open_share,
)
from bbext_chain.crypto.signing import SigningKey

N, T = 4, 1
KEYS = [SigningKey(bytes([i]) * 32) for i in range(N)]
PUBLIC = [key.public for key in KEYS]


@pytest.fixture(scope="module")
def dealings():
    return [make_dealing(b"here", key, PUBLIC, T, Random(key.seed).randbytes) for key in KEYS]


@pytest.fixture(scope="module")
def turns():
    first = powers.contribute(b"here", KEYS[0], b"", Random(0).randbytes)
    return first, powers.contribute(b"here", KEYS[1], first, Random(1).randbytes)


def test_any_t_plus_one_parties_toss_the_same_coin_and_t_cannot(dealings):
    key, tosses = joint_key(dealings, N, T), {}
    for me in range(N):
        opened = (open_share(b"here", PUBLIC[i], dealings[i], N, T, me, KEYS[me]) for i in range(N))
        tosses[me] = threshold.sign(joint_share(opened), b"toss")
        assert threshold.verify(key.shares[me], b"toss", tosses[me])
    for count in (T, T + 1):
        for parties in combinations(tosses, count):
            toss = threshold.combine({party: tosses[party] for party in parties})
            assert threshold.verify(key.joint, b"toss", toss) == (count > T)


def test_a_dealing_holds_for_one_context_and_one_dealer(dealings):
    check_dealing(b"here", PUBLIC[0], N, T, dealings[0])
    for context, dealer in (b"there", PUBLIC[0]), (b"here", PUBLIC[1]):
        with pytest.raises(BadDealing, match="not signed"):
            check_dealing(context, dealer, N, T, dealings[0])
        with pytest.raises(BadDealing, match="does not open"):
            open_share(context, dealer, dealings[0], N, T, 2, KEYS[2])


def test_a_dealer_cannot_sign_a_secret_that_it_does_not_know(dealings):
    body = dealings[0][:-64]
    copy = body + KEYS[1].sign(dealing_statement(b"here", PUBLIC[1], body))
    with pytest.raises(BadDealing, match="does not prove"):
        check_dealing(b"here", PUBLIC[1], N, T, copy)


def test_a_share_opens_with_its_recipients_key_alone(dealings):
    with pytest.raises(BadDealing, match="does not open"):
        open_share(b"here", PUBLIC[0], dealings[0], N, T, 2, KEYS[3])


def test_every_byte_of_a_dealing_counts(dealings):
    for at in range(dealing_bytes(N, T)):
        altered = bytearray(dealings[0])
        altered[at] ^= 1
        with pytest.raises(BadDealing):
            check_dealing(b"here", PUBLIC[0], N, T, bytes(altered))


def test_any_bytes_get_a_reason(dealings, turns, seed):
    random, size = Random(seed), dealing_bytes(N, T)
    low_order_sender = dealings[0][:256] + bytes(32) + dealings[0][288:]
    for data in (b"", bytes(size), b"\xff" * size, random.randbytes(size), low_order_sender):
        with pytest.raises(BadDealing):
            check_dealing(b"here", PUBLIC[0], N, T, data)
        with pytest.raises(BadDealing):
            open_share(b"here", PUBLIC[0], data, N, T, 1, KEYS[1])
    size = powers.CONTRIBUTION_BYTES
    for data in (b"1", bytes(size), b"\xff" * size, random.randbytes(size), turns[1] + b"1"):
        for previous, contribution in (turns[0], data), (data, turns[1]):
            with pytest.raises(powers.BadContribution):
                powers.check_contribution(b"here", PUBLIC[1], previous, contribution)


def test_a_key_that_is_no_point_verifies_nothing():
    assert not threshold.verify(bytes(128), b"toss", threshold.sign(1, b"toss"))


def test_powers_hold_for_one_context_author_and_turn(turns):
    first, second = turns
    powers.check_contribution(b"here", PUBLIC[0], b"", first)
    powers.check_contribution(b"here", PUBLIC[1], first, second)
    for context, author, previous in (b"there", 1, first), (b"here", 0, first), (b"here", 1, b""):
        with pytest.raises(powers.BadContribution, match="not signed"):
            powers.check_contribution(context, PUBLIC[author], previous, second)


def test_the_powers_serve_the_largest_committee(turns):
    accumulator = BilinearAccumulator(powers.accumulator_key(turns[1]))
    shards = [b"%d" % i for i in range(256)]
    commitment, witness = accumulator.accumulate(shards)
    assert accumulator.verify(commitment, 256, [Claim(255, b"255", witness(255))])
    assert not accumulator.verify(commitment, 256, [Claim(255, b"254", witness(255))])
