"""The caller's frames, checked and brought to fixed column names. No data is read here."""

from __future__ import annotations

import sys
from dataclasses import dataclass
from typing import Any

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from nslpa_spark.columns import CHANGE_TYPE, INTEGERS, column, common_id_type, field, has_change_type
from nslpa_spark.errors import InputError


@dataclass(frozen=True)
class Inputs:
    edges: DataFrame  # src, dst, a double weight if one is used, and for a batch of changes the text `_change_type`
    vertices: DataFrame | None  # id
    previous: DataFrame | None  # id in its own type, community (long), fixed

    @property
    def id_type(self) -> T.DataType:
        return self.edges.schema["src"].dataType

    @property
    def weighted(self) -> bool:
        return "weight" in self.edges.columns


def check_inputs(
    edges: Any,
    src: str,
    dst: str,
    weight: str | None,
    vertices: DataFrame | None,
    previous: DataFrame | None = None,
    *,
    changes: bool = False,
) -> Inputs:
    tables = [] if vertices is None else [require_frame(vertices, "vertices")]
    if _is_a(edges, "graphframes", "GraphFrame"):
        edges, tables = edges.edges, [*tables, edges.vertices]
    edges = require_frame(edges, "edges")
    ends = [field(edges, src, "Name it with --src (src=)."), field(edges, dst, "Name it with --dst (dst=).")]
    if ends[0].name == ends[1].name:
        raise InputError(f"src and dst both name the column {src!r}.")
    ids = [field(table, "id", "A vertex table needs one.") for table in tables]
    id_type = common_id_type(*ends, *ids)
    columns = [
        column(edges, end.name).cast(id_type).alias(name) for end, name in zip(ends, ("src", "dst"), strict=True)
    ]
    if weight is not None:
        columns.append(_weight(edges, weight))
    if changes:
        columns.append(_change_type(edges))
    listed = [table.select(column(table, "id").cast(id_type).alias("id")) for table in tables]
    return Inputs(
        _with_numbers(edges.select(*columns)),
        None if not listed else listed[0] if len(listed) == 1 else listed[0].union(listed[1]),
        None if previous is None else _previous(require_frame(previous, "previous"), id_type),
    )


def _is_a(value: object, module: str, name: str) -> bool:
    """Without importing a module that may not be installed."""
    return isinstance(value, getattr(sys.modules.get(module), name, ()))


def require_frame(value: Any, name: str) -> DataFrame:
    if not isinstance(value, DataFrame) and not _is_a(value, "pyspark.sql.connect.dataframe", "DataFrame"):  # 3.5
        raise InputError(f"{name} must be a Spark DataFrame, not {type(value).__name__}.")
    if value.isStreaming:
        raise InputError(f"{name} is a stream. Call update_communities on each batch, from foreachBatch.")
    return value


def _weight(edges: DataFrame, weight: str) -> Column:
    kind = field(edges, weight, "Name it with --weight (weight=).").dataType
    if not isinstance(kind, T.NumericType | T.StringType | T.NullType):
        raise InputError(f"The weight column {weight!r} holds {kind.simpleString()} values, not numbers.")
    return column(edges, weight).alias("weight")


def _with_numbers(edges: DataFrame) -> DataFrame:
    return edges.withColumn("weight", F.expr("try_cast(weight AS double)")) if "weight" in edges.columns else edges


def _change_type(changes: DataFrame) -> Column:
    if not has_change_type(changes.columns):
        return F.lit("insert").alias(CHANGE_TYPE)
    return column(changes, CHANGE_TYPE).cast("string").alias(CHANGE_TYPE)


def _previous(previous: DataFrame, id_type: T.DataType) -> DataFrame:
    hint = "An earlier result has the columns id and community."
    common_id_type(field(previous, "id", hint), T.StructField("src", id_type))
    kind = field(previous, "community", hint).dataType
    if not isinstance(kind, (*INTEGERS, T.NullType)):
        raise InputError(f"The community column of previous holds {kind.simpleString()} values, not integers.")
    fixed = F.lit(False)
    if "fixed" in map(str.lower, previous.columns):
        if not isinstance(field(previous, "fixed").dataType, T.BooleanType | T.NullType):
            raise InputError("The fixed column of previous must be boolean.")
        fixed = F.coalesce(column(previous, "fixed").cast("boolean"), fixed)
    community = column(previous, "community").cast("long")
    return previous.select(column(previous, "id").alias("id"), community.alias("community"), fixed.alias("fixed"))
