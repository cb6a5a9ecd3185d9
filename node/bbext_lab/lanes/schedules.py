"""Each schedule's name as a policy of link delays. A link keeps the order of its frames."""

from collections.abc import Callable

import trio

from bbext_lab.campaign.world import World

Delay = Callable[[int, int], float]
"""The seconds that the next frame takes from one node to another, on top of the link's latency."""

_LATE_SECONDS = 1.0
"""Several times what a node waits for a leader, a relay or a batch's last signer."""
_LEAST_UPLINK = 256 * 1024
"""In bytes a second. On less, a faulty author's large batches would take minutes to pass on."""


def _random(world: World, size: int) -> Delay:
    return lambda source, target: world.random.uniform(0, 0.005)


def _early_timers(world: World, size: int) -> Delay:
    """Frames take far longer than the round trips by which the nodes set their timers."""
    return lambda source, target: world.random.uniform(0, _LATE_SECONDS / 2)


def _newest_first(world: World, size: int) -> Delay:
    """Within each period, the later a frame leaves, the sooner it arrives."""
    period = _LATE_SECONDS / 10
    return lambda source, target: 2 * (period - trio.current_time() % period)


def _rushing(world: World, size: int) -> Delay:
    """Faulty nodes hear first and are heard first."""
    return lambda *ends: world.random.uniform(0.02, 0.04) * world.net.faulty.isdisjoint(ends)


def _partition(world: World, size: int) -> Delay:
    """Honest nodes are in two camps, which hear each other late."""
    honest = world.random.sample(world.honest, len(world.honest))
    camp = {node: (-1) ** place for place, node in enumerate(honest)}
    return lambda source, target: _LATE_SECONDS * (camp.get(source, 0) * camp.get(target, 0) < 0)


def _laggards(world: World, size: int) -> Delay:
    """A few honest nodes hear everything late."""
    honest = world.honest
    late = world.random.sample(honest, world.random.randint(1, max(len(honest) // 2, 1)))
    return lambda source, target: _LATE_SECONDS * (target in late)


def _slow_payload(world: World, size: int) -> Delay:
    """Uplinks are slow, so votes overtake batches and shards."""
    for node in world.net.members:
        world.net.uplinks[node] = max(size * world.setting.n / _LATE_SECONDS, _LEAST_UPLINK)
    return _random(world, size)


SCHEDULES: dict[str, Callable[[World, int], Delay]] = {
    "random": _random,
    "early-timers": _early_timers,
    "newest-first": _newest_first,
    "rushing": _rushing,
    "partition": _partition,
    "laggards": _laggards,
    "slow-payload": _slow_payload,
}
"""Each takes the nodes and the size of a batch."""
