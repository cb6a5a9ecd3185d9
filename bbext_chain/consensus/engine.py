"""The interface between a ledger and a consensus engine.

An engine is a machine for one height. Its input is this node's `Proposal`, which the ledger gives
as soon as it has transactions. A ledger with nothing to propose waits until the engine outputs
`Wanted`, so an idle chain sends nothing. Every honest node then outputs the same `Decision`.
"""

from collections.abc import Callable, Iterable
from statistics import median_low
from typing import NamedTuple

from bbext_chain.core.committee import Context, PartyId
from bbext_chain.core.machine import Machine
from bbext_chain.extension.suite import Suite

MAX_TIME = 2**62
ENGINE_OVERHEAD = 32 * 1024
"""What an engine may add to a payload. The suite's `max_value` leaves this much room."""


class Proposal(NamedTuple):
    """The proposer's clock, in microseconds since 1970, and its payload, which may be empty."""

    time: int
    payload: bytes


class Wanted(NamedTuple):
    """The height is under way and needs this node's proposal, even an empty one."""


class Decision(NamedTuple):
    """The block's time, and the chosen payloads by proposer, in block order.

    The time lies between two honest clocks, or with `fast`, within two seconds of one.
    `timestamps.py` makes those clocks ones that were read after the payloads were fixed.
    """

    time: int
    payloads: tuple[tuple[PartyId, bytes], ...]


Engine = Machine[Proposal, Wanted | Decision]
EngineFactory = Callable[[Context, Suite, int], Engine]
"""Builds the engine for the given height."""


def agreed_time(readings: Iterable[int]) -> int:
    """The median of a quorum's clocks, which t faulty ones cannot move outside the honest range."""
    return min(median_low(readings), MAX_TIME)
