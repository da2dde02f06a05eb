"""Keeping a run as a state."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict

from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql import types as T

from nslpa_spark.columns import is_collated
from nslpa_spark.communities.previous import Previous
from nslpa_spark.errors import InputError
from nslpa_spark.graph.load import Loaded
from nslpa_spark.graph.packed import Graph
from nslpa_spark.graph.shelf import bucket_count
from nslpa_spark.options import Options
from nslpa_spark.propagation.labels import send_labels
from nslpa_spark.report import Report
from nslpa_spark.result import Staged
from nslpa_spark.updates import base
from nslpa_spark.updates.manifest import Manifest
from nslpa_spark.updates.stored import Stored


class Keeper:
    """Making one checks the folder, and changes nothing."""

    def __init__(self, spark: SparkSession, options: Options, columns: Mapping[str, str | None]) -> None:
        self.stored, self._options, self._columns = Stored(spark, options.state), options, dict(columns)
        self.stored.folder.require_room()

    def prepare(self, id_type: T.DataType) -> None:
        if is_collated(id_type):
            raise InputError(
                f"A state cannot keep ids of type {id_type.simpleString()}, since a later batch could spell one "
                "anew. Cast them to string (--id-type string)."
            )
        _ = self.stored.writer  # a folder that cannot be written shows before the work

    def write(
        self, graph: Graph, loaded: Loaded, overlaps: bool, members: DataFrame, previous: Previous | None
    ) -> None:
        """`members` have their `community`."""
        exchange, self._graph, self._loaded = graph.exchange, graph, loaded
        self._buckets = bucket_count(graph.arcs, graph.partitions)
        self.stored.write("shelf", base.shelf_of(graph, overlaps, self._buckets))
        found = [send_labels(exchange, members.drop("piece", "degree"), "measured")]
        if previous and previous.pinned is not None:  # those that the graph lacks may come later
            pinned = previous.pinned.select("key", "community", F.lit(True).alias("fixed"))
            found.append(send_labels(exchange, pinned, "measured"))
        self.stored.write_parcels("vertices", base.first_tables(graph, [*found, base.measured(graph, overlaps)]))
        exchange.release(*found)
        if loaded.keys.dictionary is not None:
            self.stored.write("ids", loaded.keys.dictionary.select("key", "id"))
        self._highest = previous.highest if previous else -1

    def staged(self, report: Report) -> Staged:
        options, loaded = self._options, self._loaded
        new = report.carry_over["new_communities"] if report.carry_over else report.communities
        manifest = Manifest(
            origin=self.stored.folder.prefix,
            options=options.kept(),
            columns=self._columns,
            id_type=loaded.keys.id_type.jsonValue(),
            salt=loaded.keys.salt,
            c=report.c,
            seed=report.seed,
            partitions=report.partitions,
            buckets=self._buckets,
            tables=self.stored.tables,
            rows=loaded.rows,
            loops=loaded.loops,
            total_weight=self._graph.total_weight,
            next_community=self._highest + 1 + new,
            report=asdict(report),
            shelved=self._graph.arcs,
            sides=loaded.keys.sides and loaded.keys.sides.id_type.jsonValue(),
        )
        return self.stored.staged(manifest)
