"""What operators do to change a running chain's validators, and a client that writes meanwhile."""

import json
import threading
from contextlib import contextmanager

import httpx

from bbext_client import Client
from bbext_tools.cluster import LOG, free_base_port
from tests.ceremony.founders import command, enrol
from tests.harness import PATIENCE, wait_until


def listed(home):
    return json.loads(command("validators", "list", "--json", "--home", home).stdout)


def newcomer(cluster, source):
    """Enrol, join and start. Returns the node and its card."""
    folder = cluster.folder(len(cluster.nodes))
    card = enrol(folder, free_base_port(2))
    assert "Warning" not in command("ceremony", "join", "--home", folder, "--from", source).stdout
    cluster.spawn(node := cluster.add())
    return node, card


def vote(cluster, voters, *options):
    """The first proposes, and the others approve. Returns what the last of them is told."""
    first, *others = map(cluster.folder, voters)
    proposal = command("validators", "propose", *options, "--home", first).stdout.strip()
    return [command("validators", "approve", proposal, "--home", h).stdout for h in others][-1]


def change(cluster, voters, *, add=(), remove=()):
    """Wait until it has taken effect. `remove` are the validators' numbers, not the folders'."""
    before = listed(cluster.home)["number"]
    options = [*(("--add", card) for card in add), *(("--remove", index) for index in remove)]
    said = vote(cluster, voters, *(word for option in options for word in option))
    wait_until(lambda: listed(cluster.home)["number"] > before)
    return said


def status(cluster, node):
    """With the node's own token."""
    cluster.wait_until_listening(node)
    token = (cluster.folder(node) / "api.token").read_text().strip()
    with httpx.Client(trust_env=False, headers={"Authorization": f"Bearer {token}"}) as http:
        return http.get(f"{cluster.url(node)}/v1/status", timeout=PATIENCE).json()


def wait_until_voting(cluster, *nodes):
    wait_until(lambda: all(status(cluster, node)["voting"] for node in nodes))


def has_left(cluster, node):
    status = cluster.processes[node].wait(PATIENCE)
    last = (cluster.folder(node) / LOG).read_text().splitlines()[-1]
    return status == 0 and "has been removed from the chain" in last


@contextmanager
def writing(home):
    """One client, which is never restarted. Yields its receipts by key; every write must commit."""
    receipts, failures, done = {}, [], threading.Event()

    def write():
        try:
            with Client(home, timeout=PATIENCE) as client:
                while not done.wait(0.2):
                    key = f"load/{len(receipts)}"
                    receipts[key] = client.put(key, key * (1, 2000)[len(receipts) % 2])
        except Exception as error:
            failures.append(error)

    thread = threading.Thread(target=write)
    thread.start()
    try:
        yield receipts
    finally:
        done.set()
        thread.join()
    assert receipts
    assert not failures
