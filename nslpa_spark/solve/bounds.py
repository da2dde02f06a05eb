"""Splitting or merging communities to meet the size limits. They apply to a trial's result, and only if it breaks one.

A graph that fits one task goes there whole, and `kernels.bounds` does the rest. In a larger one, each community that
is too large goes to a task with its inner edges, and the small ones are merged afterwards.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from nslpa_spark.errors import InputError
from nslpa_spark.graph.partitions import read_partition
from nslpa_spark.graph.vertices import EdgeSums, LabelChanges, Labels, read_vertices
from nslpa_spark.kernels.bounds import bounded
from nslpa_spark.kernels.components import label_components
from nslpa_spark.kernels.gather import Edges, assembled, edges_of
from nslpa_spark.kernels.jit import Array
from nslpa_spark.kernels.partition import Partition, volumes_of
from nslpa_spark.kernels.small import Bounds
from nslpa_spark.kernels.superstep import OVERSIZED, Labelling, Rule
from nslpa_spark.objective import Objective
from nslpa_spark.runtime.aggregate import answers, reduce_by_label
from nslpa_spark.runtime.exchange import Messages
from nslpa_spark.runtime.local import LocalExchange
from nslpa_spark.runtime.messages import Envelope, Inbox, lists_to_owners, selected, to_driver, to_owners
from nslpa_spark.solve.assignment import Assignment, OtherLabels, Work, keeping
from nslpa_spark.solve.connectivity import edge_sums, keep_labels
from nslpa_spark.solve.contraction import graph_inside, inner_partition
from nslpa_spark.solve.layers import LabelReader
from nslpa_spark.solve.measure import Measures, measure, of_assignment
from nslpa_spark.solve.refinement import COLD_TOLERANCE, refine_cold, refine_warm
from nslpa_spark.solve.schedule import Schedule
from nslpa_spark.solve.small import merge_small

SHARPER = 4  # times the resolution, for each attempt at cutting a community down to what a task holds
CUTS = 20  # attempts; what is still too large then goes to its task as it is


class Reformed(NamedTuple):
    """The vertices that a task forms into communities again."""

    key: Array
    label: Array
    flags: Array
    earlier_label: Array
    earlier_flags: Array
    volumes: Array


class LargeStatistics(NamedTuple):
    arcs: int = 0  # inside the communities that were marked


class FixedGroup(NamedTuple):
    community: int
    size: int


def out_of_bounds(measures: Measures, bounds: Bounds) -> tuple[int, int]:
    """Count the communities that are too small, and those that are too large."""
    small = sum(count for size, count in measures.sizes if size < bounds.least)
    return small, sum(count for size, count in measures.sizes if size > bounds.most)


def check_fixed(start: Assignment, vertex_table: list[Messages], most: int) -> None:
    """Refuse more vertices fixed at one id than a community may have. For a state, those that may come later count."""
    exchange, read = (
        start.exchange,
        partial(_count_fixed, start.graph.weighted, start.context.options.state is not None),
    )
    counts = reduce_by_label(exchange, np.add, read, *vertex_table)
    with exchange.scope():
        groups = exchange.run(partial(_report_fixed, read, most), *vertex_table, counts).statistics(FixedGroup)
    if groups:
        community, size = min(groups)
        raise InputError(
            f"previous fixes {size:,} vertices at community {community}, but max_size (--max-size) is {most:,}."
        )


def within_bounds(
    found: Assignment, measures: Measures, start: Assignment, work: Work, rule: Rule, bounds: Bounds
) -> Assignment:
    """Return connected communities within `bounds`. `found` began from `start`, and no vertex of it is active."""
    graph = found.graph
    schedule = Schedule(graph.vertices, graph.arcs, graph.partitions)
    if found.fits_one_task:
        return _formed_again(found, start, rule, bounds, arcs=None)
    if out_of_bounds(measures, bounds)[1]:
        found = _shrink_to_task_size(found, start, work, rule, bounds.most, schedule.room)
        large, arcs = _marked(found, bounds.most, least_arcs=0)
        if arcs:
            found = _formed_again(large, start, rule, Bounds(1, bounds.most), arcs)
        measures = found.measures()
    return merge_small(found, bounds, rule.seed).connected() if out_of_bounds(measures, bounds)[0] else found


def _marked(found: Assignment, most: int, least_arcs: float) -> tuple[Assignment, int]:
    """Mark as OVERSIZED the communities with over `most` vertices and over `least_arcs` arcs. Also count their arcs."""
    assert found.messages is not None
    inputs = found.messages.only(Labels, EdgeSums)
    sums = reduce_by_label(found.exchange, np.add, _sizes_and_arcs, inputs)
    marked = found.run_step(partial(_mark, most, least_arcs), inputs, sums)
    return marked, marked.labels.total(LargeStatistics).arcs


def _shrink_to_task_size(
    found: Assignment, start: Assignment, work: Work, rule: Rule, most: int, room: float
) -> Assignment:
    """Refine inside the communities above `most` that have over `room` arcs, ever more sharply, until none is left."""
    resolution = SHARPER * rule.objective.resolution if rule.objective else 1.0
    for attempt in range(CUTS):
        with keeping(found) as kept:
            giants, arcs = _marked(found, most, room)
            if not arcs:
                break
            sharp = Rule(0.0, rule.seed, replace(found.graph.objective, resolution=resolution * SHARPER**attempt))
            inner = replace(start, graph=graph_inside(giants, overlaps=False, only_oversized=True))
            cutting = Work(f"cut_{attempt}_{work.name}", work.max_supersteps)
            if start.messages and not attempt:
                cut = refine_warm(inner, cutting, sharp)
            else:
                loose = inner.singletons().with_fixed_of(inner) if start.has_fixed else inner.singletons()
                cut = refine_cold(loose, cutting, sharp, sharp)
            kept.append(found := giants.with_oversized_from(cut).connected())
    return found


def _formed_again(found: Assignment, start: Assignment, rule: Rule, bounds: Bounds, arcs: int | None) -> Assignment:
    """Form the OVERSIZED communities again, which have so many `arcs` inside. None stands for the whole graph."""
    graph, exchange = found.graph, found.exchange
    tasks = exchange.resized(1 if arcs is None else graph.partitions, arcs or 0)
    inputs = [*graph.messages(rule.c > 0), *found.with_ghosts(), start.as_other()]
    sent = exchange.step(partial(_send, graph.objective, tasks.partitions, arcs is None), *inputs)
    changes = tasks.step(partial(_form, rule, bounds, start.messages is not None, graph.partitions), sent)
    return found.with_changes(changes).connected()


def _count_fixed(weighted: bool, counts_absent: bool, inbox: Inbox) -> tuple[Array, Array]:
    table = read_vertices(inbox, weighted)
    communities = table.community[table.fixed & (table.present | counts_absent)]
    return communities, np.ones(len(communities), np.int64)


def _report_fixed(read: Callable[[Inbox], tuple[Array, Array]], most: int, inbox: Inbox) -> Iterator[Envelope]:
    communities, _ = read(inbox)
    sizes = answers(inbox, communities)
    if (sizes > most).any():
        yield to_driver(min(map(FixedGroup, communities[sizes > most], sizes[sizes > most])))


def _sizes_and_arcs(inbox: Inbox) -> tuple[Array, Array]:
    labels, sums = of_assignment(inbox)
    return labels, np.column_stack((np.ones_like(sums.inner), 2 * sums.inner))


def _mark(most: int, least_arcs: float, inbox: Inbox) -> Iterator[Envelope]:
    own = inbox.one(Labels)
    sizes, arcs = answers(inbox, own.label).T
    marked = (sizes > most) & (arcs > least_arcs)
    yield from keep_labels(inbox, own.key, own.label, own.flags | marked * np.uint8(OVERSIZED))
    yield to_driver(LargeStatistics(2 * inbox.one(EdgeSums).inner[marked].sum()))


def _send(objective: Objective, tasks: int, sends_all: bool, inbox: Inbox) -> Iterator[Envelope]:
    partition, _ = read_partition(inbox)
    state, earlier, own = LabelReader().known(partition, inbox), inbox.one(OtherLabels), slice(partition.size)
    rows = np.arange(partition.size) if sends_all else np.flatnonzero(state.flags[own] & OVERSIZED)
    flags, volumes = state.flags[own] & ~np.uint8(OVERSIZED), volumes_of(partition, objective)
    vertices = selected(
        Reformed(partition.own_keys, state.labels[own], flags, earlier.label, earlier.flags, volumes), rows
    )
    if len(rows):
        edges, _ = edges_of(partition if sends_all else inner_partition(partition, state, objective, True), rows)
        yield from to_owners(vertices.label, tasks, vertices)
        yield from lists_to_owners(edges, tasks, vertices.label)


def _form(rule: Rule, bounds: Bounds, warm: bool, partitions: int, inbox: Inbox) -> Iterator[Envelope]:
    """Apply the size limits in one task. Start from the earlier labels, so that those stay where they can.

    But moves and merges never divide a community, so under an objective this trial's labels win if they lead further.
    """
    vertices = inbox.joined(Reformed)
    vertices = selected(vertices, np.argsort(vertices.key))
    graph = assembled(vertices.key, np.full(2, len(vertices.key)), inbox.joined(Edges))._replace(
        volumes=vertices.volumes
    )
    found, earlier = (
        Labelling(vertices.label, vertices.flags),
        Labelling(vertices.earlier_label, vertices.earlier_flags),
    )
    labels = bounded(graph, earlier if warm else found, rule, bounds)
    if warm and rule.objective:
        other = bounded(graph, found, rule, bounds)
        if _gain(graph, labels, rule.objective) < _gain(graph, other, rule.objective) - COLD_TOLERANCE:
            labels = other
    return to_owners(vertices.key, partitions, LabelChanges(vertices.key, labels, vertices.flags))


def _gain(graph: Partition, labels: Array, objective: Objective) -> float:
    """Return this subgraph's modularity, with the resolution scaled by its share of the total weight."""
    exchange, (_, inner, cut) = LocalExchange(), label_components(graph, labels)
    sums = Envelope(0, edge_sums(graph, inner, cut, weighted=True))
    measures = measure(exchange, objective, lambda inbox: (labels, inbox.one(EdgeSums)), exchange.send([sums]))
    return measures.modularity(objective.resolution * measures.strength / (objective.total or 1.0))
