"""Comparing and extracting shards: what the error-free agreement and broadcast share; t < n/3.

The code has t + 1 data shards. Parties swap shards to find who agrees with whom, and each sends a
*core* (E) if it finds one: a quorum whose honest members hold one value. Two quorums share an
honest party, so the cores of honest parties all stand for the same value.

Honest parties are a majority of any quorum. So the shard that most of an honest party's core sent
to party i is shard i of that value, and a shard that t + 1 cores lead to is sure to be. Each party
sends that to all, and a value that agrees with a quorum of those agrees with t + 1 right ones.
"""

from typing import Any

from msgspec.structs import astuple

from bbext_chain.coding.correction import correct
from bbext_chain.coding.erasure import DecodeError, erasure_code
from bbext_chain.core.committee import Context, PartyId
from bbext_chain.core.step import NOTHING, Fault, Message, Step
from bbext_chain.core.votes import Votes
from bbext_chain.crypto import bitmap
from bbext_chain.extension.sync.inbox import Inbox


class Pair(Message, tag=0):
    """Two shards of party i's value, for party j."""

    authors: bytes
    """s_ii."""
    recipients: bytes
    """s_ij."""


class Core(Message, tag=2):
    parties: bytes


class Majority(Message, tag=3):
    shard: bytes


class Extraction:
    """One party's shards, and what the others have sent of theirs."""

    def __init__(self, context: Context, max_value: int) -> None:
        context.committee.require_faults_below(3)
        self._committee = context.committee
        self._me = context.me
        self._code = erasure_code(self._committee.n, self._committee.one_honest)
        self._max_shard = self._code.shard_size(max_value)
        self._inbox = Inbox()
        self._shards: list[bytes] = []
        self._for_me: Votes[bytes] = Votes()
        self.cores: dict[PartyId, frozenset[PartyId]] = {}

    def swap(self, value: bytes) -> Step[Any]:
        """Encode this party's value, and send each party its pair of shards."""
        self._shards = shards = list(map(bytes, self._code.encode(value)))
        pairs = (Step.send((j,), Pair(shards[self._me], shard)) for j, shard in enumerate(shards))
        return sum(pairs, NOTHING)

    def add(self, peer: PartyId, message: Pair | Core | Majority) -> Step[Any]:
        """Keep a message and return NOTHING, or return its fault."""
        if isinstance(message, Core):
            core = bitmap.unpack(self._committee.n, message.parties)
            if core is None or len(core) < self._committee.quorum:
                return Step.fault(peer, Fault.MALFORMED)
            self.cores.setdefault(peer, core)
            return self._inbox.add(peer, message)
        if any(len(shard) > self._max_shard for shard in astuple(message)):
            return Step.fault(peer, Fault.OVERSIZED)
        if isinstance(message, Pair):
            self._for_me.add(peer, message.recipients)
        return self._inbox.add(peer, message)

    def agrees_with(self, peer: PartyId) -> bool:
        """Whether both shards from `peer` are those of this party's value."""
        pair = self._inbox[Pair].get(peer)
        return bool(self._shards) and pair == Pair(self._shards[peer], self._shards[self._me])

    def announce(self, core: frozenset[PartyId]) -> Step[Any]:
        return Step.broadcast(Core(bitmap.pack(self._committee.n, core)))

    def majority(self) -> Majority | None:
        """The shard that most members of t + 1 cores sent to this party, if there is one yet."""
        for shard, senders in self._for_me.voters.items():
            backing = sum(2 * len(senders & core) > len(core) for core in self.cores.values())
            if backing >= self._committee.one_honest:
                return Majority(shard)
        return None

    def decode(self) -> tuple[bytes | None, Step[Any]]:
        """The value that a quorum of majority shards agree with, if any, and who sent others."""
        shards = {peer: message.shard for peer, message in self._inbox[Majority].items()}
        beyond_quorum = len(shards) - self._committee.quorum
        if beyond_quorum < 0:
            return None, NOTHING
        try:
            value, wrong = correct(self._code, shards, beyond_quorum)
        except DecodeError:
            return None, NOTHING
        return value, sum((Step.fault(peer, Fault.WRONG_VALUE) for peer in sorted(wrong)), NOTHING)
