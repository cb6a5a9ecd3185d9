"""Synchronous rounds on the simulated network, with a rushing adversary and uneven clocks.

The one promise of the model is kept: what an honest party sends at the start of a round reaches
every honest party before that one ends the round. Everything else is hostile. Faulty parties hear
a round's honest messages first, and what they send in reply arrives within the same round. Parties
end a round one after another, so a message may come before its round, even before the input.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from functools import partial

from bbext_chain.core.committee import PartyId
from bbext_chain.sim.network import Network, Packet

Events = Mapping[PartyId, Sequence[Callable[[], None]]]


def run_lockstep(
    network: Network, honest: Collection[PartyId], starts: Events, *, lateness: float = 0.0
) -> int:
    """Run `starts`, then rounds until no timer is left. Returns the number of honest rounds.

    In each round, a faulty party's packet is put off to the next with probability `lateness`.
    """
    random = network.random
    events, rounds = starts, 0
    while events:
        for party in sorted(events, key=lambda party: (party not in honest, random.random())):
            for event in events[party]:
                event()
            for _ in range(min(random.randrange(4), len(network.packets))):
                network.deliver(random.randrange(len(network.packets)))
        _deliver_round(network, honest, lateness)
        timers, network.timers = network.timers, []
        rounds += any(party in honest for party, _ in timers)
        due: dict[PartyId, list[Callable[[], None]]] = {}
        for party, timer in timers:
            due.setdefault(party, []).append(partial(network.expire, party, timer))
        events = due
    return rounds


def _deliver_round(network: Network, honest: Collection[PartyId], lateness: float) -> None:
    late: list[Packet] = []
    while network.packets:
        batch, network.packets = network.packets, []
        batch.sort(key=lambda packet: (packet.target in honest, network.random.random()))
        for packet in batch:
            if packet.source not in honest and network.random.random() < lateness:
                late.append(packet)
            else:
                network.hand_over(packet)
    network.packets = late
