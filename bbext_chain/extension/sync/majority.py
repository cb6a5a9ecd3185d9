"""Synchronous Byzantine broadcast of a long value for any t < n, by a chain of HAPPY signatures.

The sender broadcasts the commitment (z). Then come up to t + 1 iterations of two rounds. A party
becomes *happy* in iteration r if it has the value behind z and a HAPPY that r others have signed.
In the next iteration it adds its signature, sends that to all, and distributes shards.

So one iteration after an honest party becomes happy, all are. And a party that becomes happy in
the last has seen t + 1 signatures, one of an honest party that has distributed already. A HAPPY
signs z and the instance's name, or one from another run could stand in for that honest party.

A party that has distributed and shared owes nobody anything, and outputs then. Shards cost
O(n l / ε) for t < (1 - ε) n, since each is l / (n - t) bytes.
"""

from bbext_chain.core.committee import Context, PartyId
from bbext_chain.core.step import NOTHING, Fault, Message, Step, Wait
from bbext_chain.crypto.multisig import MultiSignature, MultiSigner
from bbext_chain.extension.blocks import Encoded, Shard, distribute
from bbext_chain.extension.sync.inbox import require_no_value, require_sender
from bbext_chain.extension.sync.scripted import Result, Script
from bbext_chain.extension.sync.shards import COMMITMENT, ShardRounds, SyncSuite


class Happy(Message, tag=3):
    signature: MultiSignature


def happy_statement(commitment: bytes) -> bytes:
    return b"happy" + commitment


class DishonestMajorityBroadcast(ShardRounds):
    """Every party starts with an input, which is None but at the sender."""

    messages = (Shard, Happy)

    def __init__(
        self, context: Context, suite: SyncSuite, sender: PartyId, signer: MultiSigner
    ) -> None:
        super().__init__(context, suite)
        signer.require_seat(self.me, self.committee.n)
        self._sender = require_sender(self.committee, sender)
        self._signer = signer
        self._refuted: set[PartyId] = set()
        self.children[COMMITMENT] = suite.broadcast(context.child(COMMITMENT), sender)

    def script(self, value: Result) -> Script:
        if self.me == self._sender:
            self.held = self.encode(value)
        else:
            require_no_value(value, self.me, self._sender)
        agreed = yield {COMMITMENT: self.held.commitment if self.held else None}
        if agreed[COMMITMENT] is None:
            return None
        self.commitment = agreed[COMMITMENT]
        happy_with, chain = self.held, None
        for iteration in range(1, self.committee.one_honest + 1):
            if happy_with:
                yield self._distribute(happy_with, chain)
                break
            yield Wait.ROUND
            yield self.share(self._audience())
            yield Wait.ROUND
            yield self.reconstruct()
            if self.held:
                chain, faults = self._find_chain(iteration)
                yield faults
                happy_with = self.held if chain else None
        return happy_with.value if happy_with else None

    def _distribute(self, encoded: Encoded, chain: MultiSignature | None) -> Step[Result]:
        signature = self._signer.sign(self.context.name, happy_statement(self.commitment), chain)
        audience = self._audience()
        # An honest party that has shared with this one has shared with all who need it.
        lacking = [p for p in audience if self.suite.eager or p not in self.shared_by]
        step = Step.send(self.context.others, Happy(signature))
        return step + distribute(encoded, lacking) + self.share(audience)

    def _audience(self) -> list[PartyId]:
        return [p for p in self.context.others if self.suite.eager or p != self._sender]

    def _find_chain(self, iteration: int) -> tuple[MultiSignature | None, Step[Result]]:
        """A valid HAPPY from at least `iteration` parties, whenever it came."""
        roster = self._signer.roster
        faults = NOTHING
        for peer, happy in self.inbox[Happy].items():
            if peer in self._refuted or len(roster.signers(happy.signature)) < iteration:
                continue
            if roster.verify(self.context.name, happy_statement(self.commitment), happy.signature):
                return happy.signature, faults
            self._refuted.add(peer)
            faults += Step.fault(peer, Fault.BAD_SIGNATURE)
        return None, faults
