"""What operators do to a chain, each with the commands of a given installation."""

import json
import re
import shutil
import signal
from concurrent.futures import ThreadPoolExecutor

from bbext_chain.ledger.rules import NEWEST
from bbext_tools.cluster import free_base_port
from tests.release.installations import CURRENT


def deal(maker, home, *options, env=None):
    # Five nodes of an ABCI chain, the most that a test makes, take four ports each.
    maker.bbext("init", "--home", home, "--base-port", free_base_port(20), *options, env=env)


def found(maker, home, *options, env=None):
    """Hold a ceremony of four. The folders are named as `deal` names them."""
    folders, port = [home / f"node{node}" for node in range(4)], free_base_port(8)
    file, admin = home / "ceremony.json", home / "admin"
    admin.mkdir(parents=True)

    def take(step, folder):
        maker.bbext("ceremony", step, file, "--home", folder, env=env)

    with ThreadPoolExecutor() as threads:
        cards = threads.map(lambda node: enrol(maker, folders[node], port + 2 * node), range(4))
        key = maker.bbext("keygen", admin / "client.key").decode().strip()
        maker.bbext("ceremony", "begin", file, *cards, "--admin", key, *options, env=env)
        for step in ("contribute", "sign"):
            list(threads.map(take, [step] * 4, folders))
        list(threads.map(take, ["finish"] * 5, [*folders, admin]))
    shutil.copytree(admin, home, dirs_exist_ok=True)


def enrol(installation, folder, port):
    """Returns the file that holds the card."""
    address = ("--host", "127.0.0.1", "--port", port)
    card = folder.with_name(f"card-of-{folder.name}")
    card.write_bytes(installation.bbext("ceremony", "enrol", "--home", folder, *address))
    return card


def vote(installation, nodes, voters, *options):
    """The first of the `voters` proposes a change, and the others approve it."""
    first, *others = map(nodes.folder, voters)
    proposal = installation.bbext("validators", "propose", *options, "--home", first).strip()
    for folder in others:
        installation.bbext("validators", "approve", proposal.decode(), "--home", folder)


def approve_replacement(installation, nodes):
    """Vote node 4 in and node 3 out. The change takes effect once node 4 has been started."""
    card = enrol(installation, nodes.folder(4), free_base_port(2))
    installation.bbext("ceremony", "join", "--home", nodes.folder(4), "--from", nodes.home)
    vote(installation, nodes, [0, 1, 2], "--add", card, "--remove", 3)


def upgrade_node(nodes, node):
    # A node forgets the faults that it has seen when it stops.
    assert nodes.faults() == {}
    nodes.end(signal.SIGTERM, [node])
    nodes.start(CURRENT, [node])


def upgrade_rules(nodes):
    assert json.loads(CURRENT.bbext("upgrade", "--json", "--home", nodes.home))["rules"] == NEWEST
    nodes.wait_until(
        lambda: all(status["rules"] == NEWEST for status in nodes.statuses()),
        "every node follows the newest rules",
    )


def restore(nodes, node, backup):
    """Stop a node, and put the backup in the place of its data."""
    data = nodes.folder(node) / "data"
    nodes.end(signal.SIGTERM, [node])
    shutil.rmtree(data)
    data.mkdir(0o700)
    shutil.copy(backup, data / "chain.db")


def audit(folder):
    """The height and the hash of the last block."""
    report = CURRENT.bbext("audit", "--home", folder).decode()
    height, block_hash = re.search(r"ok: (\d+) blocks.* ([0-9a-f]{64})", report).groups()
    return int(height), block_hash


def require_clean_audits(nodes):
    nodes.settle()
    first = nodes.read(0, "/v1/status")["height"]
    with ThreadPoolExecutor() as threads:
        audits = set(threads.map(audit, map(nodes.folder, nodes.all)))
    # An ABCI chain whose app hash changes in every block goes on meanwhile. Any other has rested.
    nodes.settle()
    last = nodes.read(0, "/v1/status")["height"]
    for height, block_hash in audits:
        assert first <= height <= last
        assert block_hash == nodes.read(0, f"/v1/blocks/{height}")["hash"]
