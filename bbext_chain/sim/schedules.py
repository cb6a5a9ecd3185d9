"""Who hears what when. Every schedule delivers everything in the end.

A hostile schedule ranks each packet as it is sent, and always delivers the lowest rank. It also
gives parties their inputs late, and fires timers at any moment.
"""

from collections.abc import Callable, Sequence
from functools import partial
from heapq import heappop, heappush
from itertools import count
from math import inf
from random import Random

from bbext_chain.core.committee import PartyId
from bbext_chain.core.step import Wait
from bbext_chain.sim.network import MAX_EVENTS, Endless, Network, Packet

Rank = Callable[[Packet], float]
"""From 0 to 1 for an ordinary packet, and more for one that is held back."""

# An engine may count on a network that becomes timely, so later attempts wait for an idle one.
_UNTIMELY_ATTEMPTS = 3


def _early_timers(random: Random, honest: Sequence[PartyId]) -> Rank:
    return lambda packet: random.random()


def _newest_first(random: Random, honest: Sequence[PartyId]) -> Rank:
    sent = count(1)
    return lambda packet: next(sent) ** -0.1


def _rushing(random: Random, honest: Sequence[PartyId]) -> Rank:
    """Faulty parties hear first and are heard first."""
    return lambda packet: random.random() * (packet.source in honest and packet.target in honest)


def _partition(random: Random, honest: Sequence[PartyId]) -> Rank:
    """Honest parties are in two camps, which hear each other last."""
    camp = {party: random.choice((-1, 1)) for party in honest}
    return lambda p: random.random() + (camp.get(p.source, 0) * camp.get(p.target, 0) < 0)


def _laggards(random: Random, honest: Sequence[PartyId]) -> Rank:
    """A few honest parties hear nothing until the others can go no further."""
    late = random.sample(honest, random.randint(1, max(len(honest) // 2, 1)))
    return lambda packet: random.random() + (packet.target in late)


def _slow_payload(random: Random, honest: Sequence[PartyId]) -> Rank:
    """Votes overtake values and shards."""
    return lambda packet: random.random() + max(len(packet.data) - 64, 0) / 64


_HOSTILE = {
    "early-timers": _early_timers,
    "newest-first": _newest_first,
    "rushing": _rushing,
    "partition": _partition,
    "laggards": _laggards,
    "slow-payload": _slow_payload,
}

SCHEDULES = ("random", *_HOSTILE)
"""`random` gives all inputs first, and delivers in random order before any timer."""


def play(
    network: Network,
    schedule: str,
    honest: Sequence[PartyId],
    inputs: Sequence[Callable[[], None]],
    never_early: Wait | None = None,
    longest_delay: int = MAX_EVENTS,
) -> None:
    """Give the inputs, and run until nothing is left.

    A protocol that goes on for as long as a packet is held back needs a `longest_delay`, in events.
    """
    if schedule == "random":
        for give in inputs:
            give()
        network.run()
        return
    random = network.random
    rank = _HOSTILE[schedule](random, honest)
    haste = 1.0 if schedule == "early-timers" else random.choice((0.0, 0.3, 1.0))
    order = count()
    queue: list[tuple[float, float, int, Callable[[], None]]] = []

    def plan(due: float, event: Callable[[], None]) -> None:
        number = next(order)
        heappush(queue, (inf if due == inf else number // longest_delay, due, number, event))

    for give in inputs:
        plan(random.choice((0, 0, 0, 2 * random.random())), give)
    for _ in range(MAX_EVENTS):
        for packet in network.packets:
            plan(rank(packet), partial(network.hand_over, packet))
        for party, timer in network.timers:
            untimely = timer.attempt < _UNTIMELY_ATTEMPTS and timer.wait is not never_early
            early = untimely and random.random() < haste
            plan(1.2 * random.random() if early else inf, partial(network.expire, party, timer))
        network.packets.clear()
        network.timers.clear()
        if not queue:
            return
        heappop(queue)[-1]()
    raise Endless
