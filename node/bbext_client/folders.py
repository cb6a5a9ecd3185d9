"""Folders as records: each file is one, under a prefix and its path.

Links are never followed, in either direction. Keys come from other writers, so one that would lead
out of the target is left out, and no file there is ever replaced.
"""

import os
import re
import stat
from collections.abc import AsyncGenerator, AsyncIterator, Callable, Iterator
from contextlib import aclosing
from pathlib import Path
from typing import TYPE_CHECKING, BinaryIO, NamedTuple

from bbext_chain.ledger.operations import MAX_KEY_LENGTH, Conditions
from bbext_chain.ledger.transaction import Transaction
from bbext_chain.ledger.values import Manifest, Value, describe, digest_of, form_of
from bbext_client import files
from bbext_client.errors import ClientError, Refused
from bbext_client.files import Progress
from bbext_client.lookups import Lookups
from bbext_client.spread import Spread
from bbext_client.uploads import Source, Uploader, require_room, resumable

if TYPE_CHECKING:
    from bbext_client.client import AsyncClient

_NO_FOLLOW = getattr(os, "O_NOFOLLOW", 0)
_WINDOWS_TRAP = re.compile(
    r'.*[\\:*?"<>|].*|.*[. ]|(con|prn|aux|nul|conin\$|conout\$|(com|lpt)[0-9¹²³]) *(\..*)?',
    re.IGNORECASE | re.DOTALL,
)
_SECRET_FIELD = re.compile(rb'"(signing_)?secret"\s*:\s*"[0-9a-f]{64}"')
_KEY_FILE_BYTES = 4096
_JUNCTION = 0xA0000003


class Copied(NamedTuple):
    """The first two give each key's version, and `left_out` says why for each name."""

    copied: dict[str, str]
    unchanged: dict[str, str]
    left_out: dict[str, str]


class Folders:
    def __init__(self, client: "AsyncClient", lookups: Lookups, prefix: str) -> None:
        if (app := client.genesis.app) != "kv":
            raise ClientError(f"folders need the application kv, and this chain runs {app!r}")
        self._client = client
        self._lookups = lookups
        self._prefix = prefix if not prefix or prefix.endswith("/") else f"{prefix}/"
        self._report = Copied({}, {}, {})

    async def put(
        self,
        folder: Path,
        spread: Callable[[], Spread],
        if_absent: bool,
        hash_only: bool,
        progress: Progress | None,
    ) -> Copied:
        found = await files.in_thread(lambda: self._survey(folder, hash_only))
        existing = {key async for key in self._keys() if key in found}
        uploader, done = Uploader(self._client, spread()), 0
        total = sum(size for _, size in found.values())

        def advance(here: int, _: int | None = None) -> None:
            if progress:
                progress(done + here, total)

        async def transactions() -> AsyncGenerator[Transaction]:
            nonlocal done
            for key, (path, size) in sorted(found.items()):
                with files.errors_of("read", path), _open(path) as file:
                    if key not in existing or not await self._is_stored(key, file, size, hash_only):
                        file.seek(0)
                        conditions: Conditions = [(key, None)] if if_absent else []
                        source = Source(file, advance)
                        tx = await uploader.prepare(key, source, conditions, hash_only)
                        self._report.copied[key] = tx.id.hex()
                        yield tx
                advance(size)
                done += size

        with resumable():
            async with aclosing(transactions()) as each:
                await spread().commit(each)
        return self._report

    async def get(self, folder: Path, progress: Progress | None) -> Copied:
        done = 0

        def advance(here: int, _: int | None) -> None:
            if progress:
                progress(done + here, None)

        async for key in self._keys():
            written = await self._lookups.written(key)
            if written is None or (value := written.value) is None:
                continue
            with files.errors_of("write", folder):
                folder.mkdir(parents=True, exist_ok=True)
            try:
                is_new = await self._save(key, value, folder, advance)
            except _Unfit as cause:
                self._report.left_out[key] = str(cause)
            else:
                (self._report.copied if is_new else self._report.unchanged)[key] = (
                    written.receipt.id
                )
                done += describe(value)["size"]
        return self._report

    def _survey(self, folder: Path, hash_only: bool) -> dict[str, tuple[Path, int]]:
        """Each file's key, path and size. Nothing is sent unless all can be."""
        found = {}
        for path in self._walk(folder):
            key = self._prefix + path.relative_to(folder).as_posix()
            if re.search("[\ud800-\udfff]", key):
                raise ClientError(f"the name of {os.fsencode(path)!r} is not UTF-8; rename it")
            if len(key) > MAX_KEY_LENGTH:
                raise ClientError(f"the key for {path} would have over {MAX_KEY_LENGTH} characters")
            with files.errors_of("read", path), _open(path) as file:
                found[key] = path, (size := os.fstat(file.fileno()).st_size)
                if hash_only:
                    continue
                require_room(self._client.genesis, size)
                if size <= _KEY_FILE_BYTES and _SECRET_FIELD.search(file.read()):
                    raise ClientError(f"{path} holds a secret key; move it out of the folder")
        return found

    def _walk(self, top: Path) -> Iterator[Path]:
        folders = [top]
        while folders:
            with files.errors_of("read", folder := folders.pop()):
                for path in folder.iterdir():
                    if _is_link(path):
                        self._report.left_out[str(path)] = "it is a link"
                    elif path.is_dir():
                        folders.append(path)
                    elif path.is_file():
                        yield path
                    else:
                        self._report.left_out[str(path)] = "it is not a regular file"

    async def _keys(self) -> AsyncIterator[str]:
        after = ""
        while page := await self._client.keys(self._prefix, after):
            after = page[-1]
            for key in page:
                yield key

    async def _is_stored(self, key: str, file: BinaryIO, size: int, hash_only: bool) -> bool:
        """Whether the key's newest version is this file, from this signer and in this form."""
        written = await self._lookups.written(key)
        if (
            written is None
            or written.signer.hex() != self._client.public_key
            or (form_of(written.value) == "hash") != hash_only
            or not await _holds(file, size, written.value)
        ):
            return False
        self._report.unchanged[key] = written.receipt.id
        return True

    async def _save(
        self, key: str, value: bytes | Manifest, folder: Path, progress: Progress
    ) -> bool:
        """False if the file is there already."""
        if form_of(value) == "hash":
            raise _Unfit("only its hash is on the chain")
        try:
            path = _place(folder, key.removeprefix(self._prefix).split("/"))
            if path.exists():
                if path.is_file():
                    with _open(path) as file:
                        if await _holds(file, path.stat().st_size, value):
                            return False
                raise _Unfit("something else of that name is there already")
            with files.replacing(path) as file:
                async with aclosing(self._lookups.content(key, value)) as pieces:
                    await files.copy(pieces, file, None, progress)
        except OSError as error:
            raise _Unfit(error.strerror) from None
        except Refused as refusal:
            if refusal.code != "bad-document":
                raise
            raise _Unfit(refusal) from None
        return True


class _Unfit(Exception):
    """One record cannot become a file, which is no reason to withhold the others."""


def _place(folder: Path, names: list[str]) -> Path:
    """The path of those names inside `folder`, with the folders on the way made."""
    for name in names:
        is_trap = os.name == "nt" and _WINDOWS_TRAP.fullmatch(name)
        if name in ("", ".", "..") or "\0" in name or is_trap:
            raise _Unfit("its key is not a path inside the folder")
        try:
            os.fsencode(name)
        except UnicodeError:
            raise _Unfit("this system's encoding cannot spell its name") from None
    path = folder
    for name in names:
        path.mkdir(exist_ok=True)
        if _is_link(path := path / name):
            raise _Unfit(f"{path} is a link")
    return path


def _is_link(path: Path) -> bool:
    """A junction on Windows counts, too."""
    try:
        status = path.lstat()
    except FileNotFoundError:
        return False
    return stat.S_ISLNK(status.st_mode) or getattr(status, "st_reparse_tag", 0) == _JUNCTION


def _open(path: Path) -> BinaryIO:
    return open(path, "rb", opener=lambda name, flags: os.open(name, flags | _NO_FOLLOW))


async def _holds(file: BinaryIO, size: int, value: Value) -> bool:
    if form_of(value) != "hash" and describe(value)["size"] != size:
        return False
    return await Source(file).hash() == digest_of(value)
