"""Dividing communities, each as a graph of its own, by its modularity at resolution 1.

Each community's weights are scaled to add up to 1. One objective then serves them all, so a task solves all of its
communities at once. The communities that outgrow a task are refined as one subgraph.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from nslpa_spark.graph.partitions import Graph, partition_messages, read_partition, total_weight
from nslpa_spark.kernels.division import as_shares, community_strengths, divided_where_it_gains
from nslpa_spark.kernels.jit import Array
from nslpa_spark.kernels.partition import Boundary, Partition, connecting, strengths
from nslpa_spark.kernels.superstep import Labelling, Rule
from nslpa_spark.objective import BipartiteModularity, Modularity, Objective
from nslpa_spark.runtime.aggregate import answers, reduce_by_label
from nslpa_spark.runtime.messages import Envelope, Inbox
from nslpa_spark.solve.assignment import Assignment, Work, keeping
from nslpa_spark.solve.by_community import marked_as_large, solved_apart
from nslpa_spark.solve.contraction import inner_partition, oversized_subgraph
from nslpa_spark.solve.layers import LabelReader
from nslpa_spark.solve.refinement import refine_cold


def divided(found: Assignment, most: int, work: Work, seed: int) -> Assignment:
    """Divide each of these connected communities that has over `most` vertices, if that raises its modularity."""
    kind = BipartiteModularity if found.context.options.bipartite else Modularity
    with keeping(found) as kept:
        parts, arcs = marked_as_large(found, most, least_arcs=0, most_arcs=found.room)
        if arcs:
            rule = Rule(0.0, seed, kind(total=1.0), separable=True)
            parts = solved_apart(parts, arcs, partial(_divide, found.graph.objective, rule))
        giants, giant_arcs = marked_as_large(found, most, found.room) if found.room < math.inf else (found, 0)
        if giant_arcs:
            parts = giants.with_labels_from(_refined_apart(giants, kind, work, seed)).intersection(parts)
        kept.append(result := parts.connected() if arcs or giant_arcs else found)
    return result


def _divide(objective: Objective, rule: Rule, graph: Partition, found: Labelling, _: Labelling) -> Array:
    graph = connecting(graph, objective)
    return divided_where_it_gains(as_shares(graph, community_strengths(graph, found.labels)), found.labels, rule)


def _refined_apart(giants: Assignment, kind: type[Modularity], work: Work, seed: int) -> Assignment:
    graph, exchange = giants.graph, giants.exchange
    inputs = [*graph.messages(), *giants.with_ghosts()]
    totals = reduce_by_label(exchange, np.add, partial(_inner_strengths, graph.objective), *inputs)
    built = exchange.run(partial(_keep_shares, graph.objective), *inputs, totals)
    count = round(total_weight(built)) or 1  # each giant weighs 1
    rule = Rule(0.0, seed, objective := kind(total=count, resolution=count))
    scaled = replace(giants, graph=Graph.of(exchange, built, True, objective))
    # The result depends on the partitions, whose number must not let one giant's growth change another's parts.
    return refine_cold(oversized_subgraph(scaled, may_shrink=False), work, rule, rule)


def _inside(objective: Objective, inbox: Inbox) -> tuple[Partition, Boundary, Array]:
    """Return the arcs inside the marked communities, and the own vertices' labels."""
    partition, border = read_partition(inbox)
    state = LabelReader().known(partition, inbox)
    inner = connecting(inner_partition(partition, state, objective, only_oversized=True), objective)
    return inner, border, state.labels[: partition.size]


def _inner_strengths(objective: Objective, inbox: Inbox) -> tuple[Array, Array]:
    inner, _, labels = _inside(objective, inbox)
    return labels, strengths(inner, 0.0)


def _keep_shares(objective: Objective, inbox: Inbox) -> Iterator[Envelope]:
    inner, border, labels = _inside(objective, inbox)
    return partition_messages(inbox, as_shares(inner, answers(inbox, labels)), border)
