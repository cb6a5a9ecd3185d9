"""Asynchronous reliable broadcast of a long value, t < n/3.

The sender broadcasts the commitment (z) with the short oracle and sends the value, or its shards,
directly. A party outputs a value only if that value encodes to the agreed commitment, which gives
agreement. `Repair` takes the value from one honest holder to all, which gives totality.

Unlike the paper's figure, a party shares and reconstructs whether or not the sender's message
ever comes, and encodes what it reconstructs again before it outputs. If that check fails it
outputs nothing and reports the sender: an output of ⊥ would break totality.
"""

from collections.abc import Callable

from bbext_chain.core.committee import Context, PartyId
from bbext_chain.core.machine import Machine
from bbext_chain.core.step import NOTHING, Fault, Message, Step
from bbext_chain.extension.blocks import Encoded
from bbext_chain.extension.relay import Relays
from bbext_chain.extension.repair import Repair
from bbext_chain.extension.suite import Mode, Suite

COMMITMENT, REPAIR = 0, 1

_COMMITMENT_BYTES = 32
_SHORTEST_RELAYED = 1024


class Value(Message, tag=0):
    value: bytes


class ReliableBroadcast(Machine[bytes, bytes]):
    """Only the sender has an input. Sender n is an outsider, who sends once and outputs nothing.

    With `inline`, a value shorter than a commitment goes through the oracle in its place, and
    nobody says HAVE.
    """

    messages = (Value,)
    from_outsider = (Value,)

    def __init__(
        self,
        context: Context,
        suite: Suite,
        sender: PartyId,
        *,
        attest: Callable[[bytes], bytes] | None = None,
        inline: bool = False,
    ) -> None:
        super().__init__(context)
        self.committee.require_faults_below(3)
        if not 0 <= sender <= self.committee.n:
            raise ValueError(f"the sender must be from 0 to {self.committee.n}, not {sender}")
        self._suite = suite
        self._sender = sender
        self._inline_below = min(_COMMITMENT_BYTES, suite.max_value + 1) if inline else 0
        self._got_value = False
        self._oracle = self.children[COMMITMENT] = suite.broadcast(
            context.child(COMMITMENT), sender
        )
        self._repair = self.children[REPAIR] = Repair(context.child(REPAIR), suite, sender, attest)

    def input(self, value: bytes) -> Step[bytes]:
        if self.me != self._sender:
            raise ValueError(f"party {self.me} cannot input: the sender is {self._sender}")
        if len(value) < self._inline_below:
            return self.absorb(COMMITMENT, self._oracle.input(value))
        encoded = self._suite.encode(self.committee, value)
        if self._suite.mode is Mode.SHARDS:
            step = self.absorb(REPAIR, self._repair.scatter(encoded))
        elif relays := self._choose_relays(encoded):
            step = self.absorb(REPAIR, self._repair.relay(encoded, relays))
        else:
            step = Step.send(self.context.others, Value(value))
        step += self._offer(encoded)
        return step + self.absorb(COMMITMENT, self._oracle.input(encoded.commitment))

    def _choose_relays(self, encoded: Encoded) -> frozenset[PartyId] | None:
        """The relays for this value, or None if it is to be sent whole.

        A short value is not worth a second hop. An outsider leaves once it has sent, so it could
        not stand in for a relay that fails. The commitment picks the first relay, which spreads
        the work of different instances over all parties.
        """
        short, outsider = len(encoded.value) < _SHORTEST_RELAYED, self.me == self.committee.n
        if self._suite.mode is not Mode.RELAY or short or outsider:
            return None
        offset = int.from_bytes(encoded.commitment[:2])
        return Relays(self.context, offset).choose(self.context.others)

    def on_message(self, peer: PartyId, message: Value) -> Step[bytes]:
        if peer != self._sender:
            return Step.fault(peer, Fault.NOT_THE_SENDER)
        if self._got_value:
            return Step.fault(peer, Fault.REPEATED)
        self._got_value = True
        if len(message.value) > self._suite.max_value:
            return Step.fault(peer, Fault.OVERSIZED)
        if self.held is not None:
            return NOTHING
        return self._offer(self._suite.encode(self.committee, message.value))

    def _offer(self, encoded: Encoded) -> Step[bytes]:
        """Take the sender's value, which counts only if its commitment is the agreed one."""
        return self.absorb(REPAIR, self._repair.offer(encoded))

    def on_output(self, key: int, output: bytes | Encoded) -> Step[bytes]:
        if isinstance(output, Encoded):
            return Step.output(output.value)
        if len(output) < self._inline_below:
            return Step.output(output)
        return self.absorb(REPAIR, self._repair.input(output))

    @property
    def held(self) -> Encoded | None:
        """The delivered value with its commitment."""
        return self._repair.held

    @property
    def holders(self) -> dict[PartyId, bytes]:
        """Who has said HAVE, with the unchecked attestation of each."""
        return self._repair.holders
