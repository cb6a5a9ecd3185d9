"""An admin's word alone never takes a chain to rules that its validators do not know."""

import pytest

from bbext_chain import Rejected
from bbext_chain.ledger import facts, rules
from bbext_chain.ledger.block import encode_certificate
from bbext_chain.ledger.execution import Halt
from bbext_chain.ledger.transaction import Kind
from bbext_chain.ledger.upgrades import endorsement_statement

FUTURE = rules.NEWEST + 1


def upgrade(signer, version, endorsements=b""):
    return signer.sign(version.to_bytes(2) + endorsements, Kind.UPGRADE)


def endorse(keys, genesis, version):
    statement = endorsement_statement(genesis.chain_id, version)
    return {index: key.sign(statement) for index, key in enumerate(keys)}


def codes(block):
    return [outcome.code for outcome in block.outcomes]


def test_only_an_admin_moves_the_rules_and_never_back(version, admin, stranger, run, ledger):
    run([admin.sign(stranger.key.public, Kind.GRANT)])
    block = run([upgrade(stranger, 3), upgrade(admin, 1), admin.sign(b"x", Kind.UPGRADE)])
    assert (codes(block), ledger.rules) == (["not-admin", "ok", "bad-payload"], version)
    assert codes(run([upgrade(admin, 3), upgrade(admin, 2)])) == ["ok", "ok"]
    assert ledger.rules == 3


@pytest.mark.parametrize("named", [4, 65535])
def test_a_plain_upgrade_reaches_no_further_than_rules_3(version, admin, run, ledger, store, named):
    with pytest.raises(Rejected):
        ledger.authorise(upgrade(admin, named))
    block = run([upgrade(admin, named), upgrade(admin, 2)])
    assert codes(block) == ["ok" if version < 3 else "bad-payload", "ok"]
    # An audit compares the facts, so they must be those that earlier releases have stored.
    assert facts.number(store, facts.RULES) == (named if version < 3 else 3)
    assert ledger.rules == 3
    assert codes(run([admin.put("k", b"v")])) == ["ok"]


def test_an_endorsed_upgrade_stops_a_program_that_lacks_its_rules(admin, founders, run, ledger):
    endorsements = encode_certificate(endorse(founders[:3], admin.genesis, FUTURE))
    with pytest.raises(Rejected, match="knows the rules up to"):
        ledger.authorise(upgrade(admin, FUTURE, endorsements))
    assert codes(run([upgrade(admin, FUTURE, endorsements), upgrade(admin, 3)])) == ["ok", "ok"]
    with pytest.raises(Halt, match=f"block 2 follows version {FUTURE} .* upgrade it"):
        run([])


def test_endorsements_are_those_of_a_quorum_for_this_version(admin, founders, run, ledger):
    true = endorse(founders, admin.genesis, FUTURE)
    two = {0: true[0], 1: true[1]}
    false = [
        encode_certificate(two),
        encode_certificate(two) + encode_certificate({1: true[1]}),
        encode_certificate(two | {2: true[1]}),
        encode_certificate(two | {4: true[2]}),
        encode_certificate(endorse(founders, admin.genesis, rules.NEWEST)),
        encode_certificate(true)[:-1],
    ]
    block = run([upgrade(admin, FUTURE, endorsements) for endorsements in false])
    assert (codes(block), ledger.rules) == (["bad-payload"] * len(false), rules.NEWEST)


def test_earlier_rules_take_no_endorsements(second_rules, admin, founders, run, ledger):
    endorsed = upgrade(admin, FUTURE, encode_certificate(endorse(founders, admin.genesis, FUTURE)))
    assert (codes(run([upgrade(admin, 3), endorsed])), ledger.rules) == (["ok", "bad-payload"], 3)


def test_validators_that_leave_endorse_nothing_for_their_successors(merkle, chain, admin, run):
    endorsements = encode_certificate(endorse(chain.founders, admin.genesis, FUTURE))
    chain.approve(2, remove=(0, 1))
    chain.make_keys()
    chain.acknowledge(range(4))
    for code in ("outdated", "bad-payload"):
        assert codes(run([upgrade(admin, FUTURE, endorsements)])) == [code]
