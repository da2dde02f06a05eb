"""nslpa stream: an update for each micro-batch of a folder of change files, or of a Delta table's change feed.

Spark gives a batch that was cut short the same id and the same rows again, and the state knows the ids that it has.
"""

from __future__ import annotations

import json
from dataclasses import replace
from functools import reduce

from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from nslpa_spark.cli import update
from nslpa_spark.cli.arguments import Arguments
from nslpa_spark.cli.places import refuse_shared_places
from nslpa_spark.cli.session import Detecting, command_session
from nslpa_spark.cli.settings import Changes, Machine, Streaming
from nslpa_spark.columns import CHANGE_TYPE
from nslpa_spark.errors import InputError
from nslpa_spark.io.delta import delta_table, is_delta
from nslpa_spark.io.sinks.base import refusing
from nslpa_spark.platform.files import SparkPath
from nslpa_spark.platform.tables import TableName
from nslpa_spark.updates.batch import id_type_of, typed_changes
from nslpa_spark.updates.manifest import Manifest
from nslpa_spark.updates.stored import Stored

FILES_PER_BATCH = 100
_FILE = "path string, modificationTime timestamp, length long, content binary"


class GateError(Exception):
    """Its arguments are the gates that failed."""


def stream(arguments: Arguments) -> list[str]:
    """Returns the gates that failed."""
    source, streaming = str(arguments.get(Changes).changes), arguments.get(Streaming)
    update.check_settings(arguments)
    with command_session(arguments.get(Machine), Detecting(arguments.given.get("exchange", "auto"), "")) as spark:
        refuse_shared_places(spark, arguments)
        manifest, folder = Stored(spark, arguments.given["state"]).opened(), SparkPath(spark, str(streaming.stream_dir))
        is_new = not (folder / "offsets").names()
        rows, are_files = _source(spark, source, streaming, is_new and manifest.rows > 0)
        _bind(
            folder,
            is_new,
            manifest,
            source if source.startswith("table:") else str(SparkPath(spark, source).qualified()),
        )
        failures: list[Exception] = []

        def each(batch: DataFrame, batch_id: int) -> None:
            try:
                _apply(arguments, batch, batch_id, are_files)
            except Exception as error:  # Spark would hand on only its text
                failures.append(error)
                raise

        writer = rows.writeStream.foreachBatch(each).option("checkpointLocation", folder.qualified().uri)
        query = (
            writer.trigger(availableNow=True) if streaming.once else writer.trigger(processingTime="1 second")
        ).start()
        try:
            query.awaitTermination()
        except Exception:
            if failures and isinstance(failures[0], GateError):
                return list(failures[0].args)
            if failures:
                raise failures[0] from None
            raise
        finally:
            query.stop()
    return []


def _source(spark: SparkSession, source: str, streaming: Streaming, needs_start: bool) -> tuple[DataFrame, bool]:
    """The stream, and whether its rows are the names of files."""
    path, version = SparkPath(spark, source), streaming.starting_version
    if not source.startswith("table:") and not is_delta(path):
        if version is not None or not path.exists():
            raise InputError(
                f"{source} is no Delta table"
                + (", as --starting-version needs." if path.exists() else " and no folder.")
            )
        # Without the first option, Spark passes over a file whose date is a week before another's.
        options = {"maxFileAge": "36500d", "recursiveFileLookup": "true", "maxFilesPerTrigger": str(FILES_PER_BATCH)}
        return spark.readStream.load(path.as_pattern(), "binaryFile", _FILE, **options).select("path"), True
    if version is None and needs_start:
        raise InputError(
            "A new stream would begin with all rows of the table, and the state has rows already. Give the version "
            "after the one that the state was made from, with --starting-version."
        )
    is_named = source.startswith("table:")
    name = TableName.parse(spark, source.removeprefix("table:")) if is_named else delta_table(path.qualified())
    options = {"readChangeFeed": "true", **({} if version is None else {"startingVersion": str(version)})}
    with refusing(source):
        reader = spark.readStream.options(**options)
        rows = reader.table(name.sql) if is_named else reader.load(name.table, "delta")
        if CHANGE_TYPE not in rows.columns:
            raise InputError(f"{source} has no change feed to stream. It must be a Delta table with one.")
    return rows, False


def _apply(arguments: Arguments, batch: DataFrame, batch_id: int, are_files: bool) -> None:
    run = update.opened(batch.sparkSession, arguments, batch_id)
    if batch_id and not run.manifest.has_applied(batch_id - 1):
        raise InputError(f"The state lacks batch {batch_id - 1}, so it is older than the stream's progress.")

    def changes() -> DataFrame:
        if not are_files:
            return update.read(run, arguments, batch)
        frames = [update.read(run, arguments, path) for path in sorted(row[0] for row in batch.collect())]
        if not frames:  # Spark leaves out empty files
            ends = (F.lit(None).cast(id_type_of(run.manifest)).alias(end) for end in ("src", "dst"))
            return run.spark.range(0).select(*ends, *[F.lit(0.0).alias("weight")] * run.manifest.weighted)
        if len({tuple(frame.dtypes[:2]) for frame in frames}) > 1:  # a union would cast them as it likes
            frames = [typed_changes(frame, run.manifest, update.columns_of(frame))[0] for frame in frames]
        typed = (f if CHANGE_TYPE in f.columns else f.withColumn(CHANGE_TYPE, F.lit("insert")) for f in frames)
        return reduce(lambda left, right: left.unionByName(right), typed)

    if failures := update.apply(
        run, replace(arguments, given=arguments.given | {"overwrite": True}), changes, f"batch={batch_id}"
    ):
        raise GateError(*failures)


def _bind(folder: SparkPath, is_new: bool, manifest: Manifest, source: str) -> None:
    """A stream's progress means something for one state and one source only."""
    note, ours = folder / "nslpa-stream.json", json.dumps({"state": manifest.origin, "source": source})
    if is_new and manifest.batches:
        raise InputError(
            f"The state has had batches with ids, and a new stream would use those again. Name the earlier "
            f"--stream-dir, not {folder}, or make a new state."
        )
    if is_new:
        note.write_text(ours)
    elif not note.exists() or note.read_text().strip() != ours:
        raise InputError(
            f"--stream-dir {folder} has the progress of another source or another state. Name those, or start a new "
            "stream on a new state, with only the changes that it lacks."
        )
