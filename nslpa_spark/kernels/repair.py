"""What a batch of changes does to the overlaps: it makes or breaks only triangles on an edge that came or went.

Of such an edge (u, v), the end u with the shorter list sends it to v, which looks each w up in its own.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from nslpa_spark.kernels.arrays import offsets, search_rows, take_rows
from nslpa_spark.kernels.gather import Edges
from nslpa_spark.kernels.index import Index
from nslpa_spark.kernels.jit import Array
from nslpa_spark.kernels.partition import NO_OVERLAPS, NO_WEIGHTS
from nslpa_spark.kernels.rows import Rows, as_rows, both_ways

WENT, STAYED, CAME = -1, 0, 1


class Wedges(NamedTuple):
    """Paths v - u - w, with what became of their two edges."""

    u: Array
    v: Array
    w: Array
    uv: Array
    uw: Array


def fates(after: Edges, changed: Rows) -> Rows:
    """Return the arcs that there are or were, netted, with WENT, STAYED or CAME as their copies.

    Both arguments are netted, and `changed` has the arcs that went or came, with those copies.
    """
    places, went = Index(after.receivers).places(changed.keys), changed.copies == WENT
    at = search_rows(offsets(after.counts), after.senders, places, changed.senders)
    copies = np.full(len(after.senders), STAYED)
    copies[at[~went]] = CAME
    counts = after.counts + np.bincount(places[went], minlength=len(after.counts))
    senders = np.insert(after.senders, at[went], changed.senders[went])
    return as_rows(Edges(after.receivers, counts, senders, NO_WEIGHTS, NO_OVERLAPS), np.insert(copies, at[went], WENT))


def find(arcs: Rows, keys: Array, senders: Array) -> Array:
    """Where each of these arcs is among netted ones, or -1."""
    starts, rows = offsets(arcs.counts), Index(arcs.receivers).places(keys)
    known = np.flatnonzero(rows >= 0)
    places, found = search_rows(starts, arcs.senders, rows[known], senders[known]), np.full(len(keys), -1)
    is_there = places < starts[rows[known] + 1]
    is_there[is_there] = arcs.senders[places[is_there]] == senders[known[is_there]]
    found[known[is_there]] = places[is_there]
    return found


def wedges(arcs: Rows, changed: Array) -> Wedges:
    """Return the wedges that begin with the arcs at the places `changed`."""
    starts = offsets(arcs.counts)
    rows = starts.searchsorted(changed, "right") - 1
    u, v, uv = (
        np.repeat(values, arcs.counts[rows])
        for values in (arcs.receivers[rows], arcs.senders[changed], arcs.copies[changed])
    )
    return Wedges(u, v, take_rows(starts, arcs.senders, rows), uv, take_rows(starts, arcs.copies, rows))


def overlap_changes(arcs: Rows, given: Wedges, weighted: bool) -> Rows:
    """From the wedges that have reached v. `arcs` has the fates of v's."""
    places = find(arcs, given.v, given.w)
    (u, v, w, uv, uw), vw = (values[places >= 0] for values in given), arcs.copies[places[places >= 0]]
    closed = (uw != -uv) & (vw != -uv)
    # A side that changed counts for itself. If the other two both did, only one of them counts for the third.
    sides = (
        (u, v, closed),
        (u, w, closed & (uw == STAYED) & ((vw == STAYED) | (u < w))),
        (v, w, closed & (vw == STAYED) & ((uw == STAYED) | (v < w))),
    )
    src, dst, change = (
        np.concatenate(parts)
        for parts in zip(*((a[counts], b[counts], uv[counts]) for a, b, counts in sides), strict=True)
    )
    return both_ways(src, dst, np.zeros(len(src) * weighted), 0, change)
