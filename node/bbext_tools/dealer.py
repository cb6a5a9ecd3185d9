"""The trusted dealer: makes a new chain's keys, genesis and folders."""

import ipaddress
import os
import secrets
import shutil
import ssl
import tempfile
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from bbext_chain import registry
from bbext_chain.core.committee import Committee
from bbext_chain.crypto.keys import deal
from bbext_chain.crypto.signing import KEY_BYTES, SigningKey
from bbext_chain.ledger import rules
from bbext_chain.ledger.documents import to_json
from bbext_chain.ledger.genesis import MIB, BilinearKey, Genesis, Validator
from bbext_client.home import (
    API_TOKEN,
    CLIENT_KEY,
    GENESIS,
    write_client_config,
    write_key,
    write_new,
)
from bbext_node.address import Address, is_loopback
from bbext_node.errors import NodeError
from bbext_node.home.config import ApiConfig, Limits, NodeConfig, PeersConfig
from bbext_node.home.folder import CONFIG, TLS_KEY, VALIDATOR_KEY, ValidatorKeyFile
from bbext_node.links.tls import make_identity
from bbext_storage.folder import sync_folder

API_CERTIFICATES = "api.crt"
ABCI = "abci"
USUAL_BASE_PORT = 7700


@dataclass(frozen=True, kw_only=True)
class Plan:
    """A chain to make. `nodes` defaults to the number of hosts, or 4, and `mode` to `relay`."""

    nodes: int | None = None
    hosts: Sequence[str] = ()
    base_port: int = USUAL_BASE_PORT
    engine: str = "fast"
    accumulator: str = "bilinear"
    mode: str | None = None
    broadcast: str = "bracha"
    agreement: str = "mmr"
    app: str = "kv"
    app_options: dict[str, Any] = field(default_factory=dict)
    limits: Limits = field(default_factory=Limits)
    comet_genesis: Path | None = None
    block_interval: float | None = None


class _Extras(NamedTuple):
    """What an application adds to the genesis, to every node's folder, and to each one's config."""

    options: dict[str, Any]
    writers: Sequence[bytes] = ()
    files: Mapping[str, bytes] = {}
    settings: Mapping[int, dict[str, Any]] = {}


def node_folder(home: Path, node: int) -> Path:
    return home / f"node{node}"


def create_chain(home: Path, plan: Plan) -> Genesis:
    """Write a new chain into `home`, which must be absent or empty."""
    try:
        if (home / GENESIS).exists():
            raise NodeError(f"{home} already holds a chain; choose another --home, or remove it")
        if home.exists() and any(entry.name != "lost+found" for entry in home.iterdir()):
            raise NodeError(f"{home} is not empty; choose another --home")
        peers = peer_addresses(plan)
        for kind in ("engine", "broadcast", "agreement", "app"):
            registry.load(kind, getattr(plan, kind))
        home.mkdir(parents=True, exist_ok=True)
        draft = Path(tempfile.mkdtemp(prefix=".draft", dir=home))
        try:
            genesis = _write_chain(draft, plan, peers)
            # Genesis marks the chain as complete, so it moves last.
            for entry in sorted(draft.iterdir(), key=lambda path: path.name == GENESIS):
                entry.rename(home / entry.name)
        finally:
            shutil.rmtree(draft)
        sync_folder(home)
    except ValueError as error:
        raise NodeError(str(error)) from None
    except OSError as error:
        raise NodeError(f"cannot write {home}: {error.strerror}") from None
    return genesis


def peer_addresses(plan: Plan) -> list[Address]:
    """Where each node takes its peers. It takes its clients on the next port."""
    n = plan.nodes if plan.nodes is not None else len(plan.hosts) or 4
    if not 1 <= n <= 256:
        raise NodeError(f"a chain has from 1 to 256 nodes, not {n}")
    if plan.hosts and len(plan.hosts) != n:
        raise NodeError(f"--hosts names {len(plan.hosts)} hosts, but --nodes is {n}")
    highest = 2**16 - (4 if plan.app == ABCI else 2) * n
    if not 0 < plan.base_port <= highest:
        raise NodeError(f"--base-port must be from 1 to {highest}, not {plan.base_port}")
    local = all(map(is_loopback, plan.hosts))
    for host in plan.hosts:
        try:
            ip = _ip_address(host)
        except ValueError:
            advice = "" if host.isascii() else "; write a name in its xn-- form"
            raise NodeError(
                f"--hosts: {host!r} is not a host name or an IP address alone{advice}"
            ) from None
        # An IPv6 link-local address means nothing without the name of an interface.
        void = ip and (ip.is_unspecified or ip.is_multicast or (ip.is_link_local and ":" in host))
        if void or (is_loopback(host) and not local):
            raise NodeError(f"--hosts: {host} is no address that other nodes can reach")
    hosts = plan.hosts or ["127.0.0.1"] * n
    return [Address(host, plan.base_port + 2 * i) for i, host in enumerate(hosts)]


def _ip_address(host: str) -> ipaddress.IPv4Address | ipaddress.IPv6Address | None:
    """None for a name. Raises `ValueError` for neither, such as 10.0.1 or a..example."""
    Address.parse(str(Address(host, 1)))
    if ":" in host or host.replace(".", "").isdigit():
        return ipaddress.ip_address(host)
    host.encode("idna")
    return None


def _extras(plan: Plan, name: str, keys: Sequence[bytes], hosts: Sequence[str]) -> _Extras:
    if plan.app != ABCI:
        if plan.comet_genesis is not None or plan.block_interval is not None:
            raise NodeError(f"--comet-genesis and --block-interval need --app {ABCI}")
        return _Extras(plan.app_options)
    # Only such a chain needs protobuf loaded.
    from bbext_comet import founding, genesis

    file, n = founding.genesis_file(plan.comet_genesis, name, keys), len(hosts)
    first_port = None if plan.base_port == USUAL_BASE_PORT else plan.base_port + 2 * n
    machines = ["" if is_loopback(host) else host for host in hosts]
    places = (machines[:node].count(machines[node]) for node in range(n))
    settings = (founding.settings(p, first_port, plan.block_interval or 0.0) for p in places)
    options = plan.app_options | founding.options(file)
    return _Extras(options, keys, {genesis.FILE: file}, dict(enumerate(settings)))


def _write_chain(home: Path, plan: Plan, addresses: Sequence[Address]) -> Genesis:
    hosts = [address.host for address in addresses]
    committee = Committee.of(len(hosts))
    keyrings, accumulator_key = deal(committee.n, committee.t, os.urandom)
    name = f"bbext-{secrets.token_hex(4)}"
    identities = [make_identity(f"{name} node{i}", [host]) for i, host in enumerate(hosts)]
    client = SigningKey(os.urandom(KEY_BYTES))
    coin_key = keyrings[0].coin_key
    public = zip(keyrings[0].signers, coin_key.shares, identities, strict=True)
    mode: Any = plan.mode or "relay"
    accumulator: Any = plan.accumulator
    registry.make_suite(
        accumulator=registry.make_accumulator(accumulator, accumulator_key), mode=mode
    )
    extras = _extras(plan, name, keyrings[0].signers, hosts)
    genesis = Genesis(
        version=2,
        rules=rules.NEWEST,
        name=name,
        engine=plan.engine,
        mode=mode,
        accumulator=accumulator,
        broadcast=plan.broadcast,
        agreement=plan.agreement,
        app=plan.app,
        app_options=extras.options,
        max_value_bytes=8 * MIB,
        max_proposal_bytes=16 * MIB,
        admins=[client.public.hex()],
        writers=[key.hex() for key in extras.writers or [client.public]],
        validators=[
            Validator(key=key.hex(), coin_key=coin.hex(), certificate=tls.certificate.hex())
            for key, coin, tls in public
        ],
        coin_key=coin_key.joint.hex(),
        accumulator_key=BilinearKey(
            powers=[power.hex() for power in accumulator_key.powers],
            g2_power=accumulator_key.g2_power.hex(),
        ),
    )
    registry.load("app", plan.app)(genesis)

    peers = list(map(str, addresses))
    apis = [str(Address(host, port + 1)) for host, port in addresses]
    token = None if all(map(is_loopback, hosts)) else secrets.token_urlsafe(32).encode() + b"\n"

    def write_shared(folder: Path) -> None:
        write_new(folder / GENESIS, to_json(genesis))
        for file, content in extras.files.items():
            write_new(folder / file, content)
        if token:
            write_new(folder / API_TOKEN, token, secret=True)
        sync_folder(folder)

    for node, keyring in enumerate(keyrings):
        folder = node_folder(home, node)
        folder.mkdir(mode=0o700)
        key_file = ValidatorKeyFile(
            version=1,
            signing_secret=keyring.signing_key.seed.hex(),
            coin_share=f"{keyring.coin_share:064x}",
        )
        api = ApiConfig(listen=apis[node])
        if token:
            api.tls_file, api.token_file = TLS_KEY, API_TOKEN
        links = PeersConfig(listen=peers[node], addresses=peers)
        own = extras.settings.get(node, {})
        config = NodeConfig(version=1, peers=links, api=api, limits=plan.limits, app=own)
        write_new(folder / VALIDATOR_KEY, to_json(key_file), secret=True)
        write_new(folder / TLS_KEY, identities[node].pem, secret=True)
        write_new(folder / CONFIG, config.to_toml())
        write_shared(folder)

    write_key(home / CLIENT_KEY, client)
    scheme = "https" if token else "http"
    write_client_config(home, [f"{scheme}://{api}" for api in apis], with_token=bool(token))
    if token:
        bundle = "".join(ssl.DER_cert_to_PEM_cert(identity.certificate) for identity in identities)
        write_new(home / API_CERTIFICATES, bundle.encode())
    write_shared(home)
    return genesis
