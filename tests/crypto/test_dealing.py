import os
from itertools import combinations
from random import Random

import pytest
from nacl import bindings

from bbext_chain.crypto import exchange, powers, threshold
from bbext_chain.crypto.accumulator import Claim
from bbext_chain.crypto.bilinear import BilinearAccumulator
from bbext_chain.crypto.curves import Curve
from bbext_chain.crypto.dealing import (
    BadComplaint,
    BadDealing,
    check_complaint,
    check_contestable,
    check_dealing,
    dealing_bytes,
    dealing_statement,
    joint_key,
    joint_share,
    make_complaint,
    make_dealing,
    open_share,
    sender_statement,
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
    size = powers.contribution_bytes(Curve.BN254)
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


def contestable(dealer=0, recipients=PUBLIC, entropy=os.urandom):
    return make_dealing(b"here", KEYS[dealer], recipients, T, entropy, contestable=True)


def complain(dealing, party, dealer=0):
    return make_complaint(b"here", PUBLIC[dealer], dealing, N, T, KEYS[party], os.urandom)


def judge(dealing, party, complaint):
    check_complaint(b"here", PUBLIC[0], dealing, N, T, party, PUBLIC[party], complaint)


def test_a_complaint_holds_exactly_when_the_share_is_false():
    # Each fresh key has one of two signs, which its X25519 form does not show.
    for seed in range(6):
        whole = contestable(0, [*PUBLIC[:3], PUBLIC[0]], Random(seed).randbytes)
        dealing = check_contestable(b"here", PUBLIC[0], N, T, whole)
        judge(dealing, 3, complain(dealing, 3))
        open_share(b"here", PUBLIC[0], dealing, N, T, 2, KEYS[2])
        with pytest.raises(BadComplaint, match="is true"):
            judge(dealing, 2, complain(dealing, 2))


def test_a_complaint_holds_for_a_share_that_opens_and_is_off_the_polynomial():
    dealing = check_contestable(b"here", PUBLIC[0], N, T, contestable())
    other_slope = dealing[:128] + dealing[:128] + dealing[256:]
    judge(other_slope, 1, complain(other_slope, 1))


def test_no_false_disclosure_frames_an_honest_dealer(seed):
    dealing = check_contestable(b"here", PUBLIC[0], N, T, contestable())
    true, random = complain(dealing, 2), Random(seed)
    order_two = (2**255 - 20).to_bytes(32, "little")
    shifted = bindings.crypto_core_ed25519_add(true[:32], order_two)
    points = PUBLIC[1], shifted, order_two, bytes(32), random.randbytes(32)
    for false in (
        *(point + true[32:] for point in points),
        *(true[:32] + scalar + true[64:] for scalar in (bytes(32), b"\xff" * 32)),
        *(true[:64] + scalar for scalar in (bytes(32), b"\xff" * 32, b"\0" + true[64:])),
        complain(dealing, 1),
        complain(dealing, 2, dealer=1),
        b"",
    ):
        with pytest.raises(BadComplaint, match="does not disclose"):
            judge(dealing, 2, false)


def test_a_dealer_cannot_seal_with_anothers_key_and_have_its_shares_disclosed():
    honest, own = (contestable(dealer, entropy=Random(0).randbytes) for dealer in (0, 1))
    assert honest[256:288] == own[256:288]
    check_contestable(b"here", PUBLIC[1], N, T, own)
    unrelated = KEYS[3].public + KEYS[3].sign(sender_statement(b"here", PUBLIC[1]))
    for proof in (honest[-96:], unrelated, bytes(96)):
        with pytest.raises(BadDealing, match="owns the key"):
            check_contestable(b"here", PUBLIC[1], N, T, own[:-96] + proof)


def test_only_true_keys_have_prime_order_whatever_libsodium_says(monkeypatch):
    order_two = (2**255 - 20).to_bytes(32, "little")
    mixed = bindings.crypto_core_ed25519_add(PUBLIC[0], order_two)
    points = PUBLIC[0], mixed, order_two, (1).to_bytes(32, "little"), b"short"
    assert list(map(exchange.has_prime_order, points)) == [True, False, False, False, False]

    # As in PyNaCl 1.5, which accepts `mixed`. An even multiple of it is that of the true key.
    multiply = bindings.crypto_scalarmult_ed25519_noclamp
    monkeypatch.setattr(bindings, "crypto_core_ed25519_is_valid_point", lambda _: True)
    monkeypatch.setattr(
        bindings, "crypto_scalarmult_ed25519_noclamp", lambda even, _: multiply(even, PUBLIC[0])
    )
    assert list(map(exchange.has_prime_order, points[:2])) == [True, False]
