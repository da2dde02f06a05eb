"""What each objective and each way to choose the scale must find, on the product's stages in one process."""

from collections import Counter

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import normalized_mutual_info_score as nmi

from nslpa_spark import InputError
from nslpa_spark.graph.changes import BatchStatistics, MissingRow
from nslpa_spark.options import Options
from nslpa_spark.solve import loop, resolution, schedule
from scripts.experiments import questions
from tests import reference
from tests.graphs import clique, planted, rows_of
from tests.updates.local import LocalState

CPM = {"refine": True, "objective": "cpm"}


@pytest.fixture(params=["in one partition", "in three", "as a large graph"])
def run(request, monkeypatch):
    if request.param == "as a large graph":
        monkeypatch.setattr(schedule, "SMALLEST_PARTITION", 50)
        monkeypatch.setattr(resolution, "UNGROUPED_ARCS", 0)
    partitions = 1 if request.param == "in one partition" else 3
    return lambda rows, **options: LocalState(rows, len(rows[0]) > 2, partitions=partitions, **options)


def blocks(count, size):
    return {frozenset(range(first, first + size)) for first in range(0, count * size, size)}


def levels_of(state):
    rows = state.rows("hierarchy")
    return [{vertex: ours for vertex, level, ours, _ in rows if level == said.level} for said in state.report.levels]


@pytest.mark.parametrize("scale", [{}, {"resolution": "auto"}, {"target_communities": 8}])
@pytest.mark.parametrize("more", [{}, {"consensus": True}, {"consensus": True, "max_size": 5}, {"hierarchy": True}])
def test_no_two_propagations_of_a_run_share_a_checkpoint(monkeypatch, scale, more):
    names, run = [], loop.GraphPropagation.run
    monkeypatch.setattr(loop.GraphPropagation, "run", lambda self, most: names.append(self.name) or run(self, most))
    monkeypatch.setattr(schedule, "SMALLEST_PARTITION", 20)
    earlier = {vertex: vertex // 6 for vertex in range(48)} | {1: 4, 13: 7}
    rows = rows_of(nx.ring_of_cliques(8, 6))
    LocalState(rows, earlier=earlier, fixed={0, 1, 2, 24}, refine=True, partitions=2, runs=2, **scale, **more)
    assert set(Counter(filter(None, names)).values()) == {1}


def test_the_potts_model_finds_the_cliques_of_a_ring_that_modularity_merges(run):
    rows = rows_of(nx.ring_of_cliques(1000, 5))
    found = run(rows, resolution=0.1, **CPM)
    assert reference.groups(found.communities) == blocks(1000, 5)
    assert found.report.score == pytest.approx(1000 * 10 * (1 - 0.1))
    assert run(rows, refine=True).report.communities < 200


def test_a_star_keeps_the_leaves_that_pay_for_their_pairs(run):
    found = run([(0, leaf) for leaf in range(1, 101)], resolution=0.095, earlier=dict.fromkeys(range(101), 7), **CPM)
    assert Counter(Counter(found.communities.values()).values()) == {11: 1, 1: 90}


def test_a_resolution_that_no_edge_can_pay_is_warned_of(run):
    assert "No community gains anything" in run(clique(range(5)), **CPM).report.warnings[0]


@pytest.mark.parametrize("payments", [[25.0, -25.0], [0.1, 0.2, -0.3]])
def test_a_payment_and_its_refund_cancel(run, payments):
    rows = [(1, 2, 1.0), *((2, 3, amount) for amount in payments)]
    assert reference.groups(run(rows, signed=True, resolution=1e-30, **CPM).communities) == {
        frozenset({1, 2}),
        frozenset({3}),
    }


def test_a_heavy_negative_edge_keeps_two_cliques_apart_whatever_joins_them(run):
    rows = [(*pair, 3.0) for pair in clique(range(6)) + clique(range(6, 12))]
    rows += [(u, v, 1.0) for u in range(6) for v in range(6, 12)]
    options = {"signed": True, "resolution": 0.01, **CPM}
    assert run(rows, **options).report.communities == 1
    for bounds in ({}, {"min_size": 8}):
        found = run([*rows, (0, 6, -1000.0)], **options, **bounds).communities
        assert found[0] != found[6]
        assert len(set(found.values())) == 2


def test_direction_decides_where_the_undirected_graph_cannot(run):
    """Vertex 20 is linked alike to a group that mostly sends and to one that mostly receives, and it only sends."""
    rows = [pair for members in (range(4), range(4, 8)) for u, v in clique(members) for pair in ((u, v), (v, u))]
    rows += [(0, 4), (1, 5), (2, 6), (3, 7), (20, 0), (20, 4)]
    for turned in (rows, [(v, u) for u, v in rows]):
        found = run(turned, refine=True, directed=True)
        assert found.communities[20] == found.communities[0] != found.communities[4]
        graph = reference.directed_graph(turned)
        assert found.report.modularity == pytest.approx(reference.directed_modularity(graph, found.communities))


def test_a_directed_delete_must_name_its_row_the_way_round_that_it_has(run):
    state = run([(1, 2), (2, 3), (3, 2)], refine=True, directed=True).update(removed=[(2, 1), (3, 2)])
    assert (state.applied.total(BatchStatistics).missing, state.applied.statistics(MissingRow)) == (
        1,
        [MissingRow(2, 1)],
    )
    assert state.report.edges == 2


def test_the_estimate_finds_many_small_groups_and_gives_the_run_at_its_resolution(run):
    rows = planted(groups=120, size=20)
    found = run(rows, refine=True, resolution="auto")
    assert nmi([vertex // 20 for vertex in found.communities], [*found.communities.values()]) > 0.98
    assert found.report.resolutions[-1].resolution == found.report.resolution > 5
    assert run(rows, refine=True, resolution=found.report.resolution).communities == found.communities
    assert run(rows, refine=True).report.communities < 80


def test_the_estimate_is_newmans():
    """Two triangles and a bridge: 6 of 7 edges are inside, where half are expected."""
    measures = LocalState([*clique(range(3)), *clique(range(3, 6)), (2, 3)], refine=True).outcome.solution.measures
    assert resolution.newman_estimate(measures) == pytest.approx((12 / 7 - 2 / 7) / np.log(6))


@pytest.mark.parametrize("objective", ["modularity", "cpm"])
@pytest.mark.parametrize("target", [3, 25, 150])
def test_a_target_is_met(run, objective, target):
    rows = rows_of(nx.powerlaw_cluster_graph(600, 3, 0.6, seed=1))
    report = run(rows, refine=True, objective=objective, target_communities=target).report
    assert abs(report.communities - target) <= max(1, 0.05 * target)
    assert (report.resolution, report.communities) in [(row.resolution, row.communities) for row in report.resolutions]
    assert not report.warnings


@pytest.mark.parametrize(("target", "nearest"), [(2, 10), (500, 30)])
def test_a_target_that_no_resolution_meets_gives_the_nearest_at_once(run, target, nearest):
    rows = [pair for first in range(0, 30, 3) for pair in clique(range(first, first + 3))]
    report = run(rows, refine=True, target_communities=target).report
    assert f"There are {nearest} communities, and not {target}." in report.warnings[0]
    assert sum(row.is_trial for row in report.resolutions) == 1


def test_two_consensuses_agree_better_than_two_runs(run):
    rows = rows_of(nx.powerlaw_cluster_graph(800, 3, 0.7, seed=1))

    def agreement(**options):
        one, other = (run(rows, refine=True, seed=seed, **options).communities for seed in (0, 100))
        return nmi([*one.values()], [other[vertex] for vertex in one])

    assert agreement(runs=8, consensus=True) > agreement() + 0.01


def test_a_consensus_under_the_papers_rule_leaves_no_vertex_active(run):
    rows = planted()
    found = run(rows, runs=4, consensus=True)
    reference.assert_converged(reference.graph_of(rows), found.communities)
    assert run(rows, runs=4, consensus=True, earlier=found.communities).communities == found.communities


def test_leaf_size_divides_down_to_the_cliques_and_leaves_the_result_and_a_star_alone(run):
    star = [(1000, leaf) for leaf in range(1001, 1030)]
    rows = rows_of(nx.ring_of_cliques(200, 5)) + star
    found = run(rows, refine=True, hierarchy=True, leaf_size=5)
    assert found.communities == run(rows, refine=True).communities
    assert reference.groups(levels_of(found)[-1]) == blocks(200, 5) | {frozenset(range(1000, 1030))}
    assert found.report.leaves == {"leaf_size": 5, "too_large": 1}


@pytest.mark.parametrize("seed", range(4))
def test_a_communitys_levels_do_not_depend_on_the_others_in_its_task(seed):
    ours = rows_of(nx.powerlaw_cluster_graph(300, 2, 0.5, seed=seed))
    others = [(u + 300, v + 300) for u, v in rows_of(nx.grid_2d_graph(20 + seed, 20))]
    options = {"refine": True, "resolution": 1e-4, "hierarchy": True, "leaf_size": 8}
    alone, together = (levels_of(LocalState(rows, **options)) for rows in (ours, ours + others))
    assert len(alone) > 2
    for level, other in zip(alone, together, strict=False):
        assert reference.groups(level) <= reference.groups(other)


@pytest.mark.parametrize(("size", "least", "most", "sizes"), [(11, 5, 10, [5, 6]), (15, 5, 6, [5, 5, 5])])
def test_a_clique_is_divided_evenly_enough_for_both_bounds_and_stays_so(size, least, most, sizes):
    for partitions in (1, 3):
        options = {"min_size": least, "max_size": most, "partitions": partitions}
        found = LocalState(clique(range(size)), **options).communities
        assert sorted(Counter(found.values()).values()) == sizes
        assert LocalState(clique(range(size)), earlier=found, **options).communities == found


def test_a_clique_that_outgrows_a_task_fills_the_bound(monkeypatch):
    monkeypatch.setattr(schedule, "SMALLEST_PARTITION", 2000)
    sizes = Counter(LocalState(clique(range(300)), max_size=50, partitions=3).communities.values())
    assert sorted(sizes.values()) == [50] * 6


@pytest.mark.parametrize(("most", "sizes"), [(None, [600]), (100, [100] * 6)])
def test_a_clique_in_which_each_step_gains_under_the_margin_is_still_refined(monkeypatch, most, sizes):
    monkeypatch.setattr(schedule, "SMALLEST_PARTITION", 20_000)
    found = LocalState(clique(range(600)), refine=True, c=0, max_size=most, partitions=3).communities
    assert sorted(Counter(found.values()).values()) == sizes


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"objective": "cpm"}, "objective has no effect without refine"),
        ({"objective": "map", "refine": True}, 'must be "modularity" or "cpm"'),
        ({"directed": True}, "directed has no effect without refine"),
        ({"directed": True, **CPM}, "direction means nothing"),
        ({"signed": True, "refine": True}, "add --objective cpm"),
        ({"resolution": "auto", **CPM}, "estimate of the resolution is for modularity"),
        ({"resolution": "high", "refine": True}, 'above 0, up to 1e6, or "auto"'),
        ({"target_communities": 5, "resolution": 2, "refine": True}, "Leave out one of the two"),
        ({"target_communities": 0, "refine": True}, "at least 1"),
        ({"consensus": True}, "needs several runs"),
    ],
)
def test_a_combination_without_a_meaning_is_refused_with_the_reason(options, reason):
    with pytest.raises(InputError, match=reason):
        Options(**options)


@pytest.mark.parametrize("name", ["netscience", "polbooks", "lesmis"])
def test_the_potts_score_is_near_leidenalgs(graphs, name):
    edges = questions.numbered(pd.read_csv(graphs / "paper" / f"{name}.tsv", sep="\t"))
    assert questions.potts_shares(edges, 0.05).min() > 0.97


def test_nested_groups_get_a_level_of_their_subgroups(graphs, run):
    rows = pd.read_csv(graphs.parent / "inputs" / "misread" / "nested-groups.csv").to_numpy().tolist()
    levels = levels_of(run(rows, refine=True, hierarchy=True, leaf_size=10))
    assert max(nmi([vertex // 8 for vertex in level], [*level.values()]) for level in levels) >= 0.95


def test_tenants_that_each_become_one_community_are_warned_of():
    karate = list(nx.karate_club_graph().edges)
    rows = [(100 * tenant + a, 100 * tenant + b) for tenant in range(40) for a, b in karate]
    merged = LocalState(rows, refine=True).report
    assert merged.communities == 40
    assert "--group-by" in merged.warnings[0]
    assert not LocalState(karate, refine=True).report.warnings
    assert LocalState(rows, refine=True, resolution=40).report.communities == 160  # four each, as alone
