"""What a client's folder says of its chain and its nodes, read and checked."""

import re
import ssl
from functools import partial
from pathlib import Path
from typing import NamedTuple, Self

import httpx

from bbext_chain.ledger.documents import DocumentError, from_toml, to_text
from bbext_chain.ledger.genesis import Genesis
from bbext_client.home import CLIENT_CONFIG, GENESIS, ClientConfig, read_document
from bbext_client.route import parse_url


def read_genesis(home: Path) -> Genesis:
    if not (home / GENESIS).exists():
        raise DocumentError(
            f'there is no chain in {home}; pass --home, or make one with "bbext devnet"'
        )
    return read_document(home / GENESIS, Genesis.parse)


class Settings(NamedTuple):
    """`authority` trusts the certificates of `ca_file`."""

    urls: list[httpx.URL]
    token: str | None = None
    authority: ssl.SSLContext | None = None

    @classmethod
    def read(cls, home: Path, *, needs_nodes: bool) -> Self:
        path = home / CLIENT_CONFIG
        if not path.exists():
            if needs_nodes:
                raise DocumentError(
                    f"there is no {path} to say where the nodes are; pass --node URL, or --home "
                    "with a client's folder"
                )
            return cls([])
        config = read_document(path, partial(from_toml, kind=ClientConfig))
        try:
            urls = [parse_url(url) for url in config.nodes]
        except ValueError as error:
            raise DocumentError(f"{path}: field `nodes`: {error}") from None
        return cls(
            urls,
            _token(home / config.token_file) if config.token_file else None,
            _authority(path, home / config.ca_file) if config.ca_file else None,
        )


def _authority(config: Path, path: Path) -> ssl.SSLContext:
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    try:
        try:
            context.load_verify_locations(path)
        except ssl.SSLError:
            context.load_verify_locations(cadata=read_document(path, _certificates))
    except (OSError, ValueError):
        message = f"{config}: field `ca_file`: {path} holds no readable certificates"
        raise DocumentError(message) from None
    return context


def _certificates(data: bytes) -> str | bytes:
    """DER, as Windows exports one, or else the ASCII of PEM in any encoding that is read."""
    if data.startswith(b"\x30\x82"):
        return data
    return re.sub(rb"[\0\x80-\xff]", b"", data).decode()


def _token(path: Path) -> str:
    token = read_document(path, to_text).strip()
    if not (token and token.isascii() and token.isprintable()):
        raise DocumentError(f"{path}: a token is one line of ASCII characters")
    return token
