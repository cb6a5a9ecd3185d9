"""The command that moves a running chain to the newest rules."""

from collections.abc import Mapping
from typing import Annotated, Any

import typer

from bbext_tools.cli.app import fail, say
from bbext_tools.cli.session import UNWRITTEN, Session, client_command, outcome, print_json


@client_command()
def upgrade(
    session: Session,
    force: Annotated[
        bool,
        typer.Option("--force", help="Go on without validators that are down. They must upgrade."),
    ] = False,
) -> None:
    """As an admin, move the chain to the newest rules, once every validator knows them."""
    import os

    from bbext_chain.ledger import rules, upgrades
    from bbext_chain.ledger.transaction import NONCE_BYTES, Kind, Transaction
    from bbext_client.home import CLIENT_KEY, read_key

    target = rules.NEWEST
    with session.connect(UNWRITTEN) as client:
        status = client.status()
        if _number(status.get("rules")) >= target:
            client.forget_upgrades()
            if session.as_json:
                print_json({"rules": status["rules"], "status": "current"})
            else:
                say(f"Nothing to do: the chain follows version {status['rules']} of the rules.")
            return
        _require_ready(status, target, force)
        try:
            key = read_key(session.key_file or session.home / CLIENT_KEY)
        except ValueError as error:
            fail(str(error))
        nonce, payload = os.urandom(NONCE_BYTES), target.to_bytes(upgrades.VERSION_BYTES)
        chain_id = client.genesis.chain_id
        receipt = client.send(Transaction.sign(key, chain_id, nonce, payload, Kind.UPGRADE))
    if session.as_json:
        print_json({**outcome(receipt), "rules": target})
    else:
        say(f"The chain follows version {target} of the rules from block {receipt.height + 1} on.")


def _require_ready(status: Mapping[str, Any], target: int, force: bool) -> None:
    """A validator that does not know the rules stops at the first block under them."""
    known = {status.get("node"): _number(status.get("known_rules"))}
    down = []
    for peer in status["peers"]:
        if peer.get("connected"):
            known[peer.get("node")] = _number(peer.get("known_rules"))
        else:
            down.append(f"node {peer.get('node')} ({peer.get('problem') or 'not linked'})")
    if old := [f"node {node}" for node, version in known.items() if version < target]:
        fail(f"version {target} of the rules is unknown to {', '.join(old)}; upgrade bbext there")
    if down and not force:
        fail(
            f"cannot tell whether every validator knows version {target} of the rules: "
            f"{', '.join(down)}; start it with this version of bbext, or pass --force"
        )


def _number(value: object) -> int:
    """A node of the first release reports no rules."""
    return value if isinstance(value, int) else 1
