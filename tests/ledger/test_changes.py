"""The rules by which validators change, and the proof of a change, with no network."""

import pytest
from msgspec.structs import replace

from bbext_chain import Rejected
from bbext_chain.crypto import dealing, powers, threshold
from bbext_chain.ledger import council, rights
from bbext_chain.ledger.admission import TAIL_BYTES
from bbext_chain.ledger.block import Header, InvalidBlock
from bbext_chain.ledger.motions import Approve, Propose
from bbext_chain.ledger.transaction import Kind
from bbext_chain.ledger.validators import (
    Change,
    Member,
    ValidatorHistory,
    ValidatorSet,
    proved_header,
    signers_at,
)
from tests.ledger.council import certify, new_card


def test_it_takes_a_quorum_of_different_validators(chain, admin):
    first, second, third, _ = chain.founders
    chain.block((first, Propose(0, (new_card()[1],))))
    approval = Approve(chain.last_id)
    moves = [(key, approval) for key in (first, second, second, admin.key)]
    assert chain.block(*moves) == ["ok", "ok", "ok", "not-validator"]
    assert chain.dkg_session is None
    assert chain.block((third, approval), (third, Approve(bytes(32)))) == ["ok", "no-proposal"]
    assert (len(chain.dkg_session.members), council.proposals(chain.store)) == (5, ())


def test_a_change_waits_for_fresh_powers_and_gives_a_coin_that_works(chain):
    chain.approve(1, remove=(2,))
    keys, proposal = [chain.member(index) for index in range(4)], chain.dkg_session.id
    chain.block(chain.deal(0), chain.deal(1))
    chain.acknowledge(range(4))
    first, rival = chain.multiply(0), chain.multiply(1)
    assert chain.block(first, rival) == ["ok", "outdated"]
    assert chain.block(chain.multiply(0)) == ["outdated"]
    assert council.successors(chain.store) is None
    chain.block(chain.multiply(1))
    assert chain.validators == chain.founders
    assert chain.block((keys[0], Propose(0))) == ["outdated"]
    assert chain.validators == keys
    made, context = council.keys(chain.store), council.context(chain.genesis, proposal)

    def share(me):
        dealings = made.dealings.items()
        opened = (
            dealing.open_share(context, keys[d].public, x, 4, 1, me, keys[me]) for d, x in dealings
        )
        return dealing.joint_share(opened)

    toss = threshold.combine({me: threshold.sign(share(me), b"toss") for me in (2, 3)})
    assert threshold.verify(made.coin.joint, b"toss", toss)
    assert len(powers.accumulator_key(made.powers).powers) == 256


@pytest.mark.parametrize(
    ("acknowledgements", "complete"),
    [
        ({0: (0, 1), 1: (0, 1), 2: (0, 1)}, False),
        ({0: (0, 1), 3: (0, 1)}, False),
        ({0: (0,), 1: (0,), 2: (0,), 3: (0,)}, False),
        ({0: (0, 1), 1: (0, 2), 2: (1, 2), 3: (0, 1, 2)}, False),
        ({0: (0, 1), 1: (0, 1, 2), 3: (0, 1)}, True),
        ({0: (0, 1), 1: (0, 1, 2), 2: (0, 1, 2), 3: (1, 2)}, True),
    ],
    ids=[
        "not the newcomer",
        "too few",
        "one dealer",
        "different dealers",
        "one asleep",
        "one cheat",
    ],
)
def test_the_newcomer_and_a_quorum_must_agree_on_enough_dealers(
    second_rules, merkle, chain, acknowledgements, complete
):
    chain.approve(1, remove=(3,))
    chain.block(*map(chain.deal, range(3)))
    for member, dealers in acknowledgements.items():
        assert chain.acknowledge([member], dealers) == ["ok"]
    assert (council.successors(chain.store) is not None) == complete


def test_rules_2_take_the_dealers_that_most_have_acknowledged(second_rules, merkle, chain, run):
    chain.approve(1, remove=(3,))
    chain.block(*map(chain.deal, range(3)))
    chain.acknowledge([0], (1, 2))
    chain.acknowledge([1, 2, 3], (0, 1, 2))
    run([])
    assert sorted(council.keys(chain.store).dealings) == [1, 2]


def test_a_session_takes_no_more_than_2t_plus_1_dealings(merkle, chain):
    chain.approve()
    assert chain.block(*map(chain.deal, range(4))) == ["ok", "ok", "ok", "outdated"]


@pytest.mark.parametrize(
    ("added", "remove", "order"),
    [(2, (1,), [0, 4, 2, 3, 5]), (2, (2, 0), [4, 1, 5, 3]), (1, (0, 2), [4, 1, 3])],
)
def test_newcomers_fill_the_freed_places_in_order(merkle, chain, added, remove, order):
    chain.approve(added, remove)
    keys = list(chain.secrets)
    assert chain.dkg_session.keys == [keys[number] for number in order]


def test_validators_keys_are_known_from_rules_2(version, merkle, chain, ledger):
    assert ledger.admission.knows(chain.founders[0].public) == (version >= 2)


@pytest.mark.parametrize("version", [2, 3], indirect=True)
def test_one_dealing_is_not_enough_however_many_acknowledge_it(version, merkle, chain):
    chain.approve()
    chain.block(chain.deal(0))
    assert chain.acknowledge([0], (0, 1)) == ["outdated"]
    chain.acknowledge(range(4), (0,))
    assert council.successors(chain.store) is None


@pytest.mark.parametrize("contribution", ["deal", "multiply"])
def test_a_contribution_that_is_anothers_bars_its_sender(chain, contribution):
    chain.approve()
    make = getattr(chain, contribution)
    assert chain.block((chain.member(1), make(0)[1])) == ["bad-contribution"]
    assert chain.block(make(1)) == ["outdated"]
    assert chain.dkg_session.barred == (1,)


def test_a_replaced_proposal_leaves_nothing_to_the_next(merkle, chain):
    chain.approve()
    key, old = chain.deal(1)
    chain.block(chain.deal(0))
    chain.approve()
    assert chain.block((key, old), (key, replace(old, proposal=chain.dkg_session.id))) == [
        "outdated",
        "bad-contribution",
    ]
    assert (chain.dkg_session.dealers, chain.store.fact(council.dealing_name(0))) == ((), b"")


def test_mistaken_proposals_are_refused_with_a_reason(merkle, chain, ledger):
    retired = Member(key="00" * 32, certificate=chain.genesis.validators[3].certificate)
    chain.change(1, remove=(3,))
    _, card = new_card()
    cases = {
        "have changed since": Propose(0),
        "no validator 4": Propose(1, remove=(4,)),
        "from 1 to 256": Propose(1, remove=(0, 1, 2, 3)),
        "altered": Propose(1, (replace(card, address="b.example:1"),)),
        "the same key": Propose(1, (card, card)),
        "has been used before": Propose(1, (new_card(chain.founders[3])[1],)),
        "been used": Propose(1, (new_card(None, bytes.fromhex(retired.certificate))[1],)),
        "no step of a change": b"junk",
    }
    for words, motion in cases.items():
        with pytest.raises(Rejected, match=words):
            ledger.authorise(chain.sign(chain.founders[0], motion))
    with pytest.raises(Rejected, match="not a validator's"):
        ledger.authorise(chain.sign(chain.founders[3], Propose(1)))


def test_a_card_of_a_current_validator_only_moves_it(chain):
    certificate = bytes.fromhex(chain.genesis.validators[2].certificate)
    _, card = new_card(chain.founders[2], certificate, "new.example:7")
    chain.block((chain.founders[0], Propose(0, (card,))))
    (proposal,) = council.proposals(chain.store)
    assert [member.address for member in proposal.members] == ["", "", "new.example:7", ""]


def test_the_vote_replaces_the_admins_and_any_that_a_rogue_has_made(chain, admin, stranger, run):
    chain.block((chain.founders[3], Propose(0, admins=(admin.key.public, bytes(32)))))
    run([admin.sign(bytes([1]) * 32 + rights.Terms(admin=True).encode(), Kind.GRANT)])
    chain.approve(admins=(stranger.key.public,))
    assert rights.admins(chain.genesis, chain.store) == {stranger.key.public}
    assert (chain.dkg_session, council.proposals(chain.store)) == (None, ())
    block = run([author.sign(bytes(32), Kind.GRANT) for author in (admin, stranger)])
    assert [outcome.code for outcome in block.outcomes] == ["not-admin", "ok"]


def test_a_validator_cannot_fill_the_disks_and_an_approval_gives_it_room_again(chain):
    junk = (chain.founders[3], bytes(TAIL_BYTES // 2))
    assert chain.block(junk, junk, junk) == ["bad-payload"] * 2
    assert chain.block((chain.founders[3], Propose(0))) == []
    chain.approve()
    assert chain.block((chain.founders[3], Propose(0))) == ["ok"]


def test_an_old_chain_is_told_to_upgrade(first_rules, chain, ledger):
    with pytest.raises(Rejected, match="bbext upgrade"):
        ledger.admission.authenticate(chain.sign(chain.founders[0], Propose(0)))
    assert not ledger.admission.knows(chain.founders[0].public)


@pytest.fixture
def changes(merkle, chain):
    return [chain.change(2, remove=(0, 1)), chain.change(2, remove=(2, 3))]


def test_retired_keys_sign_nothing_for_one_who_knows_the_changes(changes, chain, run):
    validator_history, header = ValidatorHistory(chain.genesis, changes), run([]).header
    assert (
        validator_history.certified_header(header.encode(), certify(chain.validators, header))
        == header
    )
    last = validator_history.validator_sets[1].start - 1
    for forged in (header, header._replace(height=last)):
        with pytest.raises(InvalidBlock):
            validator_history.certified_header(forged.encode(), certify(chain.founders, forged))
    handovers = validator_history.handovers(header.height)
    assert signers_at(chain.genesis, handovers, header.height) == validator_history.newest.keys
    assert validator_history.handovers(last) == []


def test_a_false_change_is_refused(changes, chain, run):
    first, second = changes
    moved = (replace(first.members[0], address="evil.example:1"), *first.members[1:])
    header, last = run([]).header, Header.decode(bytes.fromhex(first.header))
    ordinary = header.encode().hex(), certify(chain.founders, header).hex()
    for known, change in (
        ([], second),
        ([], replace(first, header=header._replace(height=0).encode().hex())),
        ([], replace(first, members=moved)),
        ([], replace(first, members=second.members)),
        ([], replace(first, certificate=first.certificate[: -132 * 2])),
        ([], replace(first, header=ordinary[0], certificate=ordinary[1])),
        ([first], replace(first, members=moved)),
        ([first], replace(first, header=last._replace(height=last.height + 1).encode().hex())),
    ):
        with pytest.raises(InvalidBlock):
            ValidatorHistory(chain.genesis, known).add(change)
    assert not ValidatorHistory(chain.genesis, changes).add(first)


def test_a_false_list_of_changes_in_a_receipt_is_refused(changes, chain):
    validator_history, height = ValidatorHistory(chain.genesis, changes), chain.store.height + 1
    first, second = validator_history.handovers(height)
    other_key = first.replace(changes[0].members[0].key, "11" * 32)
    for handovers, at in (
        ([second], height),
        ([first, first], height),
        ([other_key], height),
        ([first[:300]], height),
        ([first, second], height - 1),
    ):
        with pytest.raises(InvalidBlock):
            signers_at(chain.genesis, handovers, at)


def test_each_height_belongs_to_the_validators_who_made_it(changes, chain):
    history = ValidatorHistory(chain.genesis, changes)
    first, second = (Header.decode(bytes.fromhex(change.header)).height for change in changes)
    heights = 0, 1, first, first + 1, second, second + 1
    assert [history.at(height).number for height in heights] == [0, 0, 0, 1, 1, 2]


@pytest.mark.parametrize("known", range(3))
def test_a_true_receipt_holds_however_many_changes_its_reader_knows(changes, chain, run, known):
    """Its first change has another quorum's certificate than the reader's."""
    header, last = run([]).header, Header.decode(bytes.fromhex(changes[0].header))
    other = replace(changes[0], certificate=certify(chain.founders[:3], last).hex())
    handovers = ValidatorHistory(chain.genesis, [other, changes[1]]).handovers(header.height)
    proof = handovers, header.encode(), certify(chain.validators, header)
    history = ValidatorHistory(chain.genesis, changes[:known])
    assert proved_header(chain.genesis, *proof, history) == header


def test_retired_validators_cannot_name_other_successors_to_one_who_knows(changes, chain, run):
    header, last = run([]).header, Header.decode(bytes.fromhex(changes[0].header))
    usurpers = ValidatorSet(1, last.height + 1, ValidatorSet.founding(chain.genesis).members)
    last = last._replace(successors=usurpers.digest)
    forged = Change(
        header=last.encode().hex(),
        certificate=certify(chain.founders, last).hex(),
        members=usurpers.members,
    )
    handovers = ValidatorHistory(chain.genesis, [forged]).handovers(header.height)
    proof = handovers, header.encode(), certify(chain.founders, header)
    assert proved_header(chain.genesis, *proof) == header
    with pytest.raises(InvalidBlock, match="had retired"):
        proved_header(chain.genesis, *proof, ValidatorHistory(chain.genesis, changes[:1]))
