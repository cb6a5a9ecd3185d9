"""The nodes after an author verify its busy batches only if the certificate is late."""

import pytest
import trio

from bbext_chain.lanes.messages import Reached, Vouch
from bbext_chain.ledger.transaction import Transaction
from bbext_node import frames
from bbext_node.tuning import DEFERRED_TRANSACTIONS
from tests.node.lanes import FAULTY, Lane, faults, said


@pytest.fixture
def engine():
    return "fast"


def many(net):
    return [net.author.put("key", b"value") for _ in range(DEFERRED_TRANSACTIONS + 8)]


async def commit_many(net):
    """Through node 0, whose batches node 1 defers. Returns the seconds that it took."""
    chain, transactions, started = net.nodes[0].chain, many(net), trio.current_time()
    await chain.accept(transactions)
    assert len(await chain.wait_for([tx.id for tx in transactions], 30)) == len(transactions)
    return trio.current_time() - started


async def test_only_a_quorum_verifies_a_batch(net, monkeypatch, autojump_clock):
    verified, is_signed = [], Transaction.is_signed
    monkeypatch.setattr(Transaction, "is_signed", lambda tx: verified.append(tx) or is_signed(tx))
    await commit_many(net)
    await net.settle()
    assert len(verified) == 3 * len({tx.id for tx in verified})


async def test_a_deferring_node_steps_in_for_a_silent_one(net, autojump_clock):
    net.faulty = {FAULTY}
    net.filters[FAULTY] = lambda _, frame: [] if isinstance(frame, frames.Lane) else [frame]
    assert await commit_many(net) < 1
    assert await commit_many(net) < 1
    assert list(map(type, said(net, Reached | Vouch, 1, 0))) == [Reached, Vouch] * 2


async def test_a_deferring_node_signs_for_no_forged_transaction(net, autojump_clock):
    *sound, last = many(net)
    Lane(net).send([*sound, Transaction(last.raw[:-64] + bytes(64))])
    await trio.sleep(30)
    assert list(map(type, said(net, Reached | Vouch, target=FAULTY))) == [Reached]
    assert faults(net) == {"invalid-transaction"}
