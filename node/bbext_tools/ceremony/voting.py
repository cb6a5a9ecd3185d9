"""A validator's votes on who the validators and the admins are."""

import os
from collections.abc import Collection, Sequence
from pathlib import Path

from msgspec import convert, structs, to_builtins

from bbext_chain.coding.erasure import MAX_SHARDS
from bbext_chain.crypto.signing import SigningKey
from bbext_chain.ledger import motions
from bbext_chain.ledger.card import Card
from bbext_chain.ledger.documents import DocumentError
from bbext_chain.ledger.motions import Motion, Propose
from bbext_chain.ledger.transaction import NONCE_BYTES, Kind, Rejected, Transaction
from bbext_chain.ledger.validators import Member
from bbext_client import Client, Failed
from bbext_client.home import read_document
from bbext_node.address import Address
from bbext_node.errors import NodeError
from bbext_node.home.config import NodeConfig
from bbext_node.home.folder import CONFIG
from bbext_tools.ceremony.cards import check_cards
from bbext_tools.ceremony.wording import State, describe

_CLOSED = (
    "this proposal is not open: it has taken effect, or another has taken its place; "
    'see "bbext validators list"'
)


def own_node(home: Path) -> str | None:
    """The URL of the node that runs in `home`, if that is a node's folder."""
    if not os.path.exists(home / CONFIG):
        return None
    api = read_document(home / CONFIG, NodeConfig.parse).api
    if api.urls:
        return api.urls[0]
    host, port = Address.parse(api.listen)
    address = Address("127.0.0.1" if host in ("0.0.0.0", "::") else host, port)
    return f"{'https' if api.tls_file else 'http'}://{address}"


def draft(
    state: State,
    add: Sequence[Card],
    remove: Collection[int],
    add_admins: Collection[bytes],
    remove_admins: Collection[bytes],
) -> Propose:
    admins = set(map(bytes.fromhex, state["admins"]))
    if unknown := set(remove_admins) - admins:
        raise NodeError(f"--remove-admin: {min(unknown).hex()} is not an admin")
    if known := admins.intersection(add_admins):
        raise NodeError(f"--add-admin: {min(known).hex()} is an admin already")
    if not (after := admins.union(add_admins).difference(remove_admins)) and remove_admins:
        raise NodeError("a chain needs an admin; name the new one with --add-admin")
    changed = None if after == admins else tuple(sorted(after))
    return Propose(state["number"], tuple(add), tuple(sorted(set(remove))), changed)


def fetch(client: Client, proposal: bytes) -> Propose:
    """The id is the hash of the proposal, so no node can show another in its place."""
    tx = client.transaction(proposal.hex())
    try:
        motion = motions.decode(tx.payload) if tx.kind == Kind.VALIDATORS else None
    except Rejected:
        motion = None
    if not isinstance(motion, Propose):
        raise NodeError(f"transaction {proposal.hex()} is not a proposal")
    return motion


def review(state: State, motion: Propose) -> list[str]:
    """What the proposal would do. Raises `NodeError` if its validators could not work."""
    if motion.number != state["number"]:
        raise NodeError(_CLOSED)
    current = convert(state["validators"], list[Member])
    if absent := set(motion.remove).difference(range(len(current))):
        raise NodeError(f"there is no validator {min(absent)}; they are 0 to {len(current) - 1}")
    added: dict[str, Card | Member] = {}
    for number, card in enumerate(motion.add, 1):
        try:
            card.check()
        except DocumentError as error:
            raise NodeError(f"the card of {card.key}: {error}") from None
        added[f"addition {number} ({card.address})"] = card
    moved = {card.key for card in motion.add}
    if kept := [index for index in motion.remove if current[index].key in moved]:
        raise NodeError(
            f"validator {kept[0]} is removed, and added again with the same keys; to rotate them, "
            "enrol in a new folder, and to move the node, leave out --remove"
        )
    others = {f"validator {i}": m for i, m in enumerate(current) if m.key not in moved}
    # A leaver links with its successor, which may take over its address.
    for name in others.keys() & {f"validator {index}" for index in motion.remove}:
        others[name] = structs.replace(others[name], address="")
    check_cards({**others, **added})
    staying = [m for i, m in enumerate(current) if i not in motion.remove and m.key not in moved]
    if not 1 <= len(members := [*staying, *map(Member.of, motion.add)]) <= MAX_SHARDS:
        raise NodeError(f"a chain has from 1 to {MAX_SHARDS} validators")
    admins = None if motion.admins is None else [key.hex() for key in motion.admins]
    only_admins = admins is not None and not (motion.add or motion.remove)
    return list(describe(state, None if only_admins else to_builtins(members), admins))


def signed(key: SigningKey, chain_id: bytes, motion: Motion) -> Transaction:
    return motions.sign(key, chain_id, os.urandom(NONCE_BYTES), motion)


def cast(client: Client, key: SigningKey, motion: Motion) -> bytes:
    tx = signed(key, client.genesis.chain_id, motion)
    try:
        # An interrupted run's transaction may stand in for this one.
        return bytes.fromhex(client.send(tx).id)
    except Failed as failure:
        if failure.code in ("no-proposal", "outdated"):
            raise NodeError(_CLOSED) from None
        raise
