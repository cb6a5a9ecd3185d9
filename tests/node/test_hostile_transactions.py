"""Nothing that a faulty validator puts into a block stops the chain, or an approved change."""

import pytest

from bbext_chain.crypto import dealing
from bbext_chain.ledger import council, motions, rules
from bbext_chain.ledger.kv import KeyValueStore
from bbext_chain.ledger.motions import Deal, Propose
from bbext_chain.ledger.transaction import Kind
from bbext_lab.memory_changes import approve_change, signed
from bbext_node import frames
from bbext_node.validator.dkg import DkgParticipant
from tests.ledger.council import new_card
from tests.node.lanes import FAULTY, HONEST


async def results_of_forwarded(net, transactions):
    """Hand these in past the API's checks, and see that the nodes run and start afterwards."""
    net.faulty, ids = {FAULTY}, [tx.id for tx in transactions]
    await net.start()
    await net.commit(0)
    net.inject(FAULTY, 0, frames.Forward(0, [tx.raw for tx in transactions]))
    found = await net.nodes[1].chain.wait_for(ids, 30)
    await net.kill(*HONEST)
    await net.start(*HONEST)
    await net.commit(2)
    return [found[tx_id].result.code for tx_id in ids]


@pytest.mark.parametrize(("version", "code"), [(2, "ok"), (3, "bad-payload")])
async def test_a_forwarded_upgrade_to_unknown_rules_stops_no_node(
    make_network, monkeypatch, autojump_clock, version, code
):
    with monkeypatch.context() as patch:
        patch.setattr(rules, "NEWEST", version)
        net = make_network()
    upgrade = net.author.sign((65535).to_bytes(2), Kind.UPGRADE)
    assert await results_of_forwarded(net, [upgrade]) == [code]


async def test_other_forwarded_nonsense_stops_no_node(make_network, monkeypatch, autojump_clock):
    net, check = make_network(), KeyValueStore.check

    def careless_check(application, tx):
        assert tx.payload
        check(application, tx)

    monkeypatch.setattr(KeyValueStore, "check", careless_check)
    monkeypatch.setattr("bbext_node.chain.calls._BRIEF", (careless_check,))
    _, card = new_card(certificate=b"\x30" * 2048, address="[:::]:65535")
    cases = [
        (net.author.sign(b""), "bad-payload"),
        (net.author.sign(b"\xdd\xff\xff\xff\xff"), "bad-payload"),
        (net.author.sign(bytes(40), Kind.GRANT), "bad-payload"),
        (net.author.sign(b"", Kind.REVOKE), "bad-payload"),
        (net.author.sign(motions.encode(Propose(0)), Kind.VALIDATORS), "not-validator"),
        (signed(net, FAULTY, Propose(2**64 - 1)), "outdated"),
        (signed(net, FAULTY, Propose(0, (card,))), "ok"),
        (signed(net, FAULTY, Deal(bytes(32), bytes(60_000))), "outdated"),
    ]
    transactions, codes = map(list, zip(*cases, strict=True))
    assert await results_of_forwarded(net, transactions) == codes


async def test_false_shares_do_not_block_a_change(make_network, monkeypatch, autojump_clock):
    """The faulty member deals first, and gives false shares to two of the other three."""
    net = make_network()
    net.faulty, cheat = {FAULTY}, net.genesis.validator_keys[FAULTY]
    make_dealing, honest_duties = dealing.make_dealing, DkgParticipant._duties

    def make_false_dealing(context, key, recipients, *rest, **options):
        recipients = [cheat, cheat, *recipients[2:]] if key.public == cheat else recipients
        return make_dealing(context, key, recipients, *rest, **options)

    def duties(participant, session, me, multiply):
        may_act = me == FAULTY or FAULTY in session.dealers
        return honest_duties(participant, session, me, multiply) if may_act else []

    monkeypatch.setattr(dealing, "make_dealing", make_false_dealing)
    monkeypatch.setattr(DkgParticipant, "_duties", duties)
    await net.start()
    await approve_change(net, 0)
    store = net.nodes[0].chain.store
    await net.until(lambda: council.keys(store))
    assert FAULTY not in council.keys(store).dealings
    await net.commit(1)
