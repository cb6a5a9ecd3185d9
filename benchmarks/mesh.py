"""One party of a bare mesh that streams large frames to every other, with small ones between.

Run it once on each host, within a few seconds, with a folder that `deal` has made:

    python benchmarks/mesh.py deal FOLDER HOST HOST...
    python benchmarks/mesh.py run FOLDER INDEX [CONGESTION_CONTROL]

Each prints what it received, and how long a small frame took there and back.
"""

import json
import statistics
import struct
import sys
import time
from pathlib import Path

import trio

from bbext_node.address import Address, listen
from bbext_node.links.mesh import Mesh
from bbext_node.links.tls import make_identity

SECONDS = 15
LARGE = bytes(2**20)
SMALL = struct.Struct(">?d")
PORT = 9000


class Streamer:
    def __init__(self, mesh: Mesh) -> None:
        self.mesh = mesh
        self.linked: set[int] = set()
        self.delays: list[float] = []

    def on_connect(self, peer: int) -> None:
        self.linked.add(peer)

    def on_disconnect(self, peer: int, broke_framing: bool) -> None:
        self.linked.discard(peer)

    def on_frame(self, peer: int, frame: bytes) -> None:
        if len(frame) == SMALL.size:
            is_reply, sent_at = SMALL.unpack(frame)
            if is_reply:
                self.delays.append(trio.current_time() - sent_at)
            else:
                self.mesh.send(peer, SMALL.pack(True, sent_at))

    async def measure(self) -> dict[str, float]:
        while len(self.linked) < len(self.mesh.traffic):
            await trio.sleep(0.01)
        cpu = time.process_time()
        with trio.move_on_after(SECONDS):
            while True:
                for peer in self.linked:
                    self.mesh.send(peer, SMALL.pack(False, trio.current_time()))
                    while self.mesh.queued(peer) < 64 * len(LARGE):
                        self.mesh.send(peer, LARGE)
                await trio.sleep(0.05)
        received = sum(traffic.bytes_received for traffic in self.mesh.traffic.values())
        return {
            "mbit": round(received * 8 / 1e6 / SECONDS, 2),
            "small_median_ms": round(statistics.median(self.delays) * 1000),
            "small_worst_ms": round(max(self.delays) * 1000),
            "cpu_seconds": round(time.process_time() - cpu, 2),
        }


def deal(folder: Path, hosts: list[str]) -> None:
    identities = [make_identity(f"party {party}") for party in range(len(hosts))]
    for party, identity in enumerate(identities):
        (folder / f"{party}.pem").write_bytes(identity.pem)
    certificates = [identity.certificate.hex() for identity in identities]
    (folder / "parties.json").write_text(json.dumps([hosts, certificates]))


async def run(folder: Path, me: int, control: list[str]) -> None:
    hosts, certificates = json.loads((folder / "parties.json").read_text())
    addresses = [Address(host, PORT) for host in hosts]
    mesh = Mesh(
        me=me,
        addresses=addresses,
        certificates=list(map(bytes.fromhex, certificates)),
        pem=folder / f"{me}.pem",
        network_id=bytes(32),
        max_frame=len(LARGE),
        max_queued=128 * len(LARGE),
        **({"congestion_control": control[0]} if control else {}),
    )
    streamer = Streamer(mesh)
    async with trio.open_nursery() as nursery:
        nursery.start_soon(mesh.run, trio.SocketListener(listen(addresses[me])), streamer)
        print(json.dumps(await streamer.measure()), flush=True)
        await trio.sleep(1)
        nursery.cancel_scope.cancel()


if __name__ == "__main__":
    match sys.argv[1:]:
        case ["deal", folder, *hosts]:
            deal(Path(folder), hosts)
        case ["run", folder, index, *control]:
            trio.run(run, Path(folder), int(index), control)
        case _:
            sys.exit(__doc__)
