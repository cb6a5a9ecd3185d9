"""Nodes to test the API on, and a client that can break the rules."""

import http.client
import json
import re
import socket
import ssl
import sys
from contextlib import contextmanager
from pathlib import Path

import httpx
from prometheus_client.parser import text_string_to_metric_families

from bbext_chain.ledger.transaction import pack_batch
from bbext_node.address import Address
from bbext_tools.cluster import LOG, Cluster
from bbext_tools.launch import node_command
from tests.harness import PATIENCE, Author, make_chain, wait_until

DOCS = Path(__file__).parents[3] / "docs"
TOKEN = "correct-horse-battery-staple"


class Api:
    """One running node, with the chain's client key."""

    def __init__(self, cluster, node=0):
        self.cluster, self.folder = cluster, cluster.folder(node)
        self.process, self.url = cluster.processes[node], cluster.url(node)
        self.author = Author(cluster.home)
        config = cluster.configs[node].api
        self.address = Address.parse(config.listen)
        self.tls = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        self.tls.load_verify_locations(
            cadata=bytes.fromhex(cluster.genesis.validators[node].certificate)
        )
        headers = {}
        if config.token_file:
            token = (self.folder / config.token_file).read_text().strip()
            headers["Authorization"] = f"Bearer {token}"
        self.http = httpx.Client(
            base_url=self.url, headers=headers, verify=self.tls, timeout=PATIENCE, trust_env=False
        )

    def get(self, route, **query):
        return self.http.get(route, params=query)

    def submit(self, tx, wait=60):
        return self.http.post("/v1/transactions", params={"wait": wait}, content=tx.raw)

    def submit_batch(self, transactions, wait=60):
        batch = pack_batch(tx.raw for tx in transactions)
        return self.http.post("/v1/batches", params={"wait": wait}, content=batch)

    def put(self, key, value):
        reply = self.submit(self.author.put(key, value))
        assert reply.status_code == 200, reply.text
        return reply.json()

    def height(self):
        return self.get("/v1/status").json()["height"]

    def metrics(self):
        """Each sample by its name, or by its name and its labels' values."""
        return {
            (sample.name, *sample.labels.values()) if sample.labels else sample.name: sample.value
            for family in text_string_to_metric_families(self.get("/metrics").text)
            for sample in family.samples
        }

    def wait_for_metric(self, name, value):
        wait_until(lambda: self.metrics()[f"bbext_{name}"] == value)

    def wait_until_idle(self):
        """Until the node holds nothing for any client but this one."""
        self.wait_for_metric("api_connections", 1)
        for name in ("upload_bytes", "reply_bytes", "awaited_transactions"):
            assert self.metrics()[f"bbext_api_{name}"] == 0

    def peak_megabytes(self):
        status = Path(f"/proc/{self.process.pid}/status").read_text()
        return int(re.search(r"VmHWM:\s*(\d+)", status)[1]) * 1024 / 1e6

    def log(self):
        return (self.folder / LOG).read_text()

    def connect(self, data=b""):
        client = socket.create_connection(self.address, PATIENCE)
        client.sendall(data)
        return client


def head(line, *headers):
    return "\r\n".join([f"{line} HTTP/1.1", "Host: localhost", *headers, "", ""]).encode()


def read_head(client):
    reply = http.client.HTTPResponse(client)
    reply.begin()
    return reply


def read_error(client):
    reply = read_head(client)
    assert reply.status != 429 or reply.headers["Retry-After"] == "1"
    return reply.status, json.loads(reply.read())["error"]["code"]


def error_of(reply):
    assert reply.status_code != 429 or reply.headers["Retry-After"] == "1"
    return reply.status_code, reply.json()["error"]["code"]


def documented_curl(word, api):
    """The command line that runs the example of docs/api.md with `word` in it, against `api`."""
    blocks = re.findall(r"```sh\n(.*?)```", (DOCS / "api.md").read_text(), re.DOTALL)
    (script,) = (block for block in blocks if word in block)
    return ["bash", "-ec", re.sub(r"https?://[^/]+", api.url, script)]


def edit(path, old, new):
    text = path.read_text()
    assert old in text
    path.write_text(text.replace(old, new, 1))


def protect(folder):
    """Give a node on loopback TLS and a token."""
    (folder / "api.token").write_text(f"{TOKEN}\n")
    edit(folder / "config.toml", "[api]", '[api]\ntls_file = "tls.key"\ntoken_file = "api.token"')


def admit_keys(api, more=""):
    """Restart a plain node with a token that no client has, and with its URL for keys' proofs."""
    (api.folder / "api.token").write_text(TOKEN)
    settings = f'[api]\ntoken_file = "api.token"\nurls = ["{api.url}"]\n{more}'
    edit(api.folder / "config.toml", "[api]", settings)
    api.cluster.stop([0])
    api.cluster.start([0])
    assert api.get("/v1/status").status_code == 401


@contextmanager
def first_node(home, nodes=1, *, protected=False, constants=None, files=None, **plan):
    """Node 0 of a new chain. Of four nodes, it commits nothing until others are started.

    `constants` replaces some in `bbext_node.api`, as in `{"http.capacity.MAX_CONNECTIONS": 8}`.
    `files` is the soft and the hard limit on its descriptors.
    """

    def command(_, folder):
        arguments = [*node_command(folder), "--verbose"]
        changes = "".join(
            f"import bbext_node.api.{name.rpartition('.')[0]}; bbext_node.api.{name} = {value}; "
            for name, value in (constants or {}).items()
        )
        if files:
            changes += f"import resource; resource.setrlimit(resource.RLIMIT_NOFILE, {files}); "
        program = f"{changes}from bbext_tools.cli import main; main()"
        return [sys.executable, "-c", program, *arguments[arguments.index("node") :]]

    make_chain(home, nodes, **plan)
    if protected:
        protect(home / "node0")
        edit(home / "node0/config.toml", "[api]", '[api]\norigins = ["https://app.example"]')
    with Cluster(home, command) as cluster:
        cluster.start([0])
        api = Api(cluster)
        with api.http:
            yield api
