"""The benchmark's line to a node: bare `http.client`, which leaves the cores to the nodes."""

import http.client
import socket
import ssl
import time
from contextlib import closing, suppress
from functools import partial
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

import msgspec

from bbext_chain.ledger.documents import from_toml
from bbext_chain.ledger.genesis import Genesis
from bbext_client.home import CLIENT_CONFIG, GENESIS, ClientConfig, read_document
from bbext_node.errors import NodeError

TIMEOUT_SECONDS = 300

_RETRY_SECONDS = 0.05


class _Summary(msgspec.Struct):
    status: str
    code: str = ""
    size: int = 0


class _Reply(msgspec.Struct):
    transactions: list[_Summary]


class Api:
    """One keep-alive connection to a node."""

    def __init__(self, home: Path, node: int) -> None:
        config = read_document(home / CLIENT_CONFIG, partial(from_toml, kind=ClientConfig))
        url = urlsplit(config.nodes[node])
        self.node = node
        self._headers = {}
        self._abandoned = False
        self._connection = http.client.HTTPConnection(url.netloc, timeout=TIMEOUT_SECONDS)
        if config.token_file:
            genesis = read_document(home / GENESIS, Genesis.parse)
            tls = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
            tls.load_verify_locations(cadata=bytes.fromhex(genesis.validators[node].certificate))
            self._connection = http.client.HTTPSConnection(
                url.netloc, timeout=TIMEOUT_SECONDS, context=tls
            )
            token = (home / config.token_file).read_text().strip()
            self._headers["Authorization"] = f"Bearer {token}"

    def status(self) -> Any:
        with closing(self):
            return msgspec.json.decode(self._ask("GET", "/v1/status"))

    def commit(self, batch: bytes) -> int:
        """Submit until all of `batch` has committed, and return its transactions' bytes."""
        body = self._ask("POST", "/v1/batches?wait=60", batch)
        summaries = msgspec.json.decode(body, type=_Reply).transactions
        if failed := {summary.code for summary in summaries} - {"ok"}:
            raise NodeError(f"a transaction of the load ended as {failed.pop()}")
        return sum(summary.size for summary in summaries)

    def abandon(self) -> None:
        """Make a call in another thread fail now."""
        self._abandoned = True
        if link := self._connection.sock:
            with suppress(OSError):
                socket.socket.shutdown(link, socket.SHUT_RDWR)

    def close(self) -> None:
        self._connection.close()

    def _ask(self, method: str, path: str, body: bytes | None = None) -> bytes:
        deadline = time.monotonic() + TIMEOUT_SECONDS
        while time.monotonic() < deadline and not self._abandoned:
            try:
                self._connection.request(method, path, body, self._headers)
                response = self._connection.getresponse()
                reply = response.read()
            except ConnectionRefusedError:
                raise NodeError(f"node {self.node} takes no clients") from None
            except (OSError, http.client.HTTPException):
                # A node closes a connection that is idle, and may close one that it refuses.
                self.close()
            else:
                if response.status == 200:
                    return reply
                if response.status not in (202, 429):
                    raise NodeError(f"node {self.node} answered {response.status}: {reply[:200]!r}")
            time.sleep(_RETRY_SECONDS)
        raise NodeError(f"a request to node {self.node} was not done in {TIMEOUT_SECONDS} seconds")
