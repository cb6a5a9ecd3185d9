"""SHA-256 Merkle trees in the shape of RFC 6962: a node without a sibling moves up unchanged."""

from collections.abc import Iterable, Sequence
from hashlib import sha256

HASH_BYTES = 32


class MerkleTree:
    """With a larger `width`, a tree takes fewer hashes to make, and its proofs are longer."""

    def __init__(self, leaves: Iterable[bytes], width: int = 2) -> None:
        level = [sha256(b"\0" + leaf).digest() for leaf in leaves]
        self._levels, self._width = [level], width
        while len(level) > 1:
            row, step = b"".join(level), width * HASH_BYTES
            starts = range(0, len(row) - HASH_BYTES, step)
            alone = level[len(starts) * width :]
            level = [sha256(b"\1" + row[at : at + step]).digest() for at in starts] + alone
            self._levels.append(level)
        self.root = level[0] if level else sha256().digest()

    def proof(self, index: int) -> list[bytes]:
        """The siblings on the way from leaf `index` to the root."""
        siblings: list[bytes] = []
        for level in self._levels:
            first = index - index % self._width
            siblings += level[first:index] + level[index + 1 : first + self._width]
            index //= self._width
        return siblings


def proves(
    root: bytes, leaf: bytes, index: int, count: int, proof: Sequence[bytes], width: int = 2
) -> bool:
    """Whether `proof` shows `leaf` at `index` in the tree of `count` leaves under `root`."""
    if not 0 <= index < count or any(len(sibling) != HASH_BYTES for sibling in proof):
        return False
    node, used = sha256(b"\0" + leaf).digest(), 0
    while count > 1:
        place = index % width
        end = used + min(width, count - index + place) - 1
        node, used = _parent([*proof[used : used + place], node, *proof[used + place : end]]), end
        index, count = index // width, -(-count // width)
    return used == len(proof) and node == root


def _parent(children: list[bytes]) -> bytes:
    return sha256(b"\1" + b"".join(children)).digest() if len(children) > 1 else children[0]
