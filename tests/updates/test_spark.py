"""States and updates on Spark."""

import itertools
import os
import shutil
from collections import Counter
from dataclasses import replace

import pyarrow.parquet as pq
import pytest
from pyspark.sql import functions as F

from nslpa_spark import InputError, detect_communities, update_communities
from nslpa_spark.errors import OvertakenError
from nslpa_spark.evaluation.verify import verify
from nslpa_spark.graph import sizing, views
from nslpa_spark.graph.delta import Delta
from nslpa_spark.pipeline import ChangeRows, new_update, run_uncommitted
from nslpa_spark.platform.files import SparkPath
from nslpa_spark.runtime.encoding import to_inboxes
from nslpa_spark.runtime.local import LocalExchange
from nslpa_spark.solve import incremental, schedule
from nslpa_spark.state import stored
from nslpa_spark.state.index import SparkIndex
from tests import reference
from tests.conftest import ROOT
from tests.engine.conftest import frame_of, labels_of, persisted
from tests.graphs import clique, planted
from tests.platforms import on_another_store
from tests.updates.local import LocalIndex, LocalState, stored_rows
from tests.updates.mirror import Mirror

DRAWS = int(os.environ.get("NSLPA_DRAWS", "0")) // 4
BRIDGED = [*clique([1, 2, 3, 4]), *clique([5, 6, 7]), (4, 5)]
SHOPS = [(u, v) for u in range(6) for v in range(6) if u // 3 == v // 3] + [(0, 3)]
SEED_PLAIN, SEED_REFINED = 12, 35  # both with weights and fixed vertices, in 2 partitions


def changes_of(spark, added=(), removed=(), id_type="long", weighted=False):
    rows = [*((*row, "insert") for row in added), *((*row, "DELETE") for row in removed)]
    return spark.createDataFrame(rows, f"src {id_type}, dst {id_type}{', w double' * weighted}, _change_type string")


def seen(result):
    with result:
        return labels_of(result), *({*map(tuple, frame.collect())} for frame in (result.moved, result.events))


def rows_in(spark, state):
    """Read without Spark."""
    manifest = stored.StateTables(spark, state).opened()
    tables = {name: pq.read_table(state / "nslpa-data" / table["folder"]) for name, table in manifest.tables.items()}
    exchange = LocalExchange(manifest.partitions)
    inboxes = to_inboxes(tables["changes"].to_batches() if "changes" in tables else [], manifest.partitions)
    delta = exchange.send([envelope for inbox in inboxes for envelope in inbox.passed_on(Delta)])
    index = LocalIndex(exchange, tables["shelf"].to_batches(), manifest.buckets)
    return stored_rows(exchange.inboxes(index.look_up(None), delta), manifest.weighted)


def files_of(folder):
    return {file.relative_to(folder): file.read_bytes() for file in folder.rglob("*") if file.is_file()}


def follow_a_mirror(spark, state, seed, batches, **how):
    mirror = Mirror(seed)
    weighted, given = mirror.weighted, {"weight": "w"} if mirror.weighted else {}
    given |= {"vertices": spark.createDataFrame([(vertex,) for vertex in mirror.listed], "id long")}
    earlier = [(vertex, ours, vertex in mirror.fixed) for vertex, ours in (mirror.earlier or {}).items()]
    previous = (
        None if mirror.earlier is None else spark.createDataFrame(earlier, "id long, community long, fixed boolean")
    )
    with detect_communities(
        frame_of(spark, mirror.rows), state=state, previous=previous, **given, **mirror.options
    ) as first:
        labels = labels_of(first)
    twin = LocalState(mirror.rows, weighted, mirror.listed, mirror.earlier, mirror.fixed, **mirror.options)
    assert labels == twin.communities
    for _ in range(batches):
        before, batch = labels, mirror.batch()
        result = update_communities(changes_of(spark, *batch, weighted=weighted), state=state, **how)
        summary, report, graph = result.summary.collect(), result.report, mirror.graph()
        labels, moved, events = seen(result)
        mirror.check(before, labels, moved, events, report.modularity)
        mirror.check_stored(*rows_in(spark, state))
        assert (labels, events) == (twin.update(*batch).communities, twin.events)
        loops = sum(u == v for u, v, *_ in mirror.rows)
        assert report.dropped_rows == {"invalid": 0, "loops": loops, "repeats": len(mirror.rows) - loops - graph.size()}
        assert (report.edges, report.communities) == (graph.size(), len(summary))
        assert report.carry_over["moved_vertices"] == sum(None not in row for row in moved)
        for community, size, inner, conductance in summary:
            group = {vertex for vertex in labels if labels[vertex] == community}
            assert (size, inner) == (len(group), graph.subgraph(group).size())
            assert conductance == pytest.approx(reference.conductance(graph, group))
    return mirror, labels


def test_updates_give_the_labels_of_the_steps_in_one_process_and_release_all(spark, tmp_path):
    held = persisted(spark)
    follow_a_mirror(spark, tmp_path / "my state [1]", SEED_PLAIN, 2)
    assert persisted(spark) <= held


@pytest.mark.slow
@pytest.mark.parametrize("seed", [SEED_REFINED, *range(DRAWS)])
def test_drawn_batches_pass_verify(spark, tmp_path, seed, monkeypatch):
    monkeypatch.setattr(incremental, "REBUILD_SHARE", 0.25)
    how = {"checkpoint_dir": tmp_path / "checkpoints"} if seed % 2 else {}
    mirror, labels = follow_a_mirror(spark, tmp_path / "state", seed, 3, **how)
    options = {name: value for name, value in mirror.options.items() if name not in ("seed", "partitions")}
    options |= {"vertices": spark.createDataFrame([(vertex,) for vertex in mirror.listed], "id long")}
    fixed = spark.createDataFrame(
        [(vertex, mirror.earlier[vertex]) for vertex in mirror.fixed], "id long, community long"
    )
    edges = changes_of(spark, mirror.rows, weighted=mirror.weighted)
    communities = spark.createDataFrame([*labels.items()], "id long, community long")
    assert not verify(edges, communities, weight="w" if mirror.weighted else None, fixed=fixed, **options).problems
    assert not list(tmp_path.glob("checkpoints/*"))


@pytest.mark.slow
@pytest.mark.graphframes
def test_messages_give_the_same_labels(spark, tmp_path):
    follow_a_mirror(spark, tmp_path / "state", SEED_PLAIN, 1, exchange="messages")


def test_text_ids_come_and_go_and_a_repeated_batch_changes_nothing(spark, tmp_path, monkeypatch):
    def update(batch_id, *batch):
        return update_communities(changes_of(spark, *batch, id_type="string"), state=state, batch_id=batch_id)

    state = on_another_store(tmp_path) + "/state"
    detect_communities(frame_of(spark, [*clique("abcd"), ("007", "é")], "string"), state=state).unpersist()
    monkeypatch.setattr(views, "COMPACTION_SHARE", 9)
    earlier = update(7, [("7", "a")])
    monkeypatch.undo()
    latest = update(3, [("x", "y")], [("é", "007")])
    assert seen(earlier) == (dict.fromkeys("abcd7", 0) | {"007": 1, "é": 1}, {("7", 0, None)}, set())
    labels, moved, events = seen(latest)
    assert moved == {("x", 2, None), ("y", 2, None), ("007", None, 1), ("é", None, 1)}
    files, again = files_of(tmp_path), update(3, [("other", "rows")])
    assert replace(again.report, warnings=()) == replace(latest.report, warnings=())
    assert "Batch 3 was applied already" in again.report.warnings[-1]
    assert seen(again) == (labels, moved, events)
    assert seen(older := update(7, [("7", "a")])) == (labels, set(), set())
    assert set(older.report.carry_over.values()) == {0}
    assert files_of(tmp_path) == files


def test_what_is_refused_changes_nothing(spark, tmp_path):
    state = tmp_path / "state"
    detect_communities(frame_of(spark, BRIDGED, "int"), state=state, c=0.5).unpersist()
    files, good = files_of(state), changes_of(spark, [(2**40, 7)])
    bad = changes_of(spark, [], [(1, 2), (2, 1), (9, 8)]).union(good)
    unknown = good.withColumn("_change_type", F.lit("upsert"))
    for changes, options, message in [
        (bad, {}, r"2 rows delete a row that the state does not have, for example \(src=1, dst=2\)"),
        (unknown, {}, r"1 row has an unknown _change_type .*dst=7, _change_type=upsert"),
        (good, {"c": 1}, "The state has c = 0.5, not 1"),
        (good, {"refine": True}, "The state has refine = False"),
        (good, {"partitions": 2}, "The state has partitions = 1"),
        (good, {"weight": "src"}, "The state has no weights"),
        (unknown.toDF("src", "dst", "changeType"), {}, "1 row has an unknown changeType"),
        (good, {"batch_id": "7"}, "must be a whole number"),
        (
            changes_of(spark, [("1", "x")], id_type="string"),
            {},
            "ids are of type int, and those of the changes of type string",
        ),
    ]:
        with pytest.raises(InputError, match=message):
            update_communities(changes, state=state, checkpoint_dir=tmp_path / "work", **options)
    assert not list((tmp_path / "work").iterdir())
    for call in (update_communities, detect_communities):
        with pytest.raises(InputError, match="is not a state"):
            call(good, state=state / "nslpa-data")
    assert files_of(state) == files
    with update_communities(changes_of(spark, [(2**31 - 1, -(2**31))]), state=state) as result:
        assert result.moved.dtypes[0] == ("id", "int")
    result = update_communities(bad.union(unknown), state=state, skip_invalid=True, c=0.5, refine=False)
    assert (result.report.dropped_rows["invalid"], result.report.edges) == (3, len(BRIDGED) + 1)
    assert seen(result)[1] == {(2**40, 1, None)}


@pytest.mark.platforms("classic")
def test_what_a_kill_leaves_at_each_write_opens_as_before_or_after_and_a_rival_is_refused(spark, tmp_path, monkeypatch):
    state, numbers, added = tmp_path / "state", itertools.count(), clique([7, 8, 9, 10, 11])
    detect_communities(frame_of(spark, BRIDGED), state=state, partitions=2).unpersist()
    before = rows_in(spark, state)
    rival = new_update(spark, state, None, {})

    def copying(real):
        def call(*arguments, **more):
            real(*arguments, **more)
            shutil.copytree(state, tmp_path / "killed" / f"{next(numbers):03}")

        return call

    with monkeypatch.context() as patch:
        for kind, name in ((SparkPath, "write_text"), (SparkPath, "delete"), (stored.StateTables, "write")):
            patch.setattr(kind, name, copying(getattr(kind, name)))
        labels, *_ = seen(update_communities(changes_of(spark, added), state=state, batch_id=1))
    after, copies = rows_in(spark, state), sorted((tmp_path / "killed").iterdir())
    assert after[0] == Counter(row for u, v in BRIDGED + added for row in ((u, v), (v, u)))
    found = [rows_in(spark, copy) for copy in copies]
    assert found == [before] * found.count(before) + [after] * found.count(after)
    for copy in copies[found.count(before) - 1 :][:2]:
        assert seen(update_communities(changes_of(spark, added), state=copy, batch_id=1))[0] == labels
        assert rows_in(spark, copy) == after
    files = files_of(state)
    with pytest.raises(OvertakenError, match="Another run has changed the state"):
        run_uncommitted(
            rival, ChangeRows(changes_of(spark, [(1, 7)]), dict.fromkeys(("src", "dst", "weight")))
        ).commit()
    assert files_of(state) == files


def test_a_state_of_format_1_opens_and_each_kind_of_damage_is_named(spark, tmp_path):
    def copy(name):
        return shutil.copytree(ROOT / "tests" / "released" / "state-1", tmp_path / name)

    changes = changes_of(spark, [], [("e", "a", 2.0)], "string", weighted=True)
    assert seen(update_communities(changes, state=copy("whole"), batch_id=1))[1] == {("e", 40, None)}
    labels, moved, _ = seen(update_communities(changes, state=tmp_path / "whole", batch_id=2))
    assert (labels, moved) == (
        dict.fromkeys("abcd", 40) | dict.fromkeys("uvwxyz", 41) | {"alone": 42},
        {("e", None, 40)},
    )
    for name, damage in {
        "lost": None,
        "emptied": lambda data: b"",
        "cut": lambda data: data[:99],
        "flipped": lambda data: data[:40] + bytes(b ^ 1 for b in data[40:44]) + data[44:],
    }.items():
        file = max(copy(name).glob("nslpa-data/*-shelf/*.parquet"))
        file.write_bytes(damage(file.read_bytes())) if damage else file.unlink()
        with pytest.raises(InputError, match="is damaged"):
            update_communities(changes, state=tmp_path / name)


def test_a_refined_two_sided_state_of_format_1_goes_on_and_gains_evidence(spark, tmp_path, monkeypatch):
    """Commit aedaaf6 wrote it in 2 partitions, from SHOPS and then a batch 1 that added (9, 0)."""
    monkeypatch.setattr(schedule, "SMALLEST_PARTITION", 2)
    monkeypatch.setattr(incremental, "REBUILD_SHARE", 100)
    state = shutil.copytree(ROOT / "tests" / "released" / "state-1-two-sided", tmp_path / "state")
    first = {(v, side): v // 3 for v in range(6) for side in ("src", "dst")}
    with update_communities(changes_of(spark), state=state, batch_id=1) as result:
        before = {(vertex, side): ours for vertex, side, ours in result.communities.collect()}
        assert reference.groups(before) == reference.groups(first | {(9, "src"): 0})
        assert result.moved.collect() == [(9, "src", before[0, "dst"], None)]
        assert sorted(row.size for row in result.summary.collect()) == [6, 7]
    with update_communities(changes_of(spark, [(9, 4), (9, 5)], [(9, 0)]), state=state, batch_id=2) as result:
        assert result.moved.collect() == [(9, "src", before[4, "dst"], before[0, "dst"])]
        graph = reference.two_sided_graph([*SHOPS, (9, 4), (9, 5)])
        assert result.report.modularity == pytest.approx(reference.barber(graph, first | {(9, "src"): 1}))
    with update_communities(changes_of(spark, [(9, 1)], [(9, 4), (9, 5)]), state=state, batch_id=3) as result:
        assert result.moved.collect() == [(9, "src", before[0, "dst"], before[4, "dst"])]
        assert "pack" not in result.report.seconds


def test_a_fixed_vertex_may_come_later_with_a_wider_id(spark, tmp_path):
    previous = spark.createDataFrame([(2**40, 77, True), (1, 5, False)], "id long, community long, fixed boolean")
    with detect_communities(frame_of(spark, [(1, 2)], "int"), previous=previous, state=tmp_path) as result:
        assert sorted(result.moved.collect()) == [(2, 5, None), (2**40, None, 77)]
    assert seen(update_communities(changes_of(spark, [(2**40, 9)]), state=tmp_path))[1] == {
        (2**40, 77, None),
        (9, 77, None),
    }


def test_an_unchanged_state_that_was_never_updated_has_its_summary(spark, tmp_path):
    with (
        detect_communities(frame_of(spark, BRIDGED), state=tmp_path) as first,
        new_update(spark, tmp_path, None, {}).as_stored() as same,
    ):
        assert sorted(same.summary.collect()) == sorted(first.summary.collect()) == [(0, 4, 6, 1 / 7), (1, 3, 3, 1 / 7)]


@pytest.mark.slow
def test_an_empty_state_grows_into_more_partitions(spark, tmp_path, monkeypatch):
    state, rows = tmp_path / "state", planted(6, 20)
    detect_communities(frame_of(spark, []), state=state).unpersist()
    monkeypatch.setattr(views, "COMPACTION_SHARE", 10**9)
    update_communities(frame_of(spark, rows[:100]), state=state).unpersist()
    monkeypatch.setattr(sizing, "SINGLE_TASK_EDGES", 150)
    monkeypatch.setattr(sizing, "EDGES_PER_PARTITION", 150)
    result = update_communities(changes_of(spark, rows[100:], rows[:5]), state=state)
    assert result.report.partitions > 2
    reference.assert_converged(reference.graph_of(rows[5:]), seen(result)[0])


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["delta", "iceberg"])
def test_a_lakes_own_changes_go_in_as_they_come(spark, tmp_path, kind, request):
    catalog, state = request.getfixturevalue(kind), tmp_path / "state"
    name = (
        f"delta.`{tmp_path}/t`"
        if kind == "delta"
        else f"{catalog}.updates.t{tmp_path.name[-8:].replace('-', '_')}{id(tmp_path)}"
    )
    feed = " TBLPROPERTIES (delta.enableChangeDataFeed = true)" * (kind == "delta")
    values = ", ".join(f"({number}, {u}, {v}, 11.5)" for number, (u, v) in enumerate(BRIDGED))
    spark.sql(f"CREATE TABLE {name} USING {kind}{feed} AS SELECT * FROM VALUES {values} AS t(n, payer, payee, amount)")
    detect_communities(spark.table(name), src="payer", dst="payee", weight="amount", state=state).unpersist()
    first = kind == "iceberg" and spark.table(f"{name}.snapshots").collect()[0].snapshot_id
    spark.sql(f"UPDATE {name} SET amount = 90.1 WHERE payer = 4")
    spark.sql(f"DELETE FROM {name} WHERE payee = 7")
    if kind == "delta":
        changes = spark.read.load(f"{tmp_path}/t", "delta", readChangeFeed=True, startingVersion=1)
    else:
        changes = spark.read.option("start-snapshot-id", first).table(f"{name}.changes")
    labels, *_ = seen(update_communities(changes, state=state))
    rows = [(u, v, 90.1 if u == 4 else 11.5) for u, v in BRIDGED if v != 7]
    reference.assert_converged(reference.graph_of(rows), labels)
    assert rows_in(spark, state)[0] == Counter(row for u, v, w in rows for row in ((u, v, w), (v, u, w)))


@pytest.mark.platforms("classic")
def test_no_lookup_reads_the_files_of_the_index_again(spark, tmp_path, monkeypatch):
    files, look_up = [], SparkIndex.look_up

    def watched(index, wanted):
        files.append(index.rows.inputFiles())
        return look_up(index, wanted)

    monkeypatch.setattr(SparkIndex, "look_up", watched)
    detect_communities(frame_of(spark, BRIDGED), state=tmp_path).unpersist()
    update_communities(changes_of(spark, [(7, 8)]), state=tmp_path).unpersist()
    assert len(files) > 1
    assert not any(files)
