"""The trusted dealer: makes a new chain's keys, genesis and folders."""

import os
from collections.abc import Sequence
from pathlib import Path

from bbext_chain import registry
from bbext_chain.core.committee import Committee
from bbext_chain.crypto.keys import deal
from bbext_chain.crypto.signing import KEY_BYTES, SigningKey
from bbext_chain.ledger.genesis import Genesis
from bbext_client.home import API_TOKEN, CLIENT_KEY, write_client_config, write_key, write_new
from bbext_node.address import Address, is_loopback
from bbext_node.errors import NodeError
from bbext_node.home.config import ApiConfig, NodeConfig, PeersConfig
from bbext_node.home.folder import CONFIG, TLS_KEY
from bbext_node.links.tls import make_identity
from bbext_tools import folders
from bbext_tools.plan import (
    ABCI,
    Plan,
    app_files,
    app_settings,
    check_hosts,
    choose_curve,
    make_terms,
    require_installed,
)

__all__ = ["ABCI", "Plan", "create_chain", "node_folder", "peer_addresses"]


def node_folder(home: Path, node: int) -> Path:
    return home / f"node{node}"


def create_chain(home: Path, plan: Plan) -> Genesis:
    """Write a new chain into `home`, which must be absent or empty."""
    folders.require_empty(home)
    try:
        peers = peer_addresses(plan)
        require_installed(plan)
        with folders.drafting(home) as draft:
            return _write_chain(draft, plan, peers)
    except ValueError as error:
        raise NodeError(str(error)) from None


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
    check_hosts(plan.hosts, "--hosts")
    hosts = plan.hosts or ["127.0.0.1"] * n
    return [Address(host, plan.base_port + 2 * i) for i, host in enumerate(hosts)]


def _write_chain(home: Path, plan: Plan, addresses: Sequence[Address]) -> Genesis:
    hosts = [address.host for address in addresses]
    committee = Committee.of(len(hosts))
    keyrings, accumulator_key = deal(committee.n, committee.t, os.urandom, choose_curve(plan))
    keys, client = keyrings[0].signers, SigningKey(os.urandom(KEY_BYTES))
    terms, app_genesis = make_terms(plan, keys, [client.public])
    identities = [make_identity(f"{terms.name} node{i}", [host]) for i, host in enumerate(hosts)]
    certificates = [identity.certificate for identity in identities]
    genesis = terms.genesis(keys, certificates, keyrings[0].coin_key, accumulator_key)
    registry.load("app", plan.app)(genesis)

    peers = list(map(str, addresses))
    apis = [str(Address(host, port + 1)) for host, port in addresses]
    token = None if all(map(is_loopback, hosts)) else folders.new_token()

    def write_shared(folder: Path) -> None:
        if token:
            write_new(folder / API_TOKEN, token, secret=True)
        folders.write_genesis(folder, genesis, app_files(app_genesis))

    for node, keyring in enumerate(keyrings):
        folder = node_folder(home, node)
        folder.mkdir(mode=0o700)
        api = ApiConfig(listen=apis[node])
        if token:
            api.tls_file, api.token_file = TLS_KEY, API_TOKEN
        links = PeersConfig(listen=peers[node], addresses=peers)
        own = app_settings(plan.app, addresses, node, plan.block_interval)
        config = NodeConfig(version=1, peers=links, api=api, limits=plan.limits, app=own)
        folders.write_validator_key(folder, keyring.signing_key, keyring.coin_share)
        write_new(folder / TLS_KEY, identities[node].pem, secret=True)
        write_new(folder / CONFIG, config.to_toml())
        write_shared(folder)

    write_key(home / CLIENT_KEY, client)
    scheme = "https" if token else "http"
    write_client_config(home, [f"{scheme}://{api}" for api in apis], with_token=bool(token))
    if token:
        folders.write_api_certificates(home, certificates)
    write_shared(home)
    return genesis
