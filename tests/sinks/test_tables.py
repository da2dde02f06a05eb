"""Tables in a real Hive metastore and a real Iceberg catalog."""

import pytest
from pyspark.errors import AnalysisException
from pyspark.sql import types as T

from nslpa_spark.errors import InputError
from nslpa_spark.io.sinks import open_sink
from nslpa_spark.io.sinks.columns import TableColumns
from tests.sinks.support import NEW, OLD, failing, killed_before_moving_in, publish, result, rows_of

ODD = "it's `a` \\ ${spark.app.name}/10:30%"


def definition(spark, table):
    return spark.sql(f"SHOW CREATE TABLE {table}").first()[0]


def test_a_missing_table_is_created_and_replaced_only_on_request(spark, table):
    with pytest.raises(Exception, match="disk full"):
        open_sink(spark, f"table:{table}").publish(failing(spark))
    with pytest.raises(AnalysisException):
        spark.table(table).collect()
    publish(spark, f"table:{table}", OLD)
    with pytest.raises(InputError, match="--overwrite"):
        open_sink(spark, f"table:{table}")
    with pytest.raises(InputError, match="partition"):
        open_sink(spark, f"table:{table}", partition="day=1", overwrite=True)
    sink = open_sink(spark, f"table:{table}", overwrite=True)
    with pytest.raises(InputError, match=r"'id' of .* is bigint"):
        sink.check(spark.sql("SELECT 'a' AS id, 1L AS community").schema)
    with pytest.raises(Exception, match="disk full"):
        sink.publish(failing(spark))
    assert rows_of(spark.table(table)) == OLD
    sink.publish(result(spark, NEW))
    assert rows_of(spark.table(table)) == NEW


def test_a_rerun_replaces_only_its_partition_even_with_nothing(spark, table):
    publish(spark, f"table:{table}", OLD, partition="day=007,shift=a")
    publish(spark, f"table:{table}", NEW, partition=f"shift={ODD},DAY=007")
    kept = [(*row, "007", ODD) for row in NEW]
    assert rows_of(spark.table(table)) == sorted(kept + [(*row, "007", "a") for row in OLD])
    with pytest.raises(InputError, match="--overwrite"):
        open_sink(spark, f"table:{table}", partition=f"day=007,shift={ODD}")
    with pytest.raises(InputError, match="--output-partition"):
        open_sink(spark, f"table:{table}", overwrite=True)
    with pytest.raises(InputError, match="shift"):
        publish(spark, f"table:{table}", [], partition="day=007", overwrite=True)
    publish(spark, f"table:{table}", [], partition="day=007,shift=a", overwrite=True)
    assert rows_of(spark.table(table)) == kept


@pytest.mark.parametrize(
    "storage",
    [
        "USING parquet LOCATION '{folder}'",
        pytest.param("USING orc CLUSTERED BY (ID) INTO 2 BUCKETS", marks=pytest.mark.slow),
        pytest.param("STORED AS PARQUET", marks=pytest.mark.slow),
        "ROW FORMAT DELIMITED FIELDS TERMINATED BY '|' LOCATION '{folder}'",
    ],
)
def test_a_metastore_table_keeps_its_definition_and_recovers_from_a_kill(spark, tmp_path, hive, storage):
    storage = storage.format(folder=tmp_path / "my table")
    spark.sql(f"CREATE TABLE {hive} (community bigint COMMENT 'ours', ID string) {storage}")
    before = definition(spark, hive).partition("TBLPROPERTIES")[0]
    publish(spark, f"table:{hive}", OLD)
    with killed_before_moving_in():
        publish(spark, f"table:{hive}", NEW, overwrite=True)
    sink = open_sink(spark, f"table:{hive}", overwrite=True)
    assert rows_of(spark.table(hive)) == [(0, "1"), (0, "2")]
    sink.publish(result(spark, NEW))
    assert rows_of(spark.table(hive)) == [(5, "1"), (6, "2"), (6, "3")]
    assert definition(spark, hive).partition("TBLPROPERTIES")[0] == before


@pytest.mark.slow
def test_a_hive_partition_is_replaced_where_it_lies_and_recovers_from_a_kill(spark, tmp_path, hive):
    spark.sql(f"CREATE TABLE {hive} (id bigint, community bigint) PARTITIONED BY (day date, hour int) STORED AS ORC")
    spark.sql(f"ALTER TABLE {hive} ADD PARTITION (day='2026-12-21', hour=7) LOCATION '{tmp_path}/elsewhere'")
    publish(spark, f"table:{hive}", OLD, partition="day=2026-12-21,hour=07")
    spark.sql(f"ANALYZE TABLE {hive} COMPUTE STATISTICS")
    with killed_before_moving_in():
        publish(spark, f"table:{hive}", NEW, partition="day=2026-12-21,hour=7", overwrite=True)
    sink = open_sink(spark, f"table:{hive}", partition="day=2026-12-21,hour=7", overwrite=True)
    assert rows_of(spark.table(hive).select("id", "community")) == OLD
    sink.publish(result(spark, NEW))
    assert rows_of(spark.read.orc(f"{tmp_path}/elsewhere")) == NEW
    assert rows_of(spark.sql(f"SHOW PARTITIONS {hive}")) == [("day=2026-12-21/hour=7",)]
    assert "2 rows" not in str(spark.sql(f"DESCRIBE EXTENDED {hive}").collect())
    for day in ("monday", "2026-12"):
        with pytest.raises(InputError, match="is date"):
            open_sink(spark, f"table:{hive}", partition=f"day={day},hour=7", overwrite=True)


def test_a_text_table_that_would_mangle_ids_is_left_alone(spark, hive):
    spark.sql(f"CREATE TABLE {hive} (id varchar(9), community bigint) ROW FORMAT DELIMITED FIELDS TERMINATED BY ','")
    with pytest.raises(InputError, match="would change some ids"):
        open_sink(spark, f"table:{hive}").publish(spark.sql("SELECT 'a,b' AS id, 1L AS community"))
    assert spark.table(hive).isEmpty()


def test_a_table_whose_folder_holds_other_folders_is_refused(spark, tmp_path, hive):
    (tmp_path / "another_table").mkdir()
    spark.sql(f"CREATE TABLE {hive} (id bigint, community bigint) USING parquet LOCATION '{tmp_path}'")
    with pytest.raises(InputError, match="another_table"):
        open_sink(spark, f"table:{hive}", overwrite=True)


def test_views_and_tables_that_keep_their_own_books_are_refused(spark, hive):
    spark.sql(f"CREATE VIEW {hive}_view AS SELECT 1 AS id, 1 AS community")
    with pytest.raises(InputError, match="is a view"):
        open_sink(spark, f"table:{hive}_view", overwrite=True)
    acid = "CLUSTERED BY (id) INTO 2 BUCKETS STORED AS ORC TBLPROPERTIES ('transactional'='true')"
    spark.sql(f"CREATE TABLE {hive} (id bigint, community bigint) {acid}")
    with pytest.raises(InputError, match="cannot be replaced safely"):
        open_sink(spark, f"table:{hive}", overwrite=True)


def test_an_iceberg_overwrite_is_one_commit_that_keeps_the_history(spark, ice):
    spark.sql(f"CREATE TABLE {ice} (day date, community bigint, id decimal(20, 0)) PARTITIONED BY (days(day))")
    publish(spark, f"table:{ice}", OLD, partition="day=2026-12-21")
    publish(spark, f"table:{ice}", NEW, partition="day=2026-12-21", overwrite=True)
    first, _ = spark.table(f"{ice}.snapshots").orderBy("committed_at").collect()
    assert rows_of(spark.sql(f"SELECT id, community FROM {ice} VERSION AS OF {first.snapshot_id}")) == OLD
    assert rows_of(spark.table(ice).select("id", "community")) == NEW


@pytest.mark.parametrize(
    ("target", "message"),
    [
        ("table:", "not a table name"),
        ("table:sinks.t; DROP TABLE x", "not a table name"),
        ("table:nowhere.t", "no database"),
        ("table:nowhere.db.t", "no catalog"),
        ("table:sinks.`a-b`", "letters, digits"),
    ],
)
def test_a_bad_table_name_is_refused(spark, hive, target, message):
    with pytest.raises(InputError, match=message):
        open_sink(spark, target)


@pytest.mark.parametrize(
    ("ours", "theirs", "fits"),
    [
        (T.IntegerType(), T.LongType(), True),
        (T.LongType(), T.StringType(), True),
        (T.LongType(), T.DecimalType(19, 0), True),
        (T.LongType(), T.DecimalType(19, 1), False),
        (T.LongType(), T.IntegerType(), False),
        (T.LongType(), T.DoubleType(), False),
        (T.DoubleType(), T.FloatType(), False),
        (T.StringType(), T.LongType(), False),
        (T.BinaryType(), T.StringType(), False),
    ],
    ids=str,
)
def test_a_column_must_hold_every_value(ours, theirs, fits):
    columns = TableColumns(None, "table:t", T.StructType().add("ID", theirs), {})
    try:
        columns.check(T.StructType().add("id", ours))
        refusal = ""
    except InputError as error:
        refusal = str(error)
    assert ("cannot hold" in refusal) != fits


def test_a_table_with_other_columns_is_refused():
    schema = T.StructType().add("id", "long").add("community", "long")
    with pytest.raises(InputError, match="'note'"):
        TableColumns(None, "table:t", T.StructType(schema.fields[:]).add("note", "string"), {}).check(schema)
