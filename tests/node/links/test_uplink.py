"""The limit that links share, against a model of an uplink with a queue."""

import math

import pytest

from bbext_node.links.uplink import Limit, Reading

ROUND_TRIP, LONGEST_QUEUE = 0.1, 0.1


class Model:
    def __init__(self, capacity):
        self.capacity, self.limit = capacity, Limit()
        self.now = self.queue = 0.0

    def run(self, seconds, foreign_queue=0.0):
        """The mean use of the uplink and the mean queue, with three links that want more."""
        used, queues = [], []
        for _ in range(round(seconds / ROUND_TRIP)):
            load = min(self.limit.rate / self.capacity, 2)
            used.append(min(load + self.queue / ROUND_TRIP, 1))
            seen = ROUND_TRIP + self.queue + foreign_queue
            self.queue = min(max(self.queue + (load - 1) * ROUND_TRIP, 0), LONGEST_QUEUE)
            queues.append(self.queue)
            self.now += ROUND_TRIP
            reading = Reading(used[-1] * self.capacity * ROUND_TRIP / 3, seen, ROUND_TRIP)
            self.limit.step(self.now, [reading] * 3)
        return sum(used) / len(used), sum(queues) / len(queues)


@pytest.mark.parametrize("later", [6e6, 1e6, 60e6])
def test_the_uplink_is_full_and_its_queue_short_also_after_it_changes(later):
    model = Model(6e6)
    model.run(3)
    model.capacity = later
    model.run(10)
    used, queue = model.run(20)
    assert used > 0.97
    assert queue < 0.5 * LONGEST_QUEUE


def test_a_queue_that_others_cause_takes_little_away_at_first():
    model = Model(6e6)
    model.run(5)
    assert model.run(5, foreign_queue=0.2)[0] > 0.85


def test_one_link_with_a_queue_limits_nothing():
    limit = Limit()
    for step in range(50):
        stalling, clear = Reading(1000, 1.0, ROUND_TRIP), Reading(10**6, ROUND_TRIP, ROUND_TRIP)
        limit.step(step * ROUND_TRIP, [stalling, clear][: 1 + step % 2])
    assert limit.rate == math.inf


def test_light_load_neither_raises_nor_lowers_the_limit():
    model = Model(6e6)
    model.run(5)
    for step in range(200):
        light = Reading(100_000, ROUND_TRIP + 0.04, ROUND_TRIP)
        model.limit.step(model.now + (step + 1) * ROUND_TRIP, [light] * 3)
    assert model.limit.rate == pytest.approx(6e6, rel=0.1)


def test_what_a_slow_link_cannot_use_goes_to_the_others():
    model = Model(6e6)
    model.run(5)
    fast, stuck = Reading(200_000, ROUND_TRIP, ROUND_TRIP), Reading(0, 1.0, ROUND_TRIP)
    for step in range(4):
        model.limit.step(model.now + (step + 1) * ROUND_TRIP, [fast, fast, stuck])
    assert model.limit.use == pytest.approx(2 / 3)


def test_a_limit_so_low_that_the_links_hardly_write_ends():
    model = Model(50_000)
    model.run(3)
    assert model.limit.rate < 60_000
    for step in range(6):
        model.limit.step(model.now + (step + 1) / 2, [Reading(8000, ROUND_TRIP, ROUND_TRIP)] * 3)
    assert model.limit.rate == math.inf


def test_a_peer_that_reads_ever_more_slowly_does_not_lower_the_limit():
    model = Model(6e6)
    model.run(5)
    for step in range(2000):
        slower = Reading(0.91 * 6e6 * ROUND_TRIP * 0.999**step, 1.0, ROUND_TRIP)
        model.limit.step(model.now + (step + 1) * ROUND_TRIP, [slower])
    assert model.limit.rate >= 6e6
