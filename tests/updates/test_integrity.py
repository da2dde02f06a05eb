"""A state is called damaged if it is, and only then. The released state, used here, has no checksums."""

import os
import shutil
from dataclasses import replace

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from nslpa_spark import InputError, SetupError, update_communities
from nslpa_spark.graph import views
from nslpa_spark.platform.files import SparkPath
from nslpa_spark.state import integrity, recount
from nslpa_spark.state.manifest import Manifest
from nslpa_spark.state.stored import StateTables
from tests.conftest import ROOT
from tests.updates.mirror import Mirror
from tests.updates.test_steps import state_of

IDS = "key long, id string"
MESSAGES = "part int, kind string, parcel long, chunk int, data binary"


@pytest.fixture
def state(tmp_path):
    return shutil.copytree(ROOT / "tests" / "released" / "state-1", tmp_path / "state")


def manifest_of(state):
    (file,) = state.glob("nslpa-log/*.json")
    return file, Manifest.from_json(file.read_text(), state)


def add_checksums(spark, state):
    """As the next update does for the tables that it keeps."""
    stored = StateTables(spark, state)
    manifest = stored.opened()
    stored.read("ids", IDS)
    stored.pending(manifest).commit()


def file_of(state, name):
    """The largest file of a table."""
    folder = state / "nslpa-data" / manifest_of(state)[1].tables[name]["folder"]
    return max(folder.glob("*.parquet"), key=lambda file: file.stat().st_size)


def alter_footer(file, old, new):
    data = file.read_bytes()
    start = len(data) - 8 - int.from_bytes(data[-8:-4], "little")
    assert old in data[start:]
    file.write_bytes(data[:start] + data[start:].replace(old, new))


def rewrite(state, name, change):
    """Change a table's rows behind the manifest's back. It gets the new size, so that only the rows can tell."""
    file, (log, manifest) = file_of(state, name), manifest_of(state)
    pq.write_table(change(pq.read_table(file)), file)
    table = manifest.tables[name]
    table = table | {"files": table["files"] | {file.name: file.stat().st_size}}
    log.write_text(replace(manifest, tables=manifest.tables | {name: table}).to_json())


def read(spark, state, name="ids", schema=IDS):
    stored = StateTables(spark, state)
    stored.opened()
    return stored.read(name, schema)


def test_a_footers_statistics_are_not_trusted(spark, state):
    files = sorted(state.glob("nslpa-data/*-changes/*.parquet"))
    expected = sum(pq.read_table(file)["kind"].to_pylist().count("patch") for file in files)
    for file in files:
        if "patch" in pq.read_table(file)["kind"].to_pylist():
            alter_footer(file, b"patch", b"qatch")  # one bit of the least `kind` that the file claims to have
    assert read(spark, state, "changes", MESSAGES).where("kind = 'patch'").count() == expected > 0


@pytest.mark.parametrize(
    ("name", "fault"),
    [
        ("changes", "do not add up to their degree"),  # it loses the delta, which adds one row and removes one
        pytest.param("shelf", "ends of rows", marks=pytest.mark.slow),
        pytest.param("vertices", "vertices, and its manifest has 12", marks=pytest.mark.slow),
        pytest.param("new ids", "vertices with an id", marks=pytest.mark.slow),
    ],
)
def test_tables_without_checksums_are_held_to_the_manifests_counts(spark, state, name, fault):
    rewrite(state, name, lambda rows: rows.slice(0, 0))
    with pytest.raises(InputError, match=f"is damaged: .*{fault}"):
        read(spark, state)


@pytest.mark.parametrize("seed", range(10, 10 + int(os.environ.get("NSLPA_DRAWS", "8"))))
def test_a_healthy_state_passes_the_recount_after_any_batch(seed, monkeypatch):
    mirror = Mirror(seed)
    monkeypatch.setattr(views, "COMPACTION_SHARE", mirror.draw.choice([0.125, 100]))
    state = state_of(mirror)
    for _ in range(6):
        inboxes = state.exchange.inboxes(state.index.look_up(None), *state.stored("vertices", "changes"))
        counts = pa.Table.from_batches([batch for inbox in inboxes for batch in recount._count(mirror.weighted, inbox)])
        found = [sum(counts[name].to_pylist()) for name in ("vertices", "arcs", "copies", "misfits")]
        ends = sum(len({src, dst}) for src, dst, *_ in mirror.rows)
        assert found == [len(graph := mirror.graph()), 2 * graph.size(), ends, 0]
        state.update(*mirror.batch())


def test_checksums_find_a_lost_row_or_column_in_any_table_also_for_a_repeated_batch(spark, state, tmp_path):
    add_checksums(spark, state)
    tables, changes = manifest_of(state)[1].tables, spark.range(0).selectExpr("'a' AS src", "'b' AS dst", "1.0 AS w")
    for name, table in tables.items():
        assert table["rows"] == pq.read_table(state / "nslpa-data" / table["folder"]).num_rows
        copy = shutil.copytree(state, tmp_path / name)
        if name == "shelf":
            alter_footer(file_of(copy, name), b"overlaps", b"overlapr")
        else:
            rewrite(copy, name, lambda rows: rows.slice(1))
        fault = "other values" if name == "shelf" else f"{table['rows'] - 1} rows, not the {table['rows']}"
        with pytest.raises(InputError, match=f"is damaged: nslpa-data/{table['folder']} has {fault}"):
            update_communities(changes, state=copy, batch_id=1)


@pytest.mark.parametrize("refused", ["listing", "reading"])
def test_a_store_that_refuses_is_not_taken_for_damage(spark, state, monkeypatch, refused):
    def refuse(*_, **__):
        raise OSError("part-0.snappy.parquet: Bad Request (Service: S3, Status Code: 400)")

    def read_but_no_bytes(path, source, *more, real=SparkPath.read, **options):
        return refuse() if source == "text" else real(path, source, *more, **options)

    if refused == "listing":
        monkeypatch.setattr(integrity, "file_sizes", refuse)
    else:
        monkeypatch.setattr(integrity, "with_checksums", refuse)
        monkeypatch.setattr(SparkPath, "read", read_but_no_bytes)
    with pytest.raises(SetupError, match=r"Bad Request.*no sign of damage"):
        read(spark, state)


def test_a_table_whose_folder_is_gone_is_damage(spark, state):
    shutil.rmtree(file_of(state, "shelf").parent)
    with pytest.raises(InputError, match=r"is damaged: nslpa-data/\S+-shelf is missing"):
        read(spark, state)
