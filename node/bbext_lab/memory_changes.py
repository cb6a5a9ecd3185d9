"""Changes of validators on the in-memory network."""

import os
import shutil
from collections.abc import Iterable, Sequence

from bbext_chain.crypto.signing import KEY_BYTES, SigningKey
from bbext_chain.ledger import motions
from bbext_chain.ledger.card import Card
from bbext_chain.ledger.documents import to_json
from bbext_chain.ledger.transaction import NONCE_BYTES, Transaction
from bbext_client.home import GENESIS, write_new
from bbext_lab.memory import Network, Stuck
from bbext_node.home.folder import CONFIG, TLS_KEY, VALIDATOR_KEY, ValidatorKeyFile
from bbext_node.links.tls import make_identity


def enrol(net: Network) -> int:
    """Make the folder of a newcomer that knows genesis alone."""
    folder, key = net.folder(len(net.members)), SigningKey(os.urandom(KEY_BYTES))
    folder.mkdir()
    for name in (GENESIS, CONFIG):
        shutil.copy(net.folder(0) / name, folder)
    secrets = ValidatorKeyFile(version=1, signing_secret=key.seed.hex())
    write_new(folder / VALIDATOR_KEY, to_json(secrets), secret=True)
    write_new(folder / TLS_KEY, make_identity(folder.name).pem, secret=True)
    return net.add()


def card_of(net: Network, node: int, address: str = "127.0.0.1:1") -> Card:
    home = net.homes[node]
    return Card.make(home.key, home.certificate, address, "http://127.0.0.1:2")


def validators(net: Network, node: int) -> list[int]:
    """The nodes that make the next block, as `node` has it."""
    owners = {home.key.public: number for number, home in enumerate(net.homes)}
    return [owners[key] for key in net.nodes[node].chain.epochs.current.keys]


def signed(net: Network, node: int, motion: motions.Motion) -> Transaction:
    key, nonce = net.homes[node].key, net.random.randbytes(NONCE_BYTES)
    return motions.sign(key, net.genesis.chain_id, nonce, motion)


async def move(net: Network, node: int, motion: motions.Motion, through: int) -> tuple[bytes, str]:
    """Commit a motion that `node` has signed. Returns its id and its result."""
    tx, chain = signed(net, node, motion), net.nodes[through].chain
    await chain.accept([tx])
    if not (found := await chain.wait_for([tx.id], 60)):
        raise Stuck(f"a motion at node {through} does not commit; {net.failures}")
    return tx.id, found[tx.id].result.code


async def approve_change(
    net: Network, through: int, add: Iterable[int] = (), remove: Sequence[int] = ()
) -> bytes:
    """Have just enough validators approve. They need not be running. Returns the id."""
    validator_set, current = net.nodes[through].chain.epochs.current, validators(net, through)
    cards = tuple(card_of(net, node) for node in add)
    proposal = motions.Propose(validator_set.number, cards, tuple(map(current.index, remove)))
    first, *others = current[: validator_set.committee.quorum]
    proposal_id, _ = await move(net, first, proposal, through)
    for node in others:
        await move(net, node, motions.Approve(proposal_id), through)
    return proposal_id
