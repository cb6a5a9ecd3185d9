"""Questions to a single node, with all that genesis lets a client check of its answers."""

from collections import defaultdict
from itertools import count, pairwise
from typing import Any, Literal, cast

import anyio
from msgspec import Struct, convert, structs, to_builtins

from bbext_chain.ledger import block as ledger
from bbext_chain.ledger.documents import Hex32
from bbext_chain.ledger.receipt import Receipt
from bbext_chain.ledger.transaction import Rejected, Transaction
from bbext_chain.ledger.validators import Member
from bbext_client import old_nodes
from bbext_client.answers import Block, Result, Version
from bbext_client.errors import ClientError
from bbext_client.failover import Nodes
from bbext_client.queues import PerLoop, Queue
from bbext_client.remote import Remote
from bbext_client.reports import Access, Status, Validators
from bbext_client.transport_errors import Busy, Outdated, TransportError, quoted

PAGE = 1000

_GRACE_SECONDS = 1.0
_POLL_SECONDS = 0.03
_CONFIRMED_AHEAD = 100


class _Peer(Struct):
    height: int | None


class _Status(Struct):
    chain_id: str
    height: int
    peers: list[_Peer]
    validator_changes: int = 0


class _Addressed(Struct):
    address: str


class _Proposal(Struct):
    id: Hex32
    proposer: int
    approvals: list[int]
    members: list[Member] | None
    admins: list[Hex32] | None


class _Preparation(Struct):
    id: Hex32
    members: list[Member]
    dealers: list[int]
    multipliers: list[int]
    barred: list[int]
    acknowledged: list[int]


class _Council(Struct):
    number: int
    validators: list[_Addressed]
    admins: list[Hex32]
    proposals: list[_Proposal]
    preparation: _Preparation | None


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

    def __init__(self, nodes: Nodes) -> None:
        self._nodes = nodes
        self._directory = nodes.directory
        self._validator_history = nodes.directory.validator_history
        self._confirmed: set[str] = set()
        self._moments = count(1)
        self._level_at: dict[Remote, int] = {}
        self._catching_up = PerLoop(lambda: defaultdict[Remote, Queue](lambda: Queue(1)))
        self.genesis = self._validator_history.genesis
        self.height = self._validator_history.newest.start - 1

    def now(self) -> int:
        """A moment, for `catch_up`. Each is greater than the last."""
        return next(self._moments)

    async def status(self, remote: Remote) -> Status:
        _, data = await self._status(remote)
        said = remote.decode(dict[str, Any], data)
        lacking = {name: v for name, v in old_nodes.status_defaults().items() if name not in said}
        with remote.checking():
            # The result is dropped, since it has only the fields that this client knows.
            convert(said | lacking, Status)
        return cast(Status, said | lacking)

    async def require_chain(self, remote: Remote) -> None:
        """Raise unless the node answers, and serves this chain."""
        await self._status(remote)

    async def access(self, remote: Remote, key: str) -> Access:
        return await remote.json(Access, f"/v1/signers/{key}")

    async def catch_up(self, remote: Remote, since: int | None = None) -> None:
        """Wait until the node has all that was committed at the moment `since`, by default now.

        Any check that began after that moment shows this, so concurrent calls share one.
        """
        since = since or self.now()
        if self._level_at.get(remote, 0) < since:
            async with self._catching_up.get()[remote].place():
                if self._level_at.get(remote, 0) < since:
                    began = self.now()
                    await self._wait_until_level(remote)
                    self._level_at[remote] = began

    async def _wait_until_level(self, remote: Remote) -> None:
        """Wait until the node has the blocks that this client and the node's peers have seen.

        A height that t + 1 peers report exists. One that fewer report may be a lie, and peers that
        are not connected may never be, so those get a short grace only.
        """
        grace = anyio.current_time() + _GRACE_SECONDS
        needed, claimed = self.height, None
        while True:
            status, _ = await self._status(remote)
            committee = self._validator_history.newest.committee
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
                await self.certified(remote, block, block.height)

    async def validators(self, remote: Remote) -> Validators:
        """A founder's address is in no signed document, so it is the node's word."""
        try:
            said = await remote.json(_Council, "/v1/validators")
        except Outdated:
            said = convert(old_nodes.founding_council(self.genesis), _Council)
        if said.number > self._validator_history.newest.number:
            await self._directory.try_to_learn(remote)
        validator_set = self._validator_history.newest
        if (said.number, len(said.validators)) != (
            validator_set.number,
            len(validator_set.members),
        ):
            raise Busy(f"{remote.name} does not show the newest validators", 0)
        members = [
            to_builtins(member) | {"address": member.address or quoted(told.address)}
            for member, told in zip(validator_set.members, said.validators, strict=True)
        ]
        proved = {
            "start": validator_set.start,
            "quorum": validator_set.committee.quorum,
            "validators": members,
        }
        return cast(Validators, {**to_builtins(said), **proved})

    async def certified(self, remote: Remote, block: Block, height: int) -> Block:
        try:
            block = self._certified(remote, block, height)
        except TransportError:
            # Validators may have signed it whom this client has yet to hear of.
            await self._directory.try_to_learn(remote)
            block = self._certified(remote, block, height)
        await self._accept(remote, block)
        return block

    async def block(self, remote: Remote, height: int) -> Block:
        block = await remote.json(Block, f"/v1/blocks/{height}")
        return await self.certified(remote, block, height)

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
        return await self._proved(remote, progress, transaction.id.hex())

    async def receipt(self, remote: Remote, id: str, wait: int = 0) -> Receipt | None:
        progress = await remote.json(_Progress, f"/v1/transactions/{id}", wait=wait)
        return await self._proved(remote, progress, id)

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
        data = await remote.fetch("/v1/status")
        status, ours = remote.decode(_Status, data), self.genesis.chain_id.hex()
        if status.chain_id != ours:
            raise TransportError(
                f"{remote.name} serves another chain: its chain id is {status.chain_id[:16]!r}, "
                f"and that of genesis.json is {ours[:16]!r}; check --home and --node"
            )
        if status.validator_changes > self._validator_history.newest.number:
            await self._directory.try_to_learn(remote)
        return status, data

    def _certified(self, remote: Remote, block: Block, height: int) -> Block:
        block = structs.replace(block, changes=tuple(self._validator_history.handovers(height)))
        with remote.checking():
            if block.certified(self.genesis, self._validator_history).height != height:
                raise ValueError(f"it is block {block.height}, not block {height}")
        return block

    async def _proved(self, remote: Remote, progress: _Progress, id: str) -> Receipt | None:
        if progress.status == "pending":
            return None
        with remote.checking():
            if (receipt := progress.receipt) is None or receipt.id != id:
                raise ValueError("it reports a commit without that transaction's receipt")
            if len(receipt.changes) > self._validator_history.newest.number:
                await self._directory.try_to_learn(remote)
            # This client's copies of the changes need no second check.
            if len(own := self._validator_history.handovers(receipt.height)) == len(
                receipt.changes
            ):
                receipt.changes = own
            receipt.verify(self.genesis, self._validator_history)
        await self._accept(remote, receipt)
        return receipt

    async def _accept(self, remote: Remote, signed: Block | Receipt) -> None:
        """Take a certified block for true, once a current validator that is honest vouches too."""
        header, validator_history = (
            ledger.Header.decode(bytes.fromhex(signed.header)),
            self._validator_history,
        )
        if header.successors and header.height >= validator_history.newest.start:
            await self._directory.try_to_learn(remote)
        then, now = validator_history.at(header.height), validator_history.newest
        if then is not now and signed.header != validator_history.changes[then.number].header:
            signers = ledger.decode_certificate(bytes.fromhex(signed.certificate))
            if sum(then.keys[i] in now.keys for i in signers) < now.committee.one_honest:
                await self._confirm(remote, header)
        self.height = max(self.height, header.height)

    async def _confirm(self, source: Remote, header: ledger.Header) -> None:
        """Retired keys can sign any block of their own time, so today's validators are asked."""
        if (wanted := header.hash.hex()) in self._confirmed:
            return
        span = _CONFIRMED_AHEAD if header.previous.hex() in self._confirmed else 1

        async def hashes(remote: Remote) -> set[str]:
            page = await remote.json(_Blocks, "/v1/blocks", before=header.height + span, limit=span)
            if wanted not in (found := {block.hash for block in page.blocks}):
                raise TransportError(f"{remote.name} has no such block")
            return found

        nodes = Nodes(self._directory, self._nodes.timeout, self._nodes.remotes)
        cause = "too few of them have it"
        try:
            pages = await nodes.ask(hashes, enough=lambda got: len(got) >= nodes.witnesses)
        except ClientError as error:
            pages, cause = [], str(error)
        if len(pages) < nodes.witnesses:
            raise TransportError(
                f"{source.name} sent a block {header.height} that retired validators have signed, "
                f"and today's must confirm it: {cause}"
            )
        self._confirmed = set.intersection(*pages)


def _require_rising(items: list[Any]) -> None:
    if any(first >= second for first, second in pairwise(items)):
        raise ValueError("the page is out of order")
