"""A client's folder: `genesis.json`, `client.toml` and `client.key`."""

import json
import os
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Annotated, Literal, TypeVar

from msgspec import Meta, Struct

from bbext_chain.crypto.signing import SigningKey
from bbext_chain.ledger.block import InvalidBlock
from bbext_chain.ledger.documents import Document, DocumentError, Hex32, from_json, to_json
from bbext_chain.ledger.genesis import Genesis
from bbext_chain.ledger.validators import Change, ValidatorHistory

T = TypeVar("T")

GENESIS, CLIENT_CONFIG, CLIENT_KEY, API_TOKEN = (
    "genesis.json",
    "client.toml",
    "client.key",
    "api.token",
)
VALIDATORS = "validators.json"


class ClientConfig(Document):
    """Paths are relative to the folder. Without `ca_file`, HTTPS trusts genesis alone."""

    version: Literal[1]
    nodes: Annotated[list[str], Meta(min_length=1)]
    token_file: str | None = None
    ca_file: str | None = None


class ValidatorsFile(Document):
    version: Literal[1]
    changes: list[Change]


class ClientKeyFile(Document):
    version: Literal[1]
    public: Hex32
    secret: Hex32


class _AnyKeyFile(Struct):
    """A validator's key file has `signing_secret`, and may serve as a client's."""

    version: Literal[1, 2]
    signing_secret: Hex32 | None = None


def read_document(path: Path, parse: Callable[[bytes], T]) -> T:
    """Parse a file. Any trouble is a `DocumentError` that names it."""
    try:
        return parse(path.read_bytes())
    except OSError as error:
        raise DocumentError(f"cannot read {path}: {error.strerror}") from None
    except DocumentError as error:
        raise DocumentError(f"{path}: {error}") from None


def write_new(path: Path, content: bytes, *, secret: bool = False) -> None:
    """Write a file that must not exist yet. A secret one is for its owner's eyes only."""
    flags = os.O_WRONLY | os.O_CREAT | os.O_EXCL
    with open(os.open(path, flags, 0o600 if secret else 0o644), "wb") as file:
        file.write(content)
        file.flush()
        os.fsync(file.fileno())


def read_validator_history(folder: Path, genesis: Genesis) -> ValidatorHistory:
    """The validators as far as the folder knows them, checked from genesis on."""

    def parse(data: bytes) -> ValidatorHistory:
        try:
            return ValidatorHistory(genesis, from_json(data, ValidatorsFile).changes)
        except InvalidBlock as error:
            raise DocumentError(f"field `changes`: {error}") from None

    path = folder / VALIDATORS
    return read_document(path, parse) if path.exists() else ValidatorHistory(genesis)


def save_validator_history(folder: Path, validator_history: ValidatorHistory) -> None:
    """Other clients may share the folder, so the file is replaced whole, and never by less."""
    with suppress(DocumentError):
        if (
            read_validator_history(folder, validator_history.genesis).newest.number
            >= validator_history.newest.number
        ):
            return
    draft = folder / f".{VALIDATORS}.{os.urandom(8).hex()}"
    try:
        write_new(draft, to_json(ValidatorsFile(version=1, changes=validator_history.changes)))
        draft.replace(folder / VALIDATORS)
    finally:
        draft.unlink(missing_ok=True)


def read_key(path: Path) -> SigningKey:
    if secret := read_document(path, partial(from_json, kind=_AnyKeyFile)).signing_secret:
        return SigningKey(bytes.fromhex(secret))
    stored = read_document(path, partial(from_json, kind=ClientKeyFile))
    key = SigningKey(bytes.fromhex(stored.secret))
    if key.public.hex() != stored.public:
        raise DocumentError(f"{path}: field `public` does not match `secret`; restore the file")
    return key


def write_key(path: Path, key: SigningKey) -> None:
    document = ClientKeyFile(version=1, public=key.public.hex(), secret=key.seed.hex())
    write_new(path, to_json(document), secret=True)


def write_client_config(folder: Path, nodes: Sequence[str], *, with_token: bool) -> None:
    text = f"version = 1\n\n# Each node's API, by index.\nnodes = {json.dumps(list(nodes))}\n"
    if with_token:
        text += f'token_file = "{API_TOKEN}"\n'
    write_new(folder / CLIENT_CONFIG, text.encode())
