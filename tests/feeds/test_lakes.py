"""A state that follows a Delta or Iceberg table holds that table's rows, whatever happens to the table."""

import shutil
from pathlib import Path

import pytest

from nslpa_spark import detect_communities
from tests.cli.test_updates import rows_at
from tests.feeds.support import BASE, as_csv, multiset, saved, state_rows
from tests.updates.test_spark import files_of

VALUES = f"SELECT * FROM VALUES {', '.join(map(str, BASE))} AS t(src, dst)"
FEED = "TBLPROPERTIES (delta.enableChangeDataFeed = true)"
COMPARING = "Comparing all rows"


@pytest.fixture
def job(nslpa, spark, tmp_path):
    class Job:
        state = tmp_path / "state"

        def detect(self, source, *flags):
            nslpa("detect", source, "--state", self.state, "--output", tmp_path / "first", *flags)

        def update(self, *flags, status=0):
            return nslpa("update", *flags, "--state", self.state, status=status).err

        def stream(self, *flags, status=0, progress="progress"):
            places = ("--state", self.state, "--stream-dir", tmp_path / progress, "--moved", tmp_path / "moved")
            return nslpa("stream", *flags, *places, "--once", status=status).err

        def mirrors(self, table, where="true"):
            return state_rows(spark, self.state) == multiset(
                spark.table(table).where(where).select("src", "dst").collect()
            )

    return Job()


@pytest.fixture
def table(spark, delta, tmp_path):
    spark.sql(f"CREATE TABLE delta.`{tmp_path}/t` USING delta {FEED} AS {VALUES}")
    return f"delta.`{tmp_path}/t`"


@pytest.mark.platforms("classic", "connect", "restricted")
def test_a_state_catches_up_with_its_delta_table_under_its_where(job, spark, table, tmp_path):
    job.detect(tmp_path / "t", "--where", "dst < 9")
    spark.sql(f"INSERT INTO {table} VALUES (6, 7), (6, 7), (1, 9)")
    spark.sql(f"UPDATE {table} SET dst = 10 WHERE dst = 2")
    assert COMPARING not in job.update("--moved", tmp_path / "moved")
    assert job.mirrors(table, "dst < 9")
    files = files_of(job.state), files_of(tmp_path / "moved")
    for source in ([], [tmp_path / "t"]):
        assert "already" in job.update(*source, "--moved", tmp_path / "moved")
    assert (files_of(job.state), files_of(tmp_path / "moved")) == files
    assert "would replace" in job.update("--output", tmp_path / "t", "--overwrite", status=2)
    assert "--mirror" in job.update("--where", "true", status=2)
    assert "has already" in job.update(tmp_path / "t", "--where", "dst<9", status=2)


@pytest.mark.slow
@pytest.mark.parametrize("mishap", ["feed off", "vacuumed", "replaced", "made anew", "clock"])
def test_without_a_usable_feed_the_table_is_compared_with_the_state(job, spark, table, tmp_path, mishap):
    where = "dst < year(current_date())" if mishap == "clock" else "true"
    if mishap == "feed off":
        shutil.rmtree(tmp_path / "t")
        spark.sql(f"CREATE TABLE {table} USING delta AS {VALUES}")
    job.detect(f"table:{table}", "--where", where)
    if mishap == "replaced" and spark.version < "4":  # its Delta cannot replace a table by SQL
        rows = spark.sql(f"SELECT *, 0 AS added FROM ({VALUES}) WHERE src > 1").write.option("overwriteSchema", "true")
        rows.save(str(tmp_path / "t"), "delta", "overwrite")
    elif mishap == "replaced":
        spark.sql(f"REPLACE TABLE {table} USING delta {FEED} AS {VALUES} WHERE src > 1")
    if mishap == "made anew":
        shutil.rmtree(tmp_path / "t")
        spark.sql(f"CREATE TABLE {table} USING delta {FEED} AS {VALUES} WHERE src > 1")
    spark.sql(f"UPDATE {table} SET dst = 8 WHERE dst = 6")
    if mishap == "vacuumed":
        shutil.rmtree(tmp_path / "t" / "_change_data")
    assert COMPARING in job.update()
    assert job.mirrors(table)


@pytest.mark.parametrize("mode", ["copy-on-write", pytest.param("merge-on-read", marks=pytest.mark.slow)])
def test_a_state_catches_up_with_its_iceberg_table_and_never_replays_its_history(job, spark, iceberg, tmp_path, mode):
    table = f"{iceberg}.follow.{mode.replace('-', '_')}"
    spark.sql(
        f"CREATE OR REPLACE TABLE {table} USING iceberg TBLPROPERTIES ('write.delete.mode' = '{mode}') AS {VALUES}"
    )
    job.detect(f"table:{table}")
    spark.sql(f"DELETE FROM {table} WHERE src + dst = 7")
    spark.sql(f"INSERT INTO {table} VALUES (1, 5)")
    assert (COMPARING in job.update(f"table:{table}.changes")) == (mode == "merge-on-read")
    assert job.mirrors(table)
    assert "already" in job.update()
    if mode == "merge-on-read":
        spark.sql(f"CREATE OR REPLACE TABLE {table} USING iceberg AS {VALUES} WHERE src > 2")
        job.stream()
        assert job.mirrors(table)


@pytest.mark.slow
def test_a_state_that_follows_no_table_is_not_given_its_own_rows_again(job, spark, table, tmp_path):
    detect_communities(spark.table(table), state=job.state).unpersist()
    spark.sql(f"UPDATE {table} SET dst = 8 WHERE src = 5")
    assert "Name the changes" in job.update(status=2)
    assert "would count twice" in job.update(tmp_path / "t", status=2)
    assert "--starting-version" in job.stream(tmp_path / "t", status=2)
    job.update(tmp_path / "t", "--mirror")
    assert job.mirrors(table)
    assert "already" in job.update()


@pytest.mark.slow
def test_a_batch_by_hand_is_neither_undone_nor_doubled_without_a_word(job, spark, table, tmp_path):
    job.detect(tmp_path / "t", "--where", "dst < 6")
    job.update(tmp_path / "t", "--where", "dst = 6")
    assert job.mirrors(table)
    assert "other batches" in job.update(status=2)
    spark.sql(f"DELETE FROM {table} WHERE dst = 2")
    assert "would remove" in job.update("--mirror", status=2)
    job.update("--mirror", "--where", "true")
    assert job.mirrors(table)
    job.update(saved(tmp_path / "export.csv", as_csv(BASE[2:])), "--mirror", "--where", "true")
    assert state_rows(spark, job.state) == multiset(BASE[2:])


@pytest.mark.slow
def test_text_ids_weights_and_two_sides_are_compared_as_they_are(job, nslpa, spark, delta, tmp_path):
    table = f"delta.`{tmp_path}/t`"
    rows = "('ann', 'ann', 0.7), ('ann', 'pen', 1.1), ('bob', 'ann', 2), ('bob', 'ann', 2)"
    spark.sql(
        f"CREATE TABLE {table} USING delta AS SELECT a customer, b product, float(w) w FROM VALUES {rows} t(a, b, w)"
    )
    flags = ("--weight", "w", "--bipartite")
    job.detect(tmp_path / "t", *flags, "--partitions", 2)
    spark.sql(f"UPDATE {table} SET customer = 'pen', product = 'bob' WHERE customer = 'ann' AND product = 'pen'")
    assert "1 changed" not in job.update("--output", tmp_path / "out", "--moved", tmp_path / "moved")
    assert {row[:2] for row in rows_at(spark, tmp_path / "moved") if None in row} == {
        ("pen", "src"),
        ("bob", "dst"),
        ("pen", "dst"),
    }
    nslpa("verify", tmp_path / "t", tmp_path / "out", *flags)


@pytest.mark.slow
def test_a_stream_starts_at_the_states_version_and_a_failed_gate_adds_nothing(job, spark, table, tmp_path):
    job.detect(tmp_path / "t")
    spark.sql(f"UPDATE {table} SET dst = 8 WHERE dst = 6")
    job.stream("--min-edges", 99, status=3)
    job.stream(tmp_path / "t")
    assert job.mirrors(table)
    assert {row[0] for row in rows_at(spark, tmp_path / "moved")} == {6, 8}
    spark.sql(f"DELETE FROM {table} WHERE dst = 2")
    assert "would leave changes out" in job.stream("--starting-version", 9, status=2, progress="other")


@pytest.mark.slow
def test_a_stream_from_a_starting_version_keeps_rows_that_the_table_never_had(job, spark, table, tmp_path):
    job.detect(saved(tmp_path / "edges.csv", as_csv([*BASE, (8, 9)])))
    spark.sql(f"DELETE FROM {table} WHERE dst = 2")
    job.stream(tmp_path / "t", "--starting-version", 1, "--min-edges", 99, status=3)
    assert "--starting-version" in job.stream(tmp_path / "t", status=2)
    job.stream(tmp_path / "t", "--starting-version", 1)
    spark.sql(f"INSERT INTO {table} VALUES (1, 6)")
    job.stream(tmp_path / "t", "--starting-version", 1)
    assert state_rows(spark, job.state) == multiset([*BASE[1:], (8, 9), (1, 6)])
    spark.sql(f"UPDATE {table} SET dst = 7 WHERE dst = 6")
    shutil.rmtree(Path(tmp_path / "t" / "_change_data"))
    assert "--mirror" in job.update(status=2)


@pytest.mark.slow
def test_a_table_that_is_a_log_of_changes_is_read_by_its_own_column(job, spark, delta, tmp_path):
    table = f"delta.`{tmp_path}/log`"
    spark.sql(f"CREATE TABLE {table} USING delta {FEED} AS SELECT *, 'r' AS op FROM ({VALUES})")
    job.detect(tmp_path / "log")
    spark.sql(f"INSERT INTO {table} VALUES (1, 2, 'd'), (1, 6, 'c')")
    assert "name that column" in job.update(status=2)
    job.update("--change-column", "op")
    spark.sql(f"INSERT INTO {table} VALUES (2, 3, 'd')")
    assert COMPARING not in job.update()
    assert state_rows(spark, job.state) == multiset([*BASE[2:], (1, 6)])


@pytest.mark.slow
def test_a_staging_table_that_was_overwritten_does_not_empty_the_state(job, spark, table, tmp_path):
    job.detect(tmp_path / "t")
    spark.sql(f"INSERT OVERWRITE {table} VALUES (7, 8)")
    assert "--no-mirror adds them" in job.update(tmp_path / "t", status=2)
    job.update(tmp_path / "t", "--no-mirror")
    assert state_rows(spark, job.state) == multiset([*BASE, (7, 8)])


@pytest.mark.slow
def test_a_followed_tables_own_columns_are_no_kinds_of_change(job, spark, delta, tmp_path):
    table = f"delta.`{tmp_path}/t`"
    columns = "*, 'A' AS grade, false AS is_deleted, 'transfer' AS operation"
    spark.sql(f"CREATE TABLE {table} USING delta {FEED} AS SELECT {columns} FROM ({VALUES})")
    job.detect(tmp_path / "t")
    spark.sql(f"INSERT INTO {table} VALUES (3, 4, 'D', true, 'delete')")
    job.update()
    assert job.mirrors(table)


@pytest.mark.slow
def test_a_starting_version_with_nothing_after_it_is_remembered(job, spark, table, tmp_path):
    job.detect(saved(tmp_path / "edges.csv", as_csv([*BASE, (8, 9)])))
    job.update(tmp_path / "t", "--starting-version", 1, "--no-mirror")
    spark.sql(f"INSERT INTO {table} VALUES (1, 6)")
    job.update()
    assert state_rows(spark, job.state) == multiset([*BASE, (8, 9), (1, 6)])


@pytest.mark.slow
def test_a_query_over_the_catalog_is_not_added_to_the_state_that_it_made(job, nslpa, spark, table, tmp_path):
    query = ("--sql", f"SELECT src, dst FROM {table}")
    nslpa("detect", *query, "--state", job.state, "--output", tmp_path / "first")
    spark.sql(f"DELETE FROM {table} WHERE dst = 2")
    assert "Say which" in job.update(*query, status=2)
    job.update(*query, "--mirror")
    assert job.mirrors(table)
    job.update(tmp_path / "t", "--mirror", "--sql", "SELECT * FROM input")
    assert "view input" in job.stream(*query, status=2)


@pytest.mark.slow
def test_commits_are_not_replayed_after_the_state_has_stopped_following_their_table(job, spark, table, tmp_path):
    job.detect(saved(tmp_path / "edges.csv", as_csv(BASE)))
    spark.sql(f"INSERT INTO {table} VALUES (6, 7)")
    job.stream(tmp_path / "t", "--starting-version", 1)
    job.update(saved(tmp_path / "export.csv", as_csv([*BASE, (6, 7)])), "--mirror")
    spark.sql(f"INSERT INTO {table} VALUES (7, 8)")
    assert "2 or later" in job.stream(tmp_path / "t", "--starting-version", 1, status=2)
    job.stream(tmp_path / "t", "--starting-version", 2)
    assert job.mirrors(table)


@pytest.mark.slow
def test_a_log_that_is_followed_from_a_version_is_judged_as_a_batch_is(job, spark, delta, tmp_path):
    job.detect(saved(tmp_path / "edges.csv", as_csv([(*row, "C") for row in BASE], "src,dst,debit")))
    rows = "SELECT * FROM VALUES (1, 2, 'C', 'delete'), (1, 6, 'D', 'insert') t(src, dst, debit, action)"
    spark.sql(f"CREATE TABLE delta.`{tmp_path}/log` USING delta {FEED} AS {rows}")
    assert "column 'action'" in job.stream(tmp_path / "log", "--starting-version", 0, status=2)
    job.stream(tmp_path / "log", "--starting-version", 0, "--change-column", "action")
    assert state_rows(spark, job.state) == multiset([*BASE[1:], (1, 6)])


@pytest.mark.slow
def test_another_where_is_no_batch_if_the_states_version_is_gone(job, spark, table, tmp_path):
    job.detect(tmp_path / "t")
    files = list((tmp_path / "t").glob("*.parquet"))
    spark.sql(f"INSERT OVERWRITE {table} {VALUES}")
    for file in files:  # as VACUUM does
        file.unlink()
    assert "Cannot apply --where" in job.update(tmp_path / "t", "--where", "scr < 9", status=2)
    assert "cannot be read" in job.update(tmp_path / "t", "--where", "src < 9", status=2)


@pytest.mark.slow
def test_an_iceberg_column_that_was_replaced_or_widened_is_read_as_it_now_is(job, spark, iceberg):
    table = f"{iceberg}.follow.columns"
    spark.sql(f"CREATE OR REPLACE TABLE {table} USING iceberg AS SELECT *, 'pay' kind, float(1) w FROM ({VALUES})")
    job.detect(f"table:{table}", "--where", "kind = 'pay'", "--weight", "w")
    spark.sql(f"ALTER TABLE {table} DROP COLUMN kind")
    spark.sql(f"ALTER TABLE {table} ADD COLUMN kind string AFTER dst")
    spark.sql(f"INSERT OVERWRITE {table} SELECT *, 'pay', 1 FROM ({VALUES})")
    assert COMPARING in job.update()
    spark.sql(f"ALTER TABLE {table} ALTER COLUMN w TYPE double")
    spark.sql(f"INSERT INTO {table} VALUES (6, 7, 'pay', 1234567.89)")
    job.update()
    assert state_rows(spark, job.state) == {**{(*row, 1.0): 1 for row in BASE}, (6, 7, 1234567.89): 1}
