"""A client's folder: `genesis.json`, `client.toml` and `client.key`."""

import json
import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Annotated, BinaryIO, Literal, TypeVar

from msgspec import Meta, Struct

from bbext_chain.crypto.signing import SigningKey
from bbext_chain.ledger.block import InvalidBlock
from bbext_chain.ledger.documents import Document, DocumentError, Hex32, from_json, to_json
from bbext_chain.ledger.genesis import Genesis
from bbext_chain.ledger.validators import Change, ValidatorHistory
from bbext_client import file_kinds
from bbext_client.drafts import create, replacing

T = TypeVar("T")

GENESIS, CLIENT_CONFIG, CLIENT_KEY, API_TOKEN = (
    "genesis.json",
    "client.toml",
    "client.key",
    "api.token",
)
VALIDATORS = "validators.json"

_SECRET_FIELD = re.compile(rb'"(signing_)?secret"\s*:\s*"[0-9a-f]{64}"')
_LONGEST_CAUSE = 10_000
"""Enough to name every founder. An error may quote a name from the file, of any length."""
_KEY_FILE_BYTES = 4096
"""Several times a key file, even in UTF-32."""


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


class _KeyFile(Struct):
    """A validator's key file has `signing_secret`, and may serve as a client's."""

    version: Literal[1, 2]
    signing_secret: Hex32 | None = None

    @classmethod
    def parse(cls, data: bytes) -> SigningKey:
        if secret := from_json(data, cls).signing_secret:
            return SigningKey(bytes.fromhex(secret))
        stored = from_json(data, ClientKeyFile)
        key = SigningKey(bytes.fromhex(stored.secret))
        if key.public.hex() != stored.public:
            raise DocumentError("field `public` does not match `secret`; restore the file")
        return key


def read_document(path: Path, parse: Callable[[bytes], T]) -> T:
    """Parse a file. Any trouble is a `DocumentError` that names it."""
    wanted = file_kinds.read_by(parse)
    try:
        with path.open("rb") as file:
            data = file_kinds.read(file, wanted)
        try:
            return parse(data)
        except DocumentError as error:
            raise DocumentError(file_kinds.mistaken(data, wanted, error) or error) from None
    except OSError as error:
        raise DocumentError(f"cannot read {path}: {error.strerror}") from None
    except MemoryError:
        raise DocumentError(f"cannot read {path}: it does not fit in memory") from None
    except DocumentError as error:
        cause = str(error)
        cut = "..." if len(cause) > _LONGEST_CAUSE else ""
        raise DocumentError(f"{path}: {cause[:_LONGEST_CAUSE]}{cut}") from None


def write_new(path: Path, content: bytes, *, secret: bool = False) -> None:
    """Write a file that must not exist yet, or leave none. A secret one is its owner's alone."""
    create(path, content, 0o600 if secret else 0o644)


def holds_secret_key(file: BinaryIO) -> bool:
    """Whether this is a client's or a validator's key file, in any encoding that is read."""
    start = file.read(_KEY_FILE_BYTES + 1)
    return len(start) <= _KEY_FILE_BYTES and bool(_SECRET_FIELD.search(start.replace(b"\0", b"")))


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
    with replacing(folder / VALIDATORS) as file:
        file.write(to_json(ValidatorsFile(version=1, changes=validator_history.changes)))


def read_key(path: Path) -> SigningKey:
    return read_document(path, _KeyFile.parse)


def write_key(path: Path, key: SigningKey) -> None:
    document = ClientKeyFile(version=1, public=key.public.hex(), secret=key.seed.hex())
    write_new(path, to_json(document), secret=True)


def write_client_config(folder: Path, nodes: Sequence[str], *, with_token: bool) -> None:
    text = f"version = 1\n\n# Each node's API, by index.\nnodes = {json.dumps(list(nodes))}\n"
    if with_token:
        text += f'token_file = "{API_TOKEN}"\n'
    write_new(folder / CLIENT_CONFIG, text.encode())
