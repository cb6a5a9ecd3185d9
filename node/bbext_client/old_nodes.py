"""What a client does about nodes of earlier releases: it makes do, or says that they must upgrade.

The first release has the first rules alone, so its chains have no deletions, no documents and no
changes of validators. Its nodes link to no later ones.
"""

import re
from typing import Any

from msgspec import Struct

from bbext_chain.crypto.signing import KEY_BYTES
from bbext_chain.ledger import operations, rules, upgrades
from bbext_chain.ledger.genesis import Genesis
from bbext_chain.ledger.transaction import Kind, Transaction
from bbext_client.transport_errors import Outdated, TransportError

_FIRST_ROUTES = re.compile(r"/v1/(status|transactions|blocks|value|history|keys|query)\b")


class Knowledge(Struct):
    """The part of a node's status that tells its age."""

    known_rules: int = rules.FIRST


def missing_route(name: str, path: str) -> TransportError:
    """What it means that the node `name` has no route for `path`."""
    if _FIRST_ROUTES.match(path):
        return TransportError(f"{name} has no API at this path; check its URL", reached=False)
    return Outdated(f"{name} runs a bbext too old for this request; its operator must upgrade it")


def rules_needed(transaction: Transaction, app: str) -> int:
    """The version of the rules that a node must know to make sense of a transaction."""
    kind, payload = transaction.kind, transaction.payload_view
    if kind == Kind.UPGRADE:
        return max(upgrades.version_of(bytes(payload)), rules.BOUNDED)
    if kind == Kind.VALIDATORS:
        return rules.CHANGES
    has_terms = kind == Kind.GRANT and len(payload) > KEY_BYTES
    is_map = (kind, app) == (Kind.APPLICATION, "kv") and operations.is_map(payload)
    return rules.RECORDS if has_terms or is_map else rules.FIRST


def unknown_rules(name: str, needed: int) -> Outdated:
    return Outdated(
        f"this needs version {needed} of the rules, and {name} runs a bbext too old to know it; "
        "upgrade every node, and then have an admin run `bbext upgrade`"
    )


def status_defaults() -> dict[str, Any]:
    """The fields that the first release's status lacks, as they stand for such a node."""
    return {
        "validator_changes": 0,
        "rules": rules.FIRST,
        "known_rules": rules.FIRST,
        "warnings": [],
        "bandwidth": {"ratio": None, "nodes": 0},
    }


def founding_council(genesis: Genesis) -> dict[str, Any]:
    """What a node of the first release would say of its validators, if it had the route."""
    return {
        "number": 0,
        "validators": [{"address": ""} for _ in genesis.validators],
        "admins": sorted(key.hex() for key in genesis.admin_keys),
        "proposals": [],
        "preparation": None,
    }
