"""Two-sided graphs, with every other option."""

import datetime

import pytest
from sklearn.metrics import normalized_mutual_info_score

from nslpa_spark import InputError, detect_communities, evaluate, update_communities
from nslpa_spark.evaluation.verify import verify
from nslpa_spark.solve import schedule
from tests import reference
from tests.engine.conftest import frame_of, warnings_of
from tests.graphs import two_sided

ROWS, TRUTH = two_sided(groups=4, left=14, right=9, degree=9)
WEIGHTED = [(u, v, 1.0 + (u + v) % 3) for u, v in ROWS]
TABLE = "id long, side string, community long"


def labels_of(result):
    assert result.communities.columns == ["id", "side", "community"]
    return {(row.id, row.side): row.community for row in result.communities.collect()}


def table_of(spark, labels):
    return spark.createDataFrame([(*vertex, label) for vertex, label in labels.items()], TABLE)


@pytest.mark.everywhere
def test_a_plain_run_keeps_equal_ids_apart_and_counts_no_overlaps(spark):
    graph = reference.two_sided_graph(ROWS)
    with detect_communities(frame_of(spark, ROWS), bipartite=True, c="auto", partitions=2) as result:
        labels, report = labels_of(result), result.report
    reference.assert_converged(graph, labels)
    assert (report.edges, report.dropped_rows["loops"], report.bipartite) == (len(ROWS), 0, True)
    assert ("overlap" in report.seconds, len(report.trials)) == (False, 1)
    assert report.modularity == pytest.approx(reference.barber(graph, labels), abs=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("partitions", [1, pytest.param(3, marks=pytest.mark.slow)])
def test_refinement_with_weights_levels_memberships_and_fixed_vertices(spark, partitions):
    edges, graph = frame_of(spark, WEIGHTED), reference.two_sided_graph(WEIGHTED)
    graph.add_node((500, "dst"))
    vertices = spark.createDataFrame(list(graph), "id int, side string")
    fixed = spark.createDataFrame([(0, "src", 70, True), (9, "DST", 80, True)], f"{TABLE}, fixed boolean")
    options = {"weight": "w", "vertices": vertices, "refine": True, "bipartite": True}
    with detect_communities(
        edges, **options, previous=fixed, hierarchy=True, max_memberships=3, partitions=partitions
    ) as result:
        labels, report = labels_of(result), result.report
        assert verify(edges, result.communities, **options, fixed=fixed, hierarchy=result.hierarchy).problems == ()
        shares = result.memberships.groupBy("id", "side").sum("share").collect()
        assert {tuple(row[:2]): row[2] for row in shares} == pytest.approx(dict.fromkeys(graph, 1.0))
        levels = result.hierarchy.collect()
    assert (labels[0, "src"], labels[9, "dst"], report.missing_from_vertices) == (70, 80, {"vertices": 0, "edges": 0})
    assert normalized_mutual_info_score(list(TRUTH.values()), list(map(labels.get, TRUTH))) >= 0.95
    for level in report.levels:
        theirs = {(row.id, row.side): row.community for row in levels if row.level == level.level}
        assert level.modularity == pytest.approx(reference.barber(graph, theirs), abs=1e-12)


@pytest.mark.graphframes
def test_messages_carry_both_sides_masses(spark):
    found = []
    for exchange in ("packed", "messages"):
        options = {"bipartite": True, "refine": True, "partitions": 2, "max_supersteps": 2, "exchange": exchange}
        with detect_communities(frame_of(spark, ROWS), **options) as result:
            found.append(labels_of(result))
    assert found[0] == found[1]


@pytest.mark.parametrize("partitions", [1, pytest.param(3, marks=pytest.mark.slow)])
def test_bounds_hold_on_two_sides(spark, monkeypatch, partitions):
    monkeypatch.setattr(schedule, "SMALLEST_PARTITION", 20)
    options = {"bipartite": True, "refine": True, "min_size": 3, "max_size": 12, "partitions": partitions}
    with detect_communities(frame_of(spark, ROWS), **options) as result:
        labels, report = labels_of(result), result.report
    assert max(map(len, reference.groups(labels))) <= 12
    assert report.modularity == pytest.approx(reference.barber(reference.two_sided_graph(ROWS), labels), abs=1e-12)


def test_scores_and_checks_go_by_barber(spark):
    edges, graph = frame_of(spark, WEIGHTED), reference.two_sided_graph(WEIGHTED)
    halves = {vertex: group // 2 for vertex, group in TRUTH.items()}
    scores = evaluate(edges, table_of(spark, halves), truth=table_of(spark, TRUTH), weight="w", bipartite=True)
    assert scores.modularity == pytest.approx(reference.barber(graph, halves), abs=1e-12)
    assert scores.nmi == pytest.approx(normalized_mutual_info_score(list(TRUTH.values()), list(halves.values())))
    # By Newman's, the hub's last leaf would gain by joining it at both resolutions. By Barber's, only below 1.
    star, apart = (
        frame_of(spark, [(0, 0), (0, 1), (0, 2)]),
        {(0, "src"): 0, (0, "dst"): 0, (1, "dst"): 0, (2, "dst"): 1},
    )
    verdicts = [verify(star, table_of(spark, apart), refine=True, resolution=r, bipartite=True).ok for r in (1.0, 0.9)]
    assert verdicts == [True, False]


@pytest.mark.parametrize(
    ("schema", "row", "ids"),
    [
        ("src date, dst long", (datetime.date(2026, 1, 2), 7), ["2026-01-02", "7"]),
        ("src binary, dst int", (b"\xff\x00", 7), [b"\xff\x00", b"7"]),
        pytest.param("src long, dst long", (-(2**63), 2**63 - 1), [-(2**63), 2**63 - 1], marks=pytest.mark.slow),
    ],
)
def test_the_sides_may_differ_in_type(spark, schema, row, ids):
    with detect_communities(spark.createDataFrame([row], schema), bipartite=True) as result:
        assert [row.id for row in result.communities.orderBy("side", ascending=False).collect()] == ids


def test_a_table_without_a_known_side_is_refused(spark):
    edges = frame_of(spark, [(1, 1)])
    with pytest.raises(InputError, match="needs the columns id and side"):
        detect_communities(edges, bipartite=True, vertices=spark.range(2))
    with pytest.raises(InputError, match="unknown side"):
        detect_communities(edges, bipartite=True, vertices=spark.createDataFrame([(1, "left")], ["id", "side"]))
    with pytest.raises(InputError, match="side other than"):
        evaluate(edges, table_of(spark, {(1, "src"): 0, (1, "left"): 0}), bipartite=True)


@pytest.mark.parametrize("refine", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_updates_keep_the_sides(spark, tmp_path, refine):
    edges = frame_of(spark, ROWS, "int")
    detect_communities(edges, bipartite=True, state=tmp_path / "state", partitions=2, refine=refine).unpersist()
    gone, came = [row for row in ROWS if row[0] == 3], [(900, 900), (900, 3)]
    changes = [(*row, "delete") for row in gone] + [(*row, "insert") for row in came]
    changes, graph = (
        spark.createDataFrame(changes, ["src", "dst", "_change_type"]),
        reference.two_sided_graph({*ROWS, *came} - {*gone}),
    )
    with pytest.raises(InputError, match="bipartite = True"):
        update_communities(changes, state=tmp_path / "state", bipartite=False)
    for _ in range(2):  # the second is a repeat
        with update_communities(changes, state=tmp_path / "state", batch_id=1) as result:
            labels, moved = labels_of(result), {(row.id, row.side): row for row in result.moved.collect()}
            assert result.report.modularity == pytest.approx(reference.barber(graph, labels), abs=1e-12)
            assert result.communities.dtypes[0] == ("id", "int")
            assert (
                not refine
                or verify(
                    frame_of(spark, [*{*ROWS, *came} - {*gone}]), result.communities, refine=True, bipartite=True
                ).ok
            )
        assert (moved[3, "src"].community, moved[900, "src"].previous, moved[900, "dst"].previous) == (None,) * 3
        (reference.assert_connected if refine else reference.assert_converged)(graph, labels)


def test_two_kinds_whose_ids_collide_are_warned_of(spark):
    edges = spark.createDataFrame([(1, 1), (2, 3), (3, 9), (4, 9)], ["user_id", "movie_id"])
    with detect_communities(edges, src="user_id", dst="movie_id", partitions=2) as result:
        (warning,) = warnings_of(result.report)
        assert (result.report.vertices, result.communities.columns) == (5, ["id", "community"])
    assert warning.startswith("2 id(s) are in both 'user_id' and 'movie_id'")
