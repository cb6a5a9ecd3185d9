"""False statements: two proposals, forged transactions, false signatures and false blocks."""

from collections.abc import Callable
from random import Random

from msgspec.structs import replace

from bbext_client.home import CLIENT_KEY, read_key
from bbext_lab.chaos.load import signed_write
from bbext_lab.chaos.traitor.proposers import Faces, proposing
from bbext_lab.chaos.traitor.trait import Trait, context_of, flip_last
from bbext_node import frames
from bbext_node.home.folder import NodeHome

FORGED_KEY = "forged"


def treacherous(home: NodeHome, seed: int) -> NodeHome:
    """`home` with an engine that at each height equivocates, or proposes a forged transaction."""
    signer, chain_id = read_key(home.folder.parent / CLIENT_KEY), home.genesis.chain_id
    others = context_of(home).lane_context.others

    def faces(height: int) -> Faces:
        random = Random(f"{seed} {height}")
        if random.random() < 0.5:
            first, second = (signed_write(signer, chain_id, "twin", 99, random) for _ in range(2))
            audience = set(random.sample(others, random.randint(1, len(others) - 1)))
            return [(first.raw, set(others) - audience), (second.raw, audience)]
        forged = flip_last(signed_write(signer, chain_id, FORGED_KEY, 99, random).raw)
        return [(forged, set(others))]

    return proposing(home, faces)


def _alter_a_transaction(parts: list[frames.BlockPart]) -> list[frames.BlockPart]:
    for part in parts:
        part.transactions[:1] = map(flip_last, part.transactions[:1])
    return parts


LIES: dict[str, Callable[[list[frames.BlockPart]], list[frames.BlockPart]]] = {
    "altered transaction": _alter_a_transaction,
    "missing transaction": lambda parts: [
        replace(part, transactions=part.transactions[1:]) for part in parts
    ],
    "forged certificate": lambda parts: [
        replace(part, certificate=flip_last(part.certificate)) for part in parts
    ],
    "reversed": lambda parts: parts[::-1],
    "doubled": lambda parts: [part for part in parts for _ in range(2)][: frames.REPLY_BLOCKS],
    "gap": lambda parts: parts[1:],
}


class Lies(Trait):
    def corrupt(self, home: NodeHome) -> NodeHome:
        return treacherous(home, self.traitor.seed)

    def filter(self, peer: int, frame: frames.Frame) -> frames.Frame:
        random = self.traitor.random
        match frame:
            case frames.Blocks():
                return replace(frame, parts=random.choice(list(LIES.values()))(frame.parts))
            case frames.CompactBlocks():
                shortened = [replace(o, entries=o.entries[:-1]) for o in frame.compact_blocks]
                return replace(frame, compact_blocks=shortened)
            case frames.Vote() if random.random() < 0.3:
                return replace(frame, signature=flip_last(frame.signature))
            case frames.Hello():
                return replace(frame, heard_at=frame.heard_at + random.choice((0, 1000)))
        return frame
