"""The contenders. Each reads Parquet edges and writes Parquet (id, community), and may return figures of its own."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import asdict, dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from graphframes import GraphFrame
from pyspark.sql import SparkSession
from pyspark.sql import functions as F

from nslpa_spark import detect_communities

ITERATIONS = 10
Figures = dict[str, Any]


@dataclass(frozen=True)
class Contender:
    run: Callable[[Any, str, str], Figures]
    conf: dict[str, str] | None = field(default_factory=dict)  # its own best Spark settings; None needs no Spark
    is_peer: bool = False
    is_remote: bool = False  # through a Connect server with the same cores and heap
    on_spark35: bool = False
    edges: str = "edges"  # or "text", with ids of 32 characters


def ours(options: dict[str, Any], spark: SparkSession, edges: str, output: str) -> Figures:
    if options.get("checkpoint_dir"):
        options = {**options, "checkpoint_dir": f"{output}-checkpoints"}
    with detect_communities(spark.read.parquet(edges), **options) as result:
        result.communities.write.mode("overwrite").parquet(output)
        for name in ["hierarchy"] * bool(result.report.levels) + ["memberships"] * bool(result.report.memberships):
            getattr(result, name).write.mode("overwrite").parquet(f"{output}.{name}")
    report = result.report
    steps = [f"{row.exchange[0]}{row.seconds:.1f}" for row in report.superstep_log]
    phases = {name: round(seconds, 1) for name, seconds in report.seconds.items() if name != "total"}
    figures = {"partitions": report.partitions, "converged": report.converged, "supersteps": steps, "phases": phases}
    figures |= {
        name: asdict(report)[name] for name in ("levels", "memberships", "size_bounds") if getattr(report, name)
    }
    if quiet := [row.seconds for row in report.superstep_log if row.frontier < report.vertices / 1000]:
        dearest = max(row.seconds for row in report.superstep_log)
        figures["quiet_over_dearest"] = [round(seconds / dearest, 2) for seconds in quiet]
    return figures


def least(spark: SparkSession, edges: str, _: str) -> Figures:
    """What any method on Spark must do: read the edges and shuffle them once."""
    spark.read.parquet(edges).repartition(4, "src").write.format("noop").mode("overwrite").save()
    return {}


def graphframes(method: str, spark: SparkSession, edges: str, output: str) -> Figures:
    rows = spark.read.parquet(edges)
    vertices = rows.select(F.explode(F.array("src", "dst")).alias("id")).distinct()
    if method == "graphx":
        found = GraphFrame(vertices, rows).labelPropagation(ITERATIONS, algorithm="graphx")
    elif method == "graphframes":  # this engine follows the edges' direction
        graph = GraphFrame(vertices, rows.union(rows.select("dst", "src")))
        found = graph.labelPropagation(ITERATIONS, algorithm="graphframes", use_local_checkpoints=True)
    else:
        found = GraphFrame(vertices, rows).neighborhood_aware_cdlp(
            ITERATIONS, structural_similarity_multiplier=1.0, is_directed=False, use_local_checkpoints=True
        )
    found.select("id", F.col("label").alias("community")).write.mode("overwrite").parquet(output)
    spark.catalog.clearCache()
    return {}


def networkit(_: None, edges: str, output: str) -> Figures:
    import networkit as nk

    table = pq.read_table(edges)
    src, dst = (table[name].to_numpy().astype(np.uint64) for name in ("src", "dst"))
    graph = nk.Graph(int(max(src.max(), dst.max())) + 1)  # the benchmark's ids are dense already
    graph.addEdges((src, dst))
    labels = np.array(nk.community.PLP(graph).run().getPartition().getVector(), np.int64)
    present = np.zeros(len(labels), np.bool_)
    present[src] = present[dst] = True
    Path(output).mkdir(exist_ok=True)
    pq.write_table(pa.table({"id": np.flatnonzero(present), "community": labels[present]}), Path(output, "0.parquet"))
    return {}


_KRYO = {"spark.serializer": "org.apache.spark.serializer.KryoSerializer", "spark.sql.shuffle.partitions": "4"}
CONTENDERS = {
    "nslpa-1": Contender(partial(ours, {"partitions": 1})),
    "nslpa-4": Contender(partial(ours, {"partitions": 4})),
    "nslpa-4-text": Contender(partial(ours, {"partitions": 4}), edges="text"),
    "nslpa-4-durable": Contender(partial(ours, {"partitions": 4, "checkpoint_dir": True})),
    "nslpa-32": Contender(partial(ours, {"partitions": 32})),
    "nslpa-4-spark35": Contender(partial(ours, {"partitions": 4}), on_spark35=True),
    "nslpa-cluster": Contender(partial(ours, {"partitions": 32, "checkpoint_dir": True}), edges="text"),
    "nslpa-4-packed": Contender(partial(ours, {"partitions": 4, "exchange": "packed"})),
    "nslpa-4-connect": Contender(partial(ours, {"partitions": 4}), is_remote=True),
    "nslpa-default": Contender(partial(ours, {})),
    "nslpa-4-messages": Contender(partial(ours, {"partitions": 4, "exchange": "messages"})),
    "nslpa-1-refine": Contender(partial(ours, {"partitions": 1, "refine": True})),
    "nslpa-4-refine": Contender(partial(ours, {"partitions": 4, "refine": True})),
    "nslpa-1-hierarchy": Contender(partial(ours, {"partitions": 1, "refine": True, "hierarchy": True})),
    "nslpa-4-hierarchy": Contender(partial(ours, {"partitions": 4, "refine": True, "hierarchy": True})),
    "nslpa-1-memberships": Contender(partial(ours, {"partitions": 1, "max_memberships": 8})),
    "nslpa-4-memberships": Contender(partial(ours, {"partitions": 4, "max_memberships": 8})),
    "nslpa-4-bounded": Contender(partial(ours, {"partitions": 4, "refine": True, "min_size": 30, "max_size": 500})),
    "least": Contender(least),
    "networkit": Contender(networkit, None),
    "graphx": Contender(partial(graphframes, "graphx"), _KRYO, is_peer=True),
    "graphframes": Contender(partial(graphframes, "graphframes"), _KRYO, is_peer=True),
    "cdlp": Contender(partial(graphframes, "cdlp"), _KRYO, is_peer=True),
}
