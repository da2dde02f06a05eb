"""Refinement, several seeds, and choosing c."""

import random

import networkx as nx
import pytest

from nslpa_spark.graph import sizing, views
from nslpa_spark.kernels.components import label_components
from nslpa_spark.kernels.sequential import propagate_whole
from nslpa_spark.kernels.superstep import Rule
from nslpa_spark.solve import schedule
from scripts.experiments import model
from tests import reference
from tests.engine.conftest import both_ways, warnings_of
from tests.engine.test_exchanges import observed
from tests.engine.test_previous import earlier
from tests.graphs import by_key, clique, grid, rows_of, whole_of

HUBS = rows_of(nx.powerlaw_cluster_graph(150, 4, 0.6, seed=2))
RING = [row for first in range(0, 120, 4) for row in [*clique(range(first, first + 4)), (first, (first + 5) % 120)]]


def test_a_giant_community_is_warned_of(detect):
    _, report = detect(HUBS)
    assert report.largest_community_share > 0.5
    assert "--refine" in report.warnings[-1]


@both_ways
def test_a_refined_result_keeps_its_promise_repeats_the_model_and_stays_put(spark, detect, partitions):
    labels, report = detect(HUBS, refine=True, partitions=partitions)
    graph, whole = reference.graph_of(HUBS), whole_of(HUBS)
    reference.assert_refined(graph, labels)
    louvain = nx.community.modularity(graph, nx.community.louvain_communities(graph, seed=0))
    assert (report.converged, warnings_of(report)) == (True, ())
    assert report.modularity == pytest.approx(reference.modularity(graph, labels), abs=1e-12)
    assert report.modularity >= 0.97 * louvain
    assert reference.groups(labels) == reference.groups(
        by_key(whole, model.run(whole, refine=True, partitions=partitions).labels)
    )
    assert detect(HUBS, refine=True, partitions=partitions, previous=earlier(spark, labels), seed=9)[0] == labels


@both_ways
def test_refinement_takes_weights_a_resolution_and_fixed_vertices(spark, detect, partitions):
    weights = random.Random(0)
    rows = [(u, v, weights.uniform(0.5, 2)) for u, v in RING]
    pinned = {0: 700, 5: 42}  # in neighbouring cliques, which this resolution would merge
    previous = earlier(spark, pinned, fixed=pinned)
    labels, report = detect(rows, refine=True, resolution=0.2, partitions=partitions, previous=previous)
    reference.assert_refined(reference.graph_of(rows), labels, resolution=0.2, fixed=pinned)
    assert {vertex: labels[vertex] for vertex in pinned} == pinned
    assert report.communities < 15


def test_levels_stay_distributed_until_they_fit(detect, monkeypatch, caplog):
    monkeypatch.setattr(sizing, "SINGLE_TASK_EDGES", 45)
    monkeypatch.setattr(sizing, "EDGES_PER_PARTITION", 30)
    with caplog.at_level("INFO", "nslpa_spark"):
        labels, report = detect(RING, refine=True, resolution=0.2, partitions=2)
    assert "30 communities, in 2 partitions" in caplog.text
    assert "communities, in one task" in caplog.text
    assert report.converged
    reference.assert_refined(reference.graph_of(RING), labels, resolution=0.2)


@pytest.mark.graphframes
@pytest.mark.slow
def test_both_exchanges_agree_under_an_objective_through_every_kind_of_superstep(detect, monkeypatch):
    monkeypatch.setattr(schedule, "SMALLEST_PARTITION", 30)
    monkeypatch.setattr(schedule, "WIDE_AFTER", 1)
    steps, real = [], schedule.Schedule.plan
    monkeypatch.setattr(schedule.Schedule, "plan", lambda *a: steps.append(real(*a)) or steps[-1])
    rows = grid(12)
    auto, first = detect(rows, refine=True, partitions=3, seed=1)
    assert first.converged
    moved = [(step, row) for step, row in zip(steps, first.superstep_log, strict=True) if row.changes]
    assert any(step.survey for step, row in moved)
    assert any(step.wide and step.partitions > 1 and row.exchange == "packed" for step, row in moved)
    only, second = detect(rows, refine=True, partitions=3, seed=1, exchange="messages")
    assert observed(auto, first) == observed(only, second)
    reference.assert_refined(reference.graph_of(rows), auto)


@both_ways
def test_a_warm_start_cuts_what_an_earlier_result_had_merged(spark, detect, partitions):
    groups = [range(first, first + 12) for first in range(0, 240, 12)]
    rows = [row for group in groups for row in [*clique(group), (group[0], (group[-1] + 1) % 240)]]
    merged = {vertex: max(1, vertex // 12) for vertex in range(240)}  # this costs only 0.004
    labels, report = detect(rows, refine=True, partitions=partitions, previous=earlier(spark, merged))
    assert labels == merged | dict.fromkeys(groups[1], 20)
    assert (report.converged, report.carry_over["moved_vertices"]) == (True, 12)


def test_trying_several_c_leaves_a_settled_result_as_it_is(spark, detect):
    rows = rows_of(nx.powerlaw_cluster_graph(500, 2, 0.5, seed=0))
    labels, _ = detect(rows, c="auto")
    again, report = detect(rows, c="auto", previous=earlier(spark, labels))
    assert again == labels
    assert max(trial.modularity for trial in report.trials) > report.modularity  # so the best would have moved


def test_runs_and_auto_keep_the_best_trial_and_count_overlaps_once(detect, monkeypatch):
    packs, real = [], views.pack
    monkeypatch.setattr(views, "pack", lambda *given, **more: packs.append(1) or real(*given, **more))
    rows = rows_of(nx.les_miserables_graph())
    labels, report = detect(rows, c="auto", runs=2, seed=10)
    graph, whole, expected = reference.graph_of(rows), whole_of(rows), {}
    for c in (0, 0.05, 0.25, 0.65, 0.8, 1):
        for seed in (10, 11):
            state, _ = propagate_whole(whole, Rule(c, seed))
            expected[c, seed] = reference.modularity(graph, by_key(whole, label_components(whole, state.labels)[0]))
    assert {(trial.c, trial.seed): trial.modularity for trial in report.trials} == pytest.approx(expected)
    assert reference.modularity(graph, labels) == pytest.approx(max(expected.values()))
    assert report.modularity == pytest.approx(expected[report.c, report.seed])
    assert report.modularity_spread["mean"] == pytest.approx((expected[report.c, 10] + expected[report.c, 11]) / 2)
    assert packs == [1]
