"""The commands from end to end, in the shared session."""

import csv
import json
import re

import pytest
from chispa import assert_df_equality

from tests import reference
from tests.conftest import ROOT
from tests.graphs import clique, planted

_TABLE = (ROOT / "docs" / "options.md").read_text().split("| report field |")[1].split("\n\n")[0]
DOCUMENTED_FIELDS = " ".join(row.split("|")[1] for row in _TABLE.splitlines()[2:])
BRIDGED = [*clique([1, 2, 3, 4]), *clique([5, 6, 7]), (4, 5)]


def write(path, rows, header=("src", "dst")):
    with path.open("w", newline="") as file:
        csv.writer(file).writerows([header, *rows])
    return path


def read(path):
    with path.open(newline="") as file:
        return {row["id"]: int(row["community"]) for row in csv.DictReader(file)}


def test_detect_verify_evaluate_and_estimate_agree(nslpa, spark, tmp_path):
    rows = planted(6, 20)
    edges, out, report = write(tmp_path / "edges.csv", rows), tmp_path / "out", tmp_path / "report.json"
    more = ["--summary", tmp_path / "summary.tsv", "--html", tmp_path / "page.html", "--c", "0.25"]
    printed = nslpa("detect", edges, "--output", out, "--report", report, "--partitions", 4, *more)
    labels, graph, said = (
        dict(spark.read.parquet(str(out)).collect()),
        reference.graph_of(rows),
        json.loads(report.read_text()),
    )
    reference.assert_converged(graph, labels, c=0.25)
    assert said["modularity"] == pytest.approx(reference.modularity(graph, labels))
    assert (said["format_version"], said["supersteps"]) == (1, printed.err.count("  superstep "))
    assert set(said) >= set(re.findall(r"`(\w+)`", DOCUMENTED_FIELDS)) >= {"vertices", "warnings"}
    assert f"modularity {said['modularity']:.4f}" in printed.out
    assert len((tmp_path / "summary.tsv").read_text().splitlines()) == said["communities"] + 1
    assert "image/svg" in (tmp_path / "page.html").read_text()

    assert "none is active at c = 0.25" in nslpa("verify", edges, out, "--report", report).out
    alone = write(tmp_path / "alone.csv", [(vertex, vertex) for vertex in graph], ("id", "community"))
    assert "active" in nslpa("verify", edges, alone, status=3).err
    scores = json.loads(nslpa("evaluate", edges, out, "--truth", out, "--json").out)
    assert (scores["modularity"], scores["nmi"]) == pytest.approx((said["modularity"], 1))
    counts = dict(re.findall(r"(\w+) +(\d+)\n", nslpa("estimate", edges).out))
    assert counts == {"rows": f"{len(rows)}", "vertices": f"{len(graph)}", "edges": f"{len(rows)}", "partitions": "1"}


@pytest.mark.slow
def test_awkward_ids_come_back_and_carry_on_in_place(nslpa, tmp_path):
    ids = ["007", "7", 'say "hi"', "a,b", "#tag", "<b>", "é ü"]
    edges = write(tmp_path / "edges.csv", [(ids[u - 1], ids[v - 1]) for u, v in BRIDGED], ("Source", "Target"))
    out = tmp_path / "out.csv"
    nslpa("detect", edges, "--output", out)
    assert read(out) == dict(zip(ids, [0, 0, 0, 0, 1, 1, 1], strict=True))
    assert "--overwrite" in nslpa("detect", edges, "--output", out, status=2).err
    write(out, zip(ids, [40, 40, 40, 40, 17, 17, 17], strict=True), ("id", "community"))
    printed = nslpa("detect", edges, "--output", out, "--previous", out, "--overwrite", "--refine")
    assert read(out) == dict(zip(ids, [40, 40, 40, 40, 17, 17, 17], strict=True))
    assert "0 moved vertices" in printed.out
    nslpa("verify", edges, out, "--refine")


def test_a_failed_gate_has_its_own_status_and_publishes_nothing(nslpa, tmp_path):
    edges, out = write(tmp_path / "edges.csv", BRIDGED), write(tmp_path / "out.csv", [(1, 9)], ("id", "community"))
    gates = ["--require-converged", "--min-modularity", 0.9, "--max-community-share", 0.01]
    arguments = ["detect", edges, "--output", out, "--overwrite", "--summary", tmp_path / "summary"]
    printed = nslpa(*arguments, *gates, "--partitions", 2, "--max-supersteps", 1, status=3)
    assert all(gate in printed.err for gate in gates[:2] + gates[3:4])
    assert (read(out), sorted(path.name for path in tmp_path.iterdir())) == ({"1": 9}, ["edges.csv", "out.csv"])
    nslpa(*arguments, "--require-converged", "--min-modularity", 0.3, "--max-community-share", 0.6)
    assert len(read(out)) == 7


def test_an_empty_edge_list_is_status_0_with_a_warning(nslpa, tmp_path):
    out = tmp_path / "out.csv"
    assert "warning: The graph has no edges" in nslpa("detect", write(tmp_path / "e.csv", []), "--output", out).err
    assert read(out) == {}


def test_a_day_without_edges_fails_its_gate_and_keeps_the_earlier_output(nslpa, tmp_path):
    edges, out = write(tmp_path / "edges.csv", BRIDGED), write(tmp_path / "out.csv", [(1, 9)], ("id", "community"))
    arguments = ["detect", edges, "--output", out, "--overwrite", "--require-converged", "--min-edges", len(BRIDGED)]
    assert "the graph has 0 edges" in nslpa(*arguments, "--where", "src > 100", status=3).err
    assert read(out) == {"1": 9}
    nslpa(*arguments)
    assert len(read(out)) == 7


def test_verify_finds_the_report_where_detect_put_it_and_lets_a_flag_undo_its_refine(nslpa, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    edges = write(tmp_path / "edges.csv", BRIDGED)
    out = write(tmp_path / "out.csv", [(v, int(v > 4)) for v in range(1, 8)], ("id", "community"))
    (tmp_path / "r.json").write_text('{"format_version": 1, "c": 0.5, "refine": true, "resolution": 2}')
    assert "none is active at c = 0.5" in nslpa("verify", edges, out, "--report", "~/r.json", "--no-refine").out


@pytest.mark.slow
def test_an_id_too_long_for_the_table_is_refused_before_the_run(nslpa, spark, tmp_path):
    spark.sql("CREATE TABLE short_ids (id varchar(3), community bigint) USING parquet")
    edges = write(tmp_path / "edges.csv", [("a", "abc", 1), ("a", "abcd", -1)], ("src", "dst", "w"))
    printed = nslpa("detect", edges, "--output", "table:short_ids", status=2)
    assert "too short for 'abcd'" in printed.err
    assert "propagate" not in printed.err
    nslpa("detect", edges, "--output", "table:short_ids", "--weight", "w", "--skip-invalid")  # drops that row
    assert sorted(map(tuple, spark.table("short_ids").collect())) == [("a", 0), ("abc", 0)]


def test_bad_input_is_status_2_and_leaves_no_output(nslpa, tmp_path):
    edges = write(tmp_path / "edges.csv", [(1, 2, 1), (2, 3, -4)], ("src", "dst", "w"))
    assert "--skip-invalid" in nslpa("detect", edges, "--weight", "w", "--output", tmp_path / "out", status=2).err
    assert "missing.csv" in nslpa("detect", tmp_path / "missing.csv", "--output", tmp_path / "out", status=2).err
    assert [path.name for path in tmp_path.iterdir()] == ["edges.csv"]


@pytest.mark.parametrize("catalog", ["hive", pytest.param("iceberg", marks=pytest.mark.slow)])
def test_the_nightly_job_over_tables(nslpa, spark, request, tmp_path, catalog):
    db = "nightly" if catalog == "hive" else f"{request.getfixturevalue('iceberg')}.nightly"
    spark.sql(f"CREATE NAMESPACE {db}")
    days = [(u, v, "1") for u, v in BRIDGED] + [(u, v, "2") for u, v in [*BRIDGED, *clique([0, 5, 6, 7, 8])]]
    spark.createDataFrame(days, "payer long, payee long, day string").write.partitionBy("day").saveAsTable(
        f"{db}.edges"
    )
    job = tmp_path / "job.toml"
    job.write_text(
        f'input = "table:{db}.edges"\nsrc = "payer"\ndst = "payee"\noutput = "table:{db}.found"\noverwrite = true'
    )

    def night(day, *more):
        nslpa("detect", "--config", job, "--where", f"day = '{day}'", "--output-partition", f"day={day}", *more)

    night(1)
    night(2)  # numbered afresh, and then replaced by its rerun
    night(2, "--previous", f"table:{db}.found", "--previous-where", "day = '1'", "--summary", f"table:{db}.sizes")
    rows = [
        (v, int(v not in (1, 2, 3, 4)), day)
        for day, vertices in (("1", range(1, 8)), ("2", range(9)))
        for v in vertices
    ]
    expected = spark.createDataFrame(rows, "id long, community long, day string")
    assert_df_equality(
        spark.table(f"{db}.found"), expected, ignore_row_order=True, ignore_nullable=True, ignore_metadata=True
    )
    assert sorted(map(tuple, spark.table(f"{db}.sizes").select("community", "size").collect())) == [(0, 4), (1, 5)]


def test_the_readmes_python_example_runs(spark, capsys, monkeypatch):
    (example,) = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)
    exec(example, {})
    assert "True" in capsys.readouterr().out
