"""The whole chain's traffic over the lower bound, from what each node says that it has received.

Bytes sent would add up to the same, but one node may honestly send them all. What honest nodes
receive is alike, so a report that is far above the others can be told from theirs.
"""

from collections.abc import Iterable
from typing import Any

from bbext_node.peers import Tally

_MOST_OVER_HONEST = 2


def bandwidth(own: Tally, reported: Iterable[Tally], faulty: int) -> dict[str, Any]:
    """Each committed byte must reach all nodes but one. Each node counts from its own start."""
    tallies = [tally for tally in (own, *reported) if tally.committed]
    copies = sorted((tally.received / tally.committed for tally in tallies), reverse=True)
    ratio = None
    if len(copies) > faulty + 1:
        most = _MOST_OVER_HONEST * copies[faulty]
        ratio = sum(min(count, most) for count in copies) / (len(copies) - 1)
    return {"ratio": ratio, "nodes": len(copies)}
