"""A node that dies at a stage of a change of validators: `python -m ... FOLDER` runs `bbext node`.

A change passes its stages in a few blocks, too fast to aim at from outside. So after each commit
this process looks for an order in its folder, and kills itself if the chain has come that far.
"""

import os
import signal
import sys
import threading
from pathlib import Path

from bbext_chain.ledger import council
from bbext_node.chain.chain import Chain
from bbext_node.chain.commit import CertifiedBlock
from bbext_node.node import Node

STAGES = (
    "proposed",
    "approved",
    "dealt",
    "multiplied",
    "acknowledged",
    "complete",
    "handed over",
    "first block",
)

_ORDER = "ambush"


def ambushed_command(folder: Path) -> list[str]:
    return [sys.executable, "-P", "-m", "bbext_lab.chaos.ambush", str(folder)]


def lay(folder: Path, number: int, stage: str, delay: float) -> None:
    """Have the node die once, `delay` seconds after change `number` has reached `stage` there."""
    draft = folder / f"{_ORDER}.draft"
    draft.write_text(f"{number} {STAGES.index(stage)} {delay}")
    draft.rename(folder / _ORDER)


def _reached(chain: Chain, number: int) -> int:
    """The index of the last stage that change `number` has reached, or -1."""
    store, validator_set = chain.store, chain.epochs.current
    if validator_set.number >= number:
        return STAGES.index(
            "first block" if chain.tip.height >= validator_set.start else "handed over"
        )
    if validator_set.number < number - 1:
        return -1
    if council.successors(store):
        return STAGES.index("complete")
    if coming := council.dkg_session(store):
        signs = (True, coming.dealers, coming.multipliers, coming.acknowledged)
        return STAGES.index("approved") + max(i for i, sign in enumerate(signs) if sign)
    return STAGES.index("proposed") if council.proposals(store) else -1


def _run(folder: Path) -> None:
    from bbext_tools.cli import main

    commit = Node.on_commit

    def commit_and_look(self: Node, certified: CertifiedBlock) -> None:
        commit(self, certified)
        try:
            number, stage, delay = (folder / _ORDER).read_text().split()
        except FileNotFoundError:
            return
        if _reached(self.chain, int(number)) >= int(stage):
            (folder / _ORDER).unlink()
            if not float(delay):
                os.kill(os.getpid(), signal.SIGKILL)
            threading.Timer(float(delay), os.kill, (os.getpid(), signal.SIGKILL)).start()

    Node.on_commit = commit_and_look  # type: ignore[method-assign]
    sys.argv[1:] = ["node", "--home", str(folder)]
    main()


if __name__ == "__main__":
    _run(Path(sys.argv[1]))
