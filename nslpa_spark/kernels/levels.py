"""Refinement of a graph that fits one task: raise modularity by moves and merges, level by level.

A level's vertices are groups of the level below. The sweep, with an objective and c = 0, is then the
local move of Louvain (Blondel et al., 2008). Communities are cut into smaller groups before they are
contracted, after Leiden (Traag et al., 2019), so that part of a community can still leave it.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from nslpa_spark.kernels.arrays import group_by, reduce_by, sum_by
from nslpa_spark.kernels.components import label_components, with_fixed_joined
from nslpa_spark.kernels.index import factorize
from nslpa_spark.kernels.jit import Array, kernel
from nslpa_spark.kernels.partition import NO_OVERLAPS, Partition, connecting, inner_arcs, select_arcs, strengths
from nslpa_spark.kernels.sequential import label_volumes, propagate_whole
from nslpa_spark.kernels.superstep import FIXED, KEEPS_TIES, Labelling, Rule

CLIMBS = 3
LARGE = 4_000_000  # arcs; a larger graph gets one climb, since each costs several sweeps
FEW_MOVES = 0.002  # per vertex; after a climb with fewer, another gains next to nothing
STUCK = 0.9  # of all weight; so much is never between the communities of a good result


def move_and_merge(whole: Partition, state: Labelling, rule: Rule, splits_first: bool = False) -> tuple[Labelling, int]:
    """Move and merge until neither gains. Returns connected labels and the number of moves.

    Without `splits_first`, a state that no move or merge improves comes back as it is.
    """
    state, moves = climb_with_cuts(whole, state, rule) if splits_first else (state, 0)
    while True:  # every move raises modularity by a margin, so this ends
        state, moved = _climb(whole, connected(whole, state, rule), rule, cut=False)
        moves += moved
        if not moved:
            return state, moves


def climb_with_cuts(whole: Partition, state: Labelling, rule: Rule, climbs: int = CLIMBS) -> tuple[Labelling, int]:
    """Make Leiden's passes over all levels. Some moves and merges may be left."""
    moves = 0
    for climb in range(1 if len(whole.neighbours) > LARGE and not rule.separable else climbs):
        state, moved = _climb(whole, state, replace(rule, seed=rule.seed ^ (climb + 1)), cut=True)
        moves += moved
        if moved <= FEW_MOVES * whole.size and not rule.separable:
            break
    return state, moves


def score_of(graph: Partition, state: Labelling, rule: Rule) -> float:
    """Return the votes inside communities, less any null-model terms."""
    inner = select_arcs(graph, inner_arcs(graph, state.labels))
    if not rule.objective:
        return float(strengths(inner, rule.c).sum())
    inside = inner.weights.sum() if len(graph.weights) else len(inner.neighbours)
    return float(inside - rule.objective.null_terms(state.volumes, label_volumes(state)).sum())


def flooded_if_stuck(whole: Partition, state: Labelling, rule: Rule) -> Labelling:
    """Start again by votes alone if nearly all weight is still between communities, and take that if it scores more.

    In a large clique each step gains less than the margin, though all of them together gain much more.
    """
    assert rule.objective is not None
    between = strengths(select_arcs(whole, ~inner_arcs(whole, state.labels)), 0.0).sum()
    if rule.objective.may_isolate or rule.objective.resolution > 1 or between <= STUCK * rule.objective.total:
        return state
    loose = Labelling(state.labels, state.flags & np.uint8(FIXED))
    flooded = propagate_whole(whole, replace(rule, objective=None), loose)[0]
    flooded = move_and_merge(whole, state._replace(labels=flooded.labels), rule)[0]
    return flooded if score_of(whole, flooded, rule) > score_of(whole, state, rule) else state


def connected(whole: Partition, state: Labelling, rule: Rule) -> Labelling:
    """Give each connected component of a label its smallest key as label."""
    roots = label_components(connecting(whole, rule.objective), state.labels)[0]
    return state._replace(labels=with_fixed_joined(roots, state.labels, state.flags & FIXED > 0))


def _climb(level: Partition, state: Labelling, rule: Rule, cut: bool) -> tuple[Labelling, int]:
    """Sweep this level, do the same on its contraction, and sweep again if that changed anything."""
    state, moves = _sweep(level, state, rule)
    distinct, groups = factorize(_subcommunities(level, state, rule) if cut else state.labels)
    if cut and len(distinct) == level.size:
        distinct, groups = factorize(state.labels)
    if len(distinct) == level.size:
        return state, moves
    labels, flags = np.empty(len(distinct), np.int64), np.zeros(len(distinct), np.uint8)
    labels[groups] = state.labels
    flags[groups[np.flatnonzero(state.flags & FIXED)]] = FIXED
    above = Labelling(labels, flags, sum_by(groups, state.volumes, len(distinct)))
    coarse = contract(level, groups, len(distinct))
    coarse = coarse._replace(sizes=sum_by(groups, level.members, len(distinct))) if rule.max_size else coarse
    if rule.separable:  # the keys decide the order of visits, so they must not depend on other components
        coarse = coarse._replace(keys=reduce_by(np.minimum, groups, level.keys, len(distinct)))
    above, merges = _climb(coarse, above, rule, cut)
    if not merges:
        return state, moves
    state, more = _sweep(level, state._replace(labels=above.labels[groups]), rule)
    return state, moves + merges + more


def _sweep(level: Partition, state: Labelling, rule: Rule) -> tuple[Labelling, int]:
    held = (level.members > 1) * np.uint8(FIXED) & ~state.flags if rule.holds_groups else np.uint8(0)
    state, tally = propagate_whole(level, rule, state._replace(flags=state.flags | KEEPS_TIES | held))
    return state._replace(flags=state.flags & ~held), tally.moves


def _subcommunities(level: Partition, state: Labelling, rule: Rule) -> Array:
    """Labels for smaller groups inside each label: a sweep from scratch over its inner edges."""
    inner = select_arcs(level, inner_arcs(level, state.labels))
    return _sweep(inner, state._replace(labels=level.keys), rule)[0].labels


def contract(partition: Partition, groups: Array, count: int) -> Partition:
    """The graph whose vertex g stands for the known vertices in group g. Its rows are in no order."""
    starts, members = group_by(groups[: partition.size], count)
    arcs, indptr, place = len(partition.neighbours), np.zeros(count + 1, np.int64), np.full(count, -1, np.int64)
    neighbours, weights = np.empty(arcs, np.int32), np.empty(arcs)
    _contract(partition.csr[:3], groups, starts, members, place, (indptr, neighbours, weights))
    neighbours, weights = neighbours[: indptr[-1]].copy(), weights[: indptr[-1]].copy()
    return Partition(np.arange(count), np.array([count, count]), indptr, neighbours, weights, NO_OVERLAPS)


@kernel
def _contract(rows: tuple, groups: Array, starts: Array, members: Array, place: Array, new_rows: tuple) -> None:
    (indptr, neighbours, weights), (new_indptr, new_neighbours, new_weights) = rows, new_rows
    filled = 0
    for group in range(len(starts) - 1):
        for v in members[starts[group] : starts[group + 1]]:
            for arc in range(indptr[v], indptr[v + 1]):
                other = groups[neighbours[arc]]
                if other == group:
                    continue
                if place[other] < new_indptr[group]:
                    place[other], new_neighbours[filled], new_weights[filled] = filled, other, 0.0
                    filled += 1
                new_weights[place[other]] += weights[arc] if len(weights) else 1.0
        new_indptr[group + 1] = filled
