"""The choices for a new chain, whether a dealer or a ceremony makes its keys."""

import ipaddress
import secrets
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from bbext_chain import registry
from bbext_chain.crypto.curves import Curve
from bbext_chain.ledger import rules
from bbext_chain.ledger.genesis import MIB
from bbext_chain.ledger.terms import Terms
from bbext_node.address import Address, is_loopback
from bbext_node.errors import NodeError
from bbext_node.home.config import Limits

ABCI = "abci"
USUAL_BASE_PORT = 7700


@dataclass(frozen=True, kw_only=True)
class Plan:
    """A chain to make. `nodes` defaults to the number of hosts, or 4, and `mode` to `relay`.

    `curve` defaults to BN254 where that is fast, as every client can open such a chain.
    """

    nodes: int | None = None
    hosts: Sequence[str] = ()
    base_port: int = USUAL_BASE_PORT
    engine: str = "fast"
    accumulator: str = "bilinear"
    curve: str | None = None
    mode: str | None = None
    broadcast: str = "bracha"
    agreement: str = "mmr"
    app: str = "kv"
    app_options: dict[str, Any] = field(default_factory=dict)
    limits: Limits = field(default_factory=Limits)
    comet_genesis: Path | None = None
    block_interval: float | None = None


def make_terms(
    plan: Plan, validators: Sequence[bytes], admins: Sequence[bytes]
) -> tuple[Terms, bytes | None]:
    """The terms under a new name, and the application's own genesis file if it has one."""
    name = f"bbext-{secrets.token_hex(4)}"
    options, writers, file = plan.app_options, admins, None
    if plan.app == ABCI:
        # Only such a chain needs protobuf loaded.
        from bbext_comet import founding

        file = founding.genesis_file(plan.comet_genesis, name, validators)
        options, writers = options | founding.options(file), validators
    elif plan.comet_genesis is not None or plan.block_interval is not None:
        raise NodeError(f"--comet-genesis and --block-interval need --app {ABCI}")
    terms = Terms(
        name=name,
        rules=rules.NEWEST,
        engine=plan.engine,
        mode=plan.mode or "relay",
        accumulator=plan.accumulator,
        broadcast=plan.broadcast,
        agreement=plan.agreement,
        app=plan.app,
        app_options=options,
        max_value_bytes=8 * MIB,
        max_proposal_bytes=16 * MIB,
        admins=[key.hex() for key in admins],
        writers=[key.hex() for key in writers],
        curve=choose_curve(plan),
    )
    return terms, file


def choose_curve(plan: Plan) -> Curve:
    if plan.curve is None:
        return Curve.BN254 if Curve.BN254.is_fast else Curve.BLS12_381
    try:
        return Curve.named(plan.curve)
    except ValueError as error:
        raise NodeError(str(error)) from None


def about_curve(curve: Curve) -> str:
    """Say which curve a chain has, and whether this installation is slow on it."""
    if curve.is_fast:
        return f"Its keys are on the curve {curve}."
    advice = "".join(f", or make a new chain with --curve {c}" for c in Curve if c.is_fast)
    return (
        f"Its keys are on the curve {curve}, which is hundreds of times slower here than it "
        f"should be. Install {curve.library}{advice}."
    )


def advice_to_founders() -> Iterator[str]:
    """What a founder should send with its card. A card itself serves for either curve."""
    if not Curve.BN254.is_fast:
        yield (
            f"This installation lacks {Curve.BN254.library}, so if the chain is yet to be "
            f"founded, ask for --curve {Curve.BLS12_381}."
        )


def advice_on_choice(plan: Plan) -> Iterator[str]:
    """What whoever begins a ceremony should know, if its own installation chose the curve."""
    if plan.curve is None and choose_curve(plan) is Curve.BN254:
        yield (
            "That curve is slow on Python 3.14 and later. If a founder uses one of those, begin "
            f"again with --curve {Curve.BLS12_381}."
        )


def require_installed(chosen: Plan | Terms) -> None:
    """Raises ValueError for a name that this installation does not know."""
    for kind in ("engine", "broadcast", "agreement", "app"):
        registry.load(kind, getattr(chosen, kind))
    # Only the names are tried here, so `bilinear` needs no key.
    accumulator = "merkle" if chosen.accumulator in registry.ACCUMULATORS else chosen.accumulator
    registry.make_suite(
        accumulator=registry.make_accumulator(accumulator, None), mode=chosen.mode or "relay"
    )


def app_settings(
    app: str, peers: Sequence[Address], node: int, block_interval: float | None
) -> dict[str, Any]:
    """The `[app]` table of a node's config. Nodes that share a machine get different ports."""
    if app != ABCI:
        return {}
    from bbext_comet import founding

    ports = [peer.port for peer in peers]
    first_port = None if min(ports) == USUAL_BASE_PORT else max(ports) + 2
    machines = list(map(machine, peers))
    place = machines[:node].count(machines[node])
    return founding.settings(place, first_port, block_interval or 0.0)


def app_files(app_genesis: bytes | None) -> dict[str, bytes]:
    """What the application adds to every folder."""
    if app_genesis is None:
        return {}
    from bbext_comet.genesis import FILE

    return {FILE: app_genesis}


def machine(address: Address) -> str:
    """The same for two addresses that are plainly on one machine."""
    return "" if is_loopback(address.host) else address.host.lower().rstrip(".")


def check_hosts(hosts: Sequence[str], source: str) -> None:
    """Raises `NodeError`, which starts with `source`, unless nodes there can reach each other."""
    local = all(map(is_loopback, hosts))
    for host in hosts:
        try:
            ip = _ip_address(host)
        except ValueError:
            advice = "" if host.isascii() else "; write a name in its xn-- form"
            raise NodeError(
                f"{source}: {host!r} is not a host name or an IP address alone{advice}"
            ) from None
        # An IPv6 link-local address means nothing without the name of an interface.
        void = ip and (ip.is_unspecified or ip.is_multicast or (ip.is_link_local and ":" in host))
        if void or (is_loopback(host) and not local):
            raise NodeError(f"{source}: {host} is no address that other nodes can reach")


def _ip_address(host: str) -> ipaddress.IPv4Address | ipaddress.IPv6Address | None:
    """None for a name. Raises `ValueError` for neither, such as 10.0.1 or a..example."""
    Address.parse(str(Address(host, 1)))
    if ":" in host or host.replace(".", "").isdigit():
        return ipaddress.ip_address(host)
    host.encode("idna")
    return None
