"""From a client's folder to the nodes that it talks to and the key that it signs with."""

import ssl
from functools import partial
from pathlib import Path

from bbext_chain.ledger.documents import DocumentError, from_toml
from bbext_chain.ledger.genesis import MIB, Genesis
from bbext_client.credentials import Credentials, pinning
from bbext_client.home import CLIENT_CONFIG, GENESIS, ClientConfig, read_document
from bbext_client.remote import Remote
from bbext_client.route import Route, parse_url


def read_genesis(home: Path) -> Genesis:
    if not (home / GENESIS).exists():
        raise DocumentError(
            f'there is no chain in {home}; pass --home, or make one with "bbext devnet"'
        )
    return read_document(home / GENESIS, Genesis.parse)


def read_remotes(
    home: Path, genesis: Genesis, node: int | str | None, key_file: Path
) -> list[Remote]:
    """Every node of `client.toml`, or only the one with this index or URL."""
    path = home / CLIENT_CONFIG
    if isinstance(node, str) and node.isascii() and node.isdecimal() and len(node) < 10:
        node = int(node)
    given = parse_url(node) if isinstance(node, str) else None
    if given is not None and not path.exists():
        config, urls = ClientConfig(version=1, nodes=[]), []
    else:
        config = read_document(path, partial(from_toml, kind=ClientConfig))
        try:
            urls = [parse_url(url) for url in config.nodes]
        except ValueError as error:
            raise DocumentError(f"{path}: field `nodes`: {error}") from None
    # A node that is listed twice must not count as two witnesses.
    indices: dict[object, int] = {url: urls.index(url) for url in urls}
    if given is not None:
        chosen = [given]
    elif isinstance(node, int):
        if not 0 <= node < len(urls):
            raise ValueError(f"there is no node {node}: {path} lists nodes 0 to {len(urls) - 1}")
        chosen = [urls[node]]
    else:
        chosen = list(dict.fromkeys(urls))

    tls, pinned = _trust(home, genesis, config)
    token = _token(home / config.token_file) if config.token_file else None
    credentials = Credentials(genesis.chain_id, tls, pinned, token, key_file)
    # The longest honest reply is a receipt, in hex, of a result as large as a transaction.
    limit = 2 * genesis.max_transaction_bytes + 4 * MIB
    return [Remote(Route(indices.get(url), url), credentials, limit) for url in chosen]


def _trust(
    home: Path, genesis: Genesis, config: ClientConfig
) -> tuple[ssl.SSLContext, frozenset[bytes]]:
    try:
        if config.ca_file:
            context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
            context.load_verify_locations(home / config.ca_file)
            return context, frozenset()
        pinned = frozenset(bytes.fromhex(v.certificate) for v in genesis.validators)
        return pinning(*pinned), pinned
    except (OSError, ValueError):
        where = (
            f"{home / CLIENT_CONFIG}: field `ca_file`: {home / config.ca_file}"
            if config.ca_file
            else f"{home / GENESIS}: field `validators`"
        )
        raise DocumentError(f"{where} holds no readable certificates") from None


def _token(path: Path) -> str:
    token = read_document(path, bytes).decode("utf-8-sig", "replace").strip()
    if not (token and token.isascii() and token.isprintable()):
        raise DocumentError(f"{path}: a token is one line of ASCII characters")
    return token
