"""Reliable broadcast by signed votes: two message delays, t < n/3.

A party signs the value that it gets from the sender, and delivers on a quorum of signatures. Two
quorums share an honest party, so only one value has one. A party passes the quorum on as it
delivers, and that alone makes any honest party deliver.

It saves one delay over Bracha's, and pays with signatures and O(n³) bytes.
"""

from typing import Annotated

from msgspec import Meta

from bbext_chain.coding.erasure import MAX_SHARDS
from bbext_chain.core.committee import Context, PartyId
from bbext_chain.core.machine import Machine
from bbext_chain.core.step import NOTHING, Fault, Message, Step
from bbext_chain.core.wire import Short


class Propose(Message, tag=0):
    value: Short


class Vote(Message, tag=1):
    value: Short
    signature: Short


class Certificate(Message, tag=2):
    value: Short
    signatures: Annotated[dict[PartyId, Short], Meta(max_length=MAX_SHARDS)]


class SignedBroadcast(Machine[bytes, bytes]):
    messages = (Propose, Vote, Certificate)
    from_outsider = (Propose,)

    def __init__(self, context: Context, sender: PartyId) -> None:
        super().__init__(context)
        self.committee.require_faults_below(3)
        self._sender = sender
        self._heard: set[tuple[PartyId, type[Message]]] = set()
        self._signatures: dict[bytes, dict[PartyId, bytes]] = {}
        self._delivered = False

    def input(self, value: bytes) -> Step[bytes]:
        return Step.broadcast(Propose(value))

    def on_message(self, peer: PartyId, message: Propose | Vote | Certificate) -> Step[bytes]:
        if isinstance(message, Propose) and peer != self._sender:
            return Step.fault(peer, Fault.NOT_THE_SENDER)
        if (peer, type(message)) in self._heard:
            return Step.fault(peer, Fault.REPEATED)
        self._heard.add((peer, type(message)))
        if self._delivered:
            return NOTHING
        if isinstance(message, Propose):
            signature = self.context.keys.sign(self.context.name, _statement(message.value))
            return Step.broadcast(Vote(message.value, signature))
        if isinstance(message, Vote):
            return self._count(peer, message.value, {peer: message.signature})
        if len(message.signatures) != self.committee.quorum:
            return Step.fault(peer, Fault.MALFORMED)
        return self._count(peer, message.value, message.signatures)

    def _count(self, peer: PartyId, value: bytes, signatures: dict[PartyId, bytes]) -> Step[bytes]:
        known = self._signatures.setdefault(value, {})
        for signer, signature in signatures.items():
            if signer in known:
                continue
            if signer not in self.committee.members or not self.context.keys.verify(
                signer, self.context.name, _statement(value), signature
            ):
                return Step.fault(peer, Fault.BAD_SIGNATURE)
            known[signer] = signature
            if len(known) == self.committee.quorum:
                return self._deliver(Certificate(value, known))
        return NOTHING

    def _deliver(self, certificate: Certificate) -> Step[bytes]:
        self._delivered = True
        self._signatures.clear()
        lacking = (peer for peer in self.context.others if (peer, Certificate) not in self._heard)
        return Step.send(lacking, certificate) + Step.output(certificate.value)


def _statement(value: bytes) -> bytes:
    return b"vote" + value
