"""Reliable broadcast of a value that each party checks before it vouches for it.

This is Bracha's broadcast of the commitment, in which a party's ECHO is its word that it has
received the value and found it valid. A commitment is agreed only after n - t of those, so n - 2t
honest parties have accepted any value that is delivered.

Nothing else waits for the check. READY, HAVE and shards say nothing about validity, and a party
sends them and delivers even if its own check fails or never ends. Were it to refuse, a leader
could split the honest parties with a value that only some accept, and totality would be lost.
"""

from dataclasses import replace
from enum import Enum

from bbext_chain.core.committee import Context, PartyId
from bbext_chain.core.step import Step
from bbext_chain.extension.async_rb import COMMITMENT, ReliableBroadcast, Value
from bbext_chain.extension.blocks import Encoded
from bbext_chain.extension.suite import Suite
from bbext_chain.oracles.bracha import BrachaBroadcast, Echo, Ready


class Verdict(Enum):
    VALID = "valid"


class _Vouching(BrachaBroadcast):
    """A party echoes its own input, and not the sender's, so the sender has no first message."""

    messages = (Echo, Ready)  # type: ignore[assignment]

    def input(self, value: bytes) -> Step[bytes]:
        return Step.broadcast(Echo(value))


class ValidatedBroadcast(ReliableBroadcast):
    """The sender inputs the value, and each party that accepts it then inputs `Verdict.VALID`.

    The sender gives a verdict too. It sends the value whole, so the mode is `whole` or `eager`.
    """

    def __init__(self, context: Context, suite: Suite, sender: PartyId) -> None:
        super().__init__(context, replace(suite, broadcast=_Vouching), sender)
        self.proposal: Encoded | None = None
        """What the sender gave this party, which need not be what is delivered."""

    def input(self, value: bytes | Verdict) -> Step[bytes]:
        if isinstance(value, bytes):
            encoded = self._suite.encode(self.committee, value)
            return Step.send(self.context.others, Value(value)) + self._offer(encoded)
        if self.proposal is None:
            raise ValueError(f"party {self.me} has no proposal to vouch for")
        return self.absorb(COMMITMENT, self._oracle.input(self.proposal.commitment))

    def _offer(self, encoded: Encoded) -> Step[bytes]:
        self.proposal = encoded
        return super()._offer(encoded)
