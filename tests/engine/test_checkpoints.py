"""With `checkpoint_dir`: nothing is trusted that cannot be read back, and nothing is thrown away too soon."""

import json
import logging
import shutil
import socket
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

import networkx as nx
import pyarrow.parquet as pq
import pytest
from pyspark.sql import Observation
from pyspark.sql import functions as F

from nslpa_spark import InputError, detect_communities
from nslpa_spark.graph import sizing
from nslpa_spark.platform import platform_of, store
from nslpa_spark.platform.settings import settings
from nslpa_spark.runtime.encoding import CHUNK_BYTES
from nslpa_spark.solve import checkpoints, loop, refinement, schedule
from tests import reference
from tests.conftest import ROOT
from tests.engine.conftest import frame_of, persisted
from tests.engine.test_exchanges import observed
from tests.engine.test_previous import earlier
from tests.engine.test_session import failing_at
from tests.graphs import clique, planted
from tests.updates.local import LocalState

KARATE = [(u, v, 1.0 + (u * v) % 3) for u, v in nx.karate_club_graph().edges]
RELEASED = ROOT / "tests" / "released"  # commit 0b91d37 wrote these, interrupted in its third superstep on KARATE
CLIQUES = clique(range(5)) + clique(range(5, 10))
TWO_CLIQUES = {frozenset(range(5)), frozenset(range(5, 10))}


@pytest.mark.parametrize("name", ["plain", "cold", "warm"])
def test_a_checkpoint_of_the_first_release_resumes(spark, detect, tmp_path, caplog, name):
    folder = shutil.copytree(RELEASED / name, tmp_path / name)
    (progress,) = folder.glob("*/*/*/progress.json")
    logged = json.loads(progress.read_text())["log"]
    warm = {"previous": earlier(spark, {v: v % 3 for v in range(34)})} if name == "warm" else {}
    with caplog.at_level(logging.INFO, "nslpa_spark"):
        labels, report = detect(KARATE, partitions=2, checkpoint_dir=folder, refine=name != "plain", **warm)
    assert "resuming from the checkpoint after superstep 2" in caplog.text
    assert json.loads(report.to_json())["superstep_log"][:2] == logged
    (reference.assert_converged if name == "plain" else reference.assert_refined)(reference.graph_of(KARATE), labels)
    assert not list(folder.iterdir())


@pytest.mark.platforms("restricted")
def test_an_assumed_limit_does_not_hide_a_released_checkpoint(detect, tmp_path, caplog, monkeypatch):
    monkeypatch.setattr(sizing, "SINGLE_TASK_EDGES", 40)
    monkeypatch.setattr(sizing, "EDGES_PER_PARTITION", 40)  # so two partitions are the default for the 78 edges
    monkeypatch.setitem(sizing.BYTES_PER_ROW, True, (2**30 - sizing.WORKER_BYTES) / 50)  # and four fit a gigabyte
    folder = shutil.copytree(RELEASED / "plain", tmp_path / "plain")
    with caplog.at_level(logging.INFO, "nslpa_spark"):
        assert detect(KARATE, checkpoint_dir=folder)[1].partitions == 2
    assert "resuming from the checkpoint after superstep 2" in caplog.text
    assert detect(KARATE, checkpoint_dir=folder)[1].partitions == 4


def fail_to_publish(edges, **options):
    with suppress(OSError), detect_communities(edges, **options):
        raise OSError("the publish failed")


def test_a_checkpoint_is_resumed_only_under_its_own_memory_limit(spark, tmp_path, caplog):
    edges, resumed = frame_of(spark, CLIQUES), []
    caplog.set_level(logging.INFO, "nslpa_spark")
    for limit in ("1g", "2g", "1024m"):
        caplog.clear()
        fail_to_publish(edges, partitions=2, checkpoint_dir=tmp_path, worker_memory=limit)
        resumed.append("resuming" in caplog.text)
    assert resumed == [False, False, True]


@pytest.mark.parametrize(("directed", "folders"), [(True, 2), (False, 1)])
def test_a_reversed_row_makes_another_graph_only_if_it_is_directed(spark, tmp_path, directed, folders):
    for rows in (CLIQUES, CLIQUES[::-1], [CLIQUES[0][::-1], *CLIQUES[1:]]):
        fail_to_publish(frame_of(spark, rows), refine=True, directed=directed, checkpoint_dir=tmp_path)
    assert len([folder for folder in tmp_path.iterdir() if "scratch" not in folder.name]) == folders


def test_partitions_that_are_given_for_groups_differ_from_the_tables_default(spark, tmp_path):
    edges = frame_of(spark, CLIQUES).withColumn("tenant", F.lit(1))
    for partitions in (None, 1):
        fail_to_publish(edges, group_by="tenant", partitions=partitions, checkpoint_dir=tmp_path)
    assert len([folder for folder in tmp_path.iterdir() if "scratch" not in folder.name]) == 2


def test_checkpoints_outlast_a_failed_publish_and_damaged_ones_are_not_used(spark, tmp_path, monkeypatch):
    def run(fail):
        with detect_communities(frame_of(spark, CLIQUES), partitions=2, checkpoint_dir=tmp_path) as result:
            assert reference.groups(dict(result.communities.collect())) == TWO_CLIQUES
            reports.append(result.report)
            if fail:
                raise OSError("the publish failed")

    def empty(labels):
        for file in labels.glob("part-*"):
            file.unlink()

    def halve(labels):
        rows = pq.read_table(labels)
        shutil.rmtree(labels)
        pq.write_to_dataset(rows.slice(5), labels)

    def give_other_keys(labels):
        rows = pq.read_table(labels)
        shutil.rmtree(labels)
        pq.write_to_dataset(rows.set_column(0, "key", [rows["key"].to_numpy() + 1000]), labels)

    reports = []
    for damage in (empty, halve, give_other_keys, None):
        with pytest.raises(OSError, match="publish"):
            run(fail=True)
        (labels,) = tmp_path.glob("*/*/*/labels")
        if damage:
            damage(labels)
    failing_at(monkeypatch, 1)
    run(fail=False)
    assert [sum("start afresh" in warning for warning in report.warnings) for report in reports] == [0, 1, 1, 1, 0]
    assert reports[4].superstep_log == reports[3].superstep_log  # with their seconds, so none ran again
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(("lost", "error"), [("/0", InputError), ("/1", RuntimeError), ("/labels", RuntimeError)])
def test_rows_that_do_not_arrive_stop_the_run(spark, detect, tmp_path, monkeypatch, lost, error):
    if platform_of(spark).is_remote and spark.version < "4":
        pytest.skip("this server does not count what it writes")
    kind = type(platform_of(spark))
    real = kind.write_counted

    def write(self, frame, uri, options):
        written = real(self, frame, uri, options)
        if uri.endswith(lost):
            max(Path(uri.removeprefix("file:")).glob("part-*"), key=lambda file: file.stat().st_size).unlink()
        return written

    monkeypatch.setattr(kind, "write_counted", write)
    with pytest.raises(error, match="could be read back"):
        detect(CLIQUES, partitions=2, checkpoint_dir=tmp_path)


@pytest.mark.platforms("classic")
def test_the_callers_plan_runs_under_its_settings_and_is_observed(spark, detect, tmp_path):
    (tmp_path / "edges.csv").write_text("a,b,2024-01-05 10:00:00.123\n")  # only the old parser takes the fraction
    with settings(spark, {"spark.sql.legacy.timeParserPolicy": "LEGACY"}):
        reader = spark.read.schema("src string, dst string, at timestamp")
        edges = reader.csv(str(tmp_path / "edges.csv"), timestampFormat="yyyy-MM-dd HH:mm:ss").dropna().distinct()
        edges = edges.observe(seen := Observation("rows"), F.count("*").alias("n"))
        assert detect(edges, "string", checkpoint_dir=tmp_path / "checkpoints")[0] == {"a": 0, "b": 0}
    assert ThreadPoolExecutor(1).submit(lambda: seen.get).result(timeout=60) == {"n": 1}


@pytest.mark.platforms("classic")
def test_working_data_goes_to_the_folder_only_once_some_is_lost(spark, detect, tmp_path, monkeypatch):
    monkeypatch.setattr(schedule, "SMALLEST_PARTITION", 20)
    monkeypatch.setattr(schedule, "SPARSE_SHARE", 0.3)  # so that the adjacency index is written too
    rows, before, real, scratch = [(f"v{u}", f"v{v}") for u, v in planted(6, 12)], persisted(spark), loop.superstep, []

    def losing(labels, step, *more):
        scratch.append(len(list(tmp_path.glob("nslpa-scratch-*/[0-9]*"))))
        if len(scratch) == 3:
            for number in persisted(spark) - before:
                spark.sparkContext._jsc.sc().unpersistRDD(number, True)
        return real(labels, step, *more)

    expected, undisturbed = detect(rows, "string", partitions=3, exchange="packed")
    monkeypatch.setattr(loop, "superstep", losing)
    labels, report = detect(rows, "string", partitions=3, exchange="packed", checkpoint_dir=tmp_path)
    assert observed(labels, report) == observed(expected, undisturbed)
    assert (scratch[:3], scratch[3] > 2, len(scratch)) == ([2, 2, 2], True, report.supersteps + 1)
    assert [warning[:20] for warning in report.warnings] == ["An executor was lost"]
    assert (list(tmp_path.iterdir()), persisted(spark) - before) == ([], set())


@pytest.mark.parametrize(("unsaved", "expected"), [(0, [1, 4]), (3600, [])])
def test_a_large_graphs_labels_are_saved_as_time_allows_and_at_the_end(
    detect, tmp_path, monkeypatch, unsaved, expected
):
    saved, real = [], checkpoints.Checkpoints.save
    monkeypatch.setattr(checkpoints, "UNSAVED_SECONDS", unsaved)
    monkeypatch.setattr(checkpoints.Checkpoints, "save", lambda *given: saved.append(len(given[-1])) or real(*given))
    monkeypatch.setattr(checkpoints, "SMALL_GRAPH", 0)
    monkeypatch.setattr(checkpoints, "TIME_SHARE", 0)
    assert (detect(KARATE, partitions=2, checkpoint_dir=tmp_path)[1].supersteps, saved) == (4, expected)


def test_a_resumed_refinement_takes_no_further_superstep(monkeypatch):
    def supersteps():
        return LocalState(planted(6, 15), partitions=3, refine=True, objective="cpm", resolution=0.3).report.supersteps

    monkeypatch.setattr(schedule, "SMALLEST_PARTITION", 20)
    monkeypatch.setattr(sizing, "SINGLE_TASK_EDGES", 60)
    monkeypatch.setattr(sizing, "EDGES_PER_PARTITION", 60)  # so that a merge takes supersteps too
    undisturbed = supersteps()
    monkeypatch.setattr(loop.GraphPropagation, "has_resumed", property(lambda _: True, lambda *_: None), raising=False)
    assert supersteps() == undisturbed


def test_a_refinement_that_paused_for_its_cores_resumes_with_the_same_result(
    spark, detect, tmp_path, monkeypatch, caplog
):
    monkeypatch.setattr(schedule, "SMALLEST_PARTITION", 20)
    given = {"refine": True, "partitions": 3, "previous": earlier(spark, {v: v % 4 for v in range(34)})}
    expected, undisturbed = detect(KARATE, **given)
    with monkeypatch.context() as failing:
        failing.setattr(refinement, "cores_of", lambda *_: 1 / 0)
        with pytest.raises(ZeroDivisionError):
            detect(KARATE, checkpoint_dir=tmp_path, **given)
    with caplog.at_level(logging.INFO, "nslpa_spark"):
        labels, report = detect(KARATE, checkpoint_dir=tmp_path, **given)
    assert caplog.text.index("resuming from the checkpoint after superstep 1") < caplog.text.index("graph of cores")
    assert observed(labels, report) == observed(expected, undisturbed)
    reference.assert_refined(reference.graph_of(KARATE), labels)
    assert report.modularity == pytest.approx(reference.modularity(reference.graph_of(KARATE), labels))


def test_a_store_that_is_down_is_no_fault_of_the_input(spark, detect):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        with pytest.raises(Exception, match="Connection refused") as failure:
            detect(CLIQUES, checkpoint_dir=f"hdfs://127.0.0.1:{closed.getsockname()[1]}/checkpoints")
    assert not isinstance(failure.value, InputError)


def test_no_file_holds_more_messages_than_fit_one_array(spark, tmp_path):
    durable = store.DurableStore(spark, str(tmp_path))
    assert durable.materialise(spark.range(5000, numPartitions=1), bulky=True).count() == 5000
    assert max(pq.read_metadata(file).num_rows for file in tmp_path.rglob("part-*")) * CHUNK_BYTES < 2**30
