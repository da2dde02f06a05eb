"""A partition put together from the votes that reached its frontier, in place of one that was kept."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple, TypeVar

import numpy as np

from nslpa_spark.kernels.arrays import group_by, offsets, reduce_by, sizes_of, take, take_rows
from nslpa_spark.kernels.hashing import owners
from nslpa_spark.kernels.index import Index, ascending
from nslpa_spark.kernels.jit import Array
from nslpa_spark.kernels.partition import Partition, arc_codes, number, sorting_order
from nslpa_spark.kernels.superstep import (
    CHANGED,
    CHANGED_OR_DEFERRED,
    Labelling,
    Rule,
    SweepPlan,
    Tally,
    advance,
    anchors,
    find_frontier,
)

Ragged = TypeVar("Ragged", bound=Any)  # Edges, or a named tuple of their shape


class Edges(NamedTuple):
    """Receiver i gets votes from the next `counts[i]` senders. A hub may be a receiver several times."""

    receivers: Array  # keys
    counts: Array
    senders: Array  # keys
    weights: Array
    overlaps: Array


class Ends(NamedTuple):
    """The receivers and senders, each at least once. The volumes are empty without an objective."""

    key: Array
    label: Array
    flags: Array
    volumes: Array  # 0 where the vertex was a ghost
    label_volumes: Array


class Changes(NamedTuple):
    """The vertices that a sweep changed or deferred. Vertex i has the next `degrees[i]` neighbours."""

    keys: Array
    labels: Array
    flags: Array
    degrees: Array
    neighbours: Array  # keys


def edges_of(partition: Partition, rows: Array) -> tuple[Edges, Array]:
    """The edges of these own vertices, and where their senders are among the known ones."""
    senders, weights, overlaps = (take_rows(partition.indptr, values, rows) for values in partition.csr[1:])
    counts = partition.indptr[rows + 1] - partition.indptr[rows]
    return Edges(partition.keys[rows], counts, take(partition.keys, senders), weights, overlaps), senders


def of_receivers(edges: Ragged, chosen: Array) -> Ragged:
    """Keep the lists of the chosen vertices, which are given as a mask or as places."""
    rows, starts = np.flatnonzero(chosen) if chosen.dtype == np.bool_ else chosen, offsets(edges[1])
    return type(edges)(edges[0][rows], edges[1][rows], *(take_rows(starts, values, rows) for values in edges[2:]))


def ends_at(places: Array, keys: Array, state: Labelling, label_volumes: Array) -> Ends:
    volumes = state.volumes
    if len(volumes):
        volumes = volumes.take(places, axis=0, mode="clip") * (places < len(volumes))[:, np.newaxis]
    labels, flags = take(state.labels, places), take(state.flags, places)
    return Ends(take(keys, places), labels, flags, volumes, take(label_volumes, places))


def gather(
    partition: Partition, state: Labelling, frontier: Array, label_volumes: Array, partitions: int
) -> Iterator[tuple[int, Edges, Ends]]:
    """The votes at the own vertices that `frontier` marks, by their partition among `partitions`."""
    marked = np.flatnonzero(frontier)
    homes = owners(anchors(partition.keys[marked], state.labels[marked], state.flags[marked]), partitions)
    starts, order = group_by(homes, partitions)
    for part in np.flatnonzero(np.diff(starts)):
        rows = marked[order[starts[part] : starts[part + 1]]]
        edges, senders = edges_of(partition, rows)
        touched = ascending(np.concatenate((rows, senders)))
        yield int(part), edges, ends_at(touched, partition.keys, state, label_volumes)


def assembled(keys: Array, ghost_starts: Array, edges: Edges) -> Partition:
    """Build a partition from gathered edges."""
    known, size = Index(keys), ghost_starts[0]
    rows, senders = np.repeat(known.places(edges.receivers), edges.counts), known.places(edges.senders)
    order = sorting_order(arc_codes(rows, senders))
    weights, overlaps = (take(values, order) for values in edges[3:])
    return Partition(keys, ghost_starts, offsets(sizes_of(rows, size)), take(senders, order), weights, overlaps)


def advance_gathered(
    edges: Edges, ends: Ends, part: int, rule: Rule, plan: SweepPlan
) -> tuple[Partition, Labelling, Tally]:
    """Sweep those receivers that are in the frontier. They are one partition's share of it."""
    keys, ghost_starts, index = number(ends.key, part, plan.partitions, anchors(*ends[:3]) if plan.wide else None)
    partition, size = assembled(keys, ghost_starts, edges), ghost_starts[0]

    def per_vertex(given: Array) -> Array:
        values = np.zeros((len(keys), *given.shape[1:]), given.dtype)
        values[index[: len(given)]] = given
        return values

    volumes = reduce_by(np.maximum, index[: len(ends.volumes)], ends.volumes, len(keys))  # a ghost's copy has 0
    state = Labelling(per_vertex(ends.label), per_vertex(ends.flags), volumes[:size])
    frontier = partition.degrees > 0 if plan.final else find_frontier(partition, state.labels, state.flags)
    return partition, *advance(partition, state, frontier, per_vertex(ends.label_volumes), rule, plan)


def changes_of(partition: Partition, state: Labelling) -> Changes:
    """Return the vertices that a sweep has left changed or deferred in `state`."""
    unsettled = np.flatnonzero(state.flags & CHANGED_OR_DEFERRED)
    edges, _ = edges_of(partition._replace(weights=partition.weights[:0], overlaps=partition.overlaps[:0]), unsettled)
    return Changes(edges.receivers, state.labels[unsettled], state.flags[unsettled], edges.counts, edges.senders)


def activated(partition: Partition, state: Labelling) -> Array:
    """Return keys that include all vertices that a sweep has put in the next frontier.

    A neighbour that seems to have the same label may have left it meanwhile, but has then changed itself.
    """
    unsettled = np.flatnonzero(state.flags & CHANGED_OR_DEFERRED)
    changed = unsettled[state.flags[unsettled] & CHANGED > 0]
    beside = take_rows(partition.indptr, partition.neighbours, changed)
    differs = state.labels[beside] != np.repeat(state.labels[changed], partition.degrees[changed])
    return partition.keys[np.union1d(unsettled, beside[differs])]
