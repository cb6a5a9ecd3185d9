"""What a key may do, as grants and the list of admins change."""

from random import Random

import pytest

from bbext_chain import Rejected
from bbext_chain.ledger import rights
from bbext_chain.ledger.facts import Unsaved
from bbext_chain.ledger.rights import Terms
from bbext_chain.ledger.transaction import Kind, pack_batch
from tests.ledger.test_execution import codes


def grant(admin, author, /, **terms):
    return admin.sign(author.key.public + Terms(**terms).encode(), Kind.GRANT)


def revoke(admin, author):
    return admin.sign(author.key.public, Kind.REVOKE)


def test_a_reader_reads_until_it_is_revoked_and_never_writes(admin, stranger, run, store, ledger):
    def may_read():
        return rights.may_read(admin.genesis, store, stranger.key.public)

    assert not may_read()
    run([grant(admin, stranger, read_only=True)])
    assert may_read()
    assert codes(run([stranger.put("k", b"v")])) == ["no-access"]
    assert ledger.admission.tail(stranger.key.public) > 0
    run([revoke(admin, stranger)])
    assert not may_read()


def test_a_new_admin_acts_at_once_and_outlasts_a_revocation(admin, stranger, run, store):
    run([grant(admin, stranger)])
    early, late = (revoke(stranger, stranger) for _ in range(2))
    block = run([early, grant(admin, stranger, admin=True), late, stranger.put("k", b"v")])
    assert codes(block) == ["not-admin", "ok", "ok", "no-access"]
    assert rights.admins(admin.genesis, store) == {admin.key.public, stranger.key.public}
    assert rights.may_read(admin.genesis, store, stranger.key.public)


def test_a_replaced_admin_stays_known_and_an_empty_list_is_not_genesis(admin, stranger, store):
    genesis, key = admin.genesis, stranger.key.public
    state = Unsaved(store, rights.facts_of_admins([key]))
    assert rights.admins(genesis, state) == {key}
    state.facts |= rights.facts_of_admins([])
    assert rights.admins(genesis, state) == set()
    assert rights.is_known(genesis, state, key)
    assert not rights.may_read(genesis, state, key)


@pytest.mark.parametrize(
    "terms", [b"\0", b"\4", b"\0\0\0", b"\0\0\2a", b"\0\0\1\xff", b"\1\0\1a", b"\0" + b"\0\1a" * 65]
)
def test_malformed_terms_grant_nothing(admin, stranger, run, ledger, terms):
    assert codes(run([admin.sign(stranger.key.public + terms, Kind.GRANT)])) == ["bad-payload"]
    assert not ledger.admission.knows(stranger.key.public)


def test_the_first_rules_know_no_terms_and_no_new_kind(first_rules, admin, stranger, run, ledger):
    limited, change = grant(admin, stranger, prefixes=("a/",)), admin.sign(b"", Kind.VALIDATORS)
    with pytest.raises(Rejected, match="bbext upgrade"):
        ledger.authorise(limited)
    with pytest.raises(Rejected, match="bbext upgrade"):
        ledger.admission.authenticate(change)
    selection = ledger.selection()
    with pytest.raises(Rejected):
        list(selection.add_bare(pack_batch([admin.put("k", b"v").raw, change.raw])))
    assert not selection.chosen
    assert codes(run([limited, change])) == ["bad-payload"]
    run([admin.sign((2).to_bytes(2), Kind.UPGRADE)])
    assert run([change]).transactions == [change]


def test_grants_leave_the_facts_that_a_vote_for_those_admins_would(admin, run, store, seed):
    random = Random(seed)
    keys = [bytes(32), b"\xff" * 32, *(random.randbytes(32) for _ in range(20))]
    chosen = random.choices(keys, k=30)
    block = run([admin.sign(key + Terms(admin=True).encode(), Kind.GRANT) for key in chosen])
    assert block.facts == rights.facts_of_admins([admin.key.public, *chosen])
    for key in (*keys, chosen[0][:5], b""):
        assert rights.is_admin(admin.genesis, store, key) == (key in chosen)


@pytest.mark.parametrize(("version", "code"), [(2, "ok"), (3, "bad-payload")], indirect=["version"])
def test_rules_3_allow_no_more_admins_than_a_vote_can_list(version, code, admin, run):
    keys = [number.to_bytes(32) for number in (*range(rights.MAX_ADMINS), 0)]
    block = run([admin.sign(key + Terms(admin=True).encode(), Kind.GRANT) for key in keys])
    assert codes(block)[-3:] == ["ok", code, "ok"]
