"""Real chains for tests, and ways to talk to them."""

import os
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path

from bbext_chain.ledger.genesis import Genesis
from bbext_chain.ledger.kv import encode_writes
from bbext_chain.ledger.transaction import NONCE_BYTES, Kind, Transaction
from bbext_client.home import CLIENT_KEY, GENESIS, read_document, read_key
from bbext_tools.cluster import Cluster, free_base_port
from bbext_tools.dealer import Plan, create_chain

BBEXT = str(Path(sys.executable).with_name("bbext"))
PATIENCE = 90


def make_chain(home, nodes=4, **plan):
    """Write a chain on free ports into `home`."""
    create_chain(home, Plan(nodes=nodes, base_port=free_base_port(2 * nodes), **plan))
    return home


@contextmanager
def running_chain(home, nodes=4, **plan):
    """A new chain with one process for each node."""
    with Cluster(make_chain(home, nodes, **plan)) as cluster:
        cluster.start()
        yield cluster


def bbext(*arguments, **options):
    """Run the command line to its end. Output comes back as bytes."""
    command = [BBEXT, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, timeout=PATIENCE, check=False, **options)


def wait_until(condition):
    """The first true value of `condition()`."""
    deadline = time.monotonic() + PATIENCE
    while not (value := condition()):
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(0.02)
    return value


class Author:
    """Signs transactions with a chain's client key, or with another."""

    def __init__(self, home, key=None):
        self.genesis = read_document(home / GENESIS, Genesis.parse)
        self.key = key or read_key(home / CLIENT_KEY)

    def sign(self, payload, kind=Kind.APPLICATION):
        nonce = os.urandom(NONCE_BYTES)
        return Transaction.sign(self.key, self.genesis.chain_id, nonce, payload, kind)

    def put(self, key, value):
        return self.sign(encode_writes([(key, value)]))
