"""Reliable broadcast of a value that each party checks before it vouches for it.

This is Bracha's broadcast of the commitment, in which a party's ECHO is its word that it has
received the value and found it valid. A commitment is agreed only after n - t of those, so n - 2t
honest parties have accepted any value that is delivered.

Nothing else waits for the check. READY, HAVE and shards say nothing about validity, and a party
sends them and delivers even if its own check fails or never ends. Were it to refuse, a leader
could split the honest parties with a value that only some accept, and totality would be lost.
"""

from enum import Enum

from bbext_chain.core.committee import Context, PartyId
from bbext_chain.core.machine import Machine
from bbext_chain.core.step import NOTHING, Fault, Step
from bbext_chain.extension.async_rb import COMMITMENT, REPAIR, Value
from bbext_chain.extension.blocks import Encoded
from bbext_chain.extension.repair import Repair
from bbext_chain.extension.suite import Suite
from bbext_chain.oracles.bracha import BrachaBroadcast, Echo, Ready


class Verdict(Enum):
    VALID = "valid"


class _Vouching(BrachaBroadcast):
    """Every party inputs what it vouches for. No word of the sender's can stand in for that."""

    messages = (Echo, Ready)  # type: ignore[assignment]

    def input(self, value: bytes) -> Step[bytes]:
        return Step.broadcast(Echo(value))


class ValidatedBroadcast(Machine[bytes | Verdict, bytes]):
    """The sender inputs the value. Each party, the sender too, then inputs `Verdict.VALID` if it
    accepts its `proposal`. The suite's mode must be one in which the sender sends the value to all.
    """

    messages = (Value,)

    def __init__(self, context: Context, suite: Suite, sender: PartyId) -> None:
        super().__init__(context)
        self._suite = suite
        self._sender = sender
        self.proposal: Encoded | None = None
        """What the sender gave this party, which need not be what is delivered."""
        self._got_value = False
        self._oracle = self.children[COMMITMENT] = _Vouching(context.child(COMMITMENT), sender)
        self._repair = self.children[REPAIR] = Repair(context.child(REPAIR), suite, sender)

    def input(self, value: bytes | Verdict) -> Step[bytes]:
        if isinstance(value, bytes):
            return Step.send(self.context.others, Value(value)) + self._propose(value)
        if self.proposal is None:
            raise ValueError(f"party {self.me} has no proposal to vouch for")
        return self.absorb(COMMITMENT, self._oracle.input(self.proposal.commitment))

    def on_message(self, peer: PartyId, message: Value) -> Step[bytes]:
        if peer != self._sender:
            return Step.fault(peer, Fault.NOT_THE_SENDER)
        if self._got_value:
            return Step.fault(peer, Fault.REPEATED)
        self._got_value = True
        if len(message.value) > self._suite.max_value:
            return Step.fault(peer, Fault.OVERSIZED)
        return self._propose(message.value) if self._repair.held is None else NOTHING

    def on_output(self, key: int, output: bytes | Encoded) -> Step[bytes]:
        if isinstance(output, Encoded):
            return Step.output(output.value)
        return self.absorb(REPAIR, self._repair.input(output))

    @property
    def holders(self) -> dict[PartyId, bytes]:
        """Who has said HAVE."""
        return self._repair.holders

    def _propose(self, value: bytes) -> Step[bytes]:
        self.proposal = self._suite.encode(self.committee, value)
        return self.absorb(REPAIR, self._repair.offer(self.proposal))
