"""Which of the bundles in one of the node's blocks go into CometBFT's. Every honest node agrees.

ABCI assumes that one proposer makes a block, and here each validator has prepared a part. Authors
share the block's bytes and gas, and then the application is shown the whole. If it refuses,
the authors are tried one by one. Whoever has waited longest for a block goes first both times, so a
faulty author that claims the whole of every block starves nobody.

Once a bundle is left out, so is every bundle that its author made before learning of that, and the
author prepares them again. So an author's bundles keep their order.
"""

from collections.abc import Awaitable, Callable, Mapping
from itertools import chain, zip_longest
from typing import NamedTuple

from bbext_comet.notes import Choice

Accepts = Callable[[list[int]], Awaitable[bool]]
Queues = list[list[int]]
"""The places of each author's bundles, the author that has waited longest first."""


class Claim(NamedTuple):
    """What a bundle asks of a block. `height` is that of its author's last block."""

    author: bytes
    height: int
    size: float
    gas: int


class Room(NamedTuple):
    size: int
    gas: float


async def choose(
    claims: Mapping[int, Claim], before: Choice, height: int, room: Room, accepts: Accepts
) -> Choice:
    """`claims` are by place. If `accepts` is called at all, then last for the chosen places."""
    by_author: dict[bytes, list[int]] = {}
    for place, claim in claims.items():
        if claim.height >= before.setbacks.get(claim.author, 0):
            by_author.setdefault(claim.author, []).append(place)
    line = [author for author in by_author if author not in before.served] + before.served
    queues = [by_author[author] for author in line if author in by_author]
    taken, refused = await _acceptable(_within(room, queues, claims), accepts)
    served = {claims[place].author for place in taken}
    left_out = {claims[place].author for place in set(chain(*queues)).difference(taken)}
    return Choice(
        taken,
        refused,
        dict(sorted((before.setbacks | dict.fromkeys(left_out, height)).items())),
        [a for a in before.served if a not in served] + [a for a in line if a in served],
    )


def _within(room: Room, queues: Queues, claims: Mapping[int, Claim]) -> Queues:
    size, gas = float(room.size), room.gas
    fitting: dict[bytes, list[int]] = {}
    stopped = set()
    for place in chain(*zip_longest(*queues)):
        if place is None or (claim := claims[place]).author in stopped:
            continue
        if claim.size > size or claim.gas > gas:
            stopped.add(claim.author)
        else:
            size, gas = size - claim.size, gas - claim.gas
            fitting.setdefault(claim.author, []).append(place)
    return list(fitting.values())


async def _acceptable(queues: Queues, accepts: Accepts) -> tuple[list[int], list[int]]:
    """Of each author all bundles, or else its first. That bounds the calls to two for each.

    A bundle counts as refused only if it was shown alone, or another's could get it dropped.
    """
    shown = everything = sorted(chain(*queues))
    if not everything or await accepts(everything):
        return everything, []
    taken: list[int] = []
    refused = []
    for own in queues:
        for attempt in (own, own[:1])[: len(own)]:
            if (trial := sorted(taken + attempt)) != everything and await accepts(shown := trial):
                taken = trial
                break
        if not taken:
            refused.append(own[0])
    # An application may have begun to run the last block that it was shown.
    if shown != taken:
        await accepts(taken)
    return taken, refused
