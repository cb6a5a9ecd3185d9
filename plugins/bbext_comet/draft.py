"""From one of the node's blocks to CometBFT's. Every honest node gets the same.

ABCI assumes that one proposer makes a block, and here each validator has prepared a part. The parts
are taken in their order, as far as the limits allow, and then the application is shown the whole.
If it refuses, the authors are tried one by one. Once a bundle is left out, so is every bundle that
its author made before learning of that, and the author prepares them again. So an author's
transactions never run out of order.

A transaction that was sent to several nodes runs once: a bundle loses those that have run since it
was made. Sent again after that, the same bytes run again, as they do under CometBFT.
"""

from collections import Counter
from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress
from hashlib import sha256
from typing import NamedTuple

import trio

from bbext_chain.crypto import signing
from bbext_chain.crypto.merkle import MerkleTree
from bbext_chain.ledger.application import BlockInput
from bbext_chain.ledger.block import InvalidBlock
from bbext_comet import blocks, bundles, times
from bbext_comet.history import NANOS_PER_MICRO, History, endorsements
from bbext_comet.notes import Note, Plan
from bbext_comet.schema import Message, pb
from bbext_comet.state import State

AUTHOR_TXS = 8 * bundles.MAX_TXS
"""One author's bundles in one block are not read beyond this."""

_LEAST_TXS = 8
"""A smaller bundle counts as this many, for the work that each one is."""


class Placed(NamedTuple):
    tx: bytes
    hash: bytes
    bundle: int
    start: int


class Candidate(NamedTuple):
    header: Message
    hash: bytes
    txs: list[Placed]
    last_commit: Message


class _Part(NamedTuple):
    id: bytes
    height: int
    gas: int
    txs: list[Placed]


Process = Callable[[Candidate], Awaitable[bool]]


class Draft:
    """Call `read` first. `state` is that after the block before."""

    def __init__(self, history: History, state: State, block: BlockInput) -> None:
        self.height = block.height + history.genesis.offset
        self.time = block.time * NANOS_PER_MICRO
        self.digest = sha256(
            b"".join((block.height.to_bytes(8), block.time.to_bytes(8)))
            + b"".join(carrier.id for carrier in block.transactions)
        ).digest()
        self._history = history
        self._state = state
        self._carriers = block.transactions
        self._authors: dict[int, int] = {}
        self._parts: dict[int, _Part] = {}
        self._last: tuple[object, Candidate] | None = None
        self._before = Note(
            1, Plan([], [], {}, {}), blocks.BlockId(), state.first_app_hash, blocks.EMPTY_ROOT
        )
        if block.height > 1:
            self._before = history.note(self.height - 1)

    async def read(self) -> None:
        numbers = {key: node for node, key in enumerate(self._history.validators.keys)}
        counts: Counter[int] = Counter()
        for place, carrier in enumerate(self._carriers):
            if (author := numbers.get(carrier.signer)) is None:
                continue
            if counts[author] >= AUTHOR_TXS:
                self._authors[place] = author
            elif bundle := bundles.unpack(carrier):
                self._authors[place] = author
                counts[author] += max(len(bundle.txs), _LEAST_TXS)
                self._parts[place] = self._part(place, bundle)
            if place:
                await trio.lowlevel.checkpoint()

    def ids(self, places: Sequence[int]) -> set[bytes]:
        return {self._parts[place].id for place in places}

    def count_authors(self) -> int:
        return len(set(self._authors.values()))

    async def plan(self, certificates: Sequence[bytes], process: Process) -> Plan:
        """If `process` is called at all, then last for the block that is planned."""
        last_commit, setbacks = self._last_commit(certificates), dict(self._before.plan.setbacks)
        live = [
            place
            for place, author in self._authors.items()
            if place not in self._parts or self._parts[place].height >= setbacks.get(author, 0)
        ]
        shown: list[int] = []

        async def accepts(places: list[int]) -> bool:
            shown[:] = places
            return await process(self.candidate(places, last_commit))

        refused: list[int] = []
        taken = self._within_limits(live)
        if taken and not await accepts(taken):
            taken, refused = await self._author_by_author(taken, accepts)
            # An application may have begun to run the last block that it was shown.
            if shown != taken:
                await accepts(taken)
        setbacks |= {self._authors[place]: self.height for place in set(live) - set(taken)}
        return Plan(taken, refused, dict(sorted(setbacks.items())), last_commit)

    def candidate(self, taken: list[int], signatures: dict[int, bytes]) -> Candidate:
        if self._last is not None and self._last[0] == (taken, signatures):
            return self._last[1]
        txs: dict[bytes, Placed] = {}
        for place in taken:
            for placed in self._parts[place].txs:
                txs.setdefault(placed.hash, placed)
        history, validators = self._history, self._history.validators
        last_commit = history.commit(self.height - 1, signatures)
        header = pb.Header(
            version=pb.Version(block=blocks.BLOCK_VERSION, app=self._state.app_version),
            chain_id=history.genesis.chain_id,
            height=self.height,
            time=times.to_message(self.time),
            last_block_id=self._before.block_id.to_message(),
            last_commit_hash=blocks.commit_hash(last_commit),
            data_hash=MerkleTree(txs).root,
            validators_hash=validators.hash,
            next_validators_hash=validators.hash,
            consensus_hash=blocks.params_hash(self._state.params),
            app_hash=self._before.app_hash,
            last_results_hash=self._before.results_hash,
            evidence_hash=blocks.EMPTY_ROOT,
            proposer_address=validators.addresses[self.height % len(validators.keys)],
        )
        candidate = Candidate(header, blocks.header_hash(header), list(txs.values()), last_commit)
        self._last = (list(taken), signatures), candidate
        return candidate

    def _part(self, place: int, bundle: bundles.Bundle) -> _Part:
        hashes = list(map(blocks.hash_of, bundle.txs))
        ran = self._history.index.ran_between(hashes, bundle.height, self.height)
        txs = [
            Placed(tx, tx_hash, place, start)
            for tx, tx_hash, start in zip(bundle.txs, hashes, bundle.starts(), strict=True)
            if tx_hash not in ran
        ]
        return _Part(bundle.id, bundle.height, bundle.gas, txs)

    def _within_limits(self, places: list[int]) -> list[int]:
        params, taken, stopped = self._state.params, [], set()
        room = blocks.room_for_txs(params, len(self._history.validators.keys))
        gas = params.block.max_gas if params.block.max_gas >= 0 else float("inf")
        for place in places:
            author, part = self._authors[place], self._parts.get(place)
            size = sum(blocks.size_in_block(placed.tx) for placed in part.txs) if part else 0
            if author in stopped or part is None or size > room or part.gas > gas:
                stopped.add(author)
            else:
                room, gas = room - size, gas - part.gas
                taken.append(place)
        return taken

    async def _author_by_author(
        self, places: list[int], accepts: Callable[[list[int]], Awaitable[bool]]
    ) -> tuple[list[int], list[int]]:
        """All of an author's bundles, or else its first. That bounds the calls to two for each."""
        taken: list[int] = []
        refused = []
        for author in dict.fromkeys(self._authors[place] for place in places):
            own = [place for place in places if self._authors[place] == author]
            for attempt in (own, own[:1])[: len(own)]:
                if (trial := sorted(taken + attempt)) != places and await accepts(trial):
                    taken = trial
                    break
            else:
                refused.append(own[0])
        return taken, refused

    def _last_commit(self, certificates: Sequence[bytes]) -> dict[int, bytes]:
        """The valid signatures on the block before, of all that the proposers have sent along."""
        history, height = self._history, self.height - 1
        if height < history.genesis.initial_height:
            return {}
        keys, known = history.validators.keys, history.signatures(height)
        vote = blocks.vote_bytes(
            history.genesis.chain_id, height, self._before.block_id, history.time(height)
        )
        found: dict[int, bytes] = {}
        for certificate in certificates:
            with suppress(InvalidBlock):
                for node, signature in endorsements(certificate).items():
                    if node in found or node >= len(keys):
                        continue
                    if known.get(node) == signature or signing.verify(keys[node], vote, signature):
                        found[node] = signature
        return dict(sorted(found.items()))
