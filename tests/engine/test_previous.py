"""Day to day: community ids carry on."""

import random

import networkx as nx
import pytest

from nslpa_spark import InputError, detect_communities
from tests import reference
from tests.engine.conftest import both_ways, frame_of
from tests.graphs import clique, planted, rows_of


def earlier(spark, labels, fixed=(), id_type="long"):
    rows = [(vertex, community, vertex in fixed) for vertex, community in labels.items()]
    return spark.createDataFrame(rows, f"id {id_type}, community long, fixed boolean")


@both_ways
def test_nothing_changes_on_the_same_graph_and_little_after_one_percent(spark, detect, partitions):
    rows = planted(60, 25) + [(2000 + i, 2001 + i) for i in range(40)]  # the path is full of ties
    yesterday, cold = detect(rows, partitions=partitions)
    same, report = detect(rows, partitions=partitions, previous=earlier(spark, yesterday), seed=5)
    assert (same, report.label_changes, set(report.carry_over.values())) == (yesterday, 0, {0})

    draw = random.Random(1)
    changed = draw.sample(rows, len(rows) - len(rows) // 100)
    changed += [tuple(draw.sample(range(1500), 2)) for _ in range(len(rows) // 100)]
    today, warm = detect(changed, partitions=partitions, previous=earlier(spark, yesterday))
    moved = sum(yesterday.get(vertex, community) != community for vertex, community in today.items())
    assert warm.carry_over["moved_vertices"] == moved <= 0.03 * len(today)
    assert warm.supersteps < cold.supersteps or partitions == 1
    reference.assert_converged(reference.graph_of(changed), today)


@both_ways
def test_ids_survive_new_and_lost_vertices_splits_and_merges(spark, detect, partitions):
    yesterday = {
        **dict.fromkeys(range(10, 15), 17),  # gains a new smallest id
        **dict.fromkeys(range(20, 25), 3),  # loses its smallest
        **dict.fromkeys(range(30, 35), 8),
        **dict.fromkeys(range(40, 49), 50),  # splits into 4 and 5
        **dict.fromkeys(range(60, 63), 1),  # merges with the next, which is larger
        **dict.fromkeys(range(63, 68), 2),
        **dict.fromkeys(range(90, 93), 99),  # gone
        **dict.fromkeys((100, 105), 700) | {105: 42},  # the fixed ends of a path
        **dict.fromkeys((110, 120), 7),  # fixed at one id, though nothing joins them
    }
    groups = [[9, *range(10, 15)], range(21, 25), range(30, 35), range(40, 44), range(44, 49), range(60, 68), [1, 2, 3]]
    rows = [row for group in groups for row in clique(group)]
    rows += [(v, v + 1) for v in range(100, 105)] + [(110, 111), (120, 121)]
    today, report = detect(rows, partitions=partitions, previous=earlier(spark, yesterday, {100, 105, 110, 120}))
    found = [{today[vertex] for vertex in group} for group in groups]
    assert found == [{17}, {3}, {8}, {701}, {50}, {2}, {702}]
    assert [today[vertex] for vertex in (100, 105, 110, 111, 120, 121)] == [700, 42, 7, 7, 7, 7]
    assert report.carry_over == {
        "moved_vertices": 4 + 3,
        "new_vertices": 1 + 3 + 4 + 2,
        "new_communities": len(set(today.values()) - set(yesterday.values())),
        "ended_communities": 2,
    }
    assert report.communities == len(set(today.values()))
    assert report.modularity == pytest.approx(reference.modularity(reference.graph_of(rows), today), abs=1e-12)


def test_earlier_ids_match_by_value_across_types(spark, detect):
    text = earlier(spark, {"7": 5, "008": 6, "x": 9}, id_type="string")
    assert detect([(7, 1), (8, 2)], previous=text)[0] == {7: 5, 1: 5, 8: 10, 2: 10}
    numbers = earlier(spark, {7: 5, 8: 6})
    assert detect([("7", "a"), ("008", "b")], "string", previous=numbers)[0] == {"7": 5, "a": 5, "008": 7, "b": 7}


@pytest.mark.parametrize("rows", [[(1, 5), (1, 6)], [(1, None)], [(1, 5), (1, None)], [(None, 5)]], ids=str)
def test_an_ambiguous_earlier_result_is_refused(spark, detect, rows):
    with pytest.raises(InputError, match="previous has 1 id"):
        detect([(1, 2)], previous=spark.createDataFrame(rows, "id long, community long"))


def test_repeated_earlier_rows_count_once_unless_only_some_are_fixed(spark, detect):
    schema = "id long, community long, fixed boolean"
    assert detect([(1, 2)], previous=spark.createDataFrame([(1, 5, False), (1, 5, None)], schema))[0] == {1: 5, 2: 5}
    with pytest.raises(InputError, match="previous has 1 id"):
        detect([(1, 2)], previous=spark.createDataFrame([(1, 5, False), (1, 5, True)], schema))


@pytest.mark.parametrize(
    ("ours", "theirs", "gone"), [("long", "int", 9), ("string", "string", "x"), ("long", "string", "x")]
)
def test_a_run_says_what_has_moved_since_previous_also_of_ids_that_the_graph_lacks(spark, tmp_path, ours, theirs, gone):
    name, moved_name = (str if kind else int for kind in (ours == "string", theirs == "string"))
    previous = earlier(spark, {**{moved_name(v): 5 for v in range(5)}, gone: 6}, id_type=theirs)
    edges = frame_of(spark, [(name(u), name(v)) for u, v in [*clique(range(3)), (3, 4), (4, 7)]], ours)
    with detect_communities(edges, previous=previous, checkpoint_dir=tmp_path if ours == "string" else None) as result:
        assert {*map(tuple, result.moved.collect())} == {
            *((moved_name(v), 7, before) for v, before in ((3, 5), (4, 5), (7, None))),
            (gone, None, 6),
        }
        assert {*map(tuple, result.events.collect())} == {("split", 7, 5, 3), ("ended", 6, None, 1)}


def test_an_earlier_hierarchy_carries_the_ids_of_every_level(spark):
    rows, options = (
        [(f"v{u}", f"v{v}") for u, v in rows_of(nx.ring_of_cliques(30, 5))],
        {"refine": True, "hierarchy": True},
    )
    with detect_communities(frame_of(spark, rows, "string"), **options) as first:
        before = first.hierarchy.toPandas()
    more = frame_of(spark, [*rows, *clique("abc")], "string")
    with detect_communities(more, previous=before, **options) as second:
        after, report = second.hierarchy.toPandas(), second.report
        assert {row.id for row in second.moved.collect()} == set("abc")
    assert len(after.merge(before)) == len(before) == len(after) - 3 * len(report.levels)
    assert after[after["id"] == "a"]["community"].min() == first.report.next_community_id
    with detect_communities(more, previous=before[before["level"] == 0], **options) as third:
        assert any("previous has no levels" in warning for warning in third.report.warnings)


@pytest.mark.parametrize(
    ("rows", "said"),
    [
        ([(1, 0, 5), (1, 1, 6), (1, 1, 7)], "previous has 1 id"),
        ([(1, 0, 5), (1, None, 6)], "previous has 1 id"),
        ([(1, 0, 5), (1, 1, None)], "previous has 1 id"),
        ([(1, 0, 0), (1, 1, 1), (2, 0, 1), (2, 1, 2)], "community id 1 at several levels"),
    ],
)
def test_an_ambiguous_earlier_hierarchy_is_refused(spark, detect, rows, said):
    previous = spark.createDataFrame(rows, "id long, level int, community long").selectExpr("*", "NULL AS parent")
    with pytest.raises(InputError, match=said):
        detect([(1, 2)], previous=previous)
