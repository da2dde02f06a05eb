"""Peeling, and the rounds of a refinement on the graph of cores."""

import networkx as nx
import numpy as np
import pytest

from nslpa_spark.graph import sizing
from nslpa_spark.kernels.levels import move_and_merge
from nslpa_spark.kernels.superstep import FIXED, Labelling, Rule
from nslpa_spark.objective import Modularity
from nslpa_spark.solve import cores, refinement, schedule
from nslpa_spark.solve.assignment import Work
from nslpa_spark.solve.trials import starting_assignment
from scripts.experiments import model
from tests import reference
from tests.graphs import by_key, clique, drawn_case, earlier_rows, grid, rows_of, whole_of
from tests.kernels.test_refinement import refined
from tests.updates.local import LocalState, SparkLikeExchange
from tests.updates.test_every_objective import DrawnObjective

LEFT, RIGHT = range(10, 16), range(20, 26)
CHAIN = [*clique(LEFT), *clique(RIGHT), (20, 1), (1, 2), (2, 3), (3, 4), (4, 10)]
SIDES = dict.fromkeys([*LEFT, 1, 2, 3, 4], 0) | dict.fromkeys(RIGHT, 1)


def assignment_of(whole, labels, fixed=()):
    graph = model.graph_of(whole, earlier_rows(labels, fixed), refine=True, partitions=3)
    return starting_assignment(graph, graph.packed)


def labels_of(whole, assignment):
    return by_key(whole, model._in_order_of_key(assignment.exchange, assignment.labels))


def cores_of(rows, labels, draft, fixed=()):
    whole = whole_of(rows)
    return labels_of(whole, cores.cores_of(assignment_of(whole, labels, fixed), assignment_of(whole, draft, fixed)))


@pytest.fixture
def rounds_on_cores(monkeypatch):
    """It lets a small graph take the way of a large one, and lists the graphs of cores by their partitions."""
    made, real = [], refinement._settle
    monkeypatch.setattr(schedule, "SMALLEST_PARTITION", 8)
    monkeypatch.setattr(refinement, "ROUGH", 1.0)
    monkeypatch.setattr(refinement, "_settle", lambda *given: made.append(given[-1].partitions) or real(*given))
    return made


def test_each_peeling_takes_one_more_vertex_off_a_chain():
    expected = {1: 1, 2: 2} | dict.fromkeys([3, 4, *LEFT], 3) | dict.fromkeys(RIGHT, 20)
    assert cores_of(CHAIN, SIDES, SIDES) == expected


def test_a_fixed_vertex_is_not_peeled():
    assert cores_of(CHAIN, SIDES, SIDES, fixed={1}) == dict.fromkeys([1, 2, 3, 4, *LEFT], 1) | dict.fromkeys(RIGHT, 20)


def test_a_core_is_connected_and_crosses_no_border():
    rows = grid(20)
    rows_apart, columns_apart = (
        {v: side(v) // 5 % 2 for v in range(400)} for side in (lambda v: v // 20, lambda v: v % 20)
    )
    found = cores_of(rows, rows_apart, columns_apart)
    reference.assert_connected(reference.graph_of(rows), found)
    for core in reference.groups(found):
        assert len({(rows_apart[v], columns_apart[v]) for v in core}) == 1
        assert {found[v] for v in core} == {min(core)}
    assert sum(len(core) > 1 for core in reference.groups(found)) == 16


def test_no_more_is_peeled_than_a_task_has_room_for(monkeypatch):
    monkeypatch.setattr(schedule, "SMALLEST_PARTITION", 1)
    graph = nx.complete_graph(60)
    halves = {vertex: vertex % 2 for vertex in graph}
    alone = [core for core in reference.groups(cores_of(rows_of(graph), halves, halves)) if len(core) == 1]
    assert 0 < 59 * len(alone) <= 60 * 59 / 3 / 2


def test_distinct_communities_take_one_survey_before_the_cores_and_one_after(monkeypatch):
    monkeypatch.setattr(schedule, "SMALLEST_PARTITION", 300)
    graph = nx.ring_of_cliques(20, 10)
    nx.add_path(graph, [0, 200, 201, 12])
    nx.add_star(graph, [200, 13, 14])
    earlier = {vertex: vertex // 10 % 20 for vertex in graph}  # so 200 must move, and only then 201 must follow
    whole, work = whole_of(rows := rows_of(graph)), Work("", max_supersteps=200)
    start = assignment_of(whole, earlier)
    found = refinement.refine_warm(start, work, Rule(0.0, 0, start.graph.objective), draft=start)
    labels = labels_of(whole, found)
    assert [row.changes > 0 for row in work.log] == [True, False]
    assert labels[200] == labels[201] == labels[12] != labels[0]
    reference.assert_refined(reference.graph_of(rows), labels)


def test_a_few_new_vertices_draw_no_old_one_out_of_its_community(monkeypatch):
    monkeypatch.setattr(schedule, "SMALLEST_PARTITION", 2500)
    first, _ = refined(rows := rows_of(nx.random_labeled_tree(10_000, seed=1)), partitions=4)
    known = {vertex: label for vertex, label in first.items() if vertex % 20}
    again, _ = refined(rows, known, partitions=4)
    assert reference.groups({vertex: again[vertex] for vertex in known}) == reference.groups(known)


@pytest.mark.parametrize(("holds_groups", "expected"), [(False, [0, 0, 2, 2, 2]), (True, [0, 0, 0, 3, 3])])
def test_a_core_does_not_move_alone(holds_groups, expected):
    whole = whole_of([(0, 1, 9.0), (1, 2, 1.0), (2, 3, 2.0), (3, 4, 9.0)])._replace(sizes=np.array([1, 1, 5, 1, 1]))
    rule = Rule(0.0, 0, Modularity(total=42.0), holds_groups=holds_groups)
    start = Labelling(np.array([0, 0, 0, 3, 3]), np.zeros(5, np.uint8), rule.volumes(whole))
    found, _ = move_and_merge(whole, start, rule)
    assert found.labels.tolist() == expected
    assert not (found.flags & FIXED).any()


@pytest.mark.parametrize("cramped", [False, True])
def test_drawn_graphs_keep_every_promise(monkeypatch, rounds_on_cores, cramped):
    if cramped:  # the graph of cores does not fit one task either
        monkeypatch.setattr(sizing, "SINGLE_TASK_EDGES", 12)
        monkeypatch.setattr(sizing, "EDGES_PER_PARTITION", 6)
    for seed in range(100):
        rows, earlier, fixed, options = drawn_case(seed)
        graph, options = reference.graph_of(rows), options | {"partitions": 2 + seed % 3}
        fixed &= set(graph)
        labels, _ = refined(rows, earlier, fixed, **options)
        reference.assert_refined(graph, labels, options.get("resolution", 1.0), fixed)
        assert reference.groups({v: labels[v] for v in fixed}) == reference.groups({v: earlier[v] for v in fixed})
        again, work = refined(rows, labels, fixed, **options)
        assert (reference.groups(again), work.changes) == (reference.groups(labels), 0), seed
    assert np.count_nonzero((np.array(rounds_on_cores) > 1) == cramped) > 20


def test_drawn_objectives_and_options_keep_every_promise(rounds_on_cores):
    for seed in range(48):
        mirror = DrawnObjective(seed)
        mirror.options["partitions"] = 3
        given = mirror.rows, mirror.weighted, mirror.listed, mirror.earlier, mirror.fixed
        state = LocalState(*given, exchange=SparkLikeExchange, **mirror.options)
        mirror.check_result(state.rows, state.report)
    assert len(rounds_on_cores) > 10


@pytest.mark.parametrize("max_supersteps", range(1, 8))
def test_a_run_that_is_cut_short_is_connected_and_converges_only_if_nothing_gains(rounds_on_cores, max_supersteps):
    whole = whole_of(rows := rows_of(nx.powerlaw_cluster_graph(200, 2, 0.7, seed=1)))
    earlier = earlier_rows({vertex: vertex % 9 for vertex in range(200)}, ())
    labels, solution = model.run(whole, earlier, refine=True, partitions=3, max_supersteps=max_supersteps)
    check = reference.assert_refined if solution.work.converged else reference.assert_connected
    check(reference.graph_of(rows), by_key(whole, labels))
    assert len(solution.work.log) <= max_supersteps
    assert len(rounds_on_cores) == (max_supersteps > 1)
