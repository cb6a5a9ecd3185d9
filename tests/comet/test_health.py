"""What a node says of itself while it or its application is not ready."""

import time
from types import SimpleNamespace

import pytest

from bbext_chain.core.committee import Committee
from bbext_comet.abci.connection import Connection
from bbext_comet.rpc.catching_up import CatchingUp
from bbext_comet.schema import pb


def history_at(height):
    return SimpleNamespace(height=height, certified=height, genesis=SimpleNamespace(offset=0))


def node_with(height, heights):
    epochs = SimpleNamespace(current=SimpleNamespace(committee=Committee.of(len(heights) + 1)))
    return SimpleNamespace(
        peers={peer: SimpleNamespace(height=told) for peer, told in enumerate(heights)},
        chain=SimpleNamespace(epochs=epochs, tip=SimpleNamespace(height=height)),
        voting=False,
    )


@pytest.mark.parametrize(
    ("height", "heights", "holds"),
    [
        (0, [None] * 3, True),
        (0, [1, 1, 1], True),
        (0, [0, None, None], False),
        (0, [], False),
        (50, [None] * 3, True),
        (50, [90, None, None], True),
        (50, [90, 51, None], False),
        (50, [90, 90, 50], True),
    ],
)
def test_a_node_is_catching_up_until_it_is_level_with_a_peer(height, heights, holds):
    assert CatchingUp(history_at(height)).holds(node_with(height, heights)) is holds


def test_a_node_that_loses_its_peers_is_not_catching_up():
    state = CatchingUp(history_at(5))
    assert [state.holds(node_with(5, told)) for told in ([5] * 3, [None] * 3)] == [False] * 2


def test_a_call_is_overdue_from_the_last_answer_on(monkeypatch):
    now, connection = [100], Connection(None)
    monkeypatch.setattr(time, "monotonic", lambda: now[0])
    connection.start("info")
    connection.start("commit")
    now[0] += 11
    assert connection.overdue(10) == "info"
    connection._take(pb.Response(info={}))
    assert connection.overdue(10) is None
    now[0] += 11
    assert connection.overdue(10) == "commit"
