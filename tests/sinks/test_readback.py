"""Nothing replaces the earlier output unless it reads back as it was written."""

import json
from pathlib import Path

import pytest
from pyspark.sql import functions as F

from nslpa_spark.errors import InputError
from nslpa_spark.io.sinks import open_sink, write_file
from nslpa_spark.io.sinks.place import Place
from nslpa_spark.platform.settings import is_at_least, settings
from tests.sinks.support import NEW, OLD, publish, result, rows_of


def named(spark, *ids):
    rows = spark.range(0, 1, 1, 1).select(F.posexplode(F.lit(list(ids))).alias("community", "id"))
    return rows.selectExpr("id", "bigint(community) AS community")


@pytest.mark.parametrize("output_format", ["parquet", "orc", "csv", "json"])
def test_a_folder_that_lost_a_part_replaces_nothing(spark, tmp_path, monkeypatch, output_format):
    publish(spark, tmp_path / "out", OLD, output_format=output_format)
    earlier = sorted((tmp_path / "out").iterdir())
    save = type(result(spark, NEW).write).save

    def save_and_lose(writer, path, *more):
        save(writer, path, *more)
        max(Path(path.removeprefix("file:")).glob("part-*")).unlink()

    sink = open_sink(spark, str(tmp_path / "out"), output_format=output_format, overwrite=True)
    monkeypatch.setattr(type(result(spark, NEW).write), "save", save_and_lose)
    with pytest.raises(InputError, match="4 rows were written, but 2 were read back"):
        sink.publish(spark.range(0, 4, 1, 2).selectExpr("id", "id AS community"))
    assert sorted((tmp_path / "out").iterdir()) == earlier


def test_text_that_would_change_an_id_replaces_nothing(spark, tmp_path):
    not_utf8 = spark.sql("SELECT string(X'61FF') AS id, 0L AS community")
    with pytest.raises(InputError, match="would change some ids"):
        open_sink(spark, str(tmp_path / "out.csv")).publish(not_utf8)
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize("name", ["out.csv", "out.tsv", "out.json"])
def test_reading_back_refuses_no_id_that_text_can_hold(spark, tmp_path, name):
    texts = ["\0", "a\0", "\ufeffa", "\u2028", "\x85", "\uffff", "\\", "\\N", "NaN", "\n", "\n\r", "x" * 100_000]
    others = "DATE'0001-01-01' AS day, 12345678901234567890.123456789BD AS big, double('NaN') AS conductance"
    open_sink(spark, str(tmp_path / name)).publish(named(spark, *texts).selectExpr("*", *others.split(", ")))
    assert (tmp_path / name).read_text().count("12345678901234567890.123456789") == len(texts)


def test_the_sessions_settings_do_not_change_what_a_file_holds(spark, tmp_path):
    odd = {"mapreduce.output.fileoutputformat.compress": "true", "mapreduce.output.basename": "theirs"}
    with settings(spark, {**odd, "spark.sql.files.maxRecordsPerFile": 1}):
        for name in ("out.csv", "out.json", "out", "out"):
            publish(spark, tmp_path / name, NEW, overwrite=True)
    assert (tmp_path / "out.csv").read_bytes() == b"id,community\n1,5\n2,6\n3,6\n"
    assert [tuple(json.loads(line).values()) for line in (tmp_path / "out.json").read_text().splitlines()] == NEW


def test_a_report_that_the_store_cut_short_replaces_nothing(spark, tmp_path, monkeypatch):
    report = tmp_path / "report.json"
    report.write_text("earlier")
    write_text, write_bytes = Place.write_text, Path.write_bytes
    monkeypatch.setattr(Place, "write_text", lambda place, text: write_text(place, text[:3]))
    monkeypatch.setattr(Path, "write_bytes", lambda path, data: write_bytes(path, data[:3]))
    for path in (str(report), report.as_uri()):
        with pytest.raises(OSError, match="left as it was"):
            write_file(spark, path, "a new report")
    assert report.read_text() == "earlier"


@pytest.mark.parametrize(
    ("storage", "key"),
    [("USING csv", "sep"), pytest.param("STORED AS TEXTFILE", "field.delim", marks=pytest.mark.slow)],
)
def test_a_partition_is_written_as_its_altered_table_is_read(spark, hive, storage, key):
    spark.sql(f"CREATE TABLE {hive} (id bigint, community bigint) {storage} PARTITIONED BY (day string)")
    publish(spark, f"table:{hive}", OLD, partition="day=1")
    spark.sql(f"ALTER TABLE {hive} SET SERDEPROPERTIES ('{key}'='|')")
    publish(spark, f"table:{hive}", NEW, partition="day=1", overwrite=True)
    assert rows_of(spark.table(hive).drop("day")) == NEW


@pytest.mark.platforms("classic")
def test_a_swap_is_undone_if_the_table_itself_reads_other_rows(spark, tmp_path, hive):
    """This table's readers list its folders, so they see a partition that the metastore does not know."""
    result(spark, OLD).write.parquet(str(tmp_path / "month=07"))
    with settings(spark, {"spark.sql.hive.manageFilesourcePartitions": "false"}):
        spark.sql(f"CREATE TABLE {hive} USING parquet LOCATION '{tmp_path}'")
        with pytest.raises(InputError, match="3 rows were written, but 5 were read back"):
            publish(spark, f"table:{hive}", NEW, partition="month=7", overwrite=True)
        assert rows_of(spark.table(hive).drop("month")) == OLD
    assert [path.name for path in tmp_path.iterdir()] == ["month=07"]


def test_a_commit_that_readers_do_not_see_is_a_failure(spark, ice):
    spark.sql(f"CREATE TABLE {ice} (id bigint, community bigint) TBLPROPERTIES ('write.wap.enabled'='true')")
    publish(spark, f"table:{ice}", OLD)
    with settings(spark, {"spark.wap.id": "staged"}), pytest.raises(RuntimeError, match="3 rows were written, but 2"):
        publish(spark, f"table:{ice}", NEW, overwrite=True)


@pytest.mark.parametrize("storage", ["USING parquet", "STORED AS ORC"])
def test_a_varchar_column_takes_only_ids_that_it_keeps_whole(spark, hive, storage):
    spark.sql(f"CREATE TABLE {hive} (id varchar(3), community bigint) {storage}")
    sink = open_sink(spark, f"table:{hive}")
    for wrong in ("abc ", "abcd"):
        with pytest.raises(InputError, match=f"too short for '{wrong}'"):
            sink.publish(named(spark, "abc", wrong))
    sink.publish(named(spark, "ab ", "é中😀"))
    assert rows_of(spark.table(hive)) == [("ab ", 0), ("é中😀", 1)]


@pytest.mark.parametrize(("collation", "twin"), [("UTF8_LCASE", "A"), ("UTF8_BINARY_RTRIM", "a ")])
def test_a_collated_column_takes_only_ids_that_it_keeps_apart(spark, hive, collation, twin):
    if not is_at_least(spark, 4, 0):
        pytest.skip("collations came with Spark 4")
    spark.sql(f"CREATE TABLE {hive} (id string COLLATE {collation}, community bigint) USING parquet")
    sink = open_sink(spark, f"table:{hive}")
    with pytest.raises(InputError, match="are equal"):
        sink.publish(named(spark, "a", twin))
    sink.publish(named(spark, "b", twin))
    assert rows_of(spark.table(hive)) == [(twin, 1), ("b", 0)]
