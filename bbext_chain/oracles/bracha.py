"""Bracha's reliable broadcast: three message delays, no set-up, t < n/3.

Two quorums of ECHO share an honest party, so honest parties are READY for one value at most. A
quorum of READY holds t + 1 honest ones, which makes every honest party READY, so all deliver.
"""

from bbext_chain.core.committee import Context, PartyId
from bbext_chain.core.machine import Machine
from bbext_chain.core.step import NOTHING, Fault, Message, Step
from bbext_chain.core.votes import Votes
from bbext_chain.core.wire import Short


class Initial(Message, tag=0):
    value: Short


class Echo(Message, tag=1):
    value: Short


class Ready(Message, tag=2):
    value: Short


class BrachaBroadcast(Machine[bytes, bytes]):
    messages = (Initial, Echo, Ready)
    from_outsider = (Initial,)

    def __init__(self, context: Context, sender: PartyId) -> None:
        super().__init__(context)
        self.committee.require_faults_below(3)
        self._sender = sender
        self._echoes: Votes[bytes] = Votes()
        self._readies: Votes[bytes] = Votes()
        self._echoed = self._ready = self._delivered = False

    def input(self, value: bytes) -> Step[bytes]:
        return Step.broadcast(Initial(value))

    def on_message(self, peer: PartyId, message: Initial | Echo | Ready) -> Step[bytes]:
        if isinstance(message, Initial):
            return self._on_initial(peer, message.value)
        if isinstance(message, Echo):
            return self._on_echo(peer, message.value)
        return self._on_ready(peer, message.value)

    def _on_initial(self, peer: PartyId, value: bytes) -> Step[bytes]:
        if peer != self._sender:
            return Step.fault(peer, Fault.NOT_THE_SENDER)
        if self._echoed:
            return Step.fault(peer, Fault.REPEATED)
        self._echoed = True
        return Step.broadcast(Echo(value))

    def _on_echo(self, peer: PartyId, value: bytes) -> Step[bytes]:
        if not self._echoes.add(peer, value):
            return Step.fault(peer, Fault.REPEATED)
        if self._echoes.count(value) < self.committee.quorum:
            return NOTHING
        return self._become_ready(value)

    def _on_ready(self, peer: PartyId, value: bytes) -> Step[bytes]:
        if not self._readies.add(peer, value):
            return Step.fault(peer, Fault.REPEATED)
        count = self._readies.count(value)
        step = self._become_ready(value) if count >= self.committee.one_honest else NOTHING
        if count >= self.committee.quorum and not self._delivered:
            self._delivered = True
            step += Step.output(value)
        return step

    def _become_ready(self, value: bytes) -> Step[bytes]:
        if self._ready:
            return NOTHING
        self._ready = True
        return Step.broadcast(Ready(value))
