"""Session settings that hold for part of a run and are then put back."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager

from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from nslpa_spark.platform.outages import unless_refused

BROADCAST_ROWS = 200_000
MESSAGES_PER_BATCH = 8  # rows of up to 256 kB, so that a batch stays in the processor's cache
ARROW_BATCH = "spark.sql.execution.arrow.maxRecordsPerBatch"
ARROW_BATCH_BYTES = "spark.sql.execution.arrow.maxBytesPerBatch"  # from Spark 4.0
SHUFFLE_TASKS = "spark.sql.shuffle.partitions"


def setting(spark: SparkSession, key: str, default: bool = True) -> str | None:
    """None if the server will not say, or if it is not set and Spark's `default` is not wanted."""
    with unless_refused(Exception):
        return spark.conf.get(key) if default else spark.conf.get(key, None)
    if default:
        with unless_refused(Exception):  # a server may answer only SQL
            return {"<undefined>": None}.get(said := spark.sql(f"SET {key}").collect()[0][1], said)
    return None


def is_on(spark: SparkSession, key: str) -> bool:
    return str(setting(spark, key)).strip().lower() == "true"


def change(spark: SparkSession, key: str, value: object) -> bool:
    """Whether the session took the setting. A restricted server takes none."""
    with unless_refused(Exception):
        spark.conf.set(key, str(value))
        return True
    return False


def is_locked(spark: SparkSession) -> bool:
    """Whether the session refuses the settings of a run, as a serverless one does."""
    with settings(spark, {ARROW_BATCH: MESSAGES_PER_BATCH}) as taken:
        return not taken


@contextmanager
def settings(spark: SparkSession, values: Mapping[str, object]) -> Iterator[list[str]]:
    """As many of `values` as the session allows, so no result may depend on them. It gives the keys that were set."""
    before = {}
    try:
        for key, value in values.items():
            earlier = setting(spark, key, default=False)
            if change(spark, key, value):
                before[key] = earlier
        yield list(before)
    finally:
        for key, earlier in before.items():
            if earlier is None:
                spark.conf.unset(key)
            else:
                spark.conf.set(key, earlier)


def is_at_least(spark: SparkSession, major: int, minor: int) -> bool:
    return tuple(int(number) for number in spark.version.split(".")[:2]) >= (major, minor)


def engine_settings(tasks: int) -> dict[str, object]:
    """For the run's own plans, whose sizes it knows better than Spark can guess."""
    return {
        "spark.sql.adaptive.enabled": "false",  # it hides a checkpoint's partitioning, and runs a job per stage
        "spark.sql.autoBroadcastJoinThreshold": -1,
        "spark.sql.broadcastTimeout": -1,  # it counts the wait for a core on a busy cluster
        SHUFFLE_TASKS: tasks,
        "spark.sql.constraintPropagation.enabled": "false",  # checkpoints would pile constraints up
        "spark.sql.inMemoryColumnarStorage.compressed": "false",
        "spark.sql.execution.arrow.useLargeVarTypes": "false",
        ARROW_BATCH: MESSAGES_PER_BATCH,  # plans that pass rows to Python ask for more
    }


def rows_per_batch(rows: int) -> dict[str, object]:
    """For rows whose size is known to be bounded. Spark's own bound measures the batch at each row, which is slow."""
    return {ARROW_BATCH: rows, ARROW_BATCH_BYTES: 2**31 - 1}


def lookup_side(frame: DataFrame, rows: float) -> DataFrame:
    """`frame` as the hashed side of a join: broadcast only while it is known to be small."""
    return F.broadcast(frame) if rows <= BROADCAST_ROWS else frame.hint("shuffle_hash")
