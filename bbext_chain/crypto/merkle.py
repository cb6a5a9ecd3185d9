"""SHA-256 Merkle trees in the shape of RFC 6962: a node without a sibling moves up unchanged."""

from collections.abc import Iterable, Sequence
from hashlib import sha256

HASH_BYTES = 32


class MerkleTree:
    def __init__(self, leaves: Iterable[bytes]) -> None:
        level = [sha256(b"\0" + leaf).digest() for leaf in leaves]
        self._levels = [level]
        while len(level) > 1:
            pairs = zip(level[::2], level[1::2], strict=False)
            unpaired = level[-1:] if len(level) % 2 else []
            level = [sha256(b"\1" + left + right).digest() for left, right in pairs] + unpaired
            self._levels.append(level)
        self.root = level[0] if level else sha256().digest()

    def proof(self, index: int) -> list[bytes]:
        """The siblings on the way from leaf `index` to the root."""
        siblings = ((level, index >> depth ^ 1) for depth, level in enumerate(self._levels))
        return [level[sibling] for level, sibling in siblings if sibling < len(level)]


def proves(root: bytes, leaf: bytes, index: int, count: int, proof: Sequence[bytes]) -> bool:
    """Whether `proof` shows `leaf` at `index` in the tree of `count` leaves under `root`."""
    if not 0 <= index < count or any(len(sibling) != HASH_BYTES for sibling in proof):
        return False
    node = sha256(b"\0" + leaf).digest()
    used = 0
    while count > 1:
        if index ^ 1 < count:
            if used == len(proof):
                return False
            node = sha256(
                b"\1" + (proof[used] + node if index & 1 else node + proof[used])
            ).digest()
            used += 1
        index, count = index // 2, (count + 1) // 2
    return used == len(proof) and node == root
