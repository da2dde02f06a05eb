"""Vertex ids to int64 keys and back. An integer is its own key; other ids are hashed, and checked for collisions."""

from __future__ import annotations

import math
from dataclasses import dataclass

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from nslpa_spark.inputs.columns import INTEGERS
from nslpa_spark.inputs.sides import Sides, is_dst
from nslpa_spark.platform.settings import BROADCAST_ROWS


@dataclass(frozen=True)
class Keys:
    id_type: T.DataType
    salt: int = 0
    dictionary: DataFrame | None = None  # key and id, once hashed ids are loaded
    sides: Sides | None = None  # if the ids are tagged; the keys on the side dst are then the odd ones

    @property
    def are_hashed(self) -> bool:
        return not isinstance(self.id_type, INTEGERS)

    def of(self, name: str) -> Column:
        """Return the key of the id column `name`. A null id has a null key only if it is an integer."""
        return self._of(F.col(name))

    def of_restored(self) -> Column:
        return self._of(self.sides.tagged(F.col("id"), F.col("side")) if self.sides else F.col("id"))

    def _of(self, ids: Column) -> Column:
        if self.sides:
            return hashed(ids, self.salt).bitwiseAND(-2).bitwiseOR(F.when(is_dst(ids), 1).otherwise(0))
        return hashed(ids, self.salt) if self.are_hashed else ids.cast("long")

    def with_keys(self, frame: DataFrame, tasks: int) -> DataFrame:
        """Add the `key` of each `id`, and `is_known`, which says whether `restored` can give the id back.

        The key is null if no state with such ids could ever have this one. A state's integers may widen.
        The dictionary is hashed in so many `tasks`, since sorting ids costs several times as much.
        """
        id_type = self.id_type if self.are_hashed else T.LongType()
        ids = F.col("id") if frame.schema["id"].dataType == id_type else cast_exactly(id_type)
        frame = frame.withColumn("own_id", ids)
        frame = frame.withColumn("key", F.when(F.col("own_id").isNotNull(), self.of("own_id")))
        if self.dictionary is None:
            return frame.withColumn("is_known", self._as_integer_id().isNotNull()).drop("own_id")
        known = self.dictionary.select(F.col("id").alias("own_id"), F.col("key").alias("known_key"))
        columns = {"key": F.coalesce("known_key", "key"), "is_known": F.col("known_key").isNotNull()}
        frame, known = frame.repartition(tasks, "own_id"), known.repartition(tasks, "own_id").hint("shuffle_hash")
        return frame.join(known, "own_id", "left").withColumns(columns).drop("own_id", "known_key")

    def restored(self, frame: DataFrame, rows: int | None = None) -> DataFrame:
        """Return `frame` with `id`, and any `side`, in place of any `key`. `rows` is their number, if it is known."""
        if "key" not in frame.columns:
            return frame
        with_ids = self._with_ids(frame, math.inf if rows is None else rows)
        return self.sides.untagged(with_ids) if self.sides else with_ids

    def _with_ids(self, frame: DataFrame, rows: float) -> DataFrame:
        others = [name for name in frame.columns if name != "key"]
        if self.dictionary is not None and rows <= BROADCAST_ROWS:
            return self.dictionary.join(F.broadcast(frame), "key", "inner").select("id", *others)
        if self.dictionary is not None:
            return frame.join(self.dictionary.hint("shuffle_hash"), "key", "inner").select("id", *others)
        if self.id_type != T.LongType():
            frame = frame.where(self._as_integer_id().isNotNull())  # as the join leaves out what it does not know
        return frame.select(F.col("key").cast(self.id_type).alias("id"), *others)

    def _as_integer_id(self) -> Column:
        return F.expr(f"try_cast(key AS {self.id_type.simpleString()})")


def hashed(ids: Column, salt: int) -> Column:
    return F.xxhash64(F.lit(salt), ids)


def cast_exactly(id_type: T.DataType) -> Column:
    """Return the column `id` in that type, or null where it would then be spelled otherwise."""
    cast = F.expr(f"try_cast(id AS {id_type.simpleString()})")
    return F.when(cast.cast("string") == F.col("id").cast("string"), cast)
