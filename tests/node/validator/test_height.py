"""Crash and replay at every journal position of a height, with no sockets and no clock."""

import pytest

from bbext_node import frames
from bbext_node.errors import NodeError
from bbext_node.home.folder import NodeHome
from bbext_node.tuning import FAULTS_BEFORE_MUTING
from bbext_node.validator.context import ValidatorContext
from tests.harness import make_chain
from tests.node.one_height import NODES, Run

VICTIM = 2


def state(height):
    lists = map(list, (height.outbox, height.timers, height.witnessed.items()))
    return *lists, height.proposed, height.wanted, height.decision


@pytest.fixture
def homes(tmp_path, engine):
    make_chain(tmp_path, engine=engine, accumulator="merkle")
    return [NodeHome.load(tmp_path / f"node{node}") for node in NODES]


@pytest.mark.parametrize("crashed", [(VICTIM,), NODES], ids=["one", "all"])
def test_crash_and_replay_at_every_journal_position(homes, crashed):
    whole = Run(homes, seed=3)
    whole.run_until(whole.decided)
    positions = range(len(whole.tapes[VICTIM].events) + 1)
    assert len(positions) > 15
    assert {event[0] for event in whole.tapes[VICTIM].events} == {0, 1, 2, 3}
    for position in positions:
        run = Run(homes, seed=3)
        run.run_until(lambda: len(run.tapes[VICTIM].events) == position)  # noqa: B023
        for node in crashed:
            before = state(run.heights[node])
            run.restart(node)
            assert state(run.heights[node]) == before, position
        run.random.seed(position)
        run.run_until(run.decided)
        assert len({height.decision for height in run.heights}) == 1, position
        assert not run.faults, position


@pytest.mark.parametrize("event", [b"", b"\0", b"\1\0", b"\2\x94\xa5grace\1\0\x90", b"\7junk"])
def test_a_journal_that_does_not_replay_is_a_clear_error(homes, event):
    run = Run(homes, seed=0)
    run.tapes[0].events.append(event)
    with pytest.raises(NodeError, match=r"journal of height 1 is damaged.*remove data/journal"):
        run.open(0)


def test_a_faulty_peer_cannot_fill_the_journal(homes):
    run = Run(homes, seed=0)
    height = run.open(0, budget=10_000)
    for serial in range(100):
        height.receive(1, frames.Packet(1, serial, memoryview(b"junk")))
        height.receive(2, frames.Packet(1, serial, memoryview(bytes(10_000))))
    assert len(run.tapes[0].events) == FAULTS_BEFORE_MUTING
    assert set(run.faults) == {(1, "malformed"), (2, "flood")}


def test_what_is_signed_for_one_height_or_chain_is_void_in_another(homes, tmp_path):
    """Coins and signed echoes are bound to the engine's name, so each must have its own."""
    make_chain(tmp_path / "other", nodes=1)
    other = NodeHome.load(tmp_path / "other" / "node0")
    engines = [
        ValidatorContext.of_founder(homes[0]).make_engine(1, 2),
        ValidatorContext.of_founder(homes[0]).make_engine(5, 2),
        ValidatorContext.of_founder(other).make_engine(1, 2),
    ]
    names = [engine.context.name for engine in engines] + [
        ValidatorContext.of_founder(homes[0]).lane_context.name
    ]
    keys = engines[0].context.keys
    signature = keys.sign(names[0], b"statement")
    valid = [keys.verify(0, name, b"statement", signature) for name in names]
    assert valid == [True, False, False, False]
