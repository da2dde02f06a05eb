"""The details on Spark: ranks, key members and sums, which need the ids. tests/kernels/test_details.py has the rest."""

import random
from collections import Counter

import networkx as nx
import pandas as pd
import pytest

from nslpa_spark import InputError, detect_communities, update_communities
from nslpa_spark.outputs import finishing
from tests import reference
from tests.engine.conftest import frame_of, persisted
from tests.graphs import clique, planted

ROWS = [(f"v{a}", f"v{b}", float(1 + (a + b) % 2)) for a, b in planted(6, 12)]


def assert_ranks(stats, graph, labels):
    for members in reference.groups(labels):
        inner = graph.subgraph(members).degree(weight="weight")
        expected = sorted(members, key=lambda vertex: (-inner[vertex], vertex))
        assert stats.set_index("id")["rank"][expected].tolist() == list(range(1, len(members) + 1))


@pytest.mark.slow
def test_ranks_key_members_and_sums_at_every_level_also_after_an_update(spark, tmp_path, monkeypatch):
    monkeypatch.setattr(finishing, "GIANT_COMMUNITY", 20)
    draw, graph, before = random.Random(1), reference.graph_of(ROWS), persisted(spark)
    vertices = pd.DataFrame({"id": list(graph), "name": "x", "a.b": [draw.randrange(9) for _ in graph]})
    vertices = vertices.assign(known=vertices["a.b"] > 6, money=vertices["a.b"].where(vertices["a.b"] > 2) / 2)
    options = {"refine": True, "resolution": 0.1, "hierarchy": True, "runs": 2, "partitions": 2, "details": True}
    changes = [("v0", "new", 5.0)]
    jobs = (
        lambda: detect_communities(
            frame_of(spark, ROWS, "string"), weight="w", vertices=vertices, state=tmp_path, **options
        ),
        lambda: update_communities(frame_of(spark, changes, "string"), state=tmp_path, batch_id=1),
        lambda: update_communities(frame_of(spark, changes, "string"), state=tmp_path, batch_id=1),
    )
    for number, job in enumerate(jobs):
        with job() as result:
            stats, profiles, levels = (
                getattr(result, name).toPandas() for name in ("vertex_stats", "profiles", "hierarchy")
            )
            assert result.report.size_percentiles["max"] > 20
            assert sum(row.edges for row in result.community_edges.collect()) == result.report.edges - sum(
                profiles.query("level == 0").internal_edges
            )
        graph = reference.graph_of(ROWS + changes * bool(number))
        assert list(stats)[5:] == ["rank", "runner_up", "margin", "stability"]
        assert stats.stability.isna().all() == bool(number)
        assert_ranks(stats, graph, dict(zip(stats.id, stats.community, strict=True)))
        assert list(profiles)[-4:] == ["key_member", "sum_a.b", "sum_known", "sum_money"]
        assert profiles.level.max() > 0
        for profile in profiles.to_dict("records"):
            members = set(levels.id[levels.community == profile["community"]])
            inner = graph.subgraph(members).degree(weight="weight")
            assert profile["key_member"] == min(members, key=lambda vertex: (-inner[vertex], vertex))
            for name in ("a.b", "known", "money"):
                assert profile[f"sum_{name}"] == vertices[name][vertices.id.isin(members)].sum()
    assert persisted(spark) <= before


def test_details_of_groups_with_two_sides(spark):
    rows = [(tenant, a, b) for tenant in ("x", None) for a in (1, 2, 3) for b in (1, 2)]
    vertices = pd.DataFrame({"tenant": ["x", None], "id": 1, "side": "dst", "money": [5, 7]})
    edges = spark.createDataFrame(rows, "tenant string, src int, dst int")
    with detect_communities(edges, group_by="tenant", bipartite=True, vertices=vertices, details=True) as result:
        profiles = result.profiles.select("tenant", "size", "density", "key_member", "key_member_side", "sum_money")
        assert set(profiles.collect()) == {("x", 5, 1.0, 1, "dst", 5), (None, 5, 1.0, 1, "dst", 7)}
        assert Counter(row.rank for row in result.vertex_stats.collect()) == dict.fromkeys(range(1, 6), 2)
        assert result.vertex_stats.columns[:4] == ["tenant", "id", "side", "community"]
        assert len(result.to_networkx()) == 2
        assert "dst:1" in result.to_html()
    with pytest.raises(InputError, match="several values of 'money'"):
        detect_communities(edges, vertices=vertices.drop(columns="side"), details="profiles")


@pytest.mark.parametrize("details", [False, ["community_edges"]])
def test_a_result_shows_itself_and_gives_the_graph_of_its_communities(spark, details, tmp_path):
    rows = [*clique(range(6)), *clique(range(10, 15)), *clique(range(20, 24)), (0, 10), (10, 0), (1, 11), (20, 12)]
    with detect_communities(frame_of(spark, rows), details=details) as result:
        graph = result.to_networkx()
        assert dict(graph.nodes(data="size")) == {0: 6, 1: 5, 2: 4}
        assert list(graph.edges(data="edges")) == [(0, 1, 2), (1, 2, 1)]
        assert list(result.to_networkx(limit=2).edges) == [(0, 1)]
        assert repr(result).startswith("3 communities among 15 vertices")
        assert "<b>3 communities" in result._repr_html_()
        with pytest.raises(AttributeError, match="details=True"):
            _ = result.profiles
    nx.write_gexf(graph, tmp_path / "for-gephi.gexf")
    assert "released" in repr(result)
