"""Writing the folders of a new chain's nodes and clients."""

import secrets
import shutil
import ssl
import tempfile
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

from bbext_chain.crypto.signing import SigningKey
from bbext_chain.ledger.documents import to_json
from bbext_chain.ledger.genesis import Genesis
from bbext_client.home import GENESIS, write_new
from bbext_node.errors import NodeError
from bbext_node.home.folder import VALIDATOR_KEY, ValidatorKeyFile
from bbext_storage.folder import sync_folder

API_CERTIFICATES = "api.crt"

_DRAFT = ".draft"


def require_empty(home: Path, but_for: Iterable[str] = ()) -> None:
    try:
        if (home / GENESIS).exists():
            raise NodeError(f"{home} already holds a chain; choose another --home, or remove it")
        if home.exists() and {entry.name for entry in home.iterdir()} - {"lost+found", *but_for}:
            raise NodeError(f"{home} is not empty; choose another --home")
    except OSError as error:
        raise NodeError(f"cannot write {home}: {error.strerror}") from None


@contextmanager
def drafting(home: Path, last: str = GENESIS, mode: int = 0o777) -> Iterator[Path]:
    """A folder whose entries move into `home` if all goes well. `last` marks `home` as complete."""
    try:
        home.mkdir(mode, parents=True, exist_ok=True)
        draft = Path(tempfile.mkdtemp(prefix=_DRAFT, dir=home))
        try:
            yield draft
            for entry in sorted(draft.iterdir(), key=lambda path: path.name == last):
                entry.rename(home / entry.name)
        finally:
            shutil.rmtree(draft)
        sync_folder(home)
    except OSError as error:
        raise NodeError(f"cannot write {home}: {error.strerror}") from None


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
