"""Keeps nodes supplied with small and large writes, until it is killed.

    python writer.py HOME PLAN

PLAN is JSON: the `sizes` of the values in turn, the `pause` in seconds after each write, and by
number, the URL and headers of the `nodes`.

It runs in a release's environment, and prints a line of JSON for each acknowledged transaction.
Each goes to one node alone, so only that node's disk can bring it through a crash.
"""

import json
import os
import sys
import time
from collections import deque
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import suppress
from hashlib import sha256
from itertools import count
from pathlib import Path

import httpx

from bbext_client import Client

UNCOMMITTED = 8
NOT_NOW = (429, 503)


def insist(http, *request, **options):
    """Repeat a request for as long as the node is down, stopping or full."""
    while True:
        with suppress(httpx.TransportError):
            if (reply := http.request(*request, **options)).status_code not in NOT_NOW:
                return reply.raise_for_status()
        time.sleep(0.2)


def supply(client, node, url, headers):
    waiting, sizes = deque(), plan["sizes"]
    with httpx.Client(base_url=url, headers=headers, trust_env=False, timeout=90) as http:
        for number in count():
            key, size = f"load/{node}/{number}", sizes[number % len(sizes)]
            # It repeats, so that a stored chain packs well.
            value = (os.urandom(31) * (size // 31 + 1))[:size]
            transaction = client.sign_writes({key: value})
            insist(http, "POST", "/v1/transactions", content=transaction.raw)
            line = {"id": transaction.id.hex(), "node": int(node), "key": key, "size": size}
            line["sha256"] = sha256(value).hexdigest()
            os.write(sys.stdout.fileno(), json.dumps(line).encode() + b"\n")
            waiting.append(line["id"])
            if len(waiting) > UNCOMMITTED:
                insist(http, "GET", f"/v1/transactions/{waiting.popleft()}?wait=60")
            time.sleep(plan["pause"])


home, plan = Path(sys.argv[1]), json.loads(sys.argv[2])
with Client(home) as client, ThreadPoolExecutor(len(plan["nodes"])) as threads:
    suppliers = [threads.submit(supply, client, node, *api) for node, api in plan["nodes"].items()]
    # A supplier ends only by an error, and the others would keep the process alive.
    print(repr(next(as_completed(suppliers)).exception()), file=sys.stderr, flush=True)
    os._exit(1)
