"""A small ABCI 2.0 application: a notebook in which each author numbers their notes from 1.

    bbext devnet --app abci --app-command 'python examples/abci_app/notebook.py {address} {home}'
    curl 'localhost:26657/broadcast_tx_commit?tx="ada:1:hello"'
    curl 'localhost:26667/abci_query?data="ada:1"'

It takes only the protobuf messages from bbext, and runs under CometBFT 0.38 as well.
"""

import json
import os
import re
import socket
import sys
import threading
from hashlib import sha256
from pathlib import Path

from bbext_comet.schema import framed, pb

NOTE = re.compile(rb"([a-z][a-z0-9]*):([1-9][0-9]{0,8}):([ -~]*)")
MALFORMED, OUT_OF_TURN, NOT_FOUND = 1, 2, 3
ACCEPT, REJECT = 1, 2


class Notebook:
    """Each method answers the ABCI call of its name, with the fields of the response."""

    def __init__(self, home):
        self.file = home / "notebook.json"
        self.state = {"height": 0, "hash": "", "notes": {}}
        if self.file.exists():
            self.state = json.loads(self.file.read_text())
        self.publish()

    def publish(self):
        """Queries see only what is committed, and CheckTx counts on from there."""
        self.height, self.hash = self.state["height"], bytes.fromhex(self.state["hash"])
        self.counts = {author: len(notes) for author, notes in self.state["notes"].items()}
        self.checked = dict(self.counts)

    def info(self, request):
        return {"last_block_height": self.height, "last_block_app_hash": self.hash}

    def init_chain(self, request):
        self.state["hash"] = sha256(request.chain_id.encode()).hexdigest()
        return {"app_hash": bytes.fromhex(self.state["hash"])}

    def check_tx(self, request):
        if not (note := NOTE.fullmatch(request.tx)):
            return {"code": MALFORMED, "log": b"a note is AUTHOR:NUMBER:TEXT"}
        author = note[1].decode()
        if int(note[2]) != (due := self.checked.get(author, 0) + 1):
            return {"code": OUT_OF_TURN, "log": b"the next number is %d" % due}
        self.checked[author] = due
        return {"gas_wanted": 1}

    def prepare_proposal(self, request):
        return {"txs": [tx.rstrip() for tx in request.txs]}

    def process_proposal(self, request):
        return {"status": ACCEPT if all(map(NOTE.fullmatch, request.txs)) else REJECT}

    def finalize_block(self, request):
        results = [self.write(*NOTE.fullmatch(tx).groups()) for tx in request.txs]
        digest = sha256(bytes.fromhex(self.state["hash"]) + b"\n".join(request.txs))
        self.state |= {"height": request.height, "hash": digest.hexdigest()}
        page = event(b"page", notes=b"%d" % len(results))
        return {"tx_results": results, "events": [page], "app_hash": digest.digest()}

    def write(self, author, number, text):
        notes = self.state["notes"].setdefault(author.decode(), [])
        if int(number) != len(notes) + 1:
            return {"code": OUT_OF_TURN, "log": b"the next number is %d" % (len(notes) + 1)}
        notes.append(text.decode())
        return {"gas_used": 1, "events": [event(b"note", author=author, number=number, text=text)]}

    def commit(self, request):
        # Nothing is synced: after a power cut, the node replays what is missing.
        draft = self.file.with_suffix(".new")
        draft.write_text(json.dumps(self.state))
        os.replace(draft, self.file)
        self.publish()
        return {}

    def query(self, request):
        """`AUTHOR` gives the number of their notes, and `AUTHOR:NUMBER` one of them."""
        author, _, number = request.data.decode(errors="replace").partition(":")
        answer, count = {"key": request.data, "height": self.height}, self.counts.get(author, 0)
        if not number:
            return answer | {"value": b"%d" % count}
        if not (number.isdecimal() and 1 <= int(number) <= count):
            return answer | {"code": NOT_FOUND, "log": b"there is no such note"}
        return answer | {"value": self.state["notes"][author][int(number) - 1].encode()}

    def echo(self, request):
        return {"message": request.message}

    def flush(self, request):
        return {}


def event(kind, **attributes):
    pairs = [{"key": k.encode(), "value": v, "index": True} for k, v in attributes.items()]
    return {"type": kind, "attributes": pairs}


def requests(stream):
    """Each is behind its length, which has seven bits in a byte."""
    size = shift = 0
    while byte := stream.read(1):
        size, shift = size | (byte[0] & 0x7F) << shift, shift + 7
        if byte[0] <= 0x7F:
            if len(data := stream.read(size)) < size:
                return
            yield pb.Request.FromString(data)
            size = shift = 0


def attend(application, lock, connection):
    try:
        with connection, connection.makefile("rwb") as stream:
            for request in requests(stream):
                ((field, content),) = request.ListFields()
                with lock:
                    response = getattr(application, field.name)(content)
                stream.write(framed(pb.Response(**{field.name: response})))
                if field.name == "flush":
                    stream.flush()
    except ConnectionError:
        pass


def listen(address):
    if address.startswith("unix://"):
        path = address.removeprefix("unix://")
        Path(path).unlink(missing_ok=True)
        return socket.create_server(path, family=socket.AF_UNIX)
    host, _, port = address.removeprefix("tcp://").rpartition(":")
    server = socket.create_server((host, int(port)))
    server.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return server


def main(kind=Notebook):
    if len(sys.argv) != 3:
        sys.exit(f"usage: {sys.argv[0]} tcp://HOST:PORT|unix://PATH FOLDER")
    home, lock = Path(sys.argv[2]), threading.Lock()
    home.mkdir(parents=True, exist_ok=True)
    application, server = kind(home), listen(sys.argv[1])
    while True:
        arguments = application, lock, server.accept()[0]
        threading.Thread(target=attend, args=arguments, daemon=True).start()


if __name__ == "__main__":
    main()
