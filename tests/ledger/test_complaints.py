"""Under rules 3, members that deal false shares cannot hold up a change of validators."""

import os

import pytest
from msgspec.structs import replace

from bbext_chain.coding.erasure import MAX_SHARDS
from bbext_chain.core.committee import Committee
from bbext_chain.crypto import dealing, exchange, powers
from bbext_chain.crypto.signing import SigningKey
from bbext_chain.ledger import council
from bbext_chain.ledger.admission import TAIL_BYTES
from bbext_chain.ledger.genesis import Validator
from bbext_chain.ledger.motions import Acknowledge, Complain, Deal, Multiply
from bbext_chain.ledger.transaction import Kind
from tests.ledger.council import Council

pytestmark = pytest.mark.usefixtures("merkle")


def dealers_of_the_coin(chain):
    chain.run([])
    return (keys := council.keys(chain.store)) and list(keys.dealings)


def test_the_newcomer_and_a_quorum_must_acknowledge_the_first_dealers(chain):
    chain.approve(1, remove=(3,))
    chain.block(*map(chain.deal, (2, 0, 1)))
    chain.acknowledge(range(4), (0, 1))
    chain.acknowledge(range(3), (0, 1, 2))
    assert not dealers_of_the_coin(chain)
    chain.acknowledge((1, 2), (0, 1))
    chain.acknowledge([3], (0, 2))
    assert not dealers_of_the_coin(chain)
    chain.acknowledge([1], (0, 2))
    assert dealers_of_the_coin(chain) == [2, 0]


def test_a_complaint_drops_the_dealer_and_is_checked_once(chain):
    chain.approve(1, remove=(3,))
    chain.block(chain.deal(0, victims=(2, 3)), chain.deal(1), chain.deal(2))
    chain.acknowledge([1], (0, 1, 2))
    assert chain.block(chain.complain(3, 0), chain.complain(2, 0)) == ["ok", "outdated"]
    assert chain.block(chain.deal(0), chain.deal(3)) == ["outdated"] * 2
    chain.acknowledge([2, 3], (1, 2))
    assert dealers_of_the_coin(chain) == [1, 2]


def test_a_false_complaint_bars_its_sender_alone(chain):
    chain.approve()
    chain.block(chain.deal(0), chain.deal(1))
    key, complaint = chain.complain(3, 0)
    moves = (key, replace(complaint, dealer=2)), (key, complaint), chain.complain(3, 1)
    assert chain.block(*moves) == ["outdated", "bad-contribution", "outdated"]
    assert chain.dkg_session.barred == (3,)


def test_a_cheat_that_bars_itself_completes_the_change(chain):
    """The others have nothing more to send, as a complaint about it now comes too late."""
    chain.approve()
    chain.block(chain.deal(0, victims=(1,)), chain.deal(1), chain.deal(2))
    chain.acknowledge([2, 3], (0, 1, 2))
    chain.acknowledge([1], (1, 2))
    assert chain.block(chain.complain(0, 1)) == ["bad-contribution"]
    assert dealers_of_the_coin(chain) == [1, 2]


def test_a_dealing_must_be_contestable(chain):
    chain.approve()
    key, deal = chain.deal(0)
    forged = replace(deal, dealing=deal.dealing[:-64] + bytes(64))
    assert chain.block((key, forged)) == ["bad-contribution"]


def test_a_session_keeps_the_rules_under_which_it_was_approved(second_rules, chain, admin, run):
    chain.approve()
    chain.block(chain.deal(0, victims=(3,)), chain.deal(1))
    upgrade = admin.sign((3).to_bytes(2), Kind.UPGRADE)
    block = run([upgrade, chain.sign(*chain.complain(3, 0))])
    assert [outcome.code for outcome in block.outcomes] == ["ok", "bad-payload"]
    assert chain.block(chain.complain(3, 0), chain.deal(2)) == ["outdated", "ok"]
    chain.acknowledge(range(1, 4), (1, 2))
    assert dealers_of_the_coin(chain) == [1, 2]
    chain.approve()
    assert council.takes_complaints(chain.store)


def test_all_that_an_honest_member_sends_is_within_its_tail(chain):
    committee, proposal = Committee.of(MAX_SHARDS), os.urandom(32)
    n, t = committee.n, committee.t
    sent = [
        (1, Deal(proposal, bytes(dealing.dealing_bytes(n, t) + 96))),
        (t, Complain(proposal, n - 1, bytes(exchange.DISCLOSURE_BYTES))),
        (t + 1, Acknowledge(proposal, frozenset(range(n - 2 * t - 1, n)))),
        (t + 1, Multiply(proposal, t, bytes(powers.contribution_bytes(chain.genesis.curve)))),
    ]
    size = sum(count * len(chain.sign(chain.founders[0], motion).raw) for count, motion in sent)
    assert size < TAIL_BYTES


@pytest.fixture
def founders_of_19(admin):
    """It must come before `store`."""
    keys = [SigningKey(os.urandom(32)) for _ in range(19)]
    hexes = [key.public.hex() for key in keys]
    validators = [Validator(key=key, coin_key="", certificate=key) for key in hexes]
    admin.genesis = replace(admin.genesis, validators=validators)
    return keys


def test_three_cheats_of_19_do_not_block_a_change(founders_of_19, admin, store, run):
    """They deal first, and each gives false shares to two others. Rules 2 find no dealers here."""
    chain, cheats = Council(founders_of_19, admin.genesis, store, run), (0, 1, 2)
    cheated_by = {victim: cheat for cheat in cheats for victim in (5 + 2 * cheat, 6 + 2 * cheat)}
    chain.approve()
    chain.block(*(chain.deal(d, [v for v in cheated_by if cheated_by[v] == d]) for d in range(13)))
    chain.acknowledge(cheats, cheats)
    for member in range(3, 19):
        chain.acknowledge([member], set(range(13)) - {cheated_by.get(member)})
    assert not dealers_of_the_coin(chain)
    chain.block(*(chain.complain(victim, cheat) for victim, cheat in cheated_by.items()))
    # Once two cheats are barred, a quorum has true shares from the third.
    assert dealers_of_the_coin(chain) == list(range(2, 9))
