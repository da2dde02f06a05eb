"""--sql, --vertex-id, and ids that are never given out twice."""

import json

import pandas as pd
import pytest

from nslpa_spark import InputError, detect_communities, update_communities
from nslpa_spark.io.sources import Request, read_edges, read_rows
from nslpa_spark.io.sources.query import combines_rows
from tests.cli.test_commands import read
from tests.engine.conftest import labels_of
from tests.feeds.support import as_csv, saved
from tests.graphs import clique


def queried(spark, source, sql, **how):
    return sorted(map(tuple, read_rows(spark, Request(str(source), **how), sql).frame.collect()))


@pytest.mark.everywhere
def test_a_query_nets_refunds_in_columns_that_are_typed_by_all_their_cells(spark, tmp_path):
    saved(tmp_path / "day=1/a.csv", "payer;payee;amount\n007;1;10,5\n007;1;-10,5\n7;2;1.200,25\n7;2;-200\n")
    saved(tmp_path / "day=2/a.csv", "payer;payee;amount\n8;1;5\n")
    sql = "SELECT payer src, payee dst, sum(amount) w FROM input WHERE day = 1 GROUP BY 1, 2 HAVING w > 0;"
    assert queried(spark, tmp_path, sql, named={"weight": "w"}) == [("7", "2", 1000.25)]


def test_a_query_joins_composite_ids_explodes_lists_and_is_never_a_command(spark, tmp_path):
    links = saved(tmp_path / "links.csv", "set_l,id_l,set_r,id_r\na,1,b,1\n")
    sql = "WITH l AS (SELECT * FROM input) SELECT concat(set_l, id_l) src, concat(set_r, id_r) dst FROM l -- {x}"
    assert queried(spark, links, sql) == [("a1", "b1")]
    lists = saved(tmp_path / "lists.jsonl", '{"src": 1, "dst": [2, 3]}\n')
    assert queried(spark, lists, "SELECT src, explode(dst) dst FROM input") == [(1, 2), (1, 3)]
    with pytest.raises(InputError, match="never ids"):
        read_edges(spark, str(lists))
    with pytest.raises(InputError, match="never ids"):
        detect_communities(pd.DataFrame({"src": [1], "dst": [[2, 3]]}))
    with pytest.raises(InputError, match="must be one query"):
        queried(spark, "", f"INSERT OVERWRITE DIRECTORY '{tmp_path}' USING csv SELECT 1")
    assert links.exists()


def test_a_list_that_first_comes_after_the_sample_is_no_id_either(spark, tmp_path):
    rows = '{"src": "[a]", "dst": "{b}"}\n' * 10_001
    assert read_edges(spark, str(saved(tmp_path / "a.jsonl", rows))).frame.count() == 10_001
    with pytest.raises(InputError, match="1 row has"):
        read_edges(spark, str(saved(tmp_path / "a.jsonl", rows + '{"src": "a", "dst": ["b"]}\n')))


def test_all_that_a_query_reads_is_safe_from_the_outputs(nslpa, spark, tmp_path):
    spark.createDataFrame([(1, 2)], ["id", "community"]).write.parquet(str(tmp_path / "links"))  # as a result looks
    spark.sql(f"CREATE OR REPLACE TEMPORARY VIEW links_view AS SELECT * FROM parquet.`{tmp_path}/links`")
    edges = saved(tmp_path / "edges.csv", as_csv([(2, 3)]))
    for other in (f"parquet.`{tmp_path}/links`", "links_view"):
        detect = ("detect", edges, "--sql", f"SELECT * FROM input UNION ALL SELECT * FROM {other}", "--overwrite")
        assert "would replace --sql" in nslpa(*detect, "--output", tmp_path / "links", status=2).err
    nslpa(*detect, "--output", tmp_path / "out.csv")
    assert read(tmp_path / "out.csv").keys() == {"1", "2", "3"}


@pytest.mark.slow
def test_vertices_whose_key_is_another_column_stop_the_run(nslpa, tmp_path):
    edges = saved(tmp_path / "edges.csv", "id,source,target\nr1,ASH,ELM\n")
    vertices = saved(tmp_path / "vertices.csv", "id,title\n9f,ASH\n27,ELM\nc0,OAK\n")
    detect = ("detect", edges, "--vertices", vertices, "--output", tmp_path / "out.csv")
    assert "column 'title'" in nslpa(*detect, status=2).err
    nslpa(*detect, "--vertex-id", "title")
    assert read(tmp_path / "out.csv").keys() == {"ASH", "ELM", "OAK"}


def test_an_ended_communitys_id_is_not_given_to_strangers_on_a_later_night(nslpa, spark, tmp_path):
    history, report = tmp_path / "history", tmp_path / "report.json"
    spark.createDataFrame(
        [(1, 0, 1), (4, 1, 1), (1, 0, 2), (2, 0, 2), (3, 0, 2)], "id long, community long, day int"
    ).write.parquet(str(history), partitionBy="day")
    edges = saved(tmp_path / "edges.csv", as_csv([*clique([1, 2, 3]), *clique([7, 8, 9])]))
    night = ("detect", edges, "--previous", history, "--previous-where", "day = 2", "--output", history)
    for _ in range(2):  # a rerun gives the same ids
        nslpa(*night, "--output-partition", "day=3", "--overwrite", "--report", report)
        assert {row.community for row in spark.read.parquet(f"{history}/day=3").collect()} == {0, 2}
    assert json.loads(report.read_text())["next_community_id"] == 3


def test_first_new_id_bounds_the_ids_of_a_run_and_of_its_updates(spark, tmp_path):
    def edges(*members):
        return spark.createDataFrame(clique(members), "src long, dst long")

    with detect_communities(edges(1, 2, 3), first_new_id=40, state=tmp_path) as result:
        assert (set(labels_of(result).values()), result.report.next_community_id) == ({40}, 41)
    with update_communities(edges(4, 5, 6), state=tmp_path, first_new_id=70) as result:
        assert (set(labels_of(result).values()), result.report.next_community_id) == ({40, 70}, 71)


def test_a_run_that_replaces_a_state_gives_out_none_of_its_ended_ids(spark, tmp_path):
    first = spark.createDataFrame(clique([1, 2, 3]), "src long, dst long")
    detect_communities(first, first_new_id=40, state=tmp_path).unpersist()
    edges = spark.createDataFrame([*clique([4, 5, 6]), *clique([7, 8, 9])], "src long, dst long")
    previous = spark.createDataFrame([(4, 0), (5, 0), (6, 0)], "id long, community long")
    with detect_communities(edges, previous=previous, state=tmp_path) as result:
        assert set(labels_of(result).values()) == {0, 41}


@pytest.mark.parametrize(
    ("sql", "combines"),
    [
        ("SELECT a.u src, b.u dst FROM input a JOIN input b USING (item)", True),
        ("SELECT a.u src, b.u dst FROM input a, `INPUT` b WHERE a.item = b.item", True),
        ("WITH t AS (SELECT * FROM input) SELECT a.u src, b.u dst FROM t a JOIN t b USING (item)", True),
        ("SELECT * FROM input WHERE w > (SELECT avg(w) FROM input)", True),
        ("SELECT src, dst FROM links WHERE src IN (SELECT id FROM input)", True),
        ("SELECT src, dst FROM links LEFT ANTI JOIN input USING (src)", True),
        ("SELECT src, dst FROM links LEFT JOIN (SELECT * FROM input) x USING (src)", True),
        ("WITH x AS (SELECT * FROM input) SELECT src, dst FROM links LEFT JOIN x USING (src)", True),
        ("SELECT txid, input AS src, output AS dst FROM input", False),
        ("SELECT src, dst FROM names RIGHT OUTER JOIN input USING (src)", False),
        ("WITH n AS (SELECT * FROM names) SELECT * FROM input LEFT JOIN n ON a = n.id JOIN n m ON b = m.id", False),
        ("SELECT a src, b dst FROM input UNION ALL SELECT a, c FROM input", False),
        ("SELECT input.a src, input.b dst FROM input LEFT JOIN names x ON a = x.id JOIN names y ON b = y.id", False),
        ("WITH s AS (SELECT * FROM input), t AS (SELECT * FROM s) SELECT * FROM t", False),
    ],
)
def test_a_query_in_which_rows_meet_each_other_is_known_to_need_the_whole_table(sql, combines):
    assert combines_rows(sql) == combines
