"""Steady client load, and a record of everything that the nodes have told the clients."""

from collections import defaultdict
from random import Random
from typing import Any

import httpx
import trio

from bbext_chain.crypto.signing import SigningKey
from bbext_chain.ledger.kv import encode_writes
from bbext_chain.ledger.transaction import NONCE_BYTES, Transaction, pack_batch
from bbext_client.home import CLIENT_KEY, read_key
from bbext_node.errors import NodeError
from bbext_tools.cluster import Cluster

_PAUSE_SECONDS = 0.1
_REQUEST_SECONDS = 5
_VALUE_BYTES, _ODDS = (50, 2000, 6000, 150_000, 1_200_000), (85, 9, 5, 0.85, 0.15)
"""Inline, alone or together; with a certificate; relayed; and larger than a usual batch."""
_REPEAT_SHARE = 0.1
_WAITING_SHARE = 0.2


def signed_write(
    signer: SigningKey, chain_id: bytes, key: str, size: int, random: Random
) -> Transaction:
    payload = encode_writes([(key, random.randbytes(size))])
    return Transaction.sign(signer, chain_id, random.randbytes(NONCE_BYTES), payload)


class Promises:
    """What honest nodes have said, which the chain must bear out in the end."""

    def __init__(self) -> None:
        self.acknowledged: dict[bytes, int] = {}
        """The first node that acknowledged each transaction."""
        self.accepted: dict[int, list[bytes]] = defaultdict(list)
        """What each node acknowledged, in order. A node gets one request at a time."""
        self.repeated: set[bytes] = set()
        """Those that were sent again, and so may have committed through another node."""
        self.heights: dict[bytes, set[int]] = defaultdict(set)
        """The heights at which each transaction was reported as committed."""
        self.hashes: dict[int, set[bytes]] = defaultdict(set)
        """The hashes reported for each height."""


class Load:
    def __init__(self, cluster: Cluster, http: httpx.AsyncClient, seed: int) -> None:
        self._cluster = cluster
        self._http = http
        self._random = Random(f"load {seed}")
        self._key = read_key(cluster.home / CLIENT_KEY)
        self._written = 0
        self._repeats: list[Transaction] = []
        self._in_use: dict[int, trio.Lock] = defaultdict(trio.Lock)
        self.promises = Promises()

    async def run(self, node: int, pause: float = _PAUSE_SECONDS) -> None:
        while True:
            async with self._in_use[node]:
                await self._submit(node)
            await trio.sleep(pause * self._random.uniform(0.5, 1.5))

    async def divert(self, node: int) -> None:
        """Send `node` nothing more until `resume`."""
        await self._in_use[node].acquire()

    def resume(self, node: int) -> None:
        self._in_use[node].release()

    async def ask(self, node: int, path: str, body: bytes | None = None) -> dict[str, Any] | None:
        """The node's answer, or None if it is down or refuses."""
        reply = await self._request(node, path, body)
        return reply.json() if reply is not None and reply.is_success else None

    async def status(self, node: int) -> dict[str, Any] | None:
        status = await self.ask(node, "/v1/status")
        if status and status["height"]:
            self.promises.hashes[status["height"]].add(bytes.fromhex(status["hash"]))
        return status

    async def _submit(self, node: int) -> None:
        random = self._random
        batch = [self._new_write() for _ in range(random.randint(1, 4))]
        if self._repeats:
            batch.append(self._repeats.pop(random.randrange(len(self._repeats))))
            self.promises.repeated.add(batch[-1].id)
        path = f"/v1/batches?wait={int(random.random() < _WAITING_SHARE)}"
        reply = await self._request(node, path, pack_batch(tx.raw for tx in batch))
        if reply is None or reply.status_code in (429, 503):
            return
        if not reply.is_success:
            raise NodeError(f"node {node} refused valid transactions: {reply.text}")
        for tx, summary in zip(batch, reply.json()["transactions"], strict=True):
            self.promises.acknowledged.setdefault(tx.id, node)
            self.promises.accepted[node].append(tx.id)
            if "height" in summary:
                self.promises.heights[tx.id].add(summary["height"])
        # Only a few are sent again: a repeat would hide the loss of the first copy.
        self._repeats += [tx for tx in batch if random.random() < _REPEAT_SHARE]

    async def _request(self, node: int, path: str, body: bytes | None) -> httpx.Response | None:
        headers = {}
        if name := self._cluster.configs[node].api.token_file:
            token = (self._cluster.folder(node) / name).read_text().strip()
            headers["Authorization"] = f"Bearer {token}"
        try:
            return await self._http.request(
                "GET" if body is None else "POST",
                self._cluster.url(node) + path,
                content=body,
                headers=headers,
                timeout=_REQUEST_SECONDS,
            )
        except httpx.TransportError:
            return None

    def _new_write(self) -> Transaction:
        self._written += 1
        (size,) = self._random.choices(_VALUE_BYTES, _ODDS)
        chain_id = self._cluster.genesis.chain_id
        return signed_write(self._key, chain_id, f"load/{self._written}", size, self._random)
