"""Reading a command's inputs, and saying how each was read."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace

from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql import types as T

from nslpa_spark.cli.arguments import Arguments
from nslpa_spark.cli.settings import Scoring, Source
from nslpa_spark.errors import InputError
from nslpa_spark.graph.inputs import Inputs, check_inputs
from nslpa_spark.graph.sides import Sides
from nslpa_spark.io.sources import Reading, ReadOptions, read_assignment, read_edges, read_groups, read_vertices
from nslpa_spark.platform.progress import log


@dataclass(frozen=True)
class GraphInput:
    edges: DataFrame
    weight: str | None
    vertices: DataFrame | None
    reading: Reading

    @property
    def bipartite(self) -> bool:
        """By the flag, or by the format."""
        return self.reading.bipartite

    def checked(self, previous: DataFrame | None = None) -> Inputs:
        inputs = check_inputs(self.edges, "src", "dst", self.weight, self.vertices, previous, bipartite=self.bipartite)
        names = dict(zip(("src", "dst"), self.reading.ends, strict=True))
        return replace(inputs, names=names, lists_all=self.reading.lists_all)


def read_graph(spark: SparkSession, arguments: Arguments, bipartite: bool | None = None) -> GraphInput:
    """`bipartite` stands in for the flag, where that is not given."""
    source, options, given = arguments.get(Source), arguments.get(ReadOptions), arguments.given
    named = {"src": source.src, "dst": source.dst, "weight": source.weight, "where": source.where}
    skip_invalid, bipartite = given.get("skip_invalid", False), given.get("bipartite", bipartite)
    edges = said(read_edges(spark, str(source.input), options, **named, skip_invalid=skip_invalid, bipartite=bipartite))
    vertices = edges.vertices
    if source.vertices is not None:
        has_text = any(isinstance(edges.frame.schema[end].dataType, T.StringType) for end in ("src", "dst"))
        listed = said(read_vertices(spark, source.vertices, skip_invalid, edges.bipartite, has_text)).frame
        if vertices is not None:
            ids = F.col("id").cast(Sides.of(listed.schema["id"], vertices.schema["id"]).id_type)
            listed = listed.withColumn("id", ids).union(vertices.withColumn("id", ids))
        vertices, edges = listed, replace(edges, lists_all=True)
    return GraphInput(edges.frame, None if source.weight is None else "weight", vertices, edges)


def read_communities(spark: SparkSession, source: str, where: str | None, bipartite: bool) -> DataFrame:
    return said(read_assignment(spark, source, where=where, bipartite=bipartite)).frame


def read_truth(spark: SparkSession, scoring: Scoring, bipartite: bool) -> DataFrame | None:
    if scoring.truth is None:
        return None
    as_snaps = re.search(r"\.cmty\.txt(\.gz)?$", scoring.truth) and not scoring.truth.startswith("table:")
    if scoring.truth_format == "groups" or (as_snaps and not scoring.truth_format):
        if bipartite:
            raise InputError("One group to a line names no sides. Give the truth the columns id, side and community.")
        return said(read_groups(spark, scoring.truth)).frame
    try:
        return read_communities(spark, scoring.truth, None, bipartite)
    except InputError as error:
        if bipartite or not re.search("fields|columns|header|delimiter", str(error)):
            raise
        raise InputError(f"{error} If it has one group to a line, pass --truth-format groups.") from None


def read_previous(
    spark: SparkSession, source: str | None, where: str | None, bipartite: bool = False
) -> DataFrame | None:
    if source is None:
        return None
    return said(read_assignment(spark, source, where=where, earlier=True, bipartite=bipartite)).frame


def said(reading: Reading) -> Reading:
    log.info("%s", reading.description)
    return reading
