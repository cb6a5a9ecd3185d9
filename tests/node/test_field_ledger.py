"""Nothing that a faulty validator puts into a block stops the chain, or an approved change."""

import pytest
import trio

from bbext_chain.crypto import dealing
from bbext_chain.ledger import council
from bbext_chain.ledger.motions import Acknowledge, Approve, Deal, Propose
from bbext_chain.ledger.transaction import Kind
from bbext_lab.memory_changes import move, signed
from bbext_node import frames
from bbext_node.validator.dkg import DkgParticipant
from tests.recovery.lanes import FAULTY, HONEST


@pytest.fixture
def engine():
    return "fast"


async def test_a_forwarded_upgrade_to_unknown_rules_stops_no_node(net, autojump_clock):
    net.faulty = {FAULTY}
    upgrade = net.author.sign((65535).to_bytes(2), Kind.UPGRADE)
    net.inject(FAULTY, 0, frames.Forward(0, [upgrade.raw]))
    await trio.sleep(5)
    assert net.failures == {}
    await net.commit(1)
    await net.kill(*HONEST)
    await net.start(*HONEST)
    await net.commit(2)


async def test_a_few_false_shares_do_not_block_a_change(make_network, monkeypatch, autojump_clock):
    """Three of 19 members deal first, and each gives false shares to two others."""
    net, cheats = make_network(nodes=19), frozenset({0, 1, 2})
    net.faulty, keys = set(cheats), net.genesis.validator_keys
    make_dealing, honest_duties = dealing.make_dealing, DkgParticipant._duties

    def make_false_dealing(context, key, recipients, t, entropy, **options):
        dealer, recipients = keys.index(key.public), list(recipients)
        if dealer in cheats:
            for victim in (5 + 2 * dealer, 6 + 2 * dealer):
                recipients[victim] = key.public
        return make_dealing(context, key, recipients, t, entropy, **options)

    def duties(participant, session, me, multiply):
        due = honest_duties(participant, session, me, multiply)
        if not cheats <= set(session.dealers):
            return [duty for duty in due if isinstance(duty, Deal) and me in cheats]
        if me not in cheats:
            return due
        return [] if me in session.acknowledged else [Acknowledge(session.id, cheats)]

    monkeypatch.setattr(dealing, "make_dealing", make_false_dealing)
    monkeypatch.setattr(DkgParticipant, "_duties", duties)
    await net.start()
    chain = net.nodes[3].chain
    proposal, _ = await move(net, 3, Propose(0), through=3)
    await chain.accept([signed(net, node, Approve(proposal)) for node in range(4, 19)])
    await net.until(lambda: council.dkg_session(chain.store))
    await net.until(lambda: chain.epochs.current.number == 1)
