"""Dolev and Strong's synchronous broadcast for t < n, and agreement on it for t < n/2.

A party accepts a value in round r if at least r parties have signed it, and passes it on in the
next round with its own signature added. So whatever one honest party accepts by round t, all
accept; and a value accepted in round t + 1 bears an honest signature, so all have accepted it
already. A party outputs the value if it accepted just one, and otherwise None. Two values prove
as much as more would, so nobody accepts a third.

A value must also be *admissible*. In a broadcast, the sender is among its signers. In an
agreement, t + 1 parties have signed it as their input in one extra round at the start, so it is
an honest party's input. With multi-signatures either costs O((k + n) n²) bits.

Chains are judged as they arrive, against the round that this party is in. One that comes early
has more signatures than it needs; one that comes late is dropped, as if it had not been sent.
"""

from abc import abstractmethod
from collections import Counter
from typing import Any

from bbext_chain.core.committee import Context, PartyId
from bbext_chain.core.machine import Machine
from bbext_chain.core.step import NOTHING, Fault, Message, Step, Timer, Wait
from bbext_chain.core.wire import SHORT_BYTES, Short
from bbext_chain.crypto.multisig import MultiSignature, MultiSigner

_MAX_VALUES = 2

RELAY, INPUT = b"relay", b"input"
"""What precedes the value in each kind of signed statement."""

Result = bytes | None


class Chain(Message, tag=0):
    value: Short
    signature: MultiSignature
    backing: MultiSignature | None = None
    """In an agreement, the t + 1 signatures that make the value admissible."""


class Input(Message, tag=1):
    value: Short
    signature: MultiSignature


class _Relay(Machine[Result, Result]):
    """The t + 1 rounds of signature chains, numbered from 1."""

    def __init__(self, context: Context, signer: MultiSigner, first_round: int) -> None:
        super().__init__(context)
        signer.require_seat(self.me, self.committee.n)
        self._signer = signer
        self._roster = signer.roster
        self._round = first_round
        self._heard: Counter[PartyId] = Counter()
        self._accepted: list[bytes] = []
        self._to_relay: list[Chain] = []

    @abstractmethod
    def _admissible(self, chain: Chain) -> bool: ...

    def on_message(self, peer: PartyId, message: Any) -> Step[Result]:
        self._heard[peer] += 1
        if self._heard[peer] > _MAX_VALUES:
            return Step.fault(peer, Fault.REPEATED)
        if message.value in self._accepted or len(self._accepted) == _MAX_VALUES:
            return NOTHING
        if not self._in_time(message):
            return NOTHING
        if not (
            self._admissible(message) and self._signed(RELAY, message.value, message.signature)
        ):
            return Step.fault(peer, Fault.BAD_SIGNATURE)
        self._accepted.append(message.value)
        self._to_relay.append(message)
        return NOTHING

    def on_timer(self, timer: Timer) -> Step[Result]:
        self._round += 1
        if self._round > self.committee.one_honest:
            return Step.output(self._accepted[0] if len(self._accepted) == 1 else None)
        chains, self._to_relay = self._to_relay, []
        relays = (self._relay(chain.value, chain.signature, chain.backing) for chain in chains)
        return sum(relays, Step.timer(Wait.ROUND))

    def _in_time(self, chain: Chain) -> bool:
        return len(self._roster.signers(chain.signature)) >= self._round

    def _originate(self, value: bytes, backing: MultiSignature | None = None) -> Step[Result]:
        if value in self._accepted or len(self._accepted) == _MAX_VALUES:
            return NOTHING
        self._accepted.append(value)
        return self._relay(value, None, backing)

    def _relay(
        self, value: bytes, earlier: MultiSignature | None, backing: MultiSignature | None
    ) -> Step[Result]:
        signature = self._signer.sign(self.context.name, RELAY + value, earlier)
        signers = self._roster.signers(signature)
        unaware = (party for party in self.committee.members if party not in signers)
        return Step.send(unaware, Chain(value, signature, backing))

    def _signed(self, purpose: bytes, value: bytes, signature: MultiSignature) -> bool:
        return self._roster.verify(self.context.name, purpose + value, signature)


class DolevStrongBroadcast(_Relay):
    """Takes t + 1 rounds. Every party starts with an input, which is None but at the sender."""

    messages = (Chain,)

    def __init__(self, context: Context, sender: PartyId, signer: MultiSigner) -> None:
        super().__init__(context, signer, first_round=1)
        self._sender = sender

    def input(self, value: Result) -> Step[Result]:
        step = NOTHING if value is None else self._originate(_short(value))
        return step + Step.timer(Wait.ROUND)

    def _admissible(self, chain: Chain) -> bool:
        # A relay repeats `backing`, so bytes hidden there would be sent at honest parties' cost.
        return chain.backing is None and self._sender in self._roster.signers(chain.signature)


class DolevStrongAgreement(_Relay):
    """Takes t + 2 rounds. The output is an honest party's input, or None if those differ."""

    messages = (Chain, Input)

    def __init__(self, context: Context, signer: MultiSigner) -> None:
        super().__init__(context, signer, first_round=0)
        self.committee.require_faults_below(2)
        self._inputs: dict[PartyId, Input] = {}

    def input(self, value: Result) -> Step[Result]:
        step = Step.timer(Wait.ROUND)
        if value is not None:
            signature = self._signer.sign(self.context.name, INPUT + _short(value))
            step += Step.broadcast(Input(value, signature))
        return step

    def on_message(self, peer: PartyId, message: Chain | Input) -> Step[Result]:
        if isinstance(message, Chain):
            return super().on_message(peer, message)
        if peer in self._inputs:
            return Step.fault(peer, Fault.REPEATED)
        if self._roster.signers(message.signature) != {peer}:
            return Step.fault(peer, Fault.BAD_SIGNATURE)
        self._inputs[peer] = message
        return NOTHING

    def on_timer(self, timer: Timer) -> Step[Result]:
        step = self._back_inputs() if self._round == 0 else NOTHING
        return step + super().on_timer(timer)

    def _back_inputs(self) -> Step[Result]:
        """Start a chain for each value that t + 1 parties have signed as their input."""
        by_value: dict[bytes, dict[PartyId, MultiSignature]] = {}
        for peer, message in sorted(self._inputs.items()):
            by_value.setdefault(message.value, {})[peer] = message.signature
        step = NOTHING
        for value, signatures in by_value.items():
            if len(signatures) < self.committee.one_honest:
                continue
            backing = self._roster.merge(signatures.values())
            if not self._signed(INPUT, value, backing):
                for peer in [p for p, s in signatures.items() if not self._signed(INPUT, value, s)]:
                    del signatures[peer]
                    step += Step.fault(peer, Fault.BAD_SIGNATURE)
                if len(signatures) < self.committee.one_honest:
                    continue
                backing = self._roster.merge(signatures.values())
            step += self._originate(value, backing)
        return step

    def _admissible(self, chain: Chain) -> bool:
        return (
            chain.backing is not None
            and len(self._roster.signers(chain.backing)) >= self.committee.one_honest
            and self._signed(INPUT, chain.value, chain.backing)
        )


def _short(value: bytes) -> bytes:
    if len(value) > SHORT_BYTES:
        raise ValueError(f"a short value is from 0 to {SHORT_BYTES} bytes, not {len(value)}")
    return value
