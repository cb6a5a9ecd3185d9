"""Reliable broadcast that also yields a transferable proof that the value can be had.

Each party signs the commitment when it says HAVE, so a signature means "I hold this value". Of
n - t signers at least n - 2t are honest holders, and one honest holder is enough for every honest
party to deliver. Signing in the short broadcast instead would prove nothing: a faulty sender can
have a commitment agreed and give the value to nobody.

If one honest party outputs, all come to hold the value and sign, so all output.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from bbext_chain.core.committee import Context, PartyId
from bbext_chain.core.machine import Machine
from bbext_chain.core.step import NOTHING, Fault, Step
from bbext_chain.extension.async_rb import ReliableBroadcast
from bbext_chain.extension.suite import Suite

BROADCAST = 0


class Proved(NamedTuple):
    """A value, and the signatures of exactly n - t distinct holders on its commitment."""

    value: bytes
    commitment: bytes
    signatures: tuple[tuple[PartyId, bytes], ...]


class ProvableBroadcast(Machine[bytes, Proved]):
    """`sign(commitment)` makes at most 128 bytes, which must bind the instance as well.

    `verify(party, commitment, signature)` gets untrusted bytes and must not raise.
    """

    def __init__(
        self,
        context: Context,
        suite: Suite,
        sender: PartyId,
        *,
        sign: Callable[[bytes], bytes],
        verify: Callable[[PartyId, bytes, bytes], bool],
    ) -> None:
        super().__init__(context)
        self._verify = verify
        self._checked: set[PartyId] = set()
        self._signatures: dict[PartyId, bytes] = {}
        self._broadcast = self.children[BROADCAST] = ReliableBroadcast(
            context.child(BROADCAST), suite, sender, attest=sign
        )

    def input(self, value: bytes) -> Step[Proved]:
        return self.absorb(BROADCAST, self._broadcast.input(value))

    def absorb(self, key: int, step: Step[Any]) -> Step[Proved]:
        return super().absorb(key, step) + self._collect()

    @property
    def holders(self) -> dict[PartyId, bytes]:
        """Who has said HAVE, with the unchecked signature of each."""
        return self._broadcast.holders

    def _collect(self) -> Step[Proved]:
        held = self._broadcast.held
        if held is None or len(self._signatures) == self.committee.quorum:
            return NOTHING
        step = NOTHING
        for party in sorted(self.holders.keys() - self._checked):
            self._checked.add(party)
            if not self._verify(party, held.commitment, self.holders[party]):
                step += Step.fault(party, Fault.BAD_SIGNATURE)
                continue
            self._signatures[party] = self.holders[party]
            if len(self._signatures) == self.committee.quorum:
                signatures = tuple(sorted(self._signatures.items()))
                return step + Step.output(Proved(held.value, held.commitment, signatures))
        return step
