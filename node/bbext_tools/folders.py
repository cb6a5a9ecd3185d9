"""Writing the folders of a new chain's nodes and clients."""

import json
import os
import secrets
import shutil
import ssl
import tempfile
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path

from bbext_chain.crypto.signing import SigningKey
from bbext_chain.ledger.documents import to_json
from bbext_chain.ledger.genesis import Genesis
from bbext_client.home import GENESIS, write_new
from bbext_node.errors import NodeError
from bbext_node.home.folder import VALIDATOR_KEY, ValidatorKeyFile
from bbext_storage.errors import StorageError
from bbext_storage.folder import exclusive, sync_folder

API_CERTIFICATES = "api.crt"

_DRAFT = ".bbext-draft-"
_MOVING = ".moving"
"""In a complete draft, the inode of each entry that will be new in the folder above."""


def require_empty(home: Path, but_for: Iterable[str] = ()) -> None:
    try:
        sweep(home)
        if (home / GENESIS).exists():
            raise NodeError(f"{home} already holds a chain; choose another --home, or remove it")
        if home.exists() and {entry.name for entry in home.iterdir()} - {"lost+found", *but_for}:
            raise NodeError(f"{home} is not empty; choose another --home")
    except OSError as error:
        raise NodeError(f"cannot write {home}: {error.strerror}") from None


@contextmanager
def drafting(home: Path, last: str = GENESIS, mode: int = 0o777) -> Iterator[Path]:
    """A folder whose entries move into `home` if all goes well. `last` marks `home` as complete.

    If it is interrupted, nothing stays. What a kill leaves is removed by the next command.
    """
    try:
        made = [folder for folder in (home, *home.parents) if not folder.exists()]
        try:
            home.mkdir(mode, parents=True, exist_ok=True)
            sweep(home)
            with exclusive(draft := Path(tempfile.mkdtemp(prefix=_DRAFT, dir=home))):
                yield draft
                _publish(draft, last)
        finally:
            sweep(home)
            for folder in made:
                with suppress(OSError):
                    folder.rmdir()
    except OSError as error:
        raise NodeError(f"cannot write {home}: {error.strerror}") from None


def _publish(draft: Path, last: str) -> None:
    home, entries = draft.parent, sorted(draft.iterdir(), key=lambda path: path.name == last)
    new = {e.name: e.lstat().st_ino for e in entries if not os.path.lexists(home / e.name)}
    (draft / _MOVING).write_text(json.dumps(new))
    for entry in entries:
        entry.rename(home / entry.name)
    sync_folder(home)


def sweep(home: Path) -> None:
    """Remove the drafts that nobody holds, and take back what an unfinished one had moved out."""
    for draft in home.glob(f"{_DRAFT}*"):
        with suppress(StorageError), exclusive(draft):
            if any(entry.name != _MOVING for entry in draft.iterdir()):
                for name, inode in _moving(draft).items():
                    if os.path.lexists(moved := home / name) and moved.lstat().st_ino == inode:
                        moved.rename(draft / name)
            shutil.rmtree(draft)


def _moving(draft: Path) -> dict[str, int]:
    try:
        return dict(json.loads((draft / _MOVING).read_bytes()))
    except (FileNotFoundError, ValueError):
        return {}


def write_validator_key(folder: Path, key: SigningKey, coin_share: int | None) -> None:
    share = None if coin_share is None else f"{coin_share:064x}"
    file = ValidatorKeyFile(version=1, signing_secret=key.seed.hex(), coin_share=share)
    write_new(folder / VALIDATOR_KEY, to_json(file), secret=True)


def write_genesis(folder: Path, genesis: Genesis, app_files: Mapping[str, bytes]) -> None:
    for name, content in {**app_files, GENESIS: to_json(genesis)}.items():
        write_new(folder / name, content)
    sync_folder(folder)


def write_api_certificates(folder: Path, certificates: Iterable[bytes]) -> None:
    """For curl and Prometheus, which cannot read them from genesis."""
    bundle = "".join(map(ssl.DER_cert_to_PEM_cert, certificates))
    write_new(folder / API_CERTIFICATES, bundle.encode())


def new_token() -> bytes:
    return secrets.token_urlsafe(32).encode() + b"\n"
