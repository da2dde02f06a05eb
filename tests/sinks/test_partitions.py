"""A partition is the one that readers take it for, however its value is spelled."""

import pytest

from nslpa_spark.errors import InputError
from nslpa_spark.io.sinks import open_sink
from nslpa_spark.platform.settings import settings
from tests.sinks.support import NEW, OLD, killed_before_moving_in, publish, result, rows_of


def put(spark, folder):
    result(spark, OLD).write.parquet(str(folder))


def test_a_folder_is_matched_by_its_number_even_while_it_is_set_aside(spark, tmp_path):
    put(spark, tmp_path / "month=07" / "the_day=01")
    put(spark, tmp_path / "month=7" / "the_day=2")
    with pytest.raises(InputError, match="--overwrite"):
        open_sink(spark, str(tmp_path), partition="month=7,the_day=1")
    with killed_before_moving_in():
        publish(spark, tmp_path, NEW, partition="month=7,the_day=1", overwrite=True)
    sink = open_sink(spark, str(tmp_path), partition="month=7,the_day=1", overwrite=True)
    assert rows_of(spark.read.parquet(str(tmp_path / "month=07" / "the_day=01"))) == OLD
    sink.publish(result(spark, NEW))
    expected = [(*row, 7, 1) for row in NEW] + [(*row, 7, 2) for row in OLD]
    assert rows_of(spark.read.parquet(str(tmp_path))) == sorted(expected)


def test_folders_that_are_read_as_text_stay_apart(spark, tmp_path):
    put(spark, tmp_path / "day=1" / "code=007")
    put(spark, tmp_path / "day=2" / "code=abc")
    publish(spark, tmp_path, NEW, partition="day=1,code=7", overwrite=True)
    assert rows_of(spark.read.parquet(str(tmp_path)).groupBy("code").count()) == [("007", 2), ("7", 3), ("abc", 2)]


@pytest.mark.parametrize(("folders", "value"), [(["v=07", "v=7"], "7"), (["v=1.1"], "1.10")])
def test_folders_in_doubt_are_refused(spark, tmp_path, folders, value):
    for folder in folders:
        (tmp_path / folder).mkdir()
    with pytest.raises(InputError, match="as one partition"):
        open_sink(spark, str(tmp_path), partition=f"v={value}", overwrite=True)


@pytest.mark.parametrize("storage", ["USING parquet", "STORED AS PARQUET"])
def test_a_tables_partition_is_matched_by_its_typed_value(spark, tmp_path, hive, storage):
    put(spark, tmp_path / "month=07" / "code=007")
    put(spark, tmp_path / "month=07" / "code=7")
    columns = "(id bigint, community bigint)"
    spark.sql(f"CREATE TABLE {hive} {columns} {storage} PARTITIONED BY (month int, code string) LOCATION '{tmp_path}'")
    spark.sql(f"MSCK REPAIR TABLE {hive}")
    publish(spark, f"table:{hive}", NEW, partition="month=7,code=7", overwrite=True)
    assert rows_of(spark.table(hive)) == sorted([(*row, 7, "007") for row in OLD] + [(*row, 7, "7") for row in NEW])
    put(spark, tmp_path / "month=7" / "code=7")
    spark.sql(f"MSCK REPAIR TABLE {hive}")
    with pytest.raises(InputError, match="one partition twice"):
        open_sink(spark, f"table:{hive}", partition="month=7,code=7", overwrite=True)


def test_a_partition_does_not_take_the_folder_of_a_renamed_one(spark, tmp_path, hive):
    spark.sql(
        f"CREATE TABLE {hive} (id bigint, community bigint) USING orc PARTITIONED BY (day int) LOCATION '{tmp_path}'"
    )
    publish(spark, f"table:{hive}", OLD, partition="day=1")
    spark.sql(f"ALTER TABLE {hive} PARTITION (day=1) RENAME TO PARTITION (day=0)")
    with pytest.raises(InputError, match="holds the partition day -> 0"):
        open_sink(spark, f"table:{hive}", partition="day=1", overwrite=True)


def test_a_char_partition_is_matched_without_its_padding(spark, hive):
    spark.sql(f"CREATE TABLE {hive} (id bigint, community bigint) USING parquet PARTITIONED BY (region char(4))")
    spark.sql(f"INSERT INTO {hive} VALUES (9, 9, 'eu')")
    publish(spark, f"table:{hive}", NEW, partition="region=eu", overwrite=True)
    assert rows_of(spark.table(hive).drop("region")) == NEW
    with pytest.raises(InputError, match=r"is char\(4\)"):
        open_sink(spark, f"table:{hive}", partition="region=europe")


@pytest.mark.slow
@pytest.mark.parametrize("table", ["hive", "ice"], indirect=True)
def test_reserved_words_may_name_a_table_and_its_partition(spark, table):
    name = table.rpartition(".")[0] + ".`select`"
    with settings(spark, {"spark.sql.ansi.enabled": "true", "spark.sql.ansi.enforceReservedKeywords": "true"}):
        publish(spark, f"table:{name}", OLD, partition="order=1")
        spark.sql(f"CREATE TABLE {table} (id bigint, community bigint) USING orc PARTITIONED BY (`end` date)")
        for rows in (OLD, NEW):
            publish(spark, f"table:{table}", rows, partition="end=2026-12-21", overwrite=True)
    assert rows_of(spark.table(name).drop("order")) == OLD
    assert rows_of(spark.table(table).drop("end")) == NEW
