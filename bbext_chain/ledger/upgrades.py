"""UPGRADE transactions, which move a chain to a later version of the rules.

A node stops at the first block whose rules it does not know. So an admin's word alone must never
reach a version that the validators' programs lack, and execution cannot ask what this program
knows, since every program must give the same result.

- A *plain* upgrade is the version alone, in two bytes. It reaches at most `LAST_PLAIN`.
- An *endorsed* upgrade is the version and a certificate, in which a quorum of the validators say
  that their programs know that version. Rules 3 bring it, and every later version needs it.

Rules 1 and 2 give `ok` to a plain upgrade that names more than `LAST_PLAIN`, and store the number,
because earlier releases did. `facts.rules` reads that number as `LAST_PLAIN`, which the admin could
have asked for anyway. So a database on which such a release has stopped runs again as it is.
"""

from bbext_chain.crypto import signing
from bbext_chain.ledger import council, facts, rules
from bbext_chain.ledger.block import InvalidBlock, decode_certificate
from bbext_chain.ledger.facts import LedgerState, Unsaved
from bbext_chain.ledger.genesis import Genesis
from bbext_chain.ledger.transaction import Rejected

VERSION_BYTES = 2


def endorsement_statement(chain_id: bytes, version: int) -> bytes:
    """What a validator signs to say that its program knows this version of the rules."""
    return b"bbext/upgrade/1" + chain_id + version.to_bytes(VERSION_BYTES)


def version_of(payload: bytes) -> int:
    return int.from_bytes(payload[:VERSION_BYTES])


def check(genesis: Genesis, state: LedgerState, version: int, payload: bytes) -> None:
    """Raise `Rejected` unless an admin may send this in a block under rules `version`."""
    takes_endorsements = version >= rules.ENDORSED_UPGRADES
    if takes_endorsements and len(payload) > VERSION_BYTES:
        _check_endorsements(genesis, state, version_of(payload), payload[VERSION_BYTES:])
    elif len(payload) != VERSION_BYTES:
        raise Rejected("bad-payload", "an upgrade carries a version in two bytes")
    elif takes_endorsements and version_of(payload) > rules.LAST_PLAIN:
        message = f"a version after {rules.LAST_PLAIN} needs the validators' endorsements"
        raise Rejected("bad-payload", message)


def apply(genesis: Genesis, state: Unsaved, payload: bytes) -> None:
    """Record an upgrade that has passed `check`. The version never goes down."""
    name = facts.RULES if len(payload) == VERSION_BYTES else facts.ENDORSED_RULES
    version = max(facts.rules(genesis, state), facts.number(state, name), version_of(payload))
    state.facts[name] = version.to_bytes(VERSION_BYTES)


def _check_endorsements(
    genesis: Genesis, state: LedgerState, version: int, certificate: bytes
) -> None:
    if council.successors(state) is not None:
        raise Rejected("outdated", "the validators are about to change; ask the new ones")
    validator_set = council.validator_set(genesis, state)
    try:
        signatures = decode_certificate(certificate)
    except InvalidBlock as error:
        raise Rejected("bad-payload", str(error)) from None
    if len(signatures) < (quorum := validator_set.committee.quorum):
        raise Rejected("bad-payload", f"an upgrade needs the endorsements of {quorum} validators")
    keys, statement = validator_set.keys, endorsement_statement(genesis.chain_id, version)
    for index, signature in signatures.items():
        if index >= len(keys) or not signing.verify(keys[index], statement, signature):
            raise Rejected("bad-payload", f"the endorsement of validator {index} is false")
