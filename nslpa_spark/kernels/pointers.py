"""The neighbour that each vertex points at, so that the pointers form small trees inside communities.

A vertex points along its heaviest vote, divided by the root of the sender's degree. Without that, hubs would swallow
the graph. A tie goes by a hash of the edge, so both ends rank their edges alike, and only pairs point in a circle.
"""

from __future__ import annotations

import numpy as np

from nslpa_spark.kernels.hashing import mix
from nslpa_spark.kernels.jit import Array, kernel, prefetch
from nslpa_spark.kernels.partition import Partition, strengths

_AHEAD = 32  # arcs


def pointers(partition: Partition, degrees: Array, c: float, seed: int) -> Array:
    """Return a key for each own vertex. `degrees` covers the ghosts too.

    It is the vertex's own key if its heaviest vote says too little about its community: if that edge is in no
    triangle, and has under half of the vertex's weight.
    """
    arcs, keys = np.full(partition.size, -1), partition.own_keys.copy()
    _find_heaviest(partition.csr, partition.keys, 1 / np.sqrt(np.maximum(degrees, 1)), float(c), seed, arcs)
    vertices, arcs = np.flatnonzero(arcs >= 0), arcs[arcs >= 0]
    weights = partition.weights[arcs] if len(partition.weights) else 1.0
    points = (partition.overlaps[arcs] > 0) | (weights >= strengths(partition, 0.0)[vertices] / 2)
    keys[vertices[points]] = partition.keys[partition.neighbours[arcs[points]]]
    return keys


@kernel
def _find_heaviest(rows: tuple, keys: Array, discounts: Array, c: float, seed: int, arcs: Array) -> None:
    """Set `arcs` for the vertices that get a vote above 0."""
    indptr, neighbours, weights, overlaps = rows
    for v in range(len(arcs)):
        best, chosen = 0.0, v
        for arc in range(indptr[v], indptr[v + 1]):
            prefetch(discounts, neighbours[min(arc + _AHEAD, len(neighbours) - 1)])
            other = neighbours[arc]
            vote = (1.0 + c * overlaps[arc]) * (weights[arc] if len(weights) else 1.0) * discounts[other]
            if vote < best or vote == 0:
                continue
            if vote > best or mix(keys[v] ^ keys[other], seed) > mix(keys[v] ^ keys[chosen], seed):
                best, chosen, arcs[v] = vote, other, arc
