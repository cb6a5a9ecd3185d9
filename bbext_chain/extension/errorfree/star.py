"""STAR, and the set of parties with one value that the error-free protocols derive from it.

A graph gives each party's neighbours, and every party is its own. An (n, t)-star is a pair of
sets C ⊆ D with |C| >= n - 2t and |D| >= n - t, where all of C are neighbours of all of D. STAR
finds one whenever the graph has a clique of n - t, and may find one when it has not.
"""

from collections.abc import Sequence, Set
from typing import NamedTuple

import networkx

from bbext_chain.core.committee import Committee, PartyId

Graph = Sequence[Set[PartyId]]


class Star(NamedTuple):
    centre: frozenset[PartyId]
    """C."""
    rim: frozenset[PartyId]
    """D."""


def conflict_matching(graph: Graph) -> list[tuple[PartyId, PartyId]]:
    """A maximum matching of the complement. Edges go in sorted, so the graph alone decides it."""
    pairs = ((x, y) for x in range(len(graph)) for y in range(x) if y not in graph[x])
    matching = networkx.max_weight_matching(networkx.Graph(list(pairs)), maxcardinality=True)
    return sorted((min(pair), max(pair)) for pair in matching)


def _greedy_conflicts(graph: Graph) -> int:
    """The size of some matching of the complement: a quick lower bound on the maximum."""
    unmatched, size = set(range(len(graph))), 0
    while unmatched:
        party = unmatched.pop()
        if rivals := unmatched.difference(graph[party]):
            unmatched.remove(rivals.pop())
            size += 1
    return size


def find_star(committee: Committee, graph: Graph) -> Star | None:
    # C holds unmatched parties only, so more than t pairs leave it too small.
    if _greedy_conflicts(graph) > committee.t:
        return None
    matching = conflict_matching(graph)
    unmatched = set(committee.members).difference(*matching)
    centre = frozenset(
        party for party in unmatched if not any(graph[party].isdisjoint(pair) for pair in matching)
    )
    rim = frozenset(party for party in committee.members if centre <= graph[party])
    if len(centre) < committee.honest_in_quorum or len(rim) < committee.quorum:
        return None
    return Star(centre, rim)


def find_core(committee: Committee, graph: Graph) -> frozenset[PartyId] | None:
    """The paper's set E: a quorum whose honest members hold the same value, or None.

    An edge between honest parties means that their encodings agree at both their indices. Honest
    members of C agree with t + 1 honest members of D, so they hold one value. A member of F has an
    honest neighbour in C, so its own shard is that value's. A member of E agrees with t + 1 honest
    members of F, so it holds that value too.
    """

    def with_neighbours(count: int, among: Set[PartyId]) -> frozenset[PartyId]:
        return frozenset(p for p in committee.members if len(graph[p] & among) >= count)

    quorum = committee.quorum
    # The members of E have a quorum of neighbours, which is far cheaper to test than a matching.
    if sum(len(neighbours) >= quorum for neighbours in graph) < quorum:
        return None
    star = find_star(committee, graph)
    if star is None:
        return None
    core = with_neighbours(quorum, with_neighbours(committee.one_honest, star.centre))
    return core if len(core) >= quorum else None
