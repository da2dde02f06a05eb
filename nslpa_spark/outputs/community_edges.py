"""The table `community_edges`: a row for each pair of linked communities."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from nslpa_spark.graph.partitions import MergedRows, read_partition
from nslpa_spark.kernels.arrays import distinct_rows, sum_by
from nslpa_spark.kernels.hashing import mix_all
from nslpa_spark.kernels.index import Index, factorize
from nslpa_spark.kernels.jit import Array
from nslpa_spark.kernels.levels import contract
from nslpa_spark.kernels.partition import NO_WEIGHTS
from nslpa_spark.runtime.exchange import Messages
from nslpa_spark.runtime.messages import Envelope, Inbox, selected, stored_as, to_owners
from nslpa_spark.solve.assignment import Assignment
from nslpa_spark.solve.layers import LabelReader

SCHEMA = "src long, dst long, edges long, weight double"


@stored_as("community edges")
class CommunityEdges(NamedTuple):
    src: Array
    dst: Array
    edges: Array
    weight: Array


def find_community_edges(result: Assignment, weighted: bool) -> Messages:
    """`result` has the ids as its labels."""
    exchange, graph = result.exchange, result.graph
    with result.context.progress.phase("details", "the edges between communities"):
        if result.context.options.keeps_direction:  # only the rows know their direction
            rows = graph.layout_with_ghosts, graph.built.only(MergedRows)
            shares = exchange.step(partial(_send_directed, weighted), *rows, *result.with_ghosts())
        else:
            shares = exchange.step(_send_undirected, *graph.messages(), *result.with_ghosts())
        return exchange.run(lambda inbox: [inbox.keep(_summed(inbox.joined(CommunityEdges)))], shares)


def _send_undirected(inbox: Inbox) -> Iterator[Envelope]:
    partition, _ = read_partition(inbox)
    distinct, codes = factorize(LabelReader().known(partition, inbox).labels)
    counted = contract(partition._replace(weights=NO_WEIGHTS), codes, len(distinct))
    weights = contract(partition, codes, len(distinct)).weights if len(partition.weights) else counted.weights
    src, dst = np.repeat(distinct, counted.degrees), distinct[counted.neighbours]
    return _to_owners(inbox, selected(CommunityEdges(src, dst, counted.weights.astype(np.int64), weights), src < dst))


def _send_directed(weighted: bool, inbox: Inbox) -> Iterator[Envelope]:
    (partition, _), rows = read_partition(inbox), inbox.one(MergedRows)
    labels, index = LabelReader().known(partition, inbox).labels, Index(partition.keys)
    outgoing = np.flatnonzero(rows.outward)
    src, dst = index.places(rows.keys[outgoing]), index.places(rows.senders[outgoing])
    is_first = (np.diff(src, prepend=-1) != 0) | (np.diff(dst, prepend=-1) != 0)  # an edge has an entry for each weight
    weights = rows.weights[outgoing] * rows.outward[outgoing] if weighted else is_first.astype(np.float64)
    edges = CommunityEdges(labels[src], labels[dst], is_first.astype(np.int64), weights)
    return _to_owners(inbox, _summed(selected(edges, edges.src != edges.dst)))


def _to_owners(inbox: Inbox, edges: CommunityEdges) -> Iterator[Envelope]:
    """By both ends, so that a giant's links do not all go to one task."""
    return to_owners(mix_all(edges.src, edges.dst), inbox.partitions, edges)


def _summed(edges: CommunityEdges) -> CommunityEdges:
    pairs, codes = distinct_rows(np.column_stack((edges.src, edges.dst)))
    sums = (sum_by(codes, column, len(pairs)) for column in (edges.edges, edges.weight))
    return CommunityEdges(pairs[:, 0].copy(), pairs[:, 1].copy(), *sums)
