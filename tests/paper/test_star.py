from itertools import combinations, product
from random import Random

import pytest

from bbext_chain.core.committee import Committee
from bbext_chain.extension.errorfree.star import conflict_matching, find_core, find_star


def graph_of(n, edges):
    graph = [{party} for party in range(n)]
    for x, y in edges:
        graph[x].add(y)
        graph[y].add(x)
    return graph


def largest_matching(graph, left):
    if not left:
        return 0
    first, *rest = left
    partners = [party for party in rest if party not in graph[first]]
    matched = (1 + largest_matching(graph, [p for p in rest if p != q]) for q in partners)
    return max([largest_matching(graph, rest), *matched])


def check_against_brute_force(committee, graph):
    matching = conflict_matching(graph)
    assert all(y not in graph[x] for x, y in matching)
    assert len(set().union(*matching)) == 2 * largest_matching(graph, committee.members)
    quorums = map(set, combinations(committee.members, committee.quorum))
    cliques = [quorum for quorum in quorums if all(quorum <= graph[p] for p in quorum)]
    star = find_star(committee, graph)
    if star:
        assert star.centre <= star.rim
        assert len(star.centre) >= committee.honest_in_quorum
        assert len(star.rim) >= committee.quorum
        assert all(star.rim <= graph[party] for party in star.centre)
    for clique in cliques:
        assert star
        assert clique <= find_core(committee, graph)
    return bool(cliques)


@pytest.mark.parametrize("n", [1, 2, 3, 4, 5])
def test_star_matches_brute_force_on_every_small_graph(n):
    pairs = list(combinations(range(n), 2))
    for kept in product((False, True), repeat=len(pairs)):
        edges = [pair for pair, keep in zip(pairs, kept, strict=True) if keep]
        check_against_brute_force(Committee.of(n), graph_of(n, edges))


def test_star_matches_brute_force_on_random_graphs(seed):
    random, with_clique = Random(seed), 0
    for _ in range(600):
        n, density = random.randint(6, 10), random.uniform(0.6, 0.95)
        edges = [pair for pair in combinations(range(n), 2) if random.random() < density]
        with_clique += check_against_brute_force(Committee.of(n), graph_of(n, edges))
    assert 50 < with_clique < 550


def test_a_party_in_conflict_with_both_ends_of_a_pair_is_left_out_of_the_centre():
    edges = [pair for pair in combinations(range(7), 2) if max(pair) > 2]
    assert find_star(Committee.of(7), graph_of(7, edges)) == ({3, 4, 5, 6}, set(range(7)))


def test_the_matching_depends_on_the_graph_alone(seed):
    random = Random(seed)
    edges = random.sample(list(combinations(range(40), 2)), 700)
    matching = conflict_matching(graph_of(40, edges))
    random.shuffle(edges)
    assert conflict_matching(graph_of(40, edges)) == matching


def test_lemma_honest_members_of_a_core_hold_one_value(seed):
    """Two values agree on at most t shards, and faulty parties agree with whom they like."""
    random, found = Random(seed), 0
    for _ in range(3000):
        n = random.randint(4, 10)
        committee = Committee.of(n)
        honest = random.sample(range(n), committee.quorum)
        odd = set(honest[: random.randint(1, len(honest) // 2)])
        common = set(random.sample(honest, committee.t))
        density = random.choice((0.8, 1.0))
        edges = [
            (x, y)
            for x, y in combinations(range(n), 2)
            if ((x in odd) == (y in odd) or {x, y} <= common)
            if {x, y} <= {*honest}
        ]
        edges += [
            (x, y) for x in {*range(n)} - {*honest} for y in range(n) if random.random() < density
        ]
        if core := find_core(committee, graph_of(n, edges)):
            found += 1
            assert len(core) >= committee.quorum
            assert len({party in odd for party in core.intersection(honest)}) == 1
    assert found > 300
