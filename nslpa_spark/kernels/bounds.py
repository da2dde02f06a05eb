"""Bounds on the sizes of communities, for a graph that one task holds.

A community that is too large is dissolved, and formed again by the same sweep, which now lets no vertex into a full
label. One that is too small is merged, as `small` does it.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from nslpa_spark.kernels.arrays import least_by, sum_by
from nslpa_spark.kernels.index import factorize
from nslpa_spark.kernels.jit import Array
from nslpa_spark.kernels.levels import connected, contract, move_and_merge
from nslpa_spark.kernels.partition import Partition, inner_arcs, select_arcs
from nslpa_spark.kernels.sequential import propagate_whole
from nslpa_spark.kernels.small import Bounds, merged
from nslpa_spark.kernels.superstep import FIXED, KEEPS_TIES, Labelling, Rule

ATTEMPTS = 8  # at a result that neither moves nor merges change; the last one ends with the merges


def bounded(graph: Partition, state: Labelling, rule: Rule, bounds: Bounds) -> Array:
    """Return connected labels within `bounds`, in which no vertex is active as far as those allow."""
    rule = replace(rule, max_size=bounds.most)
    state = connected(graph, state._replace(volumes=rule.volumes(graph)))
    distinct, codes = factorize(state.labels)
    if dissolves := (large := (sum_by(codes, graph.members, len(distinct)) > bounds.most)[codes]).any():
        state = _formed_again(graph, state, large, rule)
    for attempt in range(ATTEMPTS):
        if rule.objective:
            state = move_and_merge(graph, state, rule, splits_first=bool(dissolves) and not attempt)[0]
        else:
            state = _sweep_until_stable(graph, state, rule)
        distinct, codes = factorize(state.labels)
        sizes, fixed = (sum_by(codes, column, len(distinct)) for column in (graph.members, state.flags & FIXED > 0))
        if sizes.min() >= bounds.least:
            break
        groups = merged(contract(graph, codes, len(distinct)), sizes, fixed, bounds, rule.seed)
        if groups.max() + 1 == len(distinct):
            break
        state = state._replace(labels=least_by(groups[codes], graph.keys))
    return state.labels


def _formed_again(graph: Partition, state: Labelling, large: Array, rule: Rule) -> Labelling:
    """Dissolve the `large` communities, and sweep their inner edges alone, or neighbours would take their vertices."""
    inner = select_arcs(graph, inner_arcs(graph, state.labels) & np.repeat(large, graph.degrees))
    labels, pinned = np.where(large, graph.keys, state.labels), np.flatnonzero(large & (state.flags & FIXED > 0))
    labels[pinned] = least_by(state.labels[pinned], graph.keys[pinned])
    loose = Labelling(labels, state.flags & np.uint8(FIXED), state.volumes)
    return state._replace(labels=propagate_whole(inner, rule, loose)[0].labels)


def _sweep_until_stable(graph: Partition, state: Labelling, rule: Rule) -> Labelling:
    """Sweep until nothing moves, since leaving a label makes room in it and wakes nobody. Each move gains."""
    while True:
        after, tally = propagate_whole(graph, rule, state)
        state = connected(graph, after._replace(flags=after.flags & np.uint8(FIXED) | np.uint8(KEEPS_TIES)))
        if not tally.moves and len(factorize(state.labels)[0]) == len(factorize(after.labels)[0]):
            return state
