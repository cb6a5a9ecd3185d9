"""Ganesh and Patra's synchronous agreement on a long value, t < n/2, with the paper's fix.

Each party broadcasts the hash of its input. Unless n - t hashes are equal, all output None. Those
n - t are the *holders*, and each other party gets the value from a partner among them, then says
whether it did. A party that did not is set aside with its partner. One of each such pair is
faulty, so the *helpers* who remain have an honest majority, and the honest ones all have the
value. Each helper sends one shard of a code that a majority of them can decode, with the hashes
of all the shards. A shard is right if a majority of the helpers vouch for its hash.

The fix is that a party *broadcasts* whether it got the value, so that all derive the same code.
In the original each asks for a code of its own choosing, and t faulty parties can ask everyone
for shards as long as the value, which costs O(n² l).
"""

from collections import Counter
from collections.abc import Collection, Iterable
from hashlib import sha256
from typing import Any, ClassVar

from bbext_chain.coding.erasure import DecodeError, erasure_code
from bbext_chain.core.committee import Context, PartyId
from bbext_chain.core.step import Fault, Message, Step, Wait
from bbext_chain.extension.sync.inbox import MAX_VALUE, Value, require_value
from bbext_chain.extension.sync.scripted import NO, YES, Result, Script, Scripted, SyncBroadcast

_HASH_BYTES = 32


class Piece(Message, tag=0):
    """The sender's shard (y_i), and the hashes of all n shards (H_i) joined."""

    shard: bytes
    hashes: bytes


class GaneshPatraAgreement(Scripted):
    """Child i broadcasts party i's hash, and child n + i whether party i got the value."""

    messages: ClassVar[tuple[type[Message], ...]] = (Piece, Value)

    def __init__(
        self, context: Context, broadcast: SyncBroadcast, max_value: int = MAX_VALUE
    ) -> None:
        super().__init__(context)
        self.committee.require_faults_below(2)
        n = self.committee.n
        self._max_value = max_value
        for key in range(2 * n):
            self.children[key] = broadcast(context.child(key), key % n)

    def on_message(self, peer: PartyId, message: Any) -> Step[Result]:
        if isinstance(message, Value):
            return self.inbox.add_value(peer, message, peer, self._max_value)
        if len(message.shard) > erasure_code(1, 1).shard_size(self._max_value):
            return Step.fault(peer, Fault.OVERSIZED)
        malformed = len(message.hashes) != _HASH_BYTES * self.committee.n
        return self.inbox.add(peer, message, Fault.MALFORMED if malformed else None)

    def script(self, value: Result) -> Script:
        members = self.committee.members
        own = _hash(require_value(value, self._max_value))
        hashes = yield {party: own if party == self.me else None for party in members}
        [(common, count)] = Counter(hashes.values()).most_common(1)
        if common is None or count < self.committee.quorum:
            return None
        holders = [party for party in members if hashes[party] == common]
        partners = dict(zip((p for p in members if hashes[p] != common), holders, strict=False))
        if not partners:
            return value

        if value is not None and self.me in holders:
            yield Step.send((p for p in partners if partners[p] == self.me), Value(value))
        yield Wait.ROUND
        if self.me in partners:
            value = self.inbox.value_from(partners[self.me])
            if value is not None and _hash(value) != common:
                value = None
                yield Step.fault(partners[self.me], Fault.WRONG_VALUE)
        return (yield from self.help_the_unhappy(value, partners))

    def help_the_unhappy(self, value: Result, partners: dict[PartyId, PartyId]) -> Script:
        """The steps that the fix changes. `value` is None at a party that is not happy."""
        n = self.committee.n
        happy = NO if value is None else YES
        said = yield {n + party: happy if party == self.me else None for party in partners}
        unhappy = [party for party in partners if said[n + party] != YES]
        helpers = self.helpers(unhappy, partners)
        if value is not None and unhappy and self.me in helpers:
            yield Step.send(unhappy, self.piece(value, majority_of(helpers)))
        yield Wait.ROUND
        return self.decode(helpers) if value is None else value

    def helpers(self, unhappy: Iterable[PartyId], partners: dict[PartyId, PartyId]) -> set[PartyId]:
        conflict = {party for lacking in unhappy for party in (lacking, partners[lacking])}
        return set(self.committee.members) - conflict

    def piece(self, value: bytes, data_shards: int) -> Piece:
        shards = erasure_code(self.committee.n, data_shards).encode(value)
        return Piece(bytes(shards[self.me]), b"".join(map(_hash, shards)))

    def decode(self, helpers: Collection[PartyId]) -> Result:
        pieces = {peer: piece for peer, piece in self.inbox[Piece].items() if peer in helpers}
        needed = majority_of(helpers)

        def vouched(peer: PartyId) -> bool:
            digest, start = _hash(pieces[peer].shard), peer * _HASH_BYTES
            return sum(p.hashes.startswith(digest, start) for p in pieces.values()) >= needed

        try:
            accepted = {peer: pieces[peer].shard for peer in filter(vouched, pieces)}
            return erasure_code(self.committee.n, needed).decode(accepted)
        except DecodeError:
            return None


def majority_of(helpers: Collection[PartyId]) -> int:
    """The paper's d."""
    return len(helpers) // 2 + 1


def _hash(data: bytes | memoryview) -> bytes:
    return sha256(data).digest()
