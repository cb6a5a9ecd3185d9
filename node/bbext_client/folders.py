"""Folders as records: each file is one, under a prefix and its path.

Links are never followed, in either direction. Keys come from other writers, so one that would lead
out of the target is left out, and no file there is ever replaced. Trouble with one file never keeps
the others from being copied.
"""

import os
import re
import stat
from bisect import bisect_left
from collections.abc import AsyncGenerator, AsyncIterator, Callable, Iterator
from contextlib import aclosing
from itertools import takewhile
from pathlib import Path
from typing import TYPE_CHECKING, BinaryIO, NamedTuple

from bbext_chain.ledger.operations import MAX_KEY_LENGTH, Conditions
from bbext_chain.ledger.transaction import Transaction
from bbext_chain.ledger.values import Manifest, Value, describe, digest_of, form_of
from bbext_client import files
from bbext_client.checks import PAGE
from bbext_client.drafts import replacing
from bbext_client.errors import ClientError, Conflict, Failed, Refused
from bbext_client.files import Progress
from bbext_client.home import holds_secret_key
from bbext_client.lookups import Lookups, Written
from bbext_client.spread import Spread
from bbext_client.uploads import Source, Unreadable, Uploader, require_room, resumable

if TYPE_CHECKING:
    from bbext_client.client import AsyncClient

# A file may have become a link since it was listed, or a pipe, whose opening would never end.
_OPEN_FLAGS = getattr(os, "O_NOFOLLOW", 0) | getattr(os, "O_NONBLOCK", 0)
_WINDOWS_TRAP = re.compile(
    r'.*[\\:*?"<>|].*|.*[. ]|(con|prn|aux|nul|conin\$|conout\$|(com|lpt)[0-9¹²³]) *(\..*)?',
    re.IGNORECASE | re.DOTALL,
)
_OF_ONE_FILE = ("conflict", "too-large", "no-access", "needs-upgrade", "bad-chunks")
"""The refusals and failures that can depend on a file's key or size."""
_JUNCTION = 0xA0000003


class Copied(NamedTuple):
    """The first two give each key's version, and `left_out` says why for each name."""

    copied: dict[str, str]
    unchanged: dict[str, str]
    left_out: dict[str, str]


class Incomplete(ClientError):
    """Some files of a folder could not be stored, and the others are.

    `failed` says why for each path, and `report` is what `put_folder` would have returned.
    """

    def __init__(self, report: Copied, failed: dict[str, str]) -> None:
        super().__init__(report, failed)
        self.report = report
        self.failed = failed

    def __str__(self) -> str:
        path, cause = min(self.failed.items())
        others = f" (and {len(self.failed) - 1} more)" if len(self.failed) > 1 else ""
        return f"{path!r}{others} is not stored: {cause}"


class Folders:
    def __init__(self, client: "AsyncClient", lookups: Lookups, prefix: str) -> None:
        if (app := client.genesis.app) != "kv":
            raise ClientError(f"folders need the application kv, and this chain runs {app!r}")
        self._client = client
        self._lookups = lookups
        if re.search("[\ud800-\udfff]", prefix):
            raise ClientError("the prefix is not UTF-8 text")
        self._prefix = prefix if not prefix or prefix.endswith("/") else f"{prefix}/"
        self._report = Copied({}, {}, {})
        self._failed: dict[str, str] = {}
        self._refusal: Failed | Refused | None = None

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
        under_way: dict[bytes, str] = {}
        uploader, done = Uploader(self._client, spread()), 0
        total = sum(size for _, size in found.values())

        def advance(here: int, _: int | None = None) -> None:
            if progress:
                progress(done + here, total)

        async def prepare(key: str, path: Path) -> Transaction | None:
            with _open(path) as file:
                if key in existing and await self._is_stored(key, file, hash_only):
                    return None
                file.seek(0)
                conditions: Conditions = [(key, None)] if if_absent else []
                return await uploader.prepare(key, Source(file, advance), conditions, hash_only)

        async def transactions() -> AsyncGenerator[Transaction]:
            nonlocal done, uploader
            for key, (path, size) in sorted(found.items()):
                try:
                    tx = await prepare(key, path)
                except (OSError, Unreadable, Failed, Refused) as error:
                    self._fail(path, error)
                    # The old one still counts the chunks that were under way.
                    uploader, tx = Uploader(self._client, spread()), None
                if tx:
                    under_way[tx.id] = key
                    yield tx
                advance(size)
                done += size

        def ended(tx: Transaction, error: Failed | Refused | None) -> None:
            key = under_way.pop(tx.id)
            if error:
                self._fail(found[key][0], error)
            else:
                self._report.copied[key] = tx.id.hex()

        with resumable():
            async with aclosing(transactions()) as each:
                await spread().commit(each, ended)
        report = self._report._replace(copied=dict(sorted(self._report.copied.items())))
        if self._failed:
            # A program may catch `Conflict` or `Refused` here, so those stay what is raised.
            incomplete = Incomplete(report, self._failed)
            if self._refusal:
                raise self._refusal from incomplete
            raise incomplete
        return report

    async def get(self, folder: Path, progress: Progress | None) -> Copied:
        done, keys = 0, [key async for key in self._keys()]

        def advance(here: int, _: int | None) -> None:
            if progress:
                progress(done + here, None)

        for key in keys:
            written = await self._lookups.written(key)
            if written is None or (value := written.value) is None:
                continue
            with files.errors_of("write", folder):
                folder.mkdir(parents=True, exist_ok=True)
            try:
                if await self._became_a_folder(key, written, keys):
                    raise _Unfit("a folder of that name was stored later")
                is_new = await self._save(key, value, folder, advance)
            except _Unfit as cause:
                self._report.left_out[key] = str(cause)
            else:
                (self._report.copied if is_new else self._report.unchanged)[key] = (
                    written.receipt.id
                )
                done += describe(value)["size"]
        return self._report

    def _fail(self, path: Path, error: Exception | str) -> None:
        """Note why one file is not stored. What would befall every file is raised instead."""
        if isinstance(error, Failed | Refused):
            if error.code not in _OF_ONE_FILE or "has no write access" in str(error):
                raise error
            self._refusal = self._refusal or error
        if isinstance(error, Conflict):
            cause = f"conflict: the key {error.key!r} has another version, {error.version}"
        elif isinstance(error, FileNotFoundError):
            cause = "it vanished before it was read"
        elif isinstance(error, OSError):
            cause = error.strerror or str(error)
        else:
            cause = error.cause if isinstance(error, Unreadable) else str(error)
        self._failed[_shown(path)] = self._report.left_out[_shown(path)] = cause

    def _survey(self, folder: Path, hash_only: bool) -> dict[str, tuple[Path, int]]:
        """Each file's key, path and size.

        Nothing is sent from a folder with a secret key, as other secrets lie beside those.
        """
        found = {}
        for path in self._walk(folder):
            key = self._prefix + path.relative_to(folder).as_posix()
            try:
                with _open(path) as file:
                    size = os.fstat(file.fileno()).st_size
                    if not hash_only and holds_secret_key(file):
                        raise ClientError(f"{path} holds a secret key; move it out of the folder")
                if not hash_only:
                    require_room(self._client.genesis, size)
            except (OSError, Refused) as error:
                self._fail(path, error)
                continue
            if re.search("[\ud800-\udfff]", key):
                self._fail(path, "its name is not UTF-8; rename it")
            elif len(key) > MAX_KEY_LENGTH:
                self._fail(path, f"its key would have over {MAX_KEY_LENGTH} characters")
            else:
                found[key] = path, size
        return found

    def _walk(self, top: Path) -> Iterator[Path]:
        with files.errors_of("read", top):
            paths = list(top.iterdir())
        while paths:
            try:
                status = (path := paths.pop()).lstat()
                if _is_link(path):
                    self._report.left_out[_shown(path)] = "it is a link"
                elif stat.S_ISREG(status.st_mode):
                    yield path
                elif not stat.S_ISDIR(status.st_mode):
                    self._report.left_out[_shown(path)] = "it is not a regular file"
                elif inside := list(path.iterdir()):
                    paths += inside
                else:
                    self._report.left_out[_shown(path)] = "it is an empty folder"
            except OSError as error:
                self._fail(path, error)

    async def _became_a_folder(self, key: str, written: Written, keys: list[str]) -> bool:
        """Whether a key under this one is newer. They cannot both be files, so the newer wins."""
        places = range(bisect_left(keys, under := f"{key}/"), len(keys))
        for inner in takewhile(lambda k: k.startswith(under), map(keys.__getitem__, places)):
            other = await self._lookups.written(inner)
            if other and other.receipt.height > written.receipt.height:
                return True
        return False

    async def _keys(self) -> AsyncIterator[str]:
        after = ""
        while page := await self._client.keys(self._prefix, after, PAGE):
            after = page[-1]
            for key in page:
                yield key

    async def _is_stored(self, key: str, file: BinaryIO, hash_only: bool) -> bool:
        """Whether the key's newest version is this file, from this signer and in this form."""
        written = await self._lookups.written(key)
        if (
            written is None
            or written.signer.hex() != self._client.public_key
            or (form_of(written.value) == "hash") != hash_only
            or not await _holds(file, written.value)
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
                        if await _holds(file, value):
                            return False
                raise _Unfit("something else of that name is there already; move it away")
            with replacing(path) as file:
                async with aclosing(self._lookups.content(key, value)) as pieces:
                    await files.copy(pieces, file, None, progress)
        except OSError as error:
            is_in_the_way = isinstance(error, FileExistsError | NotADirectoryError)
            raise _Unfit(
                "a file has its folder's name" if is_in_the_way else error.strerror
            ) from None
        except Unreadable:
            raise _Unfit("a file of that name is there already, and is being written") from None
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
    file = open(path, "rb", opener=lambda name, flags: os.open(name, flags | _OPEN_FLAGS))  # noqa: SIM115
    if not stat.S_ISREG(os.fstat(file.fileno()).st_mode):
        file.close()
        raise OSError("it is no longer a regular file")
    return file


def _shown(path: Path) -> str:
    """The path as text, with any bytes that are not UTF-8 escaped."""
    return os.fsencode(path).decode(errors="backslashreplace")


async def _holds(file: BinaryIO, value: Value) -> bool:
    source = Source(file)
    if form_of(value) != "hash" and describe(value)["size"] != source.size:
        return False
    return await source.hash() == digest_of(value)
