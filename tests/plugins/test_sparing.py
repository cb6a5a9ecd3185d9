"""The shards that the plugin leaves out are never needed, and a slow party is spared them."""

from itertools import combinations
from random import Random

import pytest

from bbext_chain.core.committee import Committee, Context
from bbext_chain.core.party import Party
from bbext_chain.extension.async_rb import ReliableBroadcast
from bbext_chain.registry import make_suite
from bbext_honeybadger._sparing import Sparing

VALUE = Random(0).randbytes(30_000)
SUITE = make_suite(mode="whole")


class Run:
    """Short messages pass. Of the long ones, `lose(source, target)` picks some to drop."""

    def __init__(self, n, leader, lose, random):
        committee = Committee.of(n)
        self.parties = {
            me: Party(Sparing(ReliableBroadcast(Context(committee, me), SUITE, leader), leader))
            for me in {*range(n), leader}
        }
        self.lose, self.random = lose, random
        self.packets, self.timers, self.delivered = [], [], {}
        self.sent_to = dict.fromkeys(self.parties, 0)
        self.take(leader, self.parties[leader].input(VALUE))

    def take(self, me, effects):
        self.timers += [(me, timer) for timer in effects.timers]
        for output in effects.outputs:
            self.delivered[me] = output
        for targets, data in effects.packets:
            for target in targets:
                self.sent_to[target] += len(data)
                if len(data) < 500 or not self.lose(me, target):
                    self.packets.append((me, target, data))

    def settle(self, deaf=()):
        while self.packets:
            source, me, data = self.packets.pop(self.random.randrange(len(self.packets)))
            if me not in deaf:
                self.take(me, self.parties[me].receive(source, data))


@pytest.mark.parametrize("closing", [False, True])
@pytest.mark.parametrize(("n", "leader"), [(4, 0), (4, 4), (5, 2), (7, 3), (7, 7)])
def test_one_honest_holder_is_enough_whoever_claims_to_hold_and_withholds(n, leader, closing, seed):
    others = [party for party in range(n) if party != leader]
    for accomplices in combinations(others, Committee.of(n).t - (leader < n)):
        honest = [party for party in others if party not in accomplices]
        for holder in honest:

            def lose(source, target, given=(holder, *accomplices), withholding=accomplices):
                return target not in given if source == leader else source in withholding

            run = Run(n, leader, lose, Random(seed))
            run.settle()
            if closing:
                run.take(holder, run.parties[holder].close())
            for me, timer in run.timers:
                run.take(me, run.parties[me].fire(timer))
            run.settle(deaf={holder, leader} if closing else ())
            assert all(run.delivered.get(party) == VALUE for party in honest)


@pytest.mark.parametrize("n", [4, 7, 10])
def test_in_an_epoch_a_slow_party_is_sent_less_than_the_hosts_stripes(n, seed):
    slow, sent = n - 1, 0
    for leader in range(n):
        run = Run(n, leader, lambda *_: False, Random(seed))
        run.settle(deaf={slow})
        for me in range(slow):
            run.take(me, run.parties[me].close())
        sent += run.sent_to[slow]
    # The hosts send it a stripe from each other party in each instance, and one from each leader.
    stripe = len(VALUE) / (n - 2 * Committee.of(n).t)
    assert sent < (n + 1) * (n - 1) * stripe
