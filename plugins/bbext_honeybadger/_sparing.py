"""Leaves out the shards that nobody can need when the leader sends the value to all.

An honest leader's value reaches everyone, so shards matter only if the leader is faulty. Hence the
leader neither sends shards nor is sent any.

A party's own shard must reach it from one honest holder, not from all. For each recipient the
parties stand in a fixed order, and a holder sends that shard unless so many holders stand before
it that one must be honest. The first honest holder never sees that many, so it always sends.

Without this, a slow party is sent up to half as much again as the hosts' own broadcasts send it.
"""

from typing import Any

from bbext_chain.core import wire
from bbext_chain.core.committee import PartyId
from bbext_chain.core.machine import Machine
from bbext_chain.core.step import Message, Path, Step, Timer
from bbext_chain.extension.async_rb import ReliableBroadcast
from bbext_chain.extension.blocks import Shard
from bbext_chain.extension.provable import ProvableBroadcast

Broadcast = ReliableBroadcast | ProvableBroadcast


class Sparing(Machine[Any, Any]):
    """A broadcast in `whole` mode, with the same messages on the wire but fewer of them."""

    def __init__(self, broadcast: Broadcast, leader: PartyId) -> None:
        super().__init__(broadcast.context)
        self._broadcast: Machine[Any, Any] = broadcast
        self._holders = broadcast.holders
        self._leader = leader
        self._other_faults = self.committee.t - (leader in self.committee.members)

    def input(self, value: Any) -> Step[Any]:
        return self._spare(self._broadcast.input(value))

    def route(self, peer: PartyId, path: Path, body: Message | wire.Raw) -> Step[Any]:
        return self._spare(self._broadcast.route(peer, path, body))

    def expire(self, timer: Timer) -> Step[Any]:
        return self._spare(self._broadcast.expire(timer))

    def close(self) -> Step[Any]:
        return self._spare(self._broadcast.close())

    def _spare(self, step: Step[Any]) -> Step[Any]:
        if not step.sends:
            return step
        sends = []
        for send in step.sends:
            if isinstance(shard := send.message, Shard) and send.to is not None:
                send = send._replace(to=tuple(p for p in send.to if self._may_need(p, shard)))
            sends.append(send)
        return Step(tuple(sends), step.timers, step.outputs, step.faults)

    def _may_need(self, party: PartyId, shard: Shard) -> bool:
        if self._leader in (self.me, party):
            return False
        if shard.index != party:
            return True
        n = self.committee.n
        others = self._holders.keys() - {self._leader}
        before = sum((holder - party) % n < (self.me - party) % n for holder in others)
        return before <= self._other_faults
