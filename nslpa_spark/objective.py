"""What a move gains, and what a result scores.

An objective is the weight inside communities, less what a *null model* expects there. It gives each vertex one or two
*volumes*, and a community's volumes are the sums of its members'. A vertex that joins a community gains its votes for
it, less `scale` times the null-model term:

    one volume, a          a * A
    two volumes, a and b   2 * (a * B + b * A)

The capitals are the community's. The paper's rule has no null model, so a `Rule` for it has no objective.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from nslpa_spark.kernels.jit import Array


@dataclass(frozen=True)
class Modularity:
    """Newman's modularity. A vertex's one volume is its strength."""

    total: float = 0.0  # the strength of all vertices of the whole graph
    resolution: float = 1.0

    width: ClassVar[int] = 1  # the number of volumes per vertex

    @property
    def scale(self) -> float:
        return self.resolution / (self.total or 1.0)

    def volumes(self, keys: Array, strengths: Array) -> Array:
        """Return a row of `width` volumes for each vertex of the input graph."""
        return strengths[:, np.newaxis]

    def unit_terms(self, volumes: Array) -> Array:
        """Return what a vertex loses for each unit of each of its volumes, in communities with these volumes."""
        return self.scale * volumes if self.width == 1 else 2 * self.scale * volumes[:, ::-1]

    def null_terms(self, volumes: Array, community_volumes: Array) -> Array:
        return (volumes * self.unit_terms(community_volumes)).sum(axis=1)

    def expected_shares(self, volumes: Array) -> Array:
        """Return the share of all weight that the null model expects inside each community."""
        return np.square(volumes[:, 0] / (self.total or 1.0))


class BipartiteModularity(Modularity):
    """Barber's modularity, which expects edges only between the two sides. A vertex has a volume for each side."""

    width = 2

    def volumes(self, keys: Array, strengths: Array) -> Array:
        return np.column_stack((strengths * ~is_dst_key(keys), strengths * is_dst_key(keys)))

    def expected_shares(self, volumes: Array) -> Array:
        shares = volumes / (self.total or 1.0)
        return 4 * shares[:, 0] * shares[:, 1]


Objective = Modularity  # every objective is this class or a subclass


def is_dst_key(keys: Array) -> Array:
    """Mark the vertices of a bipartite graph that are on the side dst. `Keys` gives them the odd keys."""
    return keys & 1 == 1
