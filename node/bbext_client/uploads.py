"""Turning a file of any size into a record, in flat memory.

A chunk's nonce depends on its place alone. So the same signer, key and bytes give the same
transactions again, and an upload that is repeated skips those that the chain has. Chunk sizes and
nonces are therefore a stored format.
"""

import io
import os
import stat
from collections import deque
from collections.abc import AsyncGenerator, Iterator
from contextlib import aclosing, contextmanager, suppress
from hashlib import sha256
from itertools import count
from typing import TYPE_CHECKING, BinaryIO

from bbext_chain.ledger.block import OK
from bbext_chain.ledger.genesis import MIB, Genesis
from bbext_chain.ledger.operations import Conditions, Operations
from bbext_chain.ledger.transaction import NONCE_BYTES, Transaction
from bbext_chain.ledger.values import ID_BYTES, Manifest
from bbext_client.errors import ClientError, Pending, Refused, Unavailable
from bbext_client.files import Progress, in_thread, read_up_to
from bbext_client.payloads import payload_of
from bbext_client.spread import MOST_UNDER_WAY, Spread

if TYPE_CHECKING:
    from bbext_client.client import AsyncClient

_CHUNK_BYTES = 2 * MIB
_ROOM_BESIDE_IDS = 8192
_STOPPED = "the upload stopped, and the same command goes on with it: "


class Unreadable(ClientError):
    """One file cannot be read as it was at any one time. `cause` does not name it."""

    def __init__(self, name: str, cause: str) -> None:
        super().__init__(name, cause)
        self.cause = cause

    def __str__(self) -> str:
        return f"{self.args[0]} is not stored: {self.cause}"


class Source:
    """A file that is read once to its end, and hashed on the way."""

    def __init__(self, file: BinaryIO, progress: Progress | None = None) -> None:
        self.done = 0
        self.digest = sha256()
        self._file = file
        self._progress = progress
        self._stamp = self._stamp_now()
        self.is_device = (status := self._status()) is not None and stat.S_ISCHR(status.st_mode)
        self.size = self._stamp[0] - file.tell() if self._stamp else None

    async def read(self, size: int) -> bytes:
        """Fewer bytes only at the end."""
        piece = await in_thread(lambda: self._read(size))
        if self._progress:
            self._progress(self.done, self.size)
        return piece

    async def hash(self) -> bytes:
        while await self.read(MIB):
            pass
        return self.digest.digest()

    def _read(self, size: int) -> bytes:
        piece = read_up_to(self._file, size)
        # At each piece, since a file that grows fast has no end, and its chunks would stay.
        if self._stamp_now() != self._stamp:
            name = getattr(self._file, "name", None)
            cause = "it changed while it was read; store a copy of it, or stop its writer"
            raise Unreadable(
                str(name) if isinstance(name, str | os.PathLike) else "the file", cause
            )
        self.digest.update(piece)
        self.done += len(piece)
        return piece

    def _stamp_now(self) -> tuple[int, int] | None:
        status = self._status()
        is_regular = status and stat.S_ISREG(status.st_mode)
        return (status.st_size, status.st_mtime_ns) if status and is_regular else None

    def _status(self) -> os.stat_result | None:
        """A file that is read through a decompressor has a size that says nothing."""
        with suppress(OSError):
            if isinstance(self._file, io.FileIO | io.BufferedReader):
                return os.fstat(self._file.fileno())
        return None


class Uploader:
    """With `probe`, a conflict that is there already is found before it costs an upload."""

    def __init__(self, client: "AsyncClient", spread: Spread, *, probe: bool = True) -> None:
        self._probe = probe
        self._client = client
        self._genesis = client.genesis
        self._spread = spread

    async def prepare(
        self, key: str, source: Source, conditions: Conditions, hash_only: bool
    ) -> Transaction:
        """Commit any chunks, and give the transaction that makes the file appear."""
        self._sign(Operations([(key, b"")], conditions))
        if hash_only:
            return self._sign(Operations([(key, Manifest(await source.hash()))], conditions))
        size, limit = _chunk_bytes(self._genesis, source.size or 0), self._genesis.max_value_bytes
        ahead: deque[bytes] = deque()
        while source.done <= limit:
            ahead.append(await source.read(size))
            if len(ahead[-1]) < size and source.done <= limit:
                return self._sign(Operations([(key, b"".join(ahead))], conditions))
        if source.is_device:
            raise Refused("too-large", f"the value is too large: a device may give {limit} bytes")
        with resumable():
            if conditions and self._probe:
                await self._client.send(self._sign(Operations(conditions=conditions)))
            ids: list[bytes] = []
            async with aclosing(self._new_chunks(key, source, ahead, size, ids)) as chunks:
                await self._spread.commit(chunks)
        manifest = Manifest(source.digest.digest(), source.done, b"".join(ids))
        return self._sign(Operations([(key, manifest)], conditions))

    async def _new_chunks(
        self, key: str, source: Source, ahead: deque[bytes], size: int, ids: list[bytes]
    ) -> AsyncGenerator[Transaction]:
        """Those that the chain lacks. `ids` gets those of all."""
        known = unknown = 0
        while piece := ahead.popleft() if ahead else await source.read(size):
            if len(ids) == _most_chunks(self._genesis):
                raise _too_large(len(ids) * size)
            payload = Operations(chunk=(key, memoryview(piece))).encode()
            # A chunk that failed, say while its key was revoked, needs a new nonce to run at all.
            for attempt in count():
                place = b"bbext/upload/1" + len(ids).to_bytes(8) + attempt.to_bytes(8)
                chunk = self._client.sign(payload, sha256(place).digest()[:NONCE_BYTES])
                code = await self._result(chunk) if unknown <= min(known, MOST_UNDER_WAY) else None
                if code in (None, OK):
                    break
            # Chunks commit in any order, so the chain may have some beyond a gap.
            is_new = code is None and not attempt
            known, unknown = known + (not is_new), unknown + is_new
            if code is None:
                yield chunk
            ids.append(chunk.id)

    async def _result(self, transaction: Transaction) -> str | None:
        with suppress(Pending):
            if receipt := await self._client.receipt(transaction.id.hex()):
                return receipt.code
        return None

    def _sign(self, asked: Operations) -> Transaction:
        return self._client.sign(payload_of(asked, self._genesis))


@contextmanager
def resumable() -> Iterator[None]:
    """Waiting for one part of an upload would not finish it, so that is no `Pending`."""
    try:
        yield
    except (Pending, Unavailable) as error:
        raise Unavailable(_STOPPED + str(error).removeprefix(_STOPPED)) from None


def require_room(genesis: Genesis, size: int) -> None:
    if size > (most := _most_chunks(genesis) * genesis.max_value_bytes):
        raise _too_large(most)


def _chunk_bytes(genesis: Genesis, size: int) -> int:
    require_room(genesis, size)
    return min(max(_CHUNK_BYTES, -(-size // _most_chunks(genesis))), genesis.max_value_bytes)


def _most_chunks(genesis: Genesis) -> int:
    return (genesis.max_transaction_bytes - _ROOM_BESIDE_IDS) // ID_BYTES


def _too_large(most: int) -> Refused:
    return Refused("too-large", f"the file is too large: this chain can take {most} bytes of it")
