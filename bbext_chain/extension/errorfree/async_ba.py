"""Error-free asynchronous Byzantine agreement on a long value, t < n/3.

The paper only cites this protocol; this construction has the cost that it states.

1. Party i encodes its input with t + 1 data shards, and broadcasts shard i by the error-free
   reliable broadcast. A common subset X holds at least n - t of those shards.
2. It broadcasts the vector of the shards in X that are also its own input's. A second common
   subset Y holds at least n - t vectors.
3. If t + 1 vectors in Y are equal and name t + 1 shards, decode those. Otherwise output None.

Agreement: the output is a function of X and Y. One of t + 1 equal vectors is honest, so the shards
that it names are those of an honest party's input, and they decode to it. Validity: with equal
honest inputs, X holds t + 1 honest shards, and Y holds t + 1 honest vectors, which are equal and
name those shards. Termination is that of the binary agreements.
"""

from collections import Counter
from collections.abc import Callable
from typing import Any

from bbext_chain.coding.erasure import erasure_code
from bbext_chain.core.committee import Context, PartyId
from bbext_chain.core.machine import Machine
from bbext_chain.core.slots import BinaryAgreement, ShortBroadcast
from bbext_chain.core.step import NOTHING, Step
from bbext_chain.crypto import bitmap
from bbext_chain.extension.errorfree.async_rb import ErrorFreeReliableBroadcast
from bbext_chain.extension.sync.inbox import MAX_VALUE, require_value

SHARDS, VECTORS = 0, 1

Chosen = dict[PartyId, bytes]


class Subset(Machine[bytes, Chosen]):
    """Agreement on at least n - t parties' inputs, after Ben-Or, Kelmer and Rabin.

    Child i broadcasts party i's input, and child n + i agrees on whether it is in.
    """

    def __init__(
        self,
        context: Context,
        broadcast: Callable[[Context, PartyId], Machine[bytes, bytes]],
        agreement: BinaryAgreement,
    ) -> None:
        super().__init__(context)
        n = self.committee.n
        for party in self.committee.members:
            self.children[party] = broadcast(context.child(party), party)
            self.children[n + party] = agreement(context.child(n + party))
        self._outputs: dict[int, Any] = {}
        self._unvoted = set(range(n, 2 * n))
        self._done = False

    def input(self, value: bytes) -> Step[Chosen]:
        return self.absorb(self.me, self.children[self.me].input(value))

    def on_output(self, key: int, output: Any) -> Step[Chosen]:
        n, outputs = self.committee.n, self._outputs
        outputs[key] = output
        step = self._vote(n + key, True) if key < n else NOTHING
        if len(self._chosen()) >= self.committee.quorum:
            for agreement in sorted(self._unvoted):
                step += self._vote(agreement, False)
        chosen = self._chosen()
        if self._done or any(key not in outputs for key in (*chosen, *range(n, 2 * n))):
            return step
        self._done = True
        return step + Step.output({party: outputs[party] for party in chosen})

    def _chosen(self) -> list[PartyId]:
        return [p for p in self.committee.members if self._outputs.get(self.committee.n + p)]

    def _vote(self, key: int, bit: bool) -> Step[Chosen]:
        if key not in self._unvoted:
            return NOTHING
        self._unvoted.remove(key)
        return self.absorb(key, self.children[key].input(bit))


class ErrorFreeAsyncAgreement(Machine[bytes, bytes | None]):
    def __init__(
        self,
        context: Context,
        broadcast: ShortBroadcast,
        agreement: BinaryAgreement,
        max_value: int = MAX_VALUE,
    ) -> None:
        super().__init__(context)
        self.committee.require_faults_below(3)
        self._max_value = max_value
        self._code = erasure_code(self.committee.n, self.committee.one_honest)

        def long_broadcast(child: Context, sender: PartyId) -> ErrorFreeReliableBroadcast:
            limit = self._code.shard_size(max_value)
            return ErrorFreeReliableBroadcast(child, broadcast, sender, limit)

        self.children[SHARDS] = Subset(context.child(SHARDS), long_broadcast, agreement)
        self.children[VECTORS] = Subset(context.child(VECTORS), broadcast, agreement)
        self._own: list[bytes] = []
        self._chosen: dict[int, Chosen] = {}

    def input(self, value: bytes) -> Step[bytes | None]:
        self._own = list(map(bytes, self._code.encode(require_value(value, self._max_value))))
        step = self._send_vector()
        return step + self.absorb(SHARDS, self.children[SHARDS].input(self._own[self.me]))

    def on_output(self, key: int, output: Chosen) -> Step[bytes | None]:
        self._chosen[key] = output
        step = Step.output(self._decide()) if self._chosen.keys() == {SHARDS, VECTORS} else NOTHING
        return step + self._send_vector() if key == SHARDS else step

    def _send_vector(self) -> Step[bytes | None]:
        if not self._own or SHARDS not in self._chosen:
            return NOTHING
        matching = (p for p, shard in self._chosen[SHARDS].items() if shard == self._own[p])
        vector = bitmap.pack(self.committee.n, matching)
        return self.absorb(VECTORS, self.children[VECTORS].input(vector))

    def _decide(self) -> bytes | None:
        one_honest = self.committee.one_honest
        for vector, count in Counter(self._chosen[VECTORS].values()).items():
            named = bitmap.unpack(self.committee.n, vector) or ()
            if count >= one_honest and len(named) >= one_honest:
                return self._code.decode({party: self._chosen[SHARDS][party] for party in named})
        return None
