"""Making a newcomer's folder from a client's, with none of that client's secrets."""

import shutil
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

from bbext_chain.ledger.card import Card
from bbext_chain.ledger.documents import from_toml
from bbext_chain.ledger.genesis import Genesis
from bbext_client import Client, ClientError
from bbext_client.home import (
    CLIENT_CONFIG,
    GENESIS,
    VALIDATORS,
    ClientConfig,
    read_document,
    read_validator_history,
)
from bbext_client.route import parse_url
from bbext_node.address import Address
from bbext_node.errors import NodeError
from bbext_node.home.config import NodeConfig
from bbext_node.home.folder import CONFIG, load_application
from bbext_tools import folders
from bbext_tools.ceremony import enrolment
from bbext_tools.plan import ABCI, app_files, app_settings

_UNKNOWN = "unknown.invalid:7700"
_ASK_SECONDS = 10
_LONGEST_INTERVAL = 10**6
"""In seconds, the most that a node's config takes."""


def join(
    home: Path, source: Path, node: str | None = None, block_interval: float | None = None
) -> tuple[Genesis, list[str]]:
    """Returns the chain's genesis, and what the operator should know."""
    key = enrolment.signing_key(home)
    card = read_document(home / enrolment.CARD, Card.parse)
    if not (source / CLIENT_CONFIG).exists():
        raise NodeError(f"--from: {source} is not a client's folder: it has no {CLIENT_CONFIG}")
    genesis = read_document(source / GENESIS, Genesis.parse)
    if block_interval is not None and genesis.app != ABCI:
        raise NodeError(f"--block-interval is for {ABCI}, and this chain runs {genesis.app}")
    if block_interval is not None and not _is_interval(block_interval):
        raise NodeError(f"--block-interval is from 0 to {_LONGEST_INTERVAL} seconds")
    if enrolment.holds(home, genesis):
        return genesis, []
    if key.public in genesis.validator_keys:
        raise NodeError(f'{home} is that of a founder, which runs "bbext ceremony finish" instead')
    load_application(source, genesis)
    nodes = read_document(source / CLIENT_CONFIG, partial(from_toml, kind=ClientConfig)).nodes
    cautions, reported = [], {}
    told: object = None
    try:
        with Client(source, node=node, timeout=_ASK_SECONDS) as client:
            reported = {v["key"]: v["address"] for v in client.validators()["validators"]}
            if genesis.app == ABCI:
                told = dict(client.status()).get("app_settings")
    except ClientError as error:
        cautions.append(f"taking the validators from {source} as they stand, because {error}")
    peers = _founders(genesis, nodes, reported)
    members = read_validator_history(source, genesis).newest.members
    unplaced = {member.key for member in members if not member.address}
    for index, founder in enumerate(genesis.validators):
        if peers[index] == _UNKNOWN and founder.key in unplaced:
            cautions.append(f"put the address of founder {index} into {home / CONFIG}")
    others = {*peers, *(member.address for member in members)} - {"", _UNKNOWN, card.address}
    addresses = [*map(Address.parse, others), Address.parse(card.address)]
    if block_interval is None and (source / CONFIG).exists():
        block_interval = read_document(source / CONFIG, NodeConfig.parse).app.get("block_interval")
    elif block_interval is None and genesis.app == ABCI:
        if not isinstance(told, dict):
            cautions.append(
                "the chain's block interval is not known; if it has one, set "
                f"`app.block_interval` in {home / CONFIG}"
            )
        elif _is_interval(told.get("block_interval")):
            block_interval = told["block_interval"]
    settings = app_settings(genesis.app, addresses, len(others), block_interval)
    with folders.drafting(home) as draft:
        enrolment.write_node(draft, card, genesis, peers, settings)
        enrolment.write_client(draft, home, nodes)
        if (source / VALIDATORS).exists():
            shutil.copyfile(source / VALIDATORS, draft / VALIDATORS)
        names = app_files(b"" if genesis.app == ABCI else None)
        folders.write_genesis(draft, genesis, {n: read_document(source / n, bytes) for n in names})
    return genesis, cautions


def _founders(genesis: Genesis, nodes: Sequence[str], reported: dict[str, str]) -> list[str]:
    """Genesis has no addresses. Links are pinned, so a false one can only fail to connect."""
    peers = []
    for index, founder in enumerate(genesis.validators):
        address = _UNKNOWN
        with suppress(ValueError, IndexError):
            url = parse_url(nodes[index])
            address = str(Address.parse(str(Address(url.host, (url.port or 0) - 1))))
        with suppress(ValueError):
            told = Address.parse(reported.get(founder.key, ""))
            address = address if told.host in ("0.0.0.0", "::") else str(told)
        peers.append(address)
    return peers


def _is_interval(seconds: Any) -> bool:
    return type(seconds) in (int, float) and 0 <= seconds <= _LONGEST_INTERVAL
