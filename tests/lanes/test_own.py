"""What a host decides about its own lane."""

import pytest

from bbext_chain import Committee, Party, make_suite
from bbext_chain.lanes.entries import Position
from bbext_chain.lanes.holder import LEAST_COST
from bbext_chain.lanes.machine import Lanes
from bbext_chain.lanes.messages import Bounds
from bbext_chain.lanes.order import EXPIRY_HEIGHTS
from bbext_chain.lanes.own import OwnLane
from bbext_chain.sim.network import contexts


@pytest.fixture
def lanes():
    context = contexts(Committee.of(4), b"own")[0]
    return Lanes(context, make_suite(), None, Bounds(1000, 1000, 3 * LEAST_COST))


@pytest.fixture
def own(lanes):
    own = OwnLane(lanes, 2 * LEAST_COST)
    own.begin_stream(5)
    return own


def send(lanes, own, batch):
    label, step = lanes.author.send_inline(batch, 0)
    Party(lanes).settle(step)
    own.under_way[label] = batch


def test_small_batches_fill_the_window_and_a_lone_one_may_exceed_it(lanes, own):
    assert own.has_room(10 * LEAST_COST)
    send(lanes, own, b"a")
    assert (own.has_room(LEAST_COST), own.has_room(LEAST_COST + 1)) == (True, False)
    send(lanes, own, b"b")
    assert not own.has_room(1)


def test_a_stream_begins_past_the_cursor_if_the_clock_is_behind(lanes, own):
    send(lanes, own, b"a")
    lanes.advance(1, {0: Position(90, 3)})
    own.begin_stream(6, chance=7)
    assert (lanes.author.next, own.under_way) == (Position(98, 0), {})


@pytest.mark.parametrize(
    ("height", "cursor", "owed", "afresh"),
    [
        (1, Position(5, 0), {b"b"}, False),
        (1, Position(5, 1), set(), False),
        (1, Position(5, 0), {b"a"}, True),
        (1, Position(5, 2), set(), True),
        (EXPIRY_HEIGHTS, Position(5, 0), set(), True),
    ],
    ids=["one-ordered", "both-ordered", "passed-over", "overtaken", "expired"],
)
def test_a_lane_starts_afresh_only_if_it_cannot_go_on(lanes, own, height, cursor, owed, afresh):
    send(lanes, own, b"a")
    send(lanes, own, b"b")
    lanes.advance(height, {0: cursor})
    assert own.settle(owed.__contains__) is afresh


def test_a_stuck_lane_calls_for_one_block_if_it_has_an_entry(lanes, own):
    def has_work():
        return own.has_work(lambda label: label.size > 0)

    own.note_stuck()
    send(lanes, own, b"")
    assert not has_work()
    own.note_stuck()
    assert has_work()
    lanes.advance(1, {})
    assert not has_work()
    send(lanes, own, b"a")
    assert has_work()
