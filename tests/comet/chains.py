"""Chains with ABCI applications, as processes, and a plain client of their JSON-RPC."""

import base64
import json
import shlex
import shutil
import signal
import socket
import sys
import time
from contextlib import contextmanager
from pathlib import Path

import httpx
from wsproto import ConnectionType, WSConnection, events

from bbext_chain.crypto import signing
from bbext_chain.ledger import motions
from bbext_chain.ledger.transaction import Kind, Transaction
from bbext_comet import blocks, founding, times
from bbext_node.home.config import NodeConfig
from bbext_tools.ceremony import enrolment
from bbext_tools.cluster import APP_HOME, LOG, Cluster, free_base_port
from bbext_tools.dealer import Plan, create_chain
from bbext_tools.launch import node_command

LEAST = {"chain_id": "c", "genesis_time": "2030-01-01T00:00:00Z"}
FICKLE = shlex.join([sys.executable, str(Path(__file__).with_name("fickle.py"))])
FICKLE += " {address} {home}"
HTTP = httpx.Client(timeout=60, trust_env=False, verify=False)


class RpcError(Exception):
    pass


def until(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.02)
    return result


def b64(data):
    return base64.b64encode(data.encode() if isinstance(data, str) else data).decode()


def genesis_file(folder, **fields):
    file = folder / "given.json"
    file.write_text(json.dumps(LEAST | {"genesis_time": "2020-01-01T00:00:00Z"} | fields))
    return file


def block_id(shown):
    parts = shown["parts"]
    return blocks.BlockId(
        bytes.fromhex(shown["hash"]), parts["total"], bytes.fromhex(parts["hash"])
    )


def request(method, request_id=1, **params):
    return {"jsonrpc": "2.0", "id": request_id, "method": method, "params": params}


class Rpc:
    def __init__(self, address, scheme="http"):
        self.address = address
        self.url = address.replace("tcp://", f"{scheme}://")

    def __call__(self, method, **params):
        given = {name: str(v) if type(v) is int else v for name, v in params.items()}
        reply = self.post(request(method, **given)).json()
        if "error" in reply:
            raise RpcError(reply["error"].get("data") or reply["error"]["message"])
        return reply["result"]

    def post(self, document):
        return HTTP.post(self.url, json=document)

    def get(self, target, **options):
        return HTTP.get(self.url + target, **options)

    def height(self):
        """0 while the node is not there, or its application is not."""
        try:
            known = self("status")["sync_info"]
        except httpx.TransportError:
            return 0
        return 0 if known["catching_up"] else int(known["latest_block_height"])

    def reach(self, height):
        until(lambda: self.height() >= height)

    def commit(self, tx):
        done = self("broadcast_tx_commit", tx=b64(tx))
        assert (done["check_tx"]["code"], done["tx_result"]["code"]) == (0, 0), done
        return int(done["height"])

    def send(self, *txs):
        """In one batch. Gives each one's reply."""
        batch = [request("broadcast_tx_sync", i, tx=b64(tx)) for i, tx in enumerate(txs)]
        replies = self.post(batch).json()
        return replies if len(txs) > 1 else [replies]

    def value(self, key):
        value = self("abci_query", data=key.encode().hex())["response"]["value"]
        return value and base64.b64decode(value).decode()

    def txs(self, height):
        return [*map(base64.b64decode, self("block", height=height)["block"]["data"]["txs"])]

    def signers(self, commit):
        """How many of its height's validators have signed. No signature may be false."""
        height = int(commit["height"])
        header = self("header", height=height)["header"]
        moment = times.of_text(header["time"])
        vote = blocks.vote_bytes(header["chain_id"], height, block_id(commit["block_id"]), moment)
        keys = [
            base64.b64decode(validator["pub_key"]["value"])
            for validator in self("validators", height=height)["validators"]
        ]
        assert blocks.Validators(keys).hash.hex().upper() == header["validators_hash"]
        slots = zip(keys, commit["signatures"], strict=True)
        signed = {key: base64.b64decode(s["signature"]) for key, s in slots if s["signature"]}
        assert all(signing.verify(key, vote, signature) for key, signature in signed.items())
        return len(signed)

    @contextmanager
    def websocket(self, **headers):
        host, _, port = self.address.removeprefix("tcp://").rpartition(":")
        connection = socket.create_connection((host, int(port)), 30)
        if self.url.startswith("https"):
            connection = httpx.create_ssl_context(verify=False).wrap_socket(connection)
        with connection:
            yield WebSocket(connection, host, list(headers.items()))


class WebSocket:
    def __init__(self, connection, host, headers):
        self.connection = connection
        self.codec = WSConnection(ConnectionType.CLIENT)
        self.emit(events.Request(host, "/websocket", extra_headers=headers))
        self.greeting = self.event()

    def emit(self, event):
        self.connection.sendall(self.codec.send(event))

    def event(self):
        while (event := next(self.codec.events(), None)) is None:
            self.codec.receive_data(self.connection.recv(65536) or None)
        return event

    def send(self, document):
        self.emit(events.TextMessage(document if type(document) is str else json.dumps(document)))

    def receive(self):
        text = ""
        while True:
            if isinstance(event := self.event(), events.Ping):
                self.emit(event.response())
            else:
                text += event.data
                if event.message_finished:
                    return json.loads(text)

    def call(self, method, request_id=1, **params):
        self.send(request(method, request_id, **params))
        return self.receive()


class Chain(Cluster):
    def __init__(self, home, app_command=FICKLE, nodes=4, **choices):
        plan = Plan(nodes=nodes, base_port=free_base_port(4 * nodes), app="abci", **choices)
        create_chain(home, plan)
        self.commands = {}
        """By node, what to run in its place."""
        super().__init__(home, self._command_of, app_command)

    def _command_of(self, node, folder):
        other = [word.format(folder=folder) for word in self.commands.get(node, ())]
        return other or node_command(folder)

    @property
    def rpcs(self):
        return [Rpc(config.app["rpc_laddr"]) for config in self.configs]

    def configure(self, node, **settings):
        self.configs[node].app.update(settings)
        (self.folder(node) / "config.toml").write_bytes(self.configs[node].to_toml())

    def begin(self):
        self.start()
        for rpc in self.rpcs:
            rpc.reach(1)

    def enrol(self):
        """Make the folder of a newcomer that knows only genesis, and return its card."""
        node, port = len(self.configs), free_base_port(4)
        card = enrolment.enrol(self.folder(node), "127.0.0.1", port)
        for name in ("genesis.json", "comet-genesis.json"):
            shutil.copy(self.folder(0) / name, self.folder(node))
        founders, app = self.configs[0].peers.addresses, founding.settings(0, port + 2, 0)
        enrolment.write_node(self.folder(node), card, self.genesis, founders, app)
        self.configs.append(NodeConfig.parse((self.folder(node) / "config.toml").read_bytes()))
        self.nodes = range(node + 1)
        return card

    def approve_change(self, add, remove):
        """The first change, by just enough founders."""

        def move(node, motion):
            key, payload = enrolment.signing_key(self.folder(node)), motions.encode(motion)
            tx = Transaction.sign(key, self.genesis.chain_id, bytes(16), payload, Kind.VALIDATORS)
            reply = HTTP.post(f"{self.url(node)}/v1/transactions?wait=30", content=tx.raw)
            assert reply.status_code == 200, reply.text
            return tx.id

        proposal = move(0, motions.Propose(0, tuple(add), tuple(remove)))
        for node in range(1, self.genesis.committee.quorum):
            move(node, motions.Approve(proposal))

    def app_file(self, node, name):
        (self.folder(node) / APP_HOME).mkdir(exist_ok=True)
        return self.folder(node) / APP_HOME / name

    def log(self, node):
        return (self.folder(node) / LOG).read_text()

    def kill_applications(self, nodes):
        self.end_applications(nodes, signal.SIGKILL)

    def restart_with_an_open_block(self, send):
        """Two applications are away, so a block runs at node 0 and gets no certificate. That node
        is killed then, and its application lives on."""
        record, application = self.folder(0) / "data/abci/call", self.applications[0]
        self.kill_applications([2, 3])
        send()
        # The Commit of the block before looks the same, but only for a moment.
        until(lambda: all(time.sleep(0.1) or record.read_bytes()[:1] == b"b" for _ in range(10)))
        self.kill([0])
        until(lambda: record.read_bytes()[:1] == b"r")
        self.start([0])
        for node in (2, 3):
            self.spawn_application(node)
        assert self.applications[0] is application

    def require_proper_use(self):
        """Of the fickle application."""
        for node in self.nodes:
            misused, ran = self.app_file(node, "misused"), self.app_file(node, "ran")
            assert not misused.exists(), misused.read_text()
            runs = ran.read_text().splitlines()
            assert len(runs) == len(set(runs)), "a block ran twice in one application"
            assert "Traceback" not in self.log(node)
