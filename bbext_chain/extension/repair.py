"""Getting a value from one honest holder to every honest party, given its agreed commitment.

These are the paper's Distribute, share and Reconstruct steps, taken on demand. A holder says HAVE.
A party that has waited for the value in vain says NEED. To a needy party j, a holder sends shard
j, and anyone who has its own shard sends that.

Totality: suppose one honest party holds the value. Every honest party either comes to hold it or
says NEED, so each comes by its own shard, and every needy party gets n - t of them. The timer only
delays NEED, so it changes the cost and nothing else.

Cost: each shard goes to each recipient at most once. Whatever faulty parties ask for, a pair of
parties exchanges no more than the two shards that the paper always sends, and in mode `relay` the
sender's substitutes.
"""

from collections.abc import Callable
from typing import Any

from bbext_chain.coding.erasure import erasure_code
from bbext_chain.core.committee import Context, PartyId
from bbext_chain.core.machine import Machine
from bbext_chain.core.step import NOTHING, Fault, Message, Step, Timer, Wait
from bbext_chain.core.wire import Short
from bbext_chain.crypto import bitmap
from bbext_chain.extension.blocks import Encoded, Reconstruction, Shard, distribute
from bbext_chain.extension.relay import Missing, Relayed, Relaying, Substitute
from bbext_chain.extension.suite import Mode, Suite


class Have(Message, tag=1):
    attestation: Short = b""


class Need(Message, tag=2):
    pass


def answer(encoded: Encoded, me: PartyId, needy: PartyId) -> Step[Any]:
    """All that a holder owes a party that says NEED."""
    return distribute(encoded, (needy,)) + Step.send((needy,), encoded.shard(me))


class Repair(Machine[bytes, Encoded]):
    """Its input is the commitment, and its output the value behind it.

    `sender` is the party that the value should come from, if there is one. `attest` makes what
    this party attaches to its HAVE, from the commitment.
    """

    messages = (Shard, Have, Need, Relayed, Substitute, Missing)
    from_outsider = (Shard,)

    def __init__(
        self,
        context: Context,
        suite: Suite,
        sender: PartyId | None = None,
        attest: Callable[[bytes], bytes] | None = None,
    ) -> None:
        super().__init__(context)
        self._suite = suite
        self._sender = sender
        self._attest = attest
        code = erasure_code(self.committee.n, self.committee.quorum)
        self._max_shard = code.shard_size(suite.max_value)

        self.commitment: bytes | None = None
        self.held: Encoded | None = None
        self.holders: dict[PartyId, bytes] = {}
        """Who has said HAVE, and what each attached."""
        self._offered: Encoded | None = None
        self._own_shard: Shard | None = None
        self._candidates: dict[PartyId, Shard] = {}
        self._reconstruction: Reconstruction | None = Reconstruction(
            self.committee, suite.accumulator
        )
        self._received: set[tuple[PartyId, int, type[Shard]]] = set()
        self._asked: set[PartyId] = set()
        self._relaying: tuple[Relaying, Encoded] | None = None
        self._substitutes: list[Shard] = []
        self._awaits_relays = suite.mode is Mode.RELAY and sender in context.others

        # A party in `_needy` is to be sent its own shard, and one in `_audience` is to be sent
        # ours. `_not_distributed` and `_not_shared` are the parties that may still lack each.
        others = set(context.others)
        self._needy = set(others) if suite.mode is Mode.EAGER else set()
        self._audience = others - {sender} if suite.mode is Mode.SHARDS else set(self._needy)
        self._not_distributed = set(others)
        self._not_shared = set(others)

    def input(self, value: bytes) -> Step[Encoded]:
        step = self.expect(value)
        if self.held is None:
            # In these modes the value comes from everyone, not from the sender alone.
            source = None if self._suite.mode in (Mode.SHARDS, Mode.RELAY) else self._sender
            step += Step.timer(Wait.PATIENCE, source)
        return step

    def expect(self, commitment: bytes) -> Step[Encoded]:
        """Take the commitment, and leave it to the caller when to say NEED."""
        self.commitment = commitment
        return self._progress()

    def serve_afresh(self, peer: PartyId) -> Step[Encoded]:
        """Treat `peer` as needy, and as having lost whatever it was sent."""
        self._not_distributed.add(peer)
        self._not_shared.add(peer)
        return self._serve_also({peer})

    def offer(self, encoded: Encoded) -> Step[Encoded]:
        """Take a value that may be the one behind the commitment."""
        if self.held is None:
            self._offered = encoded
        return self._progress()

    def scatter(self, encoded: Encoded) -> Step[Encoded]:
        """Send each party its shard and ours, as the sender does at the start."""
        self._not_distributed.clear()
        self._not_shared.clear()
        step = distribute(encoded, self.context.others)
        if self.me in self.committee.members:
            step += Step.send(self.context.others, encoded.shard(self.me))
        return step

    def relay(self, encoded: Encoded, relays: frozenset[PartyId]) -> Step[Encoded]:
        """Send the value through `relays`, as the sender does at the start."""
        self._not_distributed -= relays
        if self.me in relays:
            self._not_shared.clear()
        self._relaying = Relaying(self.context, relays), encoded
        return self._relaying[0].start(encoded)

    def on_message(self, peer: PartyId, message: Shard | Have | Need | Missing) -> Step[Encoded]:
        if isinstance(message, Shard):
            return self._on_shard(peer, message)
        if isinstance(message, Missing):
            if self._relaying is not None:
                return self._relaying[0].on_missing(peer, message, self._relaying[1])
            return NOTHING if self._suite.mode is Mode.RELAY else Step.fault(peer, Fault.MALFORMED)
        if peer in (self.holders if isinstance(message, Have) else self._asked):
            return Step.fault(peer, Fault.REPEATED)
        if isinstance(message, Need):
            self._asked.add(peer)
            return self._serve_also({peer})
        self.holders[peer] = message.attestation
        if self._suite.mode is not Mode.EAGER:
            self._not_distributed.discard(peer)
            self._not_shared.discard(peer)
        return NOTHING

    def on_timer(self, timer: Timer) -> Step[Encoded]:
        if self._reconstruction is None:
            return NOTHING
        if timer.wait is Wait.GRACE:
            assert self._sender is not None
            held = bitmap.pack(self.committee.n, self._reconstruction.indices)
            return Step.send((self._sender,), Missing(held))
        return Step.send(self.context.others, Need())

    def close(self) -> Step[Encoded]:
        """Treat all who have not said HAVE as needy. A holder then owes nobody anything."""
        return self._serve_also(set(self.context.others))

    def _on_shard(self, peer: PartyId, shard: Shard) -> Step[Encoded]:
        if isinstance(shard, Relayed | Substitute):
            if self._suite.mode is not Mode.RELAY:
                return Step.fault(peer, Fault.MALFORMED)
            if peer != self._sender:
                return Step.fault(peer, Fault.NOT_THE_SENDER)
        allowed = self.committee.members if isinstance(shard, Substitute) else (peer, self.me)
        if shard.index not in allowed or shard.index >= self.committee.n:
            return Step.fault(peer, Fault.FOREIGN_SHARD)
        if len(shard.data) > self._max_shard:
            return Step.fault(peer, Fault.OVERSIZED)
        if (peer, shard.index, type(shard)) in self._received:
            return Step.fault(peer, Fault.REPEATED)
        self._received.add((peer, shard.index, type(shard)))
        if isinstance(shard, Relayed):
            self._audience |= set(self.context.others) - {peer}
        if self._reconstruction is None:
            return self._serve()
        if isinstance(shard, Substitute):
            self._substitutes.append(shard)
        elif shard.index == peer:
            self._reconstruction.add(shard)
        elif self._own_shard is None:
            self._candidates[peer] = Shard(shard.index, shard.data, shard.witness)
        return self._progress()

    def _progress(self) -> Step[Encoded]:
        commitment, reconstruction = self.commitment, self._reconstruction
        if commitment is None or reconstruction is None:
            return NOTHING
        step = NOTHING
        offered, self._offered = self._offered, None
        if offered is not None:
            if offered.commitment == commitment:
                return self._hold(offered)
            step += self._blame_sender(Fault.WRONG_VALUE)
        step += self._find_own_shard(commitment, reconstruction)
        step += self._take_substitutes(commitment, reconstruction)
        encoded, faults = reconstruction.attempt(commitment)
        step += faults
        if encoded is not None and len(encoded.value) <= self._suite.max_value:
            return step + self._hold(encoded)
        if encoded is not None or reconstruction.hopeless:
            # No honest party can ever hold this value, so nobody is owed anything.
            self._reconstruction = None
            return step + self._blame_sender(Fault.OVERSIZED if encoded else Fault.NOT_A_CODEWORD)
        if self._awaits_relays and len(reconstruction.indices) >= self.committee.honest_in_quorum:
            # What is still to come could all be from faulty relays.
            self._awaits_relays = False
            step += Step.timer(Wait.GRACE)
        return step + self._serve()

    def _take_substitutes(self, commitment: bytes, reconstruction: Reconstruction) -> Step[Encoded]:
        """Verify the shards that the sender sent for relays, so that no relay is blamed for one."""
        shards, self._substitutes = self._substitutes, []
        claims = [shard.claim for shard in shards]
        if shards and not self._suite.accumulator.verify(commitment, self.committee.n, claims):
            return self._blame_sender(Fault.BAD_WITNESS)
        for shard in shards:
            reconstruction.add_verified(shard)
        return NOTHING

    def _find_own_shard(self, commitment: bytes, reconstruction: Reconstruction) -> Step[Encoded]:
        """A shard is verified before it is passed on, or this party would be blamed for it."""
        step = NOTHING
        for peer, shard in self._candidates.items():
            if self._suite.accumulator.verify(commitment, self.committee.n, [shard.claim]):
                self._own_shard = shard
                reconstruction.add(shard)
                break
            step += Step.fault(peer, Fault.BAD_WITNESS)
        self._candidates.clear()
        return step

    def _hold(self, encoded: Encoded) -> Step[Encoded]:
        self.held = encoded
        self._reconstruction = None
        self._candidates.clear()
        self._substitutes.clear()
        have = Have(self._attest(encoded.commitment) if self._attest else b"")
        return Step.broadcast(have) + self._serve() + Step.output(encoded)

    def _serve_also(self, parties: set[PartyId]) -> Step[Encoded]:
        self._needy |= parties
        self._audience |= parties
        return self._serve()

    def _serve(self) -> Step[Encoded]:
        step = NOTHING
        if self.held is not None and (due := self._needy & self._not_distributed):
            self._not_distributed -= due
            step += distribute(self.held, sorted(due))
        if due := self._audience & self._not_shared:
            if self._own_shard is None and self.held is not None:
                self._own_shard = self.held.shard(self.me)
            if self._own_shard is not None:
                self._not_shared -= due
                step += Step.send(sorted(due), self._own_shard)
        return step

    def _blame_sender(self, fault: Fault) -> Step[Encoded]:
        return NOTHING if self._sender is None else Step.fault(self._sender, fault)
