"""A multiset of edge rows, as each end sees them. All in it adds up, so a change is rows too, with negative copies."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from nslpa_spark.kernels.arrays import group_by, run_starts, sizes_of, take
from nslpa_spark.kernels.gather import Edges, of_receivers
from nslpa_spark.kernels.index import Index, ascending
from nslpa_spark.kernels.jit import Array
from nslpa_spark.kernels.partition import NO_KEYS, NO_WEIGHTS, Partition


class Rows(NamedTuple):
    """Adjacency lists with multiplicities, in the shape of `Edges`.

    The vertex `receivers[i]` has the next `counts[i]` *entries*. Each is a neighbour (`senders`), a weight and a number
    of copies, so an arc or a loop has one entry for each of its weights.
    """

    receivers: Array  # keys
    counts: Array
    senders: Array  # keys
    weights: Array  # empty for all ones
    overlaps: Array  # int32; an arc's is the sum over its entries
    copies: Array  # int64
    outward: Array = NO_KEYS  # in a directed graph: those of the copies that lead from the receiver to the sender

    @property
    def keys(self) -> Array:
        """The receiver of each entry."""
        return np.repeat(self.receivers, self.counts)

    @property
    def copies_as_src(self) -> Array:
        """Both ends hold a row. These copies count it once: at its src, or without direction at the smaller key."""
        return self.outward if len(self.outward) else self.copies * (self.keys <= self.senders)


def entries(keys: Array, senders: Array, weights: Array, copies: Array | int, overlaps: Array | int = 0) -> Rows:
    size = len(keys)
    return Rows(
        keys, np.ones(size, np.int64), senders, weights, np.full(size, overlaps, np.int32), np.full(size, copies)
    )


def without_entries(receivers: Array) -> Rows:
    return entries(receivers[:0], receivers[:0], NO_WEIGHTS, 0)._replace(receivers=receivers, counts=0 * receivers)


NO_ROWS = without_entries(np.empty(0, np.int64))


def both_ways(
    src: Array, dst: Array, weights: Array, copies: Array | int, overlaps: Array | int = 0, directed: bool = False
) -> Rows:
    forth = entries(src, dst, weights, copies, overlaps)
    back = of_receivers(forth._replace(receivers=dst, senders=src), src != dst)
    return joined(forth._replace(outward=forth.copies) if directed else forth, back)


def joined(*rows: Rows) -> Rows:
    if any(len(part.outward) for part in rows):
        rows = tuple(part if len(part.outward) else part._replace(outward=0 * part.copies) for part in rows)
    return Rows(*map(np.concatenate, zip(NO_ROWS, *rows, strict=True)))


def netted(*given: Rows) -> Rows:
    """Their sum, in order of receiver, sender and weight. An arc's overlap is in its first entry."""
    rows = joined(*given)
    keys, by_sender = ascending(rows.receivers), np.argsort(rows.senders).astype(np.int32)
    places = np.repeat(Index(keys).places(rows.receivers), rows.counts)
    order = take(by_sender, group_by(take(places, by_sender), len(keys))[1])
    places = take(places, order)
    new_arc = new_entry = run_starts(places) | run_starts(take(rows.senders, order))
    if len(rows.weights):
        several = np.flatnonzero(~(new_arc & np.r_[new_arc[1:], True]))
        order[several] = order[several][np.lexsort((rows.weights[order[several]], np.cumsum(new_arc[several])))]
        new_entry = new_arc | run_starts(take(rows.weights, order))
    copies, overlaps = _runs(take(rows.copies, order), new_entry), _runs(take(rows.overlaps, order), new_arc)
    outward = _runs(take(rows.outward, order), new_entry) if len(rows.outward) else NO_KEYS
    order, places, new_arc = order[new_entry], places[new_entry], new_arc[new_entry]
    arcs, kept = np.cumsum(new_arc) - 1, (copies != 0) | (outward != 0 if len(outward) else False)
    kept[new_arc] |= (overlaps != 0) & (_runs(kept.astype(np.int32), new_arc) == 0)
    order, arcs = order[kept], arcs[kept]
    counts = np.bincount(places[kept], minlength=len(keys))
    senders, weights = take(rows.senders, order), take(rows.weights, order) + 0.0  # never -0.0
    outward = outward[kept] if len(outward) else outward
    return Rows(keys, counts, senders, weights, overlaps[arcs] * run_starts(arcs), copies[kept], outward)


def with_delta(base: Rows, delta: Rows) -> Rows:
    """Return their sum, sorting only the receivers in `delta`. Each is once in `base`."""
    touched = Index(ascending(delta.receivers)).places(base.receivers) >= 0
    if touched.all():
        return netted(base, delta)
    return joined(of_receivers(base, ~touched), netted(of_receivers(base, touched), delta))


def as_edges(rows: Rows) -> Edges:
    """The arcs of netted rows."""
    places = np.repeat(np.arange(len(rows.receivers), dtype=np.int32), rows.counts)
    real = (rows.copies > 0) & (rows.senders != take(rows.receivers, places))
    first = real & (run_starts(places) | run_starts(rows.senders))
    with np.errstate(over="ignore"):
        weights = _runs((rows.weights * rows.copies)[real], first[real]) if len(rows.weights) else NO_WEIGHTS
    counts = np.bincount(places[first], minlength=len(rows.receivers))
    return Edges(rows.receivers, counts, rows.senders[first], weights, rows.overlaps[first])


def as_rows(edges: Edges, copies: Array | int) -> Rows:
    overlaps = edges.overlaps if len(edges.overlaps) else np.zeros(len(edges.senders), np.int32)
    return Rows(*edges[:4], overlaps, np.full(len(overlaps), copies))


def merged_rows(partition: Partition, src: Array, dst: Array, weights: Array, directed: bool = False) -> Rows:
    """Of the edges that a partition was built from, all rows of those own vertices that have a repeat or a loop.

    If it is `directed`, it has lost something of every row, so that is all rows of all own vertices.
    """
    own = Index(partition.keys[: partition.size])
    ends = own.places(src), own.places(dst)
    merged = np.r_[(sizes_of(np.concatenate(ends), partition.size) != partition.degrees) | directed, False]
    theirs = merged[ends[0]] | merged[ends[1]]
    rows = both_ways(src[theirs], dst[theirs], weights[theirs] if len(weights) else weights, 1, directed=directed)
    return netted(of_receivers(rows, merged[own.places(rows.receivers)]))


def _runs(values: Array, first: Array) -> Array:
    """Return the sum of each run. Most runs have one value."""
    sums, further = values[first], np.flatnonzero(~first)
    np.add.at(sums, further - np.arange(1, len(further) + 1), values[further])
    return sums
