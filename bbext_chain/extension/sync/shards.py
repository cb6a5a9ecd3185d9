"""Distribute, share and Reconstruct in rounds: what the authenticated synchronous protocols share.

If one honest party holds the value behind the agreed commitment (z) and distributes it, every
honest party has its own shard a round later, and n - t honest shards after one more.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from bbext_chain.coding.erasure import erasure_code
from bbext_chain.core.committee import Context, PartyId
from bbext_chain.core.step import NOTHING, Fault, Message, Step, Wait
from bbext_chain.crypto.accumulator import Accumulator
from bbext_chain.extension.blocks import Encoded, Reconstruction, Shard, distribute
from bbext_chain.extension.sync.inbox import MAX_VALUE, require_value
from bbext_chain.extension.sync.scripted import (
    NO,
    YES,
    Result,
    Script,
    Scripted,
    SyncAgreement,
    SyncBroadcast,
)

COMMITMENT, HAPPY = 0, 1


@dataclass(frozen=True, kw_only=True)
class SyncSuite:
    """The parts of an authenticated synchronous protocol. The oracles hold this party's key."""

    accumulator: Accumulator
    broadcast: SyncBroadcast
    agreement: SyncAgreement
    eager: bool = False
    """Send shards to all, as the paper does, and not just to those who may lack them."""
    max_value: int = MAX_VALUE


class Need(Message, tag=2):
    pass


class ShardRounds(Scripted):
    """`held` is the value behind `commitment`, once this party has both."""

    def __init__(self, context: Context, suite: SyncSuite) -> None:
        super().__init__(context)
        self.suite = suite
        self.commitment = b""
        self.held: Encoded | None = None
        self.shared_by: set[PartyId] = set()
        code = erasure_code(self.committee.n, self.committee.quorum)
        self._max_shard = code.shard_size(suite.max_value)
        self._reconstruction = Reconstruction(self.committee, suite.accumulator)
        self._checked: set[PartyId] = set()
        self._shared = False

    def on_message(self, peer: PartyId, message: Any) -> Step[Result]:
        if not isinstance(message, Shard):
            return self.inbox.add(peer, message)
        if len(message.data) > self._max_shard:
            return Step.fault(peer, Fault.OVERSIZED)
        if message.index != peer:
            foreign = Fault.FOREIGN_SHARD if message.index != self.me else None
            return self.inbox.add(peer, message, foreign)
        if peer in self.shared_by:
            return Step.fault(peer, Fault.REPEATED)
        self.shared_by.add(peer)
        self._reconstruction.add(message)
        return NOTHING

    def encode(self, value: Result) -> Encoded:
        checked = require_value(value, self.suite.max_value)
        return Encoded(self.committee, self.suite.accumulator, checked)

    def share(self, parties: Iterable[PartyId]) -> Step[Result]:
        """Send this party's own shard to `parties`, if it has it and has not sent it yet."""
        recipients = [party for party in parties if party != self.me]
        if self._shared or (self.held and not recipients):
            return NOTHING
        own, step = (self.held.shard(self.me), NOTHING) if self.held else self._find_own_shard()
        if own is None:
            return step
        self._shared = True
        self._reconstruction.add(own)
        return step + Step.send(recipients, own)

    def reconstruct(self) -> Step[Result]:
        """Hold the value, if the shards so far give one that encodes to the commitment."""
        if self.held:
            return NOTHING
        encoded, faults = self._reconstruction.attempt(self.commitment)
        if encoded and len(encoded.value) <= self.suite.max_value:
            self.held = encoded
        return faults

    def settle(self, commitment: Result, candidate: Encoded | None) -> Script:
        """Steps 2 to 6 for t < n/2, from the agreed commitment and the value that may match it.

        A party that is not happy says so while the vote runs, so it costs no round to send shards
        only to those. They lack nothing: each honest party is happy or is sent its own shard.
        """
        if commitment is None:
            return None
        self.commitment = commitment
        if candidate and candidate.commitment == commitment:
            self.held = candidate
        elif not self.suite.eager:
            yield Step.send(self.context.others, Need())
        votes = yield {HAPPY: YES if self.held else NO}
        if votes[HAPPY] != YES:
            return None
        needy = self.context.others if self.suite.eager else sorted(self.inbox[Need])
        if self.held:
            yield distribute(self.held, needy)
        yield Wait.ROUND
        yield self.share(needy)
        yield Wait.ROUND
        yield self.reconstruct()
        return self.held.value if self.held else None

    def _find_own_shard(self) -> tuple[Shard | None, Step[Result]]:
        faults = NOTHING
        for peer, shard in self.inbox[Shard].items():
            if peer not in self._checked:
                self._checked.add(peer)
                if self.suite.accumulator.verify(self.commitment, self.committee.n, [shard.claim]):
                    return shard, faults
                faults += Step.fault(peer, Fault.BAD_WITNESS)
        return None, faults
