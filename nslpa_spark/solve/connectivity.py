"""Splitting labels into connected components, each of which takes its smallest key as label.

Each partition shrinks its edges inside labels to a spanning forest, and sends that to the label's owner, whose
union-find finishes the job. A label that is too large for one task goes to `giants` instead.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from nslpa_spark.graph.partitions import Graph, read_partition
from nslpa_spark.graph.vertices import EdgeSums, LabelChanges, Labels
from nslpa_spark.kernels.components import components, label_components, with_fixed_joined
from nslpa_spark.kernels.hashing import owners
from nslpa_spark.kernels.index import Index
from nslpa_spark.kernels.jit import Array
from nslpa_spark.kernels.partition import NO_KEYS, NO_VOLUMES, Partition, connecting, inner_arcs, select_arcs, strengths
from nslpa_spark.kernels.superstep import DEFERRED, FIXED, KEEPS_TIES
from nslpa_spark.objective import Objective
from nslpa_spark.runtime.exchange import Messages
from nslpa_spark.runtime.messages import Envelope, Inbox, scattered, selected, summed, to_driver, to_owners
from nslpa_spark.solve.giants import GiantLinks, GiantVertices, Links, Members, Roots, find_roots
from nslpa_spark.solve.layers import LabelReader

LINKS_PER_TASK = 12_000_000  # that any task's union-find can take


class LabelLoads(NamedTuple):
    label: Array
    load: Array  # the members and links that a label would send its owner


class OwnFlags(NamedTuple):
    """They wait here for the roots. The keys are those of the `EdgeSums`."""

    flags: Array


class LabelStatistics(NamedTuple):
    roots: int = 0  # vertices whose label is their own key
    fixed: int = 0


def keep_labels(
    inbox: Inbox, keys: Array, labels: Array, flags: Array, volumes: Array = NO_VOLUMES
) -> Iterator[Envelope]:
    """Keep the own vertices' labels, as an `Assignment` has them."""
    yield inbox.keep(Labels(keys, labels, flags, volumes))
    yield to_driver(LabelStatistics(np.sum(labels == keys), (flags & FIXED > 0).sum()))


def restart_flags(flags: Array) -> Array:
    """Return the flags with which vertices begin the next propagation: in the frontier, and keeping a tied label."""
    return flags & np.uint8(FIXED) | np.uint8(DEFERRED | KEEPS_TIES)


def split(graph: Graph, reader: LabelReader, labels: list[Messages]) -> Messages:
    """Return connected `Labels`, with the `EdgeSums` that go with them."""
    exchange = graph.exchange
    if graph.partitions == 1:
        return exchange.run(partial(_split_whole, reader, graph.objective, graph.weighted), *graph.messages(), *labels)
    with exchange.scope() as kept:
        giants = _giant_labels(graph, reader, labels)
        step = partial(_send_forests, reader, graph.objective, graph.weighted, giants)
        forests = exchange.step(step, *graph.messages(), *labels)
        if len(giants):
            forests = exchange.deliver(forests)
        roots = [
            exchange.step(_join, forests),
            *([find_roots(exchange, forests, LINKS_PER_TASK)] if len(giants) else []),
        ]
        kept.append(connected := exchange.run(_relabel, *roots))
    return connected


def with_sums(graph: Graph, reader: LabelReader, labels: list[Messages]) -> Messages:
    """Return what `split` would, for labels that it would leave as they are."""
    return graph.exchange.run(partial(_add_sums, reader, graph.objective, graph.weighted), *graph.messages(), *labels)


def roots_and_sums(partition: Partition, labels: Array, objective: Objective, weighted: bool) -> tuple[Array, EdgeSums]:
    """Return each known vertex's root, as `label_components` finds it, and the own vertices' sums."""
    roots, inner, cut = label_components(links := connecting(partition, objective), labels)
    sums = EdgeSums(partition.own_keys, partition.degrees, inner, volumes=partition.volumes)
    if objective.signed:
        negative = select_arcs(partition, inner_arcs(partition, labels) & (partition.weights < 0))
        sums = sums._replace(against=strengths(negative, 0.0))
    return roots, sums._replace(strength=strengths(links, 0.0), cut=cut) if weighted else sums


def _split_whole(reader: LabelReader, objective: Objective, weighted: bool, inbox: Inbox) -> Iterator[Envelope]:
    whole, _ = read_partition(inbox)
    labels, flags, _ = reader.known(whole, inbox)
    roots, sums = roots_and_sums(whole, labels, objective, weighted)
    yield inbox.keep(sums)
    yield from keep_labels(inbox, whole.keys, with_fixed_joined(roots, labels, flags & FIXED > 0), restart_flags(flags))


def _add_sums(reader: LabelReader, objective: Objective, weighted: bool, inbox: Inbox) -> Iterator[Envelope]:
    partition, _ = read_partition(inbox)
    labels, flags, _ = reader.known(partition, inbox)
    yield inbox.keep(roots_and_sums(partition, labels, objective, weighted)[1])
    yield from keep_labels(inbox, partition.own_keys, labels[: partition.size], restart_flags(flags[: partition.size]))


def _giant_labels(graph: Graph, reader: LabelReader, labels: list[Messages]) -> Array:
    """Return the labels whose forests may outgrow a task. There are at most about as many as partitions."""
    if not labels:  # every vertex has its own
        return NO_KEYS
    room = max(LINKS_PER_TASK, graph.arcs / graph.partitions)
    if graph.vertices + min(graph.arcs / 2, graph.vertices * graph.partitions) <= room:
        return NO_KEYS
    least = room / 2 / graph.partitions  # the lesser loads add up to half the room
    own = (messages.only(Labels, LabelChanges) for messages in labels)
    loads = graph.exchange.step(partial(_send_loads, reader, least), graph.layout, *own)
    found = graph.exchange.run(partial(_report_giants, room / 2), loads).statistics(LabelLoads)
    return np.concatenate([NO_KEYS, *(part.label for part in found)])


def _send_loads(reader: LabelReader, least: float, inbox: Inbox) -> Iterator[Envelope]:
    """A vertex brings its own row, and a link from each partition in which it has a neighbour."""
    partition, _ = read_partition(inbox)
    loads = summed(
        LabelLoads(reader.own(inbox)[1].labels, 1 + np.minimum((partition.degrees + 1) // 2, inbox.partitions))
    )
    loads = selected(loads, loads.load > least)
    return to_owners(loads.label, inbox.partitions, loads)


def _report_giants(most: float, inbox: Inbox) -> Iterator[Envelope]:
    loads = summed(inbox.joined(LabelLoads))
    yield to_driver(selected(loads, loads.load > most))


def _send_forests(
    reader: LabelReader, objective: Objective, weighted: bool, giants: Array, inbox: Inbox
) -> Iterator[Envelope]:
    partition, _ = read_partition(inbox)
    labels, flags, _ = reader.known(partition, inbox)
    roots, sums = roots_and_sums(partition, labels, objective, weighted)
    own, linked = slice(partition.size), np.flatnonzero(roots != partition.keys)
    yield inbox.keep(sums)
    yield inbox.keep(OwnFlags(restart_flags(flags[own])))
    members = Members(partition.own_keys, labels[own], flags[own] & FIXED > 0)
    links = Links(partition.keys[linked], roots[linked])
    for message, of_label, as_giant in ((members, members.label, GiantVertices), (links, labels[linked], GiantLinks)):
        homes, is_giant = owners(of_label, inbox.partitions), np.isin(of_label, giants)
        homes[is_giant] = -1
        yield from scattered(homes, inbox.partitions, message)
        if len(giants):
            yield inbox.keep(as_giant._make(selected(message, is_giant)))


def _join(inbox: Inbox) -> Iterator[Envelope]:
    yield from inbox.passed_on(EdgeSums, OwnFlags)
    if Members in inbox:
        members, links = inbox.joined(Members), inbox.joined(Links, Links())
        roots = with_fixed_joined(components(members.key, links.src, links.dst), members.label, members.fixed)
        yield from to_owners(members.key, inbox.partitions, Roots(members.key, roots))


def _relabel(inbox: Inbox) -> Iterator[Envelope]:
    sums, roots = inbox.one(EdgeSums), inbox.joined(Roots, Roots())
    labels = sums.key.copy()
    labels[Index(sums.key).places(roots.key)] = roots.root
    yield from keep_labels(inbox, sums.key, labels, inbox.one(OwnFlags).flags)
    yield inbox.keep(sums)
