"""Drawn graphs and combinations of options, each held to the reference. NSLPA_DRAWS asks for more of them."""

import os
import random

import pytest

from nslpa_spark import detect_communities
from nslpa_spark.options import Options
from nslpa_spark.platform import platform_of
from nslpa_spark.solve import schedule
from scripts.experiments import model
from tests import reference
from tests.engine.conftest import frame_of, labels_of, persisted
from tests.engine.test_previous import earlier
from tests.graphs import by_key, drawn_case, earlier_rows, whole_of

FIRST, DRAWS = int(os.environ.get("NSLPA_FIRST_DRAW", 0)), int(os.environ.get("NSLPA_DRAWS", 0))
# Between them, these draw every option.
QUICK = [4, 7, 21, 43, *(pytest.param(seed, marks=pytest.mark.slow) for seed in (24, 26, 30, 32, 39))]


@pytest.mark.parametrize("seed", range(FIRST, FIRST + DRAWS) or QUICK)
def test_a_drawn_run_keeps_every_promise(spark, tmp_path, monkeypatch, seed):
    rows, given, fixed, options = drawn_case(seed)
    draw = random.Random(f"more {seed}")
    exchange = "messages" if platform_of(spark).graphframes_fault() is None else "packed"
    name, id_type = draw.choice([(int, "long"), (int, "long"), (str, "string")])
    options |= draw.choice([{}, {}, {"runs": 2}, {"checkpoint_dir": tmp_path}, {"exchange": exchange}])
    options |= {"c": "auto"} if options["partitions"] == 1 and draw.random() < 0.3 else {}
    if draw.random() < 0.4:  # scheduled as a large graph is
        monkeypatch.setattr(schedule, "SMALLEST_PARTITION", 20)
        monkeypatch.setattr(schedule, "SPARSE_SHARE", 0.2)
    graph, resolution, before = reference.graph_of(rows), options.get("resolution", 1.0), persisted(spark)
    edges = frame_of(spark, [(name(u), name(v), *weight) for u, v, *weight in rows], id_type)
    options |= {"weight": "w"} if "w" in edges.columns else {}

    def run(start):
        previous = None if start is None else earlier(spark, start, fixed)
        with detect_communities(edges, previous=previous, **options) as result:
            return {int(v): label for v, label in labels_of(result).items()}, result.summary.collect(), result.report

    labels, summary, report = run(given)
    assert (report.converged, persisted(spark) - before) == (True, set())
    assert all(labels.get(vertex, given[vertex]) == given[vertex] for vertex in fixed)
    assert report.modularity == pytest.approx(reference.modularity(graph, labels), abs=1e-12)
    for row in summary:
        group = {vertex for vertex in graph if labels[vertex] == row.community}
        assert (row.size, row.internal_edges) == (len(group), graph.subgraph(group).number_of_edges())
        assert row.conductance == pytest.approx(reference.conductance(graph, group), rel=1e-9, abs=0)
    if not report.refine:
        reference.assert_converged(graph, labels, report.c, fixed)
    else:
        reference.assert_refined(graph, labels, resolution, fixed)
    if report.refine and name is int:  # text ids have other keys
        whole, partitions = whole_of(rows), report.partitions
        how = {"refine": True, "partitions": partitions, "resolution": resolution}
        modelled = by_key(
            whole, model.run(whole, earlier_rows(given, fixed), c=report.c, seed=report.seed, **how).labels
        )
        assert reference.groups(labels) == reference.groups(modelled)
        for c, other in [] if fixed else Options(options["c"], options["seed"], runs=options.get("runs", 1)).trials():
            cold = by_key(whole, model.run(whole, c=c, seed=other, **how).labels)
            assert (
                reference.modularity(graph, labels, resolution) >= reference.modularity(graph, cold, resolution) - 0.01
            )
    if report.partitions == 1 or not report.refine or DRAWS:
        assert run(labels)[0] == labels
