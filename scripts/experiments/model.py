"""The product's own stages on an exchange in one process, for a graph that is given as arrays.

The labels are those that Spark would give, without its cost per job. That makes means over many seeds affordable.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from nslpa_spark.context import Context
from nslpa_spark.graph.partitions import EdgeRows, ListedVertices
from nslpa_spark.graph.vertices import Earlier, Labels
from nslpa_spark.graph.views import FreshGraph, RowCounts
from nslpa_spark.kernels.jit import Array
from nslpa_spark.kernels.partition import NO_WEIGHTS, Partition
from nslpa_spark.options import Options
from nslpa_spark.outputs.tables import Outcome
from nslpa_spark.pipeline import find_communities
from nslpa_spark.runtime.exchange import Messages
from nslpa_spark.runtime.local import LocalExchange
from nslpa_spark.runtime.messages import Envelope, concatenated, to_owners
from nslpa_spark.solve.trials import Solution, run_trial, starting_assignment


class Solved(NamedTuple):
    labels: Array  # in order of key. Each is the smallest key of its community
    solution: Solution


def graph_of(whole: Partition, earlier: Earlier | None = None, **options: Any) -> FreshGraph:
    """`options` are those of `detect_communities`."""
    context = Context(Options(**options))
    exchange, weighted = LocalExchange(context.options.partitions or 1), len(whole.weights) > 0
    src, dst, alone = np.repeat(whole.keys, whole.degrees), whole.keys[whole.neighbours], whole.keys[whole.degrees == 0]
    edges = EdgeRows(src[src < dst], dst[src < dst], whole.weights[src < dst] if weighted else whole.weights)
    loops = ListedVertices(alone, alone, np.zeros(len(alone) if weighted else 0))
    rows = exchange.send(Envelope(0, message) for message in (edges, loops) if len(message.src))
    graph = FreshGraph(context, exchange, weighted, RowCounts(len(edges.src)), first_new_id=0, rows=[rows])
    if earlier:
        graph.start_from(exchange.send(to_owners(earlier.key, exchange.partitions, earlier)))
    return graph


def solved(src: Array, dst: Array, weights: Array = NO_WEIGHTS, **options: Any) -> tuple[Array, Outcome]:
    """Run all stages on these rows. Return the communities in order of key, and all else that was found."""
    context = Context(Options(**options))
    exchange = LocalExchange(context.options.partitions or 1)
    rows = [exchange.send([Envelope(0, EdgeRows(src, dst, weights))])]
    outcome = find_communities(FreshGraph(context, exchange, len(weights) > 0, RowCounts(len(src)), 0, rows=rows))
    return _in_order_of_key(exchange, outcome.communities.messages), outcome


def _in_order_of_key(exchange: LocalExchange, labels: Messages) -> Array:
    found = concatenated([inbox.one(Labels) for inbox in exchange.inboxes(labels.only(Labels))])
    return found.label[np.argsort(found.key)]


def trial(graph: FreshGraph, seed: int | None = None) -> Solved:
    """Run the graph's first trial, or that with another seed."""
    (c, own_seed), start = graph.context.options.trials()[0], starting_assignment(graph, graph.packed)
    solution = run_trial(start, c, own_seed if seed is None else seed, may_cut=True)
    return Solved(_in_order_of_key(LocalExchange(graph.exchange.partitions), solution.columns[0]), solution)


def run(whole: Partition, earlier: Earlier | None = None, **options: Any) -> Solved:
    return trial(graph_of(whole, earlier, **options))
