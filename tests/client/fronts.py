"""Mock nodes. Each stands in front of a real one, and a function decides what it answers."""

import json
import socket
import ssl
import threading
from contextlib import closing, suppress
from http.client import HTTPConnection
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import NamedTuple

from bbext_chain.ledger.transaction import pack_batch
from bbext_tools.cluster import free_base_port


class Reply(NamedTuple):
    """`body` is bytes, chunks of bytes, or what goes into JSON."""

    status: int
    body: object
    headers: tuple = ()


PENDING = Reply(202, {"status": "pending"})


class Request(BaseHTTPRequestHandler):
    def do_GET(self):
        self.body = self.rfile.read(int(self.headers.get("content-length", 0)))
        reply = self.server.conduct(self)
        if reply is None:
            return
        body = json.dumps(reply.body).encode() if isinstance(reply.body, dict) else reply.body
        with suppress(OSError):
            self.send_response(reply.status)
            for header in reply.headers:
                self.send_header(*header)
            self.end_headers()
            for chunk in [body] if isinstance(body, bytes) else body:
                self.wfile.write(chunk)

    do_POST = do_GET

    def forward(self, path=None, body=None):
        """The real node's reply to this request, or to one for `path`."""
        with closing(HTTPConnection(self.server.behind)) as connection:
            if path:
                connection.request("POST" if body else "GET", path, body)
            else:
                connection.request(self.command, self.path, self.body)
            reply = connection.getresponse()
            return Reply(reply.status, reply.read())

    def log_message(self, *_):
        pass


class Front(ThreadingHTTPServer):
    def __init__(self, behind, conduct, tls=None, ipv6=False):
        self.address_family = socket.AF_INET6 if ipv6 else socket.AF_INET
        super().__init__(("::1" if ipv6 else "127.0.0.1", 0), Request)
        if tls:
            self.socket = tls.wrap_socket(self.socket, server_side=True)
        self.behind = behind.removeprefix("http://")
        self.conduct = conduct
        self.closing = threading.Event()
        host = "[::1]" if ipv6 else "127.0.0.1"
        self.url = f"{'https' if tls else 'http'}://{host}:{self.server_port}"
        threading.Thread(target=self.serve_forever, args=(0.02,), daemon=True).start()

    def __exit__(self, *_):
        self.closing.set()
        self.shutdown()
        self.server_close()


def serving(pem):
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(pem)
    return context


def configure(home, line):
    with (home / "client.toml").open("a") as file:
        file.write(line + "\n")


def down():
    return f"http://127.0.0.1:{free_base_port(1)}"


def frozen(request):
    request.server.closing.wait()


def refusal(code, status=400, message="no"):
    return Reply(status, {"error": {"code": code, "message": message}})


def on(route, conduct):
    """`conduct` for the paths that contain `route`, and honesty for the rest."""
    return lambda request: conduct(request) if route in request.path else request.forward()


def altering(route, change):
    """Honest, except that `change` edits the JSON of this route."""

    def conduct(request):
        reply = request.forward()
        content = json.loads(reply.body)
        change(content)
        return Reply(reply.status, content)

    return on(route, conduct)


def hoarding(arrange, posts):
    """Holds all that it is given until the client waits, and commits it as `arrange` has it."""
    held = []

    def conduct(request):
        if request.command == "POST":
            held.append(request.body)
        if "wait=0" in request.path and held:
            return PENDING
        if held:
            posts.append(len(held))
            request.forward("/v1/batches?wait=30", pack_batch(arrange(held)))
            held.clear()
        return request.forward()

    return conduct
