"""An organisation's own folder: first its keys and its card, and then its place in a chain."""

import os
import re
import ssl
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path

from bbext_chain.crypto.signing import KEY_BYTES, SigningKey
from bbext_chain.ledger.card import Card
from bbext_chain.ledger.documents import DocumentError, from_json, to_json, to_text
from bbext_chain.ledger.genesis import Genesis
from bbext_client.home import (
    API_TOKEN,
    CLIENT_KEY,
    GENESIS,
    read_document,
    write_client_config,
    write_key,
    write_new,
)
from bbext_node.address import Address, is_loopback
from bbext_node.errors import NodeError
from bbext_node.home.config import ApiConfig, NodeConfig, PeersConfig
from bbext_node.home.folder import CONFIG, TLS_KEY, VALIDATOR_KEY, ValidatorKeyFile
from bbext_node.links.tls import make_identity
from bbext_tools import folders
from bbext_tools.plan import ABCI, check_hosts

CARD = "card.json"

_CERTIFICATE = re.compile("-----BEGIN CERTIFICATE-----.*?-----END CERTIFICATE-----", re.DOTALL)


def is_enrolled(home: Path) -> bool:
    return os.path.exists(home / VALIDATOR_KEY)


def enrol(home: Path, host: str, port: int) -> Card:
    """Make the keys, unless `home` has them, and a card for them at this address."""
    check_hosts([host], "--host")
    if not 0 < port < 2**16 - 1:
        raise NodeError(f"--port must be from 1 to {2**16 - 2}, not {port}")
    if not is_enrolled(home):
        _make_keys(home, host)
    scheme = "https" if _has_tls(home, host) else "http"
    address, api = Address(host, port), Address(host, port + 1)
    card = Card.make(signing_key(home), _certificate(home), str(address), f"{scheme}://{api}")
    with folders.drafting(home) as draft:
        write_new(draft / CARD, to_json(card))
    return card


def signing_key(home: Path) -> SigningKey:
    if not is_enrolled(home):
        raise NodeError(
            f'{home} has no {VALIDATOR_KEY}; --home is the folder of "bbext ceremony enrol"'
        )
    stored = read_document(home / VALIDATOR_KEY, partial(from_json, kind=ValidatorKeyFile))
    return SigningKey(bytes.fromhex(stored.signing_secret))


def holds(home: Path, genesis: Genesis) -> bool:
    """Whether `home` is complete already. Raises `NodeError` if it belongs to another chain."""
    if not os.path.exists(home / GENESIS):
        return False
    if read_document(home / GENESIS, Genesis.parse).chain_id != genesis.chain_id:
        raise NodeError(f"{home} already holds another chain; choose another --home")
    # The run that completed it may have been stopped before it removed its draft.
    with suppress(OSError):
        folders.sweep(home)
    return True


def write_node(
    folder: Path,
    card: Card,
    genesis: Genesis,
    peers: Sequence[str],
    app: Mapping[str, object],
) -> None:
    """The config of the node that has this card. `peers` are the validators of genesis."""
    host, port = Address.parse(card.address)
    api = ApiConfig(listen=str(Address(host, port + 1)), token_file=API_TOKEN)
    if card.api.startswith("https:"):
        api.tls_file = TLS_KEY
        folders.write_api_certificates(folder, [bytes.fromhex(card.certificate)])
    elif genesis.app == ABCI:
        # On loopback the token would guard the application's clients too, which cannot send it.
        api.token_file = None
    else:
        api.urls = [card.api.lower()]
    links = PeersConfig(listen=card.address, addresses=list(peers))
    write_new(folder / CONFIG, NodeConfig(version=1, peers=links, api=api, app=dict(app)).to_toml())


def write_client(folder: Path, home: Path, nodes: Sequence[str]) -> None:
    """Into the draft of `home`, which keeps the key that it has."""
    write_client_config(folder, nodes, with_token=False)
    if not (home / CLIENT_KEY).exists():
        write_key(folder / CLIENT_KEY, _new_key())


def _make_keys(home: Path, host: str) -> None:
    folders.require_empty(home, but_for=[CLIENT_KEY])
    key = _new_key()
    identity = make_identity(f"bbext {key.public.hex()[:32]}", [host])
    with folders.drafting(home, last=VALIDATOR_KEY, mode=0o700) as draft:
        folders.write_validator_key(draft, key, None)
        write_new(draft / TLS_KEY, identity.pem, secret=True)
        write_new(draft / API_TOKEN, folders.new_token(), secret=True)
        if not (home / CLIENT_KEY).exists():
            write_key(draft / CLIENT_KEY, _new_key())


def _new_key() -> SigningKey:
    return SigningKey(os.urandom(KEY_BYTES))


def _has_tls(home: Path, host: str) -> bool:
    if not is_loopback(host):
        return True
    configured = (home / CONFIG).exists()
    return configured and bool(read_document(home / CONFIG, NodeConfig.parse).api.tls_file)


def _certificate(home: Path) -> bytes:
    def parse(data: bytes) -> bytes:
        try:
            return ssl.PEM_cert_to_DER_cert(_CERTIFICATE.findall(to_text(data))[0])
        except (IndexError, ValueError):
            raise DocumentError("it holds no certificate") from None

    return read_document(home / TLS_KEY, parse)
