"""What operators and bad disks do to the folder of a node that is down."""

import os
import shutil
from contextlib import closing
from pathlib import Path
from random import Random

from bbext_node.home.folder import DATABASE, JOURNAL, SEALED_BODIES
from bbext_storage.store import ChainStore

_SPOILED_ROWS = (
    "UPDATE transactions SET raw = zeroblob(length(raw)) WHERE height = ? AND segment IS NULL",
    "UPDATE blocks SET certificate = zeroblob(length(certificate)) WHERE height = ?",
    "UPDATE blocks SET header = x'00' WHERE height = ?",
)


def spoil_old_block(folder: Path, chain_id: bytes, heights: list[int], random: Random) -> str:
    """Damage one of these blocks, or a sealed file, and say how."""
    if not (folder / DATABASE).exists():
        return "nothing"
    with closing(ChainStore(folder / DATABASE, chain_id)) as store:
        sealed = [
            path for path in sorted((folder / SEALED_BODIES).glob("*.body")) if path.stat().st_size
        ]
        if sealed and random.random() < 0.7:
            path, size = random.choice(sealed), random.choice((None, 0, 5000))
            path.unlink() if size is None else os.truncate(path, min(size, path.stat().st_size))
            return path.name
        if not (heights := [height for height in heights if height < store.height]):
            return "nothing"
        store.database.select(random.choice(_SPOILED_ROWS), height := random.choice(heights))
        return f"block {height}"


def read_journal(folder: Path) -> dict[str, bytes]:
    return {path.name: path.read_bytes() for path in sorted((folder / JOURNAL).glob("*.log"))}


def restore_journal(folder: Path, files: dict[str, bytes]) -> None:
    """Put an earlier copy in the journal's place."""
    if (folder / JOURNAL).exists():
        shutil.rmtree(folder / JOURNAL)
        (folder / JOURNAL).mkdir()
        for name, content in files.items():
            (folder / JOURNAL / name).write_bytes(content)
