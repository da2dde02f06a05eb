"""Reading a command's inputs, and saying how each was read."""

from __future__ import annotations

import re
from dataclasses import dataclass

from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from nslpa_spark.cli.settings import Scoring, Source
from nslpa_spark.columns import common_id_type
from nslpa_spark.errors import InputError
from nslpa_spark.io.sources import Reading, ReadOptions, read_assignment, read_edges, read_groups, read_vertices
from nslpa_spark.platform.progress import log


@dataclass(frozen=True)
class GraphInput:
    edges: DataFrame
    weight: str | None
    vertices: DataFrame | None


def read_graph(spark: SparkSession, source: Source, options: ReadOptions, skip_invalid: bool) -> GraphInput:
    assert source.input is not None
    named = {"src": source.src, "dst": source.dst, "weight": source.weight, "where": source.where}
    edges = said(read_edges(spark, source.input, options, **named, skip_invalid=skip_invalid))
    vertices = edges.vertices
    if source.vertices is not None:
        listed = said(read_vertices(spark, source.vertices)).frame
        if vertices is not None:
            ids = F.col("id").cast(common_id_type(listed.schema["id"], vertices.schema["id"]))
            listed = listed.select(ids).union(vertices.select(ids))
        vertices = listed
    return GraphInput(edges.frame, None if source.weight is None else "weight", vertices)


def read_communities(spark: SparkSession, source: str | None, where: str | None = None) -> DataFrame | None:
    return None if source is None else said(read_assignment(spark, source, where=where)).frame


def read_truth(spark: SparkSession, scoring: Scoring) -> DataFrame | None:
    if scoring.truth is None:
        return None
    as_snaps = re.search(r"\.cmty\.txt(\.gz)?$", scoring.truth) and not scoring.truth.startswith("table:")
    if scoring.truth_format == "groups" or (as_snaps and not scoring.truth_format):
        return said(read_groups(spark, scoring.truth)).frame
    try:
        return read_communities(spark, scoring.truth)
    except InputError as error:
        if not re.search("fields|columns|header|delimiter", str(error)):
            raise
        raise InputError(f"{error} If it has one group to a line, pass --truth-format groups.") from None


def read_previous(spark: SparkSession, source: str | None, where: str | None) -> DataFrame | None:
    return None if source is None else said(read_assignment(spark, source, where=where, earlier=True)).frame


def said(reading: Reading) -> Reading:
    log.info("%s", reading.description)
    return reading
