"""Keeps every node of a chain supplied with small and large writes, until the nodes are gone.

    python writer.py HOME

It runs in a release's environment, and prints a line of JSON for each acknowledged transaction.
Each goes to one node alone, so only that node's disk can bring it through a crash.
"""

import json
import os
import sys
import tomllib
from collections import deque
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from hashlib import sha256
from pathlib import Path

import httpx

from bbext_client import Client

SIZES = (2**20, 100, 0, 3000)
UNCOMMITTED = 2 * len(SIZES)
MOST = 1000


def supply(client, node, url):
    waiting = deque()
    with (
        httpx.Client(base_url=url, trust_env=False, timeout=90) as http,
        suppress(httpx.TransportError),
    ):
        for number in range(MOST):
            key, value = f"load/{node}/{number}", os.urandom(SIZES[number % len(SIZES)])
            transaction = client.sign_writes({key: value})
            http.post("/v1/transactions", content=transaction.raw).raise_for_status()
            line = {"id": transaction.id.hex(), "key": key, "sha256": sha256(value).hexdigest()}
            os.write(sys.stdout.fileno(), json.dumps(line).encode() + b"\n")
            waiting.append(line["id"])
            if len(waiting) > UNCOMMITTED:
                http.get(f"/v1/transactions/{waiting.popleft()}?wait=60").raise_for_status()


home = Path(sys.argv[1])
urls = tomllib.loads((home / "client.toml").read_text())["nodes"]
with Client(home) as client, ThreadPoolExecutor(len(urls)) as threads:
    for supplier in [threads.submit(supply, client, *node) for node in enumerate(urls)]:
        supplier.result()
