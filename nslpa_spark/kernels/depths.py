"""Depths that prove a community connected: each vertex but a root has a neighbour in it that is less deep.

A community has one root, at depth 0, or else its fixed vertices are its roots. After a change, only the vertices that
have lost such a neighbour need a look.
"""

from __future__ import annotations

import numpy as np

from nslpa_spark.kernels.arrays import best_by
from nslpa_spark.kernels.jit import Array, kernel

STEP = 256  # between the levels of a search, so that a vertex can later sink without passing those that rest on it
UNREACHED = 2**62


def searched_depths(indptr: Array, neighbours: Array, keys: Array, labels: Array, fixed: Array) -> Array:
    """Search whole communities breadth first, along these inner arcs.

    The root is the vertex with the most of them, which is the least likely to leave.
    """
    depths = np.where(fixed, 0, UNREACHED)
    depths[best_by(labels, fixed, np.diff(indptr), ~keys)] = 0
    return STEP * mended_depths(indptr, neighbours, depths, floors=np.zeros_like(depths))


def mended_depths(indptr: Array, neighbours: Array, depths: Array, floors: Array) -> Array:
    """Spread `depths` along the arcs, by one for each. No vertex comes to less than its floor."""
    depths = np.maximum(depths, floors)
    is_queued, queue = depths < UNREACHED, np.empty(len(depths), np.int32)
    first = np.flatnonzero(is_queued)
    queue[: len(first)] = first[np.argsort(depths[first], kind="stable")]
    _spread(indptr, neighbours, floors, depths, queue, len(first), is_queued)
    return depths


@kernel
def _spread(
    indptr: Array, neighbours: Array, floors: Array, depths: Array, queue: Array, queued: int, is_queued: Array
) -> None:
    head = 0
    while queued:
        v = queue[head]
        head, queued, is_queued[v] = (head + 1) % len(queue), queued - 1, False
        for other in neighbours[indptr[v] : indptr[v + 1]]:
            if depths[other] > depths[v] + 1 and depths[other] > floors[other]:
                depths[other] = max(depths[v] + 1, floors[other])
                if not is_queued[other]:
                    queue[(head + queued) % len(queue)], is_queued[other] = other, True
                    queued += 1
