"""nslpa update: check the outputs, read a batch of changes, apply it and the gates, commit, and publish."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import fields, replace
from typing import Any

from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import types as T

from nslpa_spark.cli.arguments import Arguments
from nslpa_spark.cli.places import refuse_plainly_shared_places, refuse_shared_places
from nslpa_spark.cli.publishing import Publisher, describe, failed_gates
from nslpa_spark.cli.session import Detecting, command_session
from nslpa_spark.cli.settings import Batch, Changes, Gates, Machine, Moves, Places
from nslpa_spark.columns import INTEGERS
from nslpa_spark.errors import InputError
from nslpa_spark.io.sources import ReadOptions, read_changes
from nslpa_spark.options import Options
from nslpa_spark.platform.progress import log
from nslpa_spark.updates.batch import id_type_of
from nslpa_spark.updates.run import Update

_ROLES = ("src", "dst", "weight")


def update(arguments: Arguments) -> list[str]:
    """Returns the gates that failed."""
    source = str(arguments.get(Changes).changes)
    check_settings(arguments)
    with command_session(arguments.get(Machine), Detecting(arguments.given.get("exchange", "auto"), "")) as spark:
        refuse_shared_places(spark, arguments)
        run = opened(spark, arguments, arguments.get(Batch).batch_id)
        return apply(run, arguments, lambda: read(run, arguments, source))


def check_settings(arguments: Arguments) -> None:
    """All that shows before Spark starts."""
    if "state" not in arguments.given:
        raise InputError("Name the state's folder, with --state or with `state` in --config.")
    for settings in (Gates, ReadOptions):
        arguments.get(settings)
    refuse_plainly_shared_places(arguments)


def opened(spark: SparkSession, arguments: Arguments, batch_id: int | None) -> Update:
    given = {field.name: arguments.given.get(field.name) for field in fields(Options) if field.metadata}
    return Update(spark, given.pop("state"), batch_id, given)


def read(run: Update, arguments: Arguments, source: str | DataFrame) -> DataFrame:
    """With the state's columns and its type of id, unless flags name others."""
    given, options, kind = arguments.given, arguments.get(ReadOptions), id_type_of(run.manifest)
    named: dict[str, Any] = {role: given.get(role) or run.manifest.columns[role] for role in _ROLES}
    for role in (role for role in _ROLES if role not in given and str(named[role]).isdecimal()):
        raise InputError(f"The first run gave --{role} by position, which the changes need not share. Give it again.")
    named |= {role: None for role in _ROLES[:2] if role not in given and named[role] == role}  # so they are guessed
    id_type = "long" if isinstance(kind, INTEGERS) else "string" if isinstance(kind, T.StringType) else None
    options = replace(options, id_type=options.id_type or id_type)
    bipartite = run.options.bipartite or given.get("bipartite")
    reading = read_changes(run.spark, source, options, given.get("where"), run.options.skip_invalid, bipartite, **named)
    log.info("%s", reading.description)
    if reading.bipartite and not run.options.bipartite:
        raise InputError("The changes have two sides, and the state has one. Make a new state with --bipartite.")
    if reading.vertices is not None:
        run.progress.warn("The changes declare vertices. Only their edges are applied.")
    return reading.frame


def columns_of(frame: DataFrame) -> dict[str, str | None]:
    """Of what `read` returns."""
    return {role: role if role in frame.columns else None for role in _ROLES}


def apply(
    run: Update, arguments: Arguments, changes: Callable[[], DataFrame], partition: str | None = None
) -> list[str]:
    """One batch. Returns the gates that failed."""
    is_past = run.is_repeat and run.batch_id != run.manifest.batch_id
    moves = {} if is_past else vars(arguments.get(Moves))  # its own are gone, and may be what those places hold
    publisher = Publisher(run.spark, arguments.get(Places), partition, **moves)
    if "where" not in arguments.given and (where := run.manifest.columns.get("where")):
        run.progress.warn(f"The first run had --where {where!r}. This one has none, so all its rows count.")
    result = run.repeated() if run.is_repeat else run.staged(frame := changes(), columns_of(frame))
    with result:
        if not (failures := failed_gates(arguments.get(Gates), result.report)):
            publisher.check_columns(result.communities.schema["id"].dataType, result.report.bipartite)
            for name in publisher.sinks.keys() & {"communities", "moved"}:
                publisher.sinks[name].check_values(getattr(result, name).select("id"))
            if run.batch_id is not None:  # without one, a retry after a failed publish would apply the batch twice
                result._committed()
            publisher.publish(result)
            result._committed()
        print(describe(result.report, "in this batch"))
        done = "The state is as it was." if run.is_repeat or failures else "Updated the state."
        wrote = f" Wrote {', '.join(publisher.places)}." if publisher.places else ""
        print(done + (" Nothing was published." if failures else wrote), flush=True)
    return failures
