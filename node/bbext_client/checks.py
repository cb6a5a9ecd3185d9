"""Questions to a single node, with all that genesis lets a client check of its answers."""

from itertools import pairwise
from typing import Any, Literal

import anyio
from msgspec import Struct

from bbext_chain.ledger import block as ledger
from bbext_chain.ledger.genesis import Genesis
from bbext_chain.ledger.receipt import Receipt
from bbext_chain.ledger.transaction import Rejected, Transaction
from bbext_client.answers import Block, Result, Version
from bbext_client.errors import Refused
from bbext_client.remote import Remote
from bbext_client.troubles import Busy, Trouble

PAGE = 1000

_GRACE_SECONDS = 1.0
_POLL_SECONDS = 0.03


class _Peer(Struct):
    height: int | None


class _Status(Struct):
    chain_id: str
    height: int
    peers: list[_Peer]


class _Progress(Struct):
    status: Literal["pending", "committed"]
    receipt: Receipt | None = None


class _Blocks(Struct):
    blocks: list[Block]


class _Results(Struct):
    transactions: list[Result]


class _History(Struct):
    versions: list[Version]


class _Keys(Struct):
    keys: list[str]


class Checker:
    """`height` is the highest that a certificate has proved. No read goes below it."""

    def __init__(self, genesis: Genesis) -> None:
        self.genesis = genesis
        self.height = 0

    async def status(self, remote: Remote) -> dict[str, Any]:
        _, data = await self._status(remote)
        return remote.decode(dict[str, Any], data)

    async def catch_up(self, remote: Remote) -> None:
        """Wait until the node has the blocks that this client and the node's peers have seen.

        A height that t + 1 peers report exists. One that fewer report may be a lie, and peers that
        are not connected may never be, so those get a short grace only.
        """
        committee = self.genesis.committee
        grace = anyio.current_time() + _GRACE_SECONDS
        needed, claimed = self.height, None
        while True:
            status, _ = await self._status(remote)
            heights = sorted((p.height for p in status.peers if p.height is not None), reverse=True)
            # The goal is set once, or a busy chain would outrun it.
            if claimed is None and len(heights) + 1 >= committee.quorum:
                claimed = max(heights, default=0)
                needed = max([needed, *heights[committee.t : committee.t + 1]])
            level = claimed is not None and status.height >= claimed
            if status.height >= needed and (level or anyio.current_time() >= grace):
                return
            if anyio.current_time() >= grace:
                raise Busy(f"{remote.name} is behind, at block {status.height} of {needed}", 0)
            await anyio.sleep(_POLL_SECONDS)

    async def note_tip(self, remote: Remote) -> None:
        """After a read, raise `height` to that of the state which it may have come from."""
        for block in (await remote.json(_Blocks, "/v1/blocks", limit=1)).blocks[:1]:
            if block.height > self.height:
                self.certified(remote, block, block.height)

    def certified(self, remote: Remote, block: Block, height: int) -> Block:
        with remote.checking():
            if block.certified(self.genesis).height != height:
                raise ValueError(f"it is block {block.height}, not block {height}")
        self.height = max(self.height, height)
        return block

    async def block(self, remote: Remote, height: int) -> Block:
        return self.certified(remote, await remote.json(Block, f"/v1/blocks/{height}"), height)

    async def results(self, remote: Remote, block: Block) -> list[Result]:
        results: list[Result] = []
        path = f"/v1/blocks/{block.height}/transactions"
        while len(results) < block.transaction_count:
            page = (await remote.json(_Results, path, start=len(results), limit=PAGE)).transactions
            results += page
            if len(page) < PAGE:
                break
        with remote.checking():
            if any(len(r.code.encode()) > 64 for r in results):
                raise ValueError("a result code is too long")
            tree = ledger.results_tree(
                (bytes.fromhex(r.id), ledger.Result(r.code, bytes.fromhex(r.data))) for r in results
            )
            if tree.root.hex() != block.results_root:
                raise ValueError(f"these are not the results of block {block.height}")
        return results

    async def post(self, remote: Remote, transaction: Transaction, wait: int) -> Receipt | None:
        """Hand over a transaction. None means that it is not in a block after `wait` seconds."""
        progress = await remote.json(_Progress, "/v1/transactions", transaction.raw, wait=wait)
        return self._proved(remote, progress, transaction.id.hex())

    async def receipt(self, remote: Remote, id: str, wait: int = 0) -> Receipt | None:
        progress = await remote.json(_Progress, f"/v1/transactions/{id}", wait=wait)
        return self._proved(remote, progress, id)

    async def transaction(self, remote: Remote, id: str) -> Transaction:
        raw = await remote.fetch(f"/v1/transactions/{id}/raw")
        with remote.checking():
            try:
                transaction = Transaction(raw)
            except Rejected as error:
                raise ValueError(error) from None
            if transaction.id.hex() != id or not transaction.is_signed():
                raise ValueError(f"these are not the bytes of transaction {id}")
        return transaction

    async def versions(
        self, remote: Remote, key: str, before: int | None, limit: int
    ) -> list[Version]:
        page = await remote.json(_History, "/v1/history", key=key, before=before, limit=limit)
        serials = [version.serial for version in page.versions]
        with remote.checking():
            _require_rising(serials[::-1] + ([] if before is None else [before]))
            if serials and serials[-1] < 0:
                raise ValueError("a serial is negative")
        return page.versions[:limit]

    async def keys(self, remote: Remote, prefix: str, after: str, limit: int) -> list[str]:
        keys = (await remote.json(_Keys, "/v1/keys", prefix=prefix, after=after, limit=limit)).keys
        with remote.checking():
            _require_rising([after, *keys] if after else keys)
            if not all(key.startswith(prefix) for key in keys):
                raise ValueError("a key lacks the prefix")
        return keys[:limit]

    async def _status(self, remote: Remote) -> tuple[_Status, bytes]:
        try:
            data = await remote.fetch("/v1/status")
        except Refused as refusal:
            # A wrong URL must not pass for the absence of what was asked for.
            if refusal.code == "not-found":
                raise Trouble(f"{remote.name} has no API at this path; check its URL") from None
            raise
        status, ours = remote.decode(_Status, data), self.genesis.chain_id.hex()
        if status.chain_id != ours:
            raise Trouble(
                f"{remote.name} serves another chain: its chain id is {status.chain_id[:16]!r}, "
                f"and that of genesis.json is {ours[:16]!r}; check --home and --node"
            )
        return status, data

    def _proved(self, remote: Remote, progress: _Progress, id: str) -> Receipt | None:
        if progress.status == "pending":
            return None
        with remote.checking():
            if progress.receipt is None or progress.receipt.id != id:
                raise ValueError("it reports a commit without that transaction's receipt")
            progress.receipt.verify(self.genesis)
        self.height = max(self.height, progress.receipt.height)
        return progress.receipt


def _require_rising(items: list[Any]) -> None:
    if any(first >= second for first, second in pairwise(items)):
        raise ValueError("the page is out of order")
