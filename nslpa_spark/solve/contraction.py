"""Graphs that are made from an assignment: the graph of its communities, and the graphs inside them."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial, reduce
from typing import NamedTuple

import numpy as np

from nslpa_spark.graph.partitions import EdgeRows, Graph, Overlaps, partition_messages, read_partition, to_both_ends
from nslpa_spark.graph.sizing import EDGES_PER_PARTITION, default_partitions
from nslpa_spark.graph.vertices import LabelChanges, Labels
from nslpa_spark.kernels.arrays import sum_by, take
from nslpa_spark.kernels.index import Index, factorize
from nslpa_spark.kernels.jit import Array
from nslpa_spark.kernels.levels import contract
from nslpa_spark.kernels.partition import Partition, boundary, build, connecting, inner_arcs, select_arcs, volumes_of
from nslpa_spark.kernels.superstep import FIXED, OVERSIZED, Labelling
from nslpa_spark.objective import Objective
from nslpa_spark.platform.progress import log
from nslpa_spark.runtime.exchange import Messages
from nslpa_spark.runtime.messages import (
    Envelope,
    Inbox,
    concatenated,
    in_small_messages,
    selected,
    to_driver,
    to_owners,
)
from nslpa_spark.solve.assignment import Assignment, OtherLabels
from nslpa_spark.solve.connectivity import keep_labels, restart_flags
from nslpa_spark.solve.layers import LabelReader


class KeptArcs(NamedTuple):
    """Marks the arcs of a partition that count in the graph of communities."""

    marks: Array


class CommunityShares(NamedTuple):
    """One partition's share of some communities, each of which becomes a vertex."""

    key: Array
    volumes: Array
    size: Array
    fixed: Array


class ContractionStatistics(NamedTuple):
    edges: int = 0
    shares: int = 0


def multilevel(
    finest: Assignment,
    merge: Callable[[Assignment, int], tuple[Assignment, bool]],
    kept_arcs: Callable[[Assignment, int], Messages | None] = lambda level, depth: None,
) -> list[Assignment]:
    """Contract the communities to vertices, let `merge` label those, and repeat for as long as it asks for more.

    Each assignment in the list is on the graph of the communities before it. Both functions also get that depth.
    """
    levels = [finest]
    for depth in itertools.count():
        level, goes_on = merge(contracted(levels[-1], kept_arcs(levels[-1], depth)), depth)
        levels.append(level)
        if not goes_on:
            break
    return levels


def flattened(levels: list[Assignment]) -> Assignment:
    """Give each vertex of the finest level the label that it comes to in the last."""
    return reduce(lambda above, below: below.projected_from(above), reversed(levels))


def contracted(assignment: Assignment, kept_arcs: Messages | None = None) -> Assignment:
    """Return the graph of communities, each under its own label. It has one partition once it fits a task."""
    graph, exchange, progress = assignment.graph, assignment.exchange, assignment.context.progress
    partitions = graph.messages(ghost_keys=assignment.messages is None)  # then the keys are the labels
    inputs = [*partitions, *assignment.with_ghosts(), *([kept_arcs] if kept_arcs else [])]
    with progress.phase("merge", "build the graph of communities"):
        coarse = _packed(
            assignment, exchange.step(partial(_between_labels, graph.objective), *inputs), assignment.count
        )
    if coarse.partitions > 1:
        log.info("%-10s %s communities, in %d partitions", "merge", f"{coarse.graph.vertices:,}", coarse.partitions)
    return coarse


def oversized_subgraph(marked: Assignment, earlier: Assignment | None = None, may_shrink: bool = True) -> Assignment:
    """Return the OVERSIZED vertices alone, with the edges inside their communities and the whole graph's volumes.

    They have their labels in `earlier`, or else each has its own. `Assignment.with_labels_from` is the way back.
    With `may_shrink`, the subgraph has only as many partitions as its size calls for.
    """
    graph, exchange = marked.graph, marked.exchange
    rows = exchange.step(partial(_inside_oversized, graph.objective), *graph.messages(), *marked.with_ghosts())
    subgraph = _packed(marked, rows, vertices=None, may_shrink=may_shrink)
    if earlier is None or earlier.messages is None:
        return subgraph.singletons()
    labels = exchange.step(partial(_labels_of_oversized, subgraph.partitions), marked.labels, earlier.as_other())
    return subgraph.with_changes(labels)


def arcs_inside(assignment: Assignment, only_oversized: bool = False) -> Messages:
    """Return `KeptArcs` for the arcs whose ends share a label."""
    step = partial(_mark_inner, only_oversized)
    return assignment.exchange.step(step, *assignment.graph.messages(), *assignment.with_ghosts())


def graph_inside(assignment: Assignment, overlaps: bool) -> Graph:
    """Return the edges whose ends share a label, with the whole graph's overlaps and volumes.

    The paper's rule has no negative votes, so those edges are left out.
    """
    graph, step = assignment.graph, partial(_keep_inner, assignment.graph.objective)
    built = graph.exchange.run(step, *graph.messages(overlaps), *assignment.with_ghosts())
    inner = Graph.of(graph.exchange, built, graph.weighted, graph.objective)
    return replace(inner, counted=built if overlaps else None)


def inner_partition(partition: Partition, state: Labelling, objective: Objective, only_oversized: bool) -> Partition:
    inner = select_arcs(partition, _inner(partition, state, only_oversized))
    return inner._replace(volumes=volumes_of(partition, objective))


def _packed(source: Assignment, made: Messages, vertices: int | None, may_shrink: bool = True) -> Assignment:
    """Build a smaller graph from `EdgeRows` and `CommunityShares`. Without `vertices`, each share counts as one."""
    exchange = source.exchange
    with exchange.scope() as kept:
        rows = exchange.deliver(made, where_made=True)
        edges, shares = rows.total(ContractionStatistics)
        suited = default_partitions(edges + (shares if vertices is None else vertices), source.context.options)
        partitions = min(source.partitions, suited) if may_shrink else source.partitions
        smaller = exchange.resized(partitions, edges + shares)
        kept.append(built := smaller.run(_build, smaller.route(_route, rows) if smaller.partitions > 1 else rows))
    return Assignment(source.context, Graph.of(smaller, built, weighted=True, objective=source.graph.objective), built)


def _inner(partition: Partition, state: Labelling, only_oversized: bool) -> Array:
    inner = inner_arcs(partition, state.labels)
    if only_oversized:
        inner &= np.repeat(state.flags[: partition.size] & OVERSIZED > 0, partition.degrees)
    return inner


def _mark_inner(only_oversized: bool, inbox: Inbox) -> Iterator[Envelope]:
    partition, _ = read_partition(inbox)
    yield inbox.keep(KeptArcs(_inner(partition, LabelReader().known(partition, inbox), only_oversized)))


def _keep_inner(objective: Objective, inbox: Inbox) -> Iterator[Envelope]:
    partition, border = read_partition(inbox)
    inner = inner_partition(partition, LabelReader().known(partition, inbox), objective, only_oversized=False)
    inner = connecting(inner, objective)
    yield from partition_messages(inbox, inner, border)
    yield inbox.keep(Overlaps(inner.overlaps))


def _between_labels(objective: Objective, inbox: Inbox) -> Iterator[Envelope]:
    partition, _ = read_partition(inbox)
    labels, flags, _ = LabelReader().known(partition, inbox)
    distinct, groups = factorize(labels)
    kept = select_arcs(partition, inbox.one(KeptArcs).marks) if KeptArcs in inbox else partition
    between = contract(kept, groups, len(distinct))
    src, dst = np.repeat(distinct, between.degrees), distinct[between.neighbours]
    once = src < dst
    yield from in_small_messages(EdgeRows(src[once], dst[once], between.weights[once]))

    own = groups[: partition.size]
    count = own.max() + 1  # labels are numbered as they appear, and own vertices come first
    columns = (volumes_of(partition, objective), partition.members, flags[: partition.size] & FIXED > 0)
    yield from in_small_messages(CommunityShares(distinct[:count], *(sum_by(own, column, count) for column in columns)))
    yield to_driver(ContractionStatistics(once.sum(), count))


def _inside_oversized(objective: Objective, inbox: Inbox) -> Iterator[Envelope]:
    partition, _ = read_partition(inbox)
    state = LabelReader().known(partition, inbox)
    inner = inner_partition(partition, state, objective, only_oversized=True)
    src, dst = np.repeat(inner.own_keys, inner.degrees), inner.keys[inner.neighbours]
    edges = selected(EdgeRows(src, dst, inner.weights if len(inner.weights) else np.ones(len(src))), src < dst)
    vertices = CommunityShares(inner.own_keys, inner.volumes, inner.members, fixed=np.zeros(inner.size, np.bool_))
    vertices = selected(vertices, state.flags[: inner.size] & OVERSIZED > 0)
    yield from in_small_messages(edges)
    yield from in_small_messages(vertices)
    yield to_driver(ContractionStatistics(len(edges.src), len(vertices.key)))


def _labels_of_oversized(partitions: int, inbox: Inbox) -> Iterator[Envelope]:
    is_oversized, earlier = inbox.one(Labels).flags & OVERSIZED > 0, inbox.one(OtherLabels)
    changes = selected(LabelChanges(earlier.key, earlier.label, earlier.flags), is_oversized)
    return to_owners(changes.key, partitions, changes)


def _route(inbox: Inbox) -> Iterator[Envelope]:
    yield from to_both_ends(inbox)
    for shares in inbox.in_batches(CommunityShares, EDGES_PER_PARTITION // 2):
        yield from to_owners(shares.key, inbox.partitions, shares)


def _build(inbox: Inbox) -> Iterator[Envelope]:
    shares = inbox.joined(CommunityShares)
    alone = factorize(shares.key)[0]
    loops = EdgeRows(alone, alone, np.zeros(len(alone)))  # so that a community without neighbours is a vertex too
    edges = concatenated([loops, *inbox.each(EdgeRows)])
    partition = build(edges.src, edges.dst, edges.weight, inbox.part, inbox.partitions)
    keys, order = partition.own_keys, np.lexsort(shares.volumes.T)  # so that the order of rows cannot change a sum
    places = take(Index(keys).places(shares.key), order)
    volumes, sizes, fixed = (sum_by(places, take(column, order), len(keys)) for column in shares[1:])
    yield from partition_messages(inbox, partition._replace(volumes=volumes, sizes=sizes), boundary(partition))
    yield from keep_labels(inbox, keys, keys, restart_flags(fixed * np.uint8(FIXED)))
