"""The caller's frames, checked and brought to fixed column names. No data is read here."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from nslpa_spark.columns import CHANGE_TYPE, INTEGERS, column, common_id_type, field, has_change_type
from nslpa_spark.errors import InputError
from nslpa_spark.graph.given import as_frame, as_graph, picked, session_of
from nslpa_spark.graph.sides import SIDES, Sides


@dataclass(frozen=True)
class Inputs:
    edges: DataFrame  # src, dst, a double weight if one is used, and for a batch of changes the text `_change_type`
    vertices: DataFrame | None  # id
    previous: DataFrame | None  # id in its own type, community (long), fixed
    names: Mapping[str, str | None]  # the user's, for src, dst and weight
    sides: Sides | None = None  # if all those ids are tagged
    lists_all: bool = True  # whether `vertices` should have every end

    @property
    def id_type(self) -> T.DataType:
        return self.edges.schema["src"].dataType

    @property
    def weighted(self) -> bool:
        return "weight" in self.edges.columns


def check_inputs(
    edges: Any, src: Any, dst: Any, weight: Any, vertices: Any, previous: Any = None, *, bipartite: bool = False
) -> Inputs:
    spark = session_of(edges, vertices, previous)
    edges, own = as_graph(spark, edges, (src, dst, weight), weight, bipartite)
    tables = [as_frame(spark, table, "vertices") for table in (vertices, own) if table is not None]
    edges, names = named_edges(edges, src, dst, weight)
    ids = [*end_fields(edges, names), *(field(table, "id", "A vertex table needs one.") for table in tables)]
    sides = Sides.of(*ids) if bipartite else None
    id_type = sides.tagged_type if sides else common_id_type(*ids)
    tables = [sides.tagged_table(table, "vertices") if sides else table for table in tables]
    listed = [table.select(column(table, "id").cast(id_type).alias("id")) for table in tables]
    if previous is not None:
        previous = as_frame(spark, previous, "previous")
        previous = _previous(sides.tagged_table(previous, "previous") if sides else previous, id_type)
    vertices = None if not listed else listed[0] if len(listed) == 1 else listed[0].union(listed[1])
    return Inputs(with_ids(edges, sides or id_type), vertices, previous, names, sides)


def named_edges(
    edges: DataFrame, src: Any, dst: Any, weight: Any, changes: bool = False
) -> tuple[DataFrame, dict[str, str | None]]:
    """`src`, `dst` and any `weight` in their own types, and the user's names for these."""
    given = {"src": src, "dst": dst} | ({} if weight is None else {"weight": weight})
    found = {role: picked(edges, role, name) for role, name in given.items()}
    names: dict[str, str | None] = {"weight": None} | {role: name for role, (_, name) in found.items()}
    if names["src"] == names["dst"]:
        raise InputError(f"src and dst both name the column {names['src']!r}.")
    edges = edges.select(
        *(values.alias(role) for role, (values, _) in found.items()), *([_change_type(edges)] if changes else [])
    )
    kind = T.NullType() if weight is None else edges.schema["weight"].dataType
    if not isinstance(kind, T.NumericType | T.StringType | T.NullType):
        raise InputError(f"The weight column {names['weight']!r} holds {kind.simpleString()} values, not numbers.")
    return edges, names


def end_fields(edges: DataFrame, names: Mapping[str, str | None]) -> list[T.StructField]:
    """Under the user's names, for a message."""
    return [T.StructField(str(names[end]), edges.schema[end].dataType) for end in SIDES]


def with_ids(edges: DataFrame, kind: Sides | T.DataType) -> DataFrame:
    """With both ends in one type, and any weight as a double."""
    ends = {end: kind.tagged(F.col(end), end) if isinstance(kind, Sides) else F.col(end).cast(kind) for end in SIDES}
    weight = {"weight": F.expr("try_cast(weight AS double)")} if "weight" in edges.columns else {}
    return edges.withColumns(ends | weight)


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
