"""Commits on four nodes while a crowd presses on the two ports of one that has little to give.

Run `python -m benchmarks.crowd` from the repository's root. Node 0 has 256 descriptors or ample
ones, and is told that it has 256 MiB. The script prints its peak use of both.
"""

import os
import re
import socket
import sys
import tempfile
from contextlib import ExitStack, suppress
from pathlib import Path

from bbext_chain.ledger.genesis import MIB
from bbext_client import Client
from bbext_node.address import Address
from bbext_tools.cluster import LOG, Cluster, free_base_port
from bbext_tools.dealer import Plan, create_chain
from bbext_tools.launch import node_command

CONFINED = """
import resource
from bbext_node.process import run
from bbext_tools.cli import main
resource.setrlimit(resource.RLIMIT_NOFILE, ({0}, {0}))
run.memory_limit = lambda: 256 * 2**20
main()
"""
HEADERS = b" HTTP/1.1\r\nHost: localhost\r\n" + 190 * (b"X: " + 160 * b"a" + b"\r\n")
REQUESTS = [
    b"GET /v1/blocks/stream" + HEADERS + b"\r\n" + bytes(90_000),
    b"GET /v1/value?key=large" + HEADERS + b"\r\n",
    b"POST /v1/transactions" + HEADERS + b"Content-Length: 8000000\r\n\r\n" + bytes(MIB),
    b"GET /" + HEADERS,
]


def press(home: Path, descriptors: int) -> None:
    def command(node: int, folder: Path) -> list[str]:
        confined = [sys.executable, "-c", CONFINED.format(descriptors), "node", "--home"]
        return node_command(folder) if node else [*confined, str(folder)]

    create_chain(home, Plan(nodes=4, base_port=free_base_port(8)))
    with Cluster(home, command) as cluster, Client(home, node=1) as client, ExitStack() as crowd:
        cluster.start()
        config, process = cluster.configs[0], Path(f"/proc/{cluster.processes[0].pid}")
        client.put("large", os.urandom(8 * MIB))
        # With node 3 gone, nothing commits unless node 0 votes.
        cluster.stop([3])
        most = 0
        for _ in range(6):
            for request in 60 * REQUESTS:
                for port, data in ((config.api.listen, request), (config.peers.listen, b"")):
                    with suppress(OSError):
                        stranger = socket.create_connection(Address.parse(port), 1)
                        crowd.enter_context(stranger).send(data)
                most = max(most, len(os.listdir(process / "fd")))
            client.put("k", os.urandom(4 * MIB))
        peak = re.findall(r"VmHWM:\s*(\d+)", (process / "status").read_text())[0]
        failures = (cluster.folder(0) / LOG).read_text().count("Too many open files")
        print(f"{most} of {descriptors} descriptors, {int(peak) // 1024} MiB, {failures} EMFILE")


if __name__ == "__main__":
    for limit in (256, 4096):
        with tempfile.TemporaryDirectory() as folder:
            press(Path(folder) / "chain", limit)
