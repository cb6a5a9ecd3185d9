"""Finds a party that has left its address, among the fallback addresses that the operator lists.

While any party has no link, each fallback address is *probed*: a TLS handshake shows who is there,
and the connection is closed before the greeting, so it disturbs no link and neither end reports it.

A fallback address may belong to anyone, such as a removed validator. Its holder cannot pose as a
party, but could relay that party's link and then slow it. So a party is dialled there only if,
since its last link ended, it has answered there and then failed to answer at its own address.
"""

import itertools
import math
from collections.abc import Awaitable, Callable, Container, Mapping, Sequence
from typing import NamedTuple

import trio

from bbext_node.address import Address
from bbext_node.links.party import Party, fallback_addresses

PROBE_SECONDS = 2.0
"""Between probes of one address. Each costs both ends a TLS handshake, about a millisecond."""

Probe = Callable[[Address, int], Awaitable[int | None]]
"""Takes an address and the number of the attempt, and returns the party that answers, if any."""


class _Answer(NamedTuple):
    party: int | None
    asked_at: float


class Locator:
    """`listed` starts with the addresses of so many `founders`. `linked` is kept up to date."""

    def __init__(
        self,
        me: int,
        listed: Sequence[Address],
        founders: int,
        linked: Container[int],
        probe: Probe,
    ) -> None:
        self._me = me
        self._listed = listed
        self._founders = founders
        self._linked = linked
        self._probe = probe
        self._sought: dict[int, Address] = {}
        self._fallbacks: list[Address] = []
        self._answers: dict[Address, _Answer] = {}
        self._unlinked_at: dict[int, float] = {}

    def seek(self, parties: Mapping[int, Party]) -> None:
        """From now on, look for those of `parties` that have an address."""
        self._sought = {i: p.address for i, p in parties.items() if p.address and i != self._me}
        self._fallbacks = fallback_addresses(self._listed, self._founders, parties)

    def on_disconnect(self, peer: int) -> None:
        self._unlinked_at[peer] = trio.current_time()

    async def locate(self, peer: int, attempt: int) -> Address:
        """Return the address at which to dial `peer` now."""
        # The mesh cancels the task that dials a party as soon as that is no longer sought.
        await trio.lowlevel.checkpoint_if_cancelled()
        own = self._sought[peer]
        found = [address for address in self._fallbacks if self._party_at(address) == peer]
        if not found or own in found or await self._probe(own, attempt) == peer:
            return own
        return found[attempt % len(found)]

    async def run(self) -> None:
        """Probe each address from the time when it first is a fallback. Most never are."""
        probed: set[Address] = set()
        async with trio.open_nursery() as nursery:
            while True:
                await trio.sleep(PROBE_SECONDS)
                for address in set(self._fallbacks) - probed:
                    probed.add(address)
                    nursery.start_soon(self._keep_probing, address)

    async def _keep_probing(self, address: Address) -> None:
        attempts = itertools.count()
        while True:
            if address in self._fallbacks and self._may_hold_a_missing_party(address):
                now = trio.current_time()
                self._answers[address] = _Answer(await self._probe(address, next(attempts)), now)
            await trio.sleep(PROBE_SECONDS)

    def _may_hold_a_missing_party(self, address: Address) -> bool:
        party = self._party_at(address)
        is_taken = party == self._me or party in self._linked
        return not is_taken and any(peer not in self._linked for peer in self._sought)

    def _party_at(self, address: Address) -> int | None:
        """Return who answered the last probe, unless its link has ended since that began."""
        party, asked_at = self._answers.get(address, _Answer(None, 0))
        if party is None or asked_at <= self._unlinked_at.get(party, -math.inf):
            return None
        return party
