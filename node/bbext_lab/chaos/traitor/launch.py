"""Putting a behaviour on a node: in a process of its own, or on the in-memory network."""

import sys
from functools import partial
from pathlib import Path

import trio

from bbext_lab.chaos.traitor import BEHAVIOURS
from bbext_lab.chaos.traitor.trait import TICK_SECONDS, Traitor
from bbext_lab.memory import Network


def traitor_command(behaviour: str, seed: int, folder: Path) -> list[str]:
    program = [sys.executable, "-P", "-m", "bbext_lab.chaos.traitor", str(folder)]
    return [*program, "--behaviour", behaviour, "--seed", str(seed)]


async def start_traitor(
    network: Network, nursery: trio.Nursery, index: int, behaviour: str
) -> Traitor:
    """Start node `index`, which has never run, as a traitor. It acts until it is stopped."""
    traitor = Traitor(network.homes[index], BEHAVIOURS[behaviour], network.random.getrandbits(32))
    network.homes[index], network.filters[index] = traitor.home, traitor.filter
    network.faulty.add(index)
    await network.start(index)
    act_out(traitor, network, nursery, index)
    return traitor


def act_out(traitor: Traitor, network: Network, nursery: trio.Nursery, index: int) -> None:
    """Have `traitor` begin to misbehave. Node `index` is running, from its home."""
    traitor.start(network.nodes[index], partial(network.inject, index))

    async def act() -> None:
        while network.nodes.get(index) is traitor.node:
            traitor.tick()
            await trio.sleep(TICK_SECONDS)

    nursery.start_soon(act)
