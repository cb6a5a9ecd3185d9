"""A node's folder, which holds all that the node needs."""

import re
import ssl
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Literal, Self, TypeVar

from bbext_chain import registry
from bbext_chain.consensus.engine import EngineFactory
from bbext_chain.crypto.bilinear import AccumulatorKey
from bbext_chain.crypto.keys import Keyring
from bbext_chain.crypto.signing import SigningKey
from bbext_chain.crypto.threshold import ThresholdKey
from bbext_chain.extension.suite import Suite
from bbext_chain.ledger.application import Application
from bbext_chain.ledger.documents import (
    Document,
    DocumentError,
    Hex32,
    from_json,
    require_plain_json,
)
from bbext_chain.ledger.genesis import Genesis
from bbext_client.home import GENESIS, read_document
from bbext_node.home.config import NodeConfig

T = TypeVar("T")

CONFIG, VALIDATOR_KEY, TLS_KEY = "config.toml", "validator.key", "tls.key"
DATA = "data"
DATABASE, JOURNAL, OLD_MEMPOOL = "data/chain.db", "data/journal", "data/mempool"
BODIES, SEALED_BODIES = "data/bodies", "data/bodies/sealed"
LAST_VOTES = ("last-vote", "data/last-vote")
REMOVED = "data/removed"
"""An empty file, which says that a removed validator has handed in all that it had."""

_PEM_CERTIFICATE = re.compile(rb"-----BEGIN CERTIFICATE-----[^-]*-----END CERTIFICATE-----")


class ValidatorKeyFile(Document):
    version: Literal[1]
    signing_secret: Hex32
    coin_share: Hex32 | None = None


def read_genesis(folder: Path) -> Genesis:
    """The genesis of the node in `folder`."""
    if not (folder / CONFIG).exists():
        hint = '"bbext init" first'
        if (folder / "node0").is_dir():
            hint = f"--home {folder / 'node0'}"
        elif (folder / VALIDATOR_KEY).exists():
            hint = '"bbext ceremony finish" or "bbext ceremony join" first'
        raise DocumentError(f"{folder} is not a node's folder: it has no {CONFIG}; try {hint}")
    return read_document(folder / GENESIS, Genesis.parse)


def load_application(folder: Path, genesis: Genesis) -> Application:
    factory = _from_genesis(folder, "app", partial(registry.load, "app", genesis.app))
    application: Application = _from_genesis(folder, "app_options", partial(factory, genesis))
    return application


@dataclass(frozen=True)
class NodeHome:
    folder: Path
    genesis: Genesis
    config: NodeConfig
    key: SigningKey
    certificate: bytes
    application: Application
    keyring: Keyring | None
    """Its keys among the validators of genesis. A newcomer has none."""
    engine: EngineFactory
    suite: Suite

    @classmethod
    def load(cls, folder: Path) -> Self:
        """Read and cross-check the folder. A mistake is a `DocumentError` with file and field."""
        genesis = read_genesis(folder)
        if not (folder / DATABASE).exists():
            _check_new_genesis(folder, genesis)
        config = read_document(folder / CONFIG, NodeConfig.parse)
        if len(config.peers.addresses) < len(genesis.validators):
            raise DocumentError(
                f"{folder / CONFIG}: field `peers.addresses`: has {len(config.peers.addresses)} "
                f"addresses, and genesis has {len(genesis.validators)} validators"
            )
        key, keyring = _load_keys(folder, genesis)
        certificate = _load_certificate(folder, genesis, key)
        suite = _load_suite(folder, genesis)
        engine = _from_genesis(folder, "engine", partial(registry.load, "engine", genesis.engine))
        application = load_application(folder, genesis)
        return cls(folder, genesis, config, key, certificate, application, keyring, engine, suite)


def _check_new_genesis(folder: Path, genesis: Genesis) -> None:
    try:
        require_plain_json(genesis)
    except DocumentError as error:
        raise DocumentError(
            f"{folder / GENESIS}: {error} (if the chain already runs with this genesis, "
            "restore any node's backup here instead)"
        ) from None


def _load_keys(folder: Path, genesis: Genesis) -> tuple[SigningKey, Keyring | None]:
    """A newcomer has no keyring, since genesis has no share of the coin for it."""
    path = folder / VALIDATOR_KEY
    secrets = read_document(path, partial(from_json, kind=ValidatorKeyFile))
    key = SigningKey(bytes.fromhex(secrets.signing_secret))
    if key.public not in genesis.validator_keys:
        if secrets.coin_share is None:
            return key, None
        raise DocumentError(
            f"{path}: field `signing_secret`: no validator in {GENESIS} has this key"
        )
    me = genesis.validator_keys.index(key.public)
    group = genesis.curve.group
    coin_key = ThresholdKey(
        bytes.fromhex(genesis.coin_key),
        tuple(bytes.fromhex(v.coin_key) for v in genesis.validators),
    )
    _from_genesis(folder, "coin_key", partial(group.decode_g2, coin_key.joint))
    for node, share_key in enumerate(coin_key.shares):
        _from_genesis(folder, f"validators[{node}].coin_key", partial(group.decode_g2, share_key))
    share = int(secrets.coin_share or "0", 16)
    if group.encode_g2(group.mul(group.g2, share)) != coin_key.shares[me]:
        raise DocumentError(f"{path}: field `coin_share`: it is not that of validator {me}")
    return key, Keyring(genesis.validator_keys, coin_key, key, share, genesis.curve)


def _load_certificate(folder: Path, genesis: Genesis, key: SigningKey) -> bytes:
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    for node, validator in enumerate(genesis.validators):
        load = partial(context.load_verify_locations, cadata=bytes.fromhex(validator.certificate))
        _from_genesis(folder, f"validators[{node}].certificate", load)
    path = folder / TLS_KEY
    held = _PEM_CERTIFICATE.findall(read_document(path, bytes).replace(b"\r\n", b"\n"))
    if key.public in genesis.validator_keys:
        me = genesis.validator_keys.index(key.public)
        own = ssl.DER_cert_to_PEM_cert(bytes.fromhex(genesis.validators[me].certificate))
        if held[:1] != [own.strip().encode()]:
            raise DocumentError(
                f"{path} does not hold the certificate that {GENESIS} has for node {me}"
            )
    try:
        context.load_cert_chain(path, password="")
    except ssl.SSLError:
        raise DocumentError(f"{path} does not hold its certificate's secret key") from None
    return ssl.PEM_cert_to_DER_cert(held[0].decode())


def _load_suite(folder: Path, genesis: Genesis) -> Suite:
    key = None
    if stored := genesis.accumulator_key:
        key = AccumulatorKey(
            tuple(map(bytes.fromhex, stored.powers)), bytes.fromhex(stored.g2_power)
        )
    accumulator = partial(registry.make_accumulator, genesis.accumulator, key)
    broadcast, agreement = (
        _from_genesis(folder, kind, partial(registry.load, kind, getattr(genesis, kind)))
        for kind in ("broadcast", "agreement")
    )
    return registry.make_suite(
        accumulator=_from_genesis(folder, "accumulator_key", accumulator),
        # An engine's payloads are too short to gain from relays.
        mode="whole" if genesis.mode == "relay" else genesis.mode,
        broadcast=broadcast,
        agreement=agreement,
        max_value=genesis.max_proposal_bytes,
    )


def _from_genesis(folder: Path, field: str, build: Callable[[], T]) -> T:
    try:
        return build()
    except (ValueError, ssl.SSLError) as error:
        raise DocumentError(f"{folder / GENESIS}: field `{field}`: {error}") from None
