"""From one of the node's blocks to CometBFT's. Every honest node gets the same.

A transaction that was sent to several nodes runs once: a bundle loses those that have run since it
was made. Sent again after that, the same bytes run again, as they do under CometBFT.
"""

import math
from collections import Counter
from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress
from hashlib import sha256
from typing import NamedTuple, Self

import trio

from bbext_chain.crypto import signing
from bbext_chain.crypto.merkle import MerkleTree
from bbext_chain.ledger.application import BlockInput
from bbext_chain.ledger.block import InvalidBlock
from bbext_comet import blocks, bundles, times
from bbext_comet.choice import Claim, Room, choose
from bbext_comet.history import History, endorsements
from bbext_comet.notes import Choice, Note, Plan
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


Process = Callable[[Candidate], Awaitable[bool]]


class Draft:
    """Made by `read`. `state` is that after the block before."""

    def __init__(self, history: History, state: State, block: BlockInput) -> None:
        self.state = state
        self.height = block.height + history.genesis.offset
        self.time = history.genesis.block_time(block.height, block.time)
        self.digest = sha256(
            b"".join((block.height.to_bytes(8), block.time.to_bytes(8)))
            + b"".join(carrier.id for carrier in block.transactions)
        ).digest()
        self._history = history
        self._carriers = block.transactions
        self._claims: dict[int, Claim] = {}
        self._txs: dict[int, list[Placed]] = {}
        self._last: tuple[object, Candidate] | None = None
        self._before = Note(
            1, Plan(Choice(), {}), blocks.BlockId(), state.first_app_hash, blocks.EMPTY_ROOT
        )
        if block.height > 1:
            self._before = history.note(self.height - 1)

    @classmethod
    async def read(cls, history: History, state: State, block: BlockInput) -> Self:
        draft = cls(history, state, block)
        await draft._read_bundles()
        return draft

    async def _read_bundles(self) -> None:
        authors = self._history.authors(self.height)
        counts: Counter[bytes] = Counter()
        for place, carrier in enumerate(self._carriers):
            if carrier.signer not in authors:
                continue
            author = blocks.address_of(carrier.signer)
            if counts[author] >= AUTHOR_TXS:
                self._claims[place] = Claim(author, self.height, math.inf, 0)
            elif bundle := bundles.unpack(carrier):
                counts[author] += max(len(bundle.txs), _LEAST_TXS)
                txs = self._txs[place] = self._unrun(place, bundle)
                size = sum(blocks.size_in_block(placed.tx) for placed in txs)
                self._claims[place] = Claim(author, bundle.height, size, bundle.gas)
            if place:
                await trio.lowlevel.checkpoint()

    def ids(self, places: Sequence[int]) -> set[bytes]:
        return {self._carriers[place].id for place in places}

    def count_authors(self) -> int:
        return len({claim.author for claim in self._claims.values()})

    async def plan(self, certificates: Sequence[bytes], process: Process) -> Plan:
        """If `process` is called at all, then last for the block that is planned."""
        last_commit, params = self._last_commit(certificates), self.state.params
        room = Room(
            blocks.room_for_txs(params, len(self._history.validators(self.height - 1).keys)),
            params.block.max_gas if params.block.max_gas >= 0 else math.inf,
        )

        async def accepts(places: list[int]) -> bool:
            return await process(self.candidate(places, last_commit))

        before = self._before.plan.choice.among(self._history.validators(self.height).addresses)
        return Plan(await choose(self._claims, before, self.height, room, accepts), last_commit)

    def candidate(self, taken: list[int], signatures: dict[int, bytes]) -> Candidate:
        if self._last is not None and self._last[0] == (taken, signatures):
            return self._last[1]
        txs: dict[bytes, Placed] = {}
        for place in taken:
            for placed in self._txs[place]:
                txs.setdefault(placed.hash, placed)
        history, validators = self._history, self._history.validators(self.height)
        last_commit = history.commit(self.height - 1, signatures)
        header = pb.Header(
            version=pb.Version(block=blocks.BLOCK_VERSION, app=self.state.app_version),
            chain_id=history.genesis.chain_id,
            height=self.height,
            time=times.to_message(self.time),
            last_block_id=self._before.block_id.to_message(),
            last_commit_hash=blocks.commit_hash(last_commit),
            data_hash=MerkleTree(txs).root,
            validators_hash=validators.hash,
            next_validators_hash=history.validators(self.height + 1).hash,
            consensus_hash=blocks.params_hash(self.state.params),
            app_hash=self._before.app_hash,
            last_results_hash=self._before.results_hash,
            evidence_hash=blocks.EMPTY_ROOT,
            proposer_address=validators.addresses[self.height % len(validators.keys)],
        )
        candidate = Candidate(header, blocks.header_hash(header), list(txs.values()), last_commit)
        self._last = (list(taken), signatures), candidate
        return candidate

    def _unrun(self, place: int, bundle: bundles.Bundle) -> list[Placed]:
        hashes = list(map(blocks.hash_of, bundle.txs))
        ran = self._history.index.ran_between(hashes, bundle.height, self.height)
        return [
            Placed(tx, tx_hash, place, start)
            for tx, tx_hash, start in zip(bundle.txs, hashes, bundle.starts(), strict=True)
            if tx_hash not in ran
        ]

    def _last_commit(self, certificates: Sequence[bytes]) -> dict[int, bytes]:
        """The valid signatures on the block before, of all that the proposers have sent along."""
        history, height = self._history, self.height - 1
        if height < history.genesis.initial_height:
            return {}
        keys, known = history.validators(height).keys, history.signatures(height)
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
