"""Reading the earlier result or hierarchy that a run starts from."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
import pyarrow.compute as pc
from pyspark.sql import DataFrame
from pyspark.sql import functions as F
from pyspark.sql.types import StringType

from nslpa_spark.errors import InputError
from nslpa_spark.graph.vertices import Departed, Earlier, Paths
from nslpa_spark.inputs.keys import Keys
from nslpa_spark.inputs.sides import Sides
from nslpa_spark.platform.store import Store
from nslpa_spark.platform.worker import Batches
from nslpa_spark.runtime.exchange import Messages
from nslpa_spark.runtime.messages import Envelope, lists_to_owners, to_owners
from nslpa_spark.runtime.spark import SparkExchange, writable


@dataclass(frozen=True)
class Previous:
    rows: DataFrame  # materialised, as `_slim` makes them
    departed: DataFrame  # `id`, any `side`, and `previous`, of the vertices whose ids the graph does not know
    highest: int
    fingerprint: int  # of level 0, from which the labels start
    levels: int  # 1 for a plain result, and 0 if it has no rows
    is_hierarchy: bool

    def sent(self, exchange: SparkExchange, with_levels: bool) -> Messages:
        """Return `Earlier`, `Departed` and any `Paths`. A fixed vertex keeps its key, since it may come to a state."""
        key = F.when(F.col("is_known") | F.col("fixed"), F.col("key")).alias("key")
        # A vertex that has left still tells its earlier communities from others, so its path needs some key.
        paths = [F.col("path"), F.coalesce("key", F.xxhash64("id")).alias("path_key")]
        rows = self.rows.select(key, "community", "fixed", *(paths if with_levels and self.is_hierarchy else []))
        return exchange.send(partial(_to_owners, exchange.partitions), rows)


def read_previous(frame: DataFrame, keys: Keys, store: Store, tasks: int) -> Previous:
    """`frame` has `id`, `community`, `fixed` and, if it is a hierarchy, `level`."""
    if all(isinstance(kind, StringType) for kind in (frame.schema["id"].dataType, keys.id_type)):
        frame = frame.withColumn("id", F.col("id").cast(keys.id_type))  # the graph's collation says which ids are equal
    is_hierarchy = "level" in frame.columns
    with store.scope() as kept:
        by_id = frame.repartition(tasks, "id")  # nearly all ids are there once, so summing up first would not pay
        rows = keys.with_keys(_with_paths(by_id) if is_hierarchy else _one_per_id(by_id), tasks)
        rows = store.materialise(_slim(rows), eager=False)
        path = F.col("path") if is_hierarchy else F.array("community")
        highest, levels, digest, broken = rows.agg(
            F.max(F.array_max(path)),
            F.max(F.size(path)),
            F.bit_xor("digest"),
            F.count_if("is_broken"),
        ).collect()[0]
        if broken:
            _refuse_broken_ids(rows.where("is_broken"), broken, keys)
        if (levels or 1) > 1:
            _refuse_ids_at_several_levels(rows)
        kept.append(rows)
    departed = rows.where(~F.col("is_known")).select("id", F.col("community").alias("previous"))
    if keys.sides:
        departed = Sides(keys.id_type).untagged(departed)
    return Previous(rows, departed, -1 if highest is None else highest, digest or 0, levels or 0, is_hierarchy)


def _slim(rows: DataFrame) -> DataFrame:
    """Add `is_broken` and `digest`. An `id` stays only where it may be shown, since text is dear to store."""
    is_broken = F.col("id").isNull() | F.col("community").isNull()
    rows = rows.withColumns({"is_broken": is_broken, "digest": F.xxhash64("id", "community", "fixed")})
    return rows.withColumn("id", F.when(F.col("is_broken") | ~F.col("is_known"), F.col("id")))


def _one_per_id(result: DataFrame) -> DataFrame:
    """Return a row for each id. It has no `community` if its rows disagree."""
    agree = (F.count("community") == F.count("*")) & (F.min("community") == F.max("community"))
    community = F.when(agree & (F.min("fixed") == F.max("fixed")), F.min("community"))
    return result.groupBy("id").agg(community.alias("community"), F.max("fixed").alias("fixed"))


def _with_paths(hierarchy: DataFrame) -> DataFrame:
    """Return a row for each id, with its communities from the top down. It has no `community` if they are no path."""
    levels = F.sort_array(F.collect_set(F.struct("level", "community")))
    rows = hierarchy.groupBy("id").agg(levels.alias("levels"), F.max("fixed").alias("fixed"))
    count, path = F.size("levels"), F.col("levels.community")
    has_one_per_level = (count == 1) | (F.size(F.array_distinct(F.array_compact("levels.level"))) == count)
    is_path = has_one_per_level & (F.size(F.array_compact(path)) == count)
    return rows.select("id", F.when(is_path, path[0]).alias("community"), "fixed", path.alias("path"))


def _refuse_broken_ids(broken: DataFrame, count: int, keys: Keys) -> None:
    example = broken.agg(F.min(F.col("id").cast("string"))).collect()[0][0]
    raise InputError(
        f"previous has {count:,} id(s) that are null, have no community, or have more than one, for example "
        f"{example or 'null'}. If it holds several days' results, choose one with --previous-where. A hierarchy "
        "needs its columns level and parent. "
        + ("Each side must be src or dst." if keys.sides else "If it is two-sided, add --bipartite.")
    )


def _refuse_ids_at_several_levels(given: DataFrame) -> None:
    levels = given.select(F.posexplode("path").alias("level", "community")).groupBy("community")
    shared = levels.agg((F.min("level") < F.max("level")).alias("is_shared")).where("is_shared")
    if (example := shared.agg(F.min("community")).collect()[0][0]) is not None:
        raise InputError(
            f"previous uses the community id {example} at several levels. Give each level ids of its own, or give "
            "level 0 alone."
        )


def _to_owners(partitions: int, batches: Batches) -> Iterator[Envelope]:
    for batch in batches:
        if "path" in batch.schema.names:
            counts = writable(pc.list_value_length(batch["path"])).astype(np.int64)
            paths = Paths(writable(batch["path_key"]), counts, writable(batch["path"].flatten()))
            yield from lists_to_owners(paths, partitions)
        departed = writable(batch.filter(batch["key"].is_null())["community"])
        yield from to_owners(departed, partitions, Departed(departed))
        batch = batch.filter(batch["key"].is_valid())
        keys = writable(batch["key"])
        yield from to_owners(keys, partitions, Earlier(keys, writable(batch["community"]), writable(batch["fixed"])))
