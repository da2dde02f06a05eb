"""The product's refinement, on graphs in one task and through supersteps on a local exchange."""

import networkx as nx
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from nslpa_spark.graph import sizing
from nslpa_spark.solve import schedule
from scripts.experiments import model
from tests import reference
from tests.graphs import any_rows, by_key, clique, drawn_case, earlier_rows, grid, rows_of, whole_of

both_ways = pytest.mark.parametrize("partitions", [1, 4])
FEATHERS = [(*row, 1.0) for row in clique(range(5)) + clique(range(5, 8))] + [(8, 0, 1.1e-16), (8, 5, 1e-16)]


def refined(rows, earlier=None, fixed=(), c=1.0, seed=0, partitions=1, resolution=1.0, **_):
    whole = whole_of(rows)
    options = {"c": c, "seed": seed, "partitions": partitions, "resolution": resolution}
    labels, solution = model.run(whole, earlier_rows(earlier, fixed), refine=True, **options)
    assert solution.work.converged
    return by_key(whole, labels), solution.work


@given(any_rows, st.sampled_from([0.3, 1.0, 4.0]), st.sampled_from([1, 3]))
@example(FEATHERS, 1.0, 1)
@example(FEATHERS, 1.0, 3)
def test_no_move_or_merge_improves_a_refined_result(rows, resolution, partitions):
    labels, _ = refined(rows, partitions=partitions, resolution=resolution)
    reference.assert_refined(reference.graph_of(rows), labels, resolution)


@pytest.mark.parametrize("cramped", [False, True])
def test_drawn_graphs_and_options_keep_every_promise(cramped, monkeypatch):
    if cramped:  # no level and no frontier fits one task
        monkeypatch.setattr(sizing, "SINGLE_TASK_EDGES", 12)
        monkeypatch.setattr(sizing, "EDGES_PER_PARTITION", 6)
        monkeypatch.setattr(schedule, "SMALLEST_PARTITION", 20)
    for seed in range(150):
        rows, earlier, fixed, options = drawn_case(seed)
        graph, resolution = reference.graph_of(rows), options.get("resolution", 1.0)
        fixed &= set(graph)
        labels, _ = refined(rows, earlier, fixed, **options)
        reference.assert_refined(graph, labels, resolution, fixed)
        assert reference.groups({v: labels[v] for v in fixed}) == reference.groups({v: earlier[v] for v in fixed})
        if not fixed:
            cold = reference.modularity(graph, refined(rows, **options)[0], resolution)
            assert reference.modularity(graph, labels, resolution) >= cold - 0.01, seed
        again, work = refined(rows, labels, fixed, **options)
        assert (reference.groups(again), work.changes) == (reference.groups(labels), 0), seed


@pytest.mark.parametrize("max_supersteps", [2, 3, 4, 6, 200])
def test_a_run_whose_parts_ran_out_of_supersteps_converges_only_if_no_merge_gains(monkeypatch, max_supersteps):
    monkeypatch.setattr(sizing, "SINGLE_TASK_EDGES", 25)
    monkeypatch.setattr(sizing, "EDGES_PER_PARTITION", 15)
    monkeypatch.setattr(schedule, "SMALLEST_PARTITION", 10)
    whole = whole_of(rows := rows_of(nx.ring_of_cliques(150, 3)))
    earlier = earlier_rows({vertex: vertex // 3 for vertex in range(450)}, ())
    labels, solution = model.run(whole, earlier, refine=True, partitions=3, max_supersteps=max_supersteps)
    if solution.work.converged or max_supersteps == 200:
        reference.assert_refined(reference.graph_of(rows), by_key(whole, labels))


@both_ways
def test_two_merged_groups_among_many_are_cut_and_nothing_else_moves(partitions):
    groups = [range(first, first + 12) for first in range(0, 480, 12)]
    rows = [row for group in groups for row in [*clique(group), (group[0], (group[-1] + 1) % 480)]]
    earlier = {vertex: max(1, vertex // 12) for vertex in range(480)}
    graph = reference.graph_of(rows)
    labels, _ = refined(rows, earlier, partitions=partitions)
    assert reference.groups(labels) == set(map(frozenset, groups))
    assert reference.modularity(graph, labels) - reference.modularity(graph, earlier) < 0.001  # far inside the 0.01


@both_ways
def test_a_higher_resolution_divides_an_earlier_result(partitions):
    rows = rows_of(nx.powerlaw_cluster_graph(500, 2, 0.5, seed=0))
    earlier, _ = refined(rows, partitions=partitions)
    finer, _ = refined(rows, earlier, partitions=partitions, resolution=5.0)
    assert len(reference.groups(finer)) > 2 * len(reference.groups(earlier))


@pytest.mark.parametrize("partitions", [2, 4, 16])
def test_refinement_settles_where_simultaneous_moves_would_undo_each_other(partitions):
    for seed in range(8):
        rows = rows_of(nx.powerlaw_cluster_graph(150, 4, 0.6, seed=seed))
        labels, work = refined(rows, partitions=partitions)
        reference.assert_refined(reference.graph_of(rows), labels)
        assert len(work.log) < 40


@pytest.mark.parametrize(
    ("make", "partitions"),
    [(lambda: [(v, v + 1) for v in range(9999)], 2), (lambda: grid(350), 4)],
    ids=["path", "grid"],
)
def test_a_long_path_and_a_grid_are_refined_in_under_forty_supersteps(make, partitions):
    labels, work = refined(rows := make(), seed=3, partitions=partitions)
    assert len(work.log) < 40
    if len(rows) < 10_000:  # exact fractions are slow
        reference.assert_refined(reference.graph_of(rows), labels)


def test_the_reference_faults_a_small_gain_from_merging_and_a_loose_piece_beside_a_fixed_one():
    heavy = [(0, 1, 1e6), (2, 3, 1e6), (4, 5, 1e13), (1, 2, 1.0)]
    with pytest.raises(AssertionError):
        reference.assert_refined(reference.graph_of(heavy), {0: 0, 1: 0, 2: 2, 3: 2, 4: 4, 5: 4})
    pairs, together = reference.graph_of([(0, 1), (2, 3)]), dict.fromkeys(range(4), 7)
    reference.assert_refined(pairs, together, fixed={0, 2})
    with pytest.raises(AssertionError):
        reference.assert_refined(pairs, together, fixed={0})
