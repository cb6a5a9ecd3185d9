"""A faulty validator as a process. It takes no clients."""

import argparse
import shutil
from pathlib import Path

import trio

from bbext_lab.chaos.traitor import BEHAVIOURS
from bbext_lab.chaos.traitor.trait import TICK_SECONDS, Traitor
from bbext_node import frames
from bbext_node.address import Address, listen
from bbext_node.home.folder import JOURNAL, NodeHome
from bbext_node.links.mesh import Mesh
from bbext_node.node import open_node
from bbext_node.process.allocator import tune_process


async def run(folder: Path, behaviour: str, seed: int) -> None:
    traitor = Traitor(NodeHome.load(folder), BEHAVIOURS[behaviour], seed)

    class FilteredMesh(Mesh):
        def send(self, peer: int, frame: bytes, urgent: bool = False) -> None:
            decoded = frames.decode(frame)
            assert decoded is not None
            for passed in traitor.filter(peer, decoded):
                super().send(peer, frame if passed is decoded else frames.encode(passed), urgent)

    # Its engine may not be the one that wrote the journal.
    shutil.rmtree(folder / JOURNAL, ignore_errors=True)
    with open_node(traitor.home, FilteredMesh) as node:
        traitor.start(node, lambda peer, frame: Mesh.send(node.mesh, peer, frames.encode(frame)))
        listener = trio.SocketListener(listen(Address.parse(node.home.config.peers.listen)))
        async with trio.open_nursery() as nursery:
            nursery.start_soon(node.run, listener)
            while True:
                await trio.sleep(TICK_SECONDS)
                traitor.tick()


if __name__ == "__main__":
    parser = argparse.ArgumentParser("python -m bbext_lab.chaos.traitor", description=__doc__)
    parser.add_argument("folder", type=Path, help="of a node in a throwaway chain")
    parser.add_argument("--behaviour", choices=BEHAVIOURS, default="liar")
    parser.add_argument("--seed", type=int, default=0)
    given = parser.parse_args()
    tune_process()
    trio.run(run, given.folder, given.behaviour, given.seed)
