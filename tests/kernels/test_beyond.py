"""Memberships and bounds on size, against plain restatements of their rules."""

import random
from collections import Counter, defaultdict
from fractions import Fraction

import networkx as nx
import numpy as np
import pytest

from nslpa_spark.kernels.hashing import mix
from nslpa_spark.kernels.memberships import covered_whole
from nslpa_spark.kernels.small import UNBOUNDED
from nslpa_spark.kernels.superstep import Rule
from nslpa_spark.pipeline import find_communities
from nslpa_spark.solve import bounds, contraction, division, schedule, trials
from scripts.experiments import beyond, model, quality
from tests import reference
from tests.graphs import by_key, clique, drawn_case, earlier_rows, rows_of, whole_of

BRIDGED_CLIQUES = clique(range(6)) + clique(range(6, 12)) + [(12, v) for v in range(12)]


def shares_of(whole, held):
    found = defaultdict(dict)
    for key, label, share in zip(np.repeat(whole.keys, held.counts), held.labels, held.shares(), strict=True):
        found[int(key)][int(label)] = float(share)
    return dict(found)


def covered_by_the_book(graph, labels, c, seed, most):
    held = {v: {labels[v]: 1} for v in graph}
    for _ in range(8):
        after = {}
        for v in graph:
            votes = {u: graph[v][u]["weight"] * (1 + Fraction(c) * reference.overlap(graph, u, v)) for u in graph[v]}
            heard, left, taken = Counter(), {u for u in votes if votes[u]}, [labels[v]]
            for u in left:
                heard.update(dict.fromkeys(held[u], votes[u]))
            while len(taken) < most:
                left = {u for u in left if taken[-1] not in held[u]}
                backers = {label: [votes[u] for u in left if label in held[u]] for label in heard}
                strong = [label for label, by in backers.items() if len(by) > 1 and 5 * sum(by) >= max(heard.values())]
                if not strong:
                    break
                taken.append(max(strong, key=lambda label: (sum(backers[label]), mix(label, mix(v, seed)))))
            total = sum(heard[label] for label in taken)
            after[v] = {label: float(heard[label] / total) if total else 1.0 for label in taken}
        held = after
    return held


@pytest.mark.parametrize("seed", range(40))
def test_the_rounds_that_visit_only_changes_give_what_full_rounds_do(seed):
    draw = random.Random(seed)
    rows = [
        (draw.randrange(30), draw.randrange(30), float(draw.choice([0, 1, 1, 3]))) for _ in range(draw.randint(9, 150))
    ]
    rows = rows if seed % 2 else [row[:2] for row in rows]
    whole, c, most = whole_of(rows), draw.choice([0.0, 0.25, 1.0]), draw.choice([2, 3, 8])
    labels = np.array([key // 5 if draw.random() < 0.8 else draw.randrange(9) for key in whole.keys])
    expected = covered_by_the_book(reference.graph_of(rows), by_key(whole, labels), c, seed, most)
    found = shares_of(whole, covered_whole(whole, labels, Rule(c, seed), most))
    assert found == {v: pytest.approx(shares) for v, shares in expected.items()}


FLOORS = {"dense-triple": 0.90, "small-groups": 0.85, "tenth-double": 0.89, "tenth-quadruple": 0.70}
FLOORS |= {"half-double": 0.68, "third-triple": 0.96, "disjoint": 0.99}


@pytest.mark.parametrize("name", FLOORS)
def test_memberships_reach_the_floor_of_overlapping_nmi(graphs, name):
    graph, truth = beyond.read_overlapping(graphs / "overlapping" / f"{name}.tsv.gz")
    for partitions in (1, 4):
        assert np.mean([beyond.onmi(beyond.ours(graph, partitions, seed), truth) for seed in range(3)]) >= FLOORS[name]


def assert_within(graph, labels, least, most, fixed=()):
    """Connected, none too large, and none too small beside one that could take it."""
    reference.assert_connected(graph, labels, fixed)
    sizes, pinned = Counter(labels.values()), {labels[v] for v in fixed if v in labels}
    assert max(sizes.values()) <= (most or UNBOUNDED)
    for a, b in {(labels[u], labels[v]) for u, v in graph.edges if labels[u] != labels[v]}:
        assert min(sizes[a], sizes[b]) >= (least or 1) or sizes[a] + sizes[b] > (most or UNBOUNDED) or {a, b} <= pinned


@pytest.mark.parametrize("seed", range(150))
def test_a_drawn_result_keeps_its_bounds_and_its_fixed_vertices(seed, monkeypatch):
    (rows, given, fixed, options), draw = drawn_case(seed), random.Random(seed)
    whole, graph = whole_of(rows), reference.graph_of(rows)
    fixed = fixed & set(graph)
    least = draw.choice([1, 2, 5])
    most = max(least, draw.choice([1, 3, 8, UNBOUNDED]), *Counter(given[v] for v in fixed).values())
    if seed % 2:  # no community and no graph of them fits one task
        monkeypatch.setattr(schedule, "SMALLEST_PARTITION", 3)
        monkeypatch.setattr(contraction, "default_partitions", lambda edges, _: 1 + edges // 10)
    labels = by_key(
        whole, model.run(whole, earlier_rows(given, fixed), min_size=least, max_size=most, **options).labels
    )
    assert_within(graph, labels, least, most, fixed)
    assert reference.groups({v: labels[v] for v in fixed}) == reference.groups({v: given[v] for v in fixed})


@pytest.mark.parametrize("seed", range(20))
def test_a_bound_divides_a_ring_into_its_cliques(seed):
    whole = whole_of(rows_of(nx.ring_of_cliques(30, 5)))
    found = by_key(whole, model.run(whole, seed=seed, refine=True, max_size=5).labels)
    assert reference.groups(found) == {frozenset(range(first, first + 5)) for first in range(0, 150, 5)}


@pytest.mark.parametrize(
    ("module", "limit"), [(bounds, {"max_size": 20}), (division, {"hierarchy": True, "leaf_size": 20})]
)
def test_a_giant_is_divided_without_the_rest_of_the_graph(monkeypatch, module, limit):
    giant = nx.ring_of_cliques(6, 10)
    rows = rows_of(giant) + [pair for first in range(100, 700, 3) for pair in clique(range(first, first + 3))]
    refined, refine_cold = [], module.refine_cold
    monkeypatch.setattr(module, "refine_cold", lambda start, *rest: refined.append(start) or refine_cold(start, *rest))
    monkeypatch.setattr(schedule, "SMALLEST_PARTITION", 3)
    src, dst = np.array(rows).T.copy()
    model.solved(src, dst, partitions=4, refine=True, resolution=0.01, **limit)
    assert (refined[0].graph.vertices, refined[0].graph.arcs) == (len(giant), 2 * giant.number_of_edges())


@pytest.mark.parametrize("refine", [False, True])
def test_a_star_obeys_the_bound_and_fills_it(refine):
    whole = whole_of([(0, leaf) for leaf in range(1, 1001)])
    sizes = Counter(model.run(whole, refine=refine, max_size=100).labels.tolist())
    assert Counter(sizes.values()) == {100: 1, 1: 901}


@pytest.mark.parametrize(("most", "joins"), [(UNBOUNDED, 10), (8, 0)])
def test_a_small_community_joins_its_best_tied_neighbour_that_has_room(most, joins):
    rows = [(*pair, 9.0) for pair in [*clique(range(5)), *clique(range(10, 16)), (20, 21), (21, 22), (20, 22)]]
    whole = whole_of([*rows, (20, 0, 0.5), (21, 10, 0.4), (22, 11, 0.4)])
    labels = by_key(whole, model.run(whole, min_size=4, max_size=most).labels)
    assert labels[20] == labels[21] == labels[22] == joins
    without_room = by_key(whole, model.run(whole, min_size=5, max_size=6).labels)  # nor can either spare two vertices
    assert [vertex for vertex, label in without_room.items() if label == 20] == [20, 21, 22]


@pytest.mark.parametrize("name", ["email", "PGP"])
@pytest.mark.parametrize("refine", [False, True])
def test_a_bounded_result_stays_when_it_comes_back_as_the_earlier_one(graphs, name, refine):
    whole, limits = (
        quality.read(graphs / "paper" / f"{name}.tsv").whole,
        {"refine": refine, "min_size": 5, "max_size": 60},
    )
    first = by_key(whole, model.run(whole, **limits).labels)
    assert by_key(whole, model.run(whole, earlier_rows(first), **limits).labels) == first


@pytest.mark.parametrize("partitions", [1, 4])
@pytest.mark.parametrize("seed", range(12))
def test_a_second_night_within_size_limits_keeps_up_with_a_first(seed, partitions):
    draw, options = random.Random(seed), {"refine": True, "min_size": 12, "partitions": partitions}
    rows = rows_of(nx.watts_strogatz_graph(120, 4, 0.05, seed=seed))
    yesterday = whole_of(rows)
    earlier = by_key(yesterday, model.run(yesterday, **options).labels)
    rows = draw.sample(rows, 210) + [tuple(draw.sample(range(120), 2)) for _ in range(30)]
    whole, graph = whole_of(rows), reference.graph_of(rows)
    cold = by_key(whole, model.run(whole, **options).labels)
    warm = by_key(whole, model.run(whole, earlier_rows(earlier), **options).labels)
    assert_within(graph, warm, 12, UNBOUNDED, set())
    assert reference.modularity(graph, warm) > reference.modularity(graph, cold) - 0.01


@pytest.mark.parametrize("seed", range(8))
def test_merging_small_communities_anew_does_not_lose_the_earlier_score_of_a_large_graph(seed, monkeypatch):
    monkeypatch.setattr(schedule, "SMALLEST_PARTITION", 3)
    rows = rows_of(nx.watts_strogatz_graph(120, 4, 0.05, seed=seed))
    whole, graph = whole_of(rows), reference.graph_of(rows)
    arcs = {vertex: vertex // 20 for vertex in graph}
    warm = by_key(whole, model.run(whole, earlier_rows(arcs), refine=True, min_size=20, partitions=4).labels)
    assert_within(graph, warm, 20, UNBOUNDED, set())
    assert reference.modularity(graph, warm) > reference.modularity(graph, arcs) - 0.01


def test_a_consensus_within_size_limits_makes_no_cold_trials(monkeypatch):
    rows, names, solve = rows_of(nx.watts_strogatz_graph(120, 4, 0.05, seed=1)), [], trials.solve
    monkeypatch.setattr(trials, "solve", lambda *given, name="": names.append(name) or solve(*given, name=name))
    earlier, options = earlier_rows({vertex: vertex // 40 for vertex in range(120)}), {"refine": True, "min_size": 40}
    find_communities(model.graph_of(whole_of(rows), earlier, runs=2, **options))
    assert "fresh_" in names
    names.clear()
    find_communities(model.graph_of(whole_of(rows), earlier, runs=2, consensus=True, **options))
    assert names == ["", ""]


def test_the_bound_beats_leiden_run_again_inside_large_communities(graphs):
    graph = quality.read(graphs / "paper" / "PGP.tsv")
    for most in (60, 500):
        ours = model.run(graph.whole, refine=True, max_size=most).labels
        assert graph.modularity(ours) > graph.modularity(beyond.leiden_again(graph, most, 0))
