"""One partition's share of a superstep: who is in the frontier, who may move, and the sweep.

However the votes travel, `advance` gets the same arrays in the same order, and so gives the same labels.

Frontier: a vertex that was DEFERRED, or that has a CHANGED neighbour with another label.
Screened: of the frontier, only the *unsure* vertices, whose label leads by under half of their votes. The others
    are not active, and seldom become so. What is left fits fewer partitions, which meet fewer conflicts.
Guard: where a vertex and a ghost beside it have both just CHANGED, it may only move up an order of labels. This
    stops two partitions from swapping labels. The order is drawn anew each superstep: a fixed one allows cycles.
Exclusive: a vertex moves only if it was DEFERRED and outranks every DEFERRED ghost beside it. No two movers
    in different partitions are then neighbours, so every move raises the vote inside labels. A superstep
    without moves wakes nobody and releases the highest-ranked deferred vertex. So the run ends.
Wide: labels cross one partition's border per superstep, so a long way takes many. A wide superstep therefore takes
    in every vertex of the frontier's labels, and keeps each label in one partition, so that one community can
    absorb another. It is exclusive, with a label's vertices ranked alike.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from nslpa_spark.kernels.arrays import sum_by, take, take_rows
from nslpa_spark.kernels.hashing import mix_all
from nslpa_spark.kernels.index import Index, factorize
from nslpa_spark.kernels.jit import Array, kernel, prefetch
from nslpa_spark.kernels.partition import NO_VOLUMES, Partition, strengths, volumes_of
from nslpa_spark.kernels.sweep import (
    ANY_ROOM,
    FREE,
    HELD,
    NO_PENALTY,
    ROUNDING,
    STILL,
    UPWARD,
    Penalty,
    Room,
    SweepArrays,
    sweep,
)
from nslpa_spark.objective import Objective

# A vertex's flags. Checkpoints store them, so their values are part of the format.
CHANGED = 1  # in the last superstep
DEFERRED = 2  # in the next frontier whatever its neighbours did, as when it was left active or tied
KEEPS_TIES = 4  # began with a settled label, so it keeps its label on a tie
FIXED = 8  # never moves
GROUPED = 16  # goes with its label in this wide superstep
OVERSIZED = GROUPED  # outside supersteps: its community is above max_size
CHANGED_OR_DEFERRED = CHANGED | DEFERRED

MARGIN = 1e-4  # with an objective, a move must gain this share of the vertex's votes
SURVEY_MARGIN = 1.9e-4  # just within what verify allows. The gap keeps each move from calling for another survey
SURE = 0.5  # a lead, as a share of the vertex's votes
SEQUENTIAL_REDRAWS = 10
WIDE_PASSES = 50  # with an objective


Coded = tuple[Array, Array]  # `factorize` of the labels, for a caller that needs it twice; a sweep spoils it


@dataclass(frozen=True)
class Rule:
    """How labels are scored, for a whole propagation."""

    c: float
    seed: int
    objective: Objective | None = None  # the paper's rule has none, and scores by votes alone
    max_size: int = 0  # of a label that is joined, if not 0; only for a graph that one sweep has whole
    min_size: int = 0  # with that: no move takes a label below this size
    separable: bool = False  # whether `kernels.levels` must give each connected component what it would get alone
    holds_groups: bool = False  # whether it moves a vertex with several `members` only with its whole community

    def volumes(self, partition: Partition) -> Array:
        return volumes_of(partition, self.objective, self.c) if self.objective else NO_VOLUMES


@dataclass(frozen=True)
class SweepPlan:
    """What one superstep allows."""

    number: int
    partitions: int
    redraws: int
    guard: bool = False
    exclusive: bool = False
    survey: bool = False  # nobody moves, unless some vertex gains by SURVEY_MARGIN
    wide: bool = False
    screened: bool = False
    most_arcs: float = math.inf  # that its partitions can take, where their number rests on a guess
    share: float = math.inf  # the arcs to which a survey's screening fills up each partition's active vertices
    final: bool = False  # every vertex, in one partition. None is left active; under an objective, a survey checks that


class Labelling(NamedTuple):
    labels: Array  # int64 per known vertex
    flags: Array  # uint8 per known vertex
    volumes: Array = NO_VOLUMES  # a row per own vertex; empty without an objective

    def without_superstep_flags(self) -> Labelling:
        return self._replace(flags=self.flags & np.uint8(KEEPS_TIES | FIXED))


class Tally(NamedTuple):
    """What a superstep did. Tallies of partitions add up. Checkpoints store them under these names."""

    frontier: int = 0
    frontier_arcs: int = 0
    changes: int = 0  # vertices that ended with another label
    woken: int = 0  # an estimate of the vertices that it has activated; 0 means converged
    moves: int = 0
    visits: int = 0
    unsure_arcs: int = 0  # about those that screening would leave next

    @staticmethod
    def of(*tallies: Tally) -> Tally:
        return Tally(*map(sum, zip(*tallies, strict=True)))

    @staticmethod
    def of_frontier(partition: Partition, state: Labelling) -> Tally:
        """A tally that foretells the frontier exactly."""
        degrees = partition.degrees[find_frontier(partition, state.labels, state.flags)]
        return Tally(frontier=len(degrees), frontier_arcs=int(degrees.sum()), woken=len(degrees))


def fresh_state(partition: Partition, rule: Rule) -> Labelling:
    """Return the state in which every vertex has its own label."""
    flags = np.full(len(partition.keys), CHANGED_OR_DEFERRED, np.uint8)
    return Labelling(partition.keys.copy(), flags, rule.volumes(partition))


def anchors(keys: Array, labels: Array, flags: Array) -> Array:
    """What decides each vertex's partition and rank in a wide superstep."""
    return np.where(flags & GROUPED, labels, keys)


def widened(state: Labelling, grouped: Array) -> Labelling:
    """Put the known vertices that `grouped` marks into the frontier, each to go with its label."""
    return state._replace(flags=np.where(grouped, state.flags | np.uint8(DEFERRED | GROUPED), state.flags))


class Screened(NamedTuple):
    swept: Array  # marks own vertices
    left_out: Tally  # of the frontier
    active: int = 0


def screen(
    partition: Partition,
    state: Labelling,
    label_volumes: Array,
    rule: Rule,
    plan: SweepPlan,
    coded: Coded | None = None,
) -> Screened:
    """Find the own vertices that `plan` sweeps."""
    frontier = partition.degrees > 0 if plan.final else find_frontier(partition, state.labels, state.flags)
    if not plan.screened:
        return Screened(frontier, Tally())
    frontier &= state.flags[: partition.size] & FIXED == 0
    active, lead = find_leads(partition, state, label_volumes, rule, frontier, coded)
    swept = frontier
    if not plan.final:
        votes = strengths(partition, rule.c)
        unsure = frontier & (lead < SURE * votes)
        swept = (unsure & active) | least_sure(partition, unsure, lead, votes, plan.share)
    sure = frontier & ~swept
    return Screened(swept, Tally(int(sure.sum()), int(partition.degrees @ sure)), int(active.sum()))


def least_sure(partition: Partition, marks: Array, leads: Array, votes: Array, most_arcs: float) -> Array:
    """Return the marks of as many of these own vertices as have at most so many arcs, from the lowest lead up."""
    if partition.degrees @ marks <= most_arcs:
        return marks
    rows, kept = np.flatnonzero(marks), np.zeros_like(marks)
    with np.errstate(divide="ignore"):  # a vertex without votes comes first
        rows = rows[np.argsort(leads[rows] / votes[rows], kind="stable")]
    kept[rows] = np.cumsum(partition.degrees[rows]) <= most_arcs
    return kept


def find_leads(
    partition: Partition, state: Labelling, label_volumes: Array, rule: Rule, marks: Array, coded: Coded | None = None
) -> tuple[Array, Array]:
    """Return which of the marked own vertices are active, and by how much each one's label leads. None moves."""
    rows = np.flatnonzero(marks).astype(np.int32)
    if coded is None and not rule.objective and 2 * partition.degrees[rows].sum() < partition.known:
        coded = _coded_near(rows, partition, state.labels)
    distinct, codes = _with_spares(partition, state, coded, rule)
    nothing = np.zeros(partition.size, np.uint8)
    still = SweepArrays(codes, marks * np.uint8(HELD), nothing.astype(np.int64), nothing)
    penalty = _penalty(state, label_volumes, (distinct, codes), rule, 1, SURVEY_MARGIN)
    return sweep(partition, float(rule.c), still, distinct, rows, penalty)[:2]


def _coded_near(rows: Array, partition: Partition, labels: Array) -> Coded:
    """Number only the labels of these own vertices and of their neighbours. The other codes mean nothing."""
    near = np.concatenate((rows, take_rows(partition.indptr, partition.neighbours, rows)))
    codes = np.zeros(len(labels), np.int32)
    distinct, codes[near] = factorize(take(labels, near))
    return distinct, codes


def _with_spares(partition: Partition, state: Labelling, coded: Coded | None, rule: Rule) -> Coded:
    """Number the labels. Where a vertex may be better off alone, add an unused label for each own one."""
    distinct, codes = coded or factorize(state.labels)
    if not (rule.objective and rule.objective.may_isolate):
        return distinct, codes
    used, spares = Index(distinct), mix_all(partition.own_keys, mix_all(state.labels[: partition.size], rule.seed))
    while len(taken := np.flatnonzero(used.places(spares) >= 0)):
        spares[taken] = mix_all(spares[taken], rule.seed)
    return np.r_[distinct, spares], codes


def _penalty(state: Labelling, label_volumes: Array, coded: Coded, rule: Rule, sweeps: int, margin: float) -> Penalty:
    if not (objective := rule.objective):
        return NO_PENALTY
    by_label, drift = np.zeros((len(coded[0]), objective.width)), objective.inexact_volume * sweeps * ROUNDING
    by_label[coded[1]] = label_volumes
    penalty = Penalty.of(objective.scale, state.volumes, by_label, drift, sweeps, margin)
    return penalty._replace(first_spare=len(by_label) - len(state.volumes)) if objective.may_isolate else penalty


def advance(
    partition: Partition,
    state: Labelling,
    frontier: Array,
    label_volumes: Array,
    rule: Rule,
    plan: SweepPlan,
    coded: Coded | None = None,
) -> tuple[Labelling, Tally]:
    """Sweep the own vertices that `frontier` marks. `label_volumes` are those of each known vertex's label."""
    size = partition.size
    distinct, codes = _with_spares(partition, state, coded, rule)
    seed = int(mix_all(np.array([plan.number]), rule.seed)[0])
    draws = mix_all(partition.keys if plan.exclusive else partition.keys[:size], seed)
    ranks = mix_all(anchors(partition.keys, state.labels, state.flags), seed) if plan.wide else draws
    freedom = np.full(size, STILL, np.uint8)
    _free(partition.indptr, partition.neighbours, state.flags, frontier, ranks, plan.guard, plan.exclusive, freedom)
    redraws = np.where(state.flags[:size] & KEEPS_TIES, 0, plan.redraws).astype(np.uint8)
    queue = np.flatnonzero(freedom)
    queue = np.sort(draws[queue] >> 32 << 32 | queue).astype(np.int32)  # by draw, and then by key
    penalty = _penalty(state, label_volumes, (distinct, codes), rule, plan.partitions, MARGIN)
    passes = WIDE_PASSES if rule.objective and (plan.wide or plan.survey or rule.separable) else 1
    vertices = SweepArrays(codes, freedom, draws[:size], redraws)
    order, room = mix_all(distinct, ~seed), ANY_ROOM
    if rule.max_size:
        free = rule.max_size - sum_by(codes, partition.members, len(distinct))
        room = Room(partition.members, free, rule.min_size, rule.max_size)
    deferred, lead, visits, moves = sweep(partition, float(rule.c), vertices, order, queue, penalty, passes, room)

    labels = state.labels.copy()
    labels[:size] = take(distinct, codes[:size])
    changed = labels[:size] != state.labels[:size]
    flags = state.without_superstep_flags().flags
    flags[:size] |= (changed * CHANGED + deferred * DEFERRED).astype(np.uint8)
    saw_all_moves = freedom if plan.partitions == 1 and not rule.objective else freedom[:0]
    beside = _count_activated(partition.indptr, partition.neighbours, codes, np.flatnonzero(changed), saw_all_moves)
    woken = 0 if plan.final else beside + deferred.sum()
    degrees = partition.degrees * (freedom != STILL)
    unsure = degrees @ (lead < SURE * strengths(partition, rule.c))
    figures = len(queue), degrees.sum(), changed.sum(), woken, moves, visits, unsure
    return Labelling(labels, flags, state.volumes), Tally(*map(int, figures))


def find_frontier(partition: Partition, labels: Array, flags: Array) -> Array:
    frontier = np.zeros(partition.size, np.bool_)
    changed = np.packbits(flags & CHANGED, bitorder="little")  # so small that it stays in the processor's cache
    _find_frontier(partition.indptr, partition.neighbours, labels, flags, changed, frontier)
    return frontier


@kernel
def _find_frontier(
    indptr: Array, neighbours: Array, labels: Array, flags: Array, changed: Array, frontier: Array
) -> None:
    for v in range(len(frontier)):
        if flags[v] & DEFERRED:
            frontier[v] = indptr[v + 1] > indptr[v]
            continue
        for arc in range(np.uint64(indptr[v]), np.uint64(indptr[v + 1])):
            other = np.uint64(neighbours[arc])
            if changed[other // np.uint64(8)] >> other % np.uint64(8) & 1 and labels[other] != labels[v]:
                frontier[v] = True
                break


@kernel
def _free(
    indptr: Array,
    neighbours: Array,
    flags: Array,
    frontier: Array,
    ranks: Array,
    guard: bool,
    exclusive: bool,
    freedom: Array,
) -> None:
    for v in range(len(frontier)):
        if not frontier[v] or flags[v] & FIXED:
            continue
        freedom[v] = HELD if exclusive and not flags[v] & DEFERRED else FREE
        if freedom[v] == FREE and (exclusive or (guard and flags[v] & CHANGED != 0)):
            for arc in range(indptr[v], indptr[v + 1]):
                ghost = neighbours[arc]
                if ghost < len(frontier):
                    continue
                if exclusive and flags[ghost] & DEFERRED and ranks[ghost] > ranks[v]:
                    freedom[v] = HELD
                    break
                if not exclusive and flags[ghost] & flags[v] & CHANGED:
                    freedom[v] = UPWARD
                    break


@kernel
def _count_activated(indptr: Array, neighbours: Array, labels: Array, changed: Array, saw_all_moves: Array) -> int:
    """Arcs from a changed vertex to another label, unless that end was FREE in `saw_all_moves`.

    Without `saw_all_moves` there is at least one each, since a ghost may have left meanwhile.
    """
    woken = 0
    for i in range(len(changed)):
        v, soon, others = changed[i], changed[min(i + 2, len(changed) - 1)], 0
        for arc in range(indptr[soon], min(indptr[soon + 1], indptr[soon] + 64)):
            prefetch(labels, neighbours[arc])
        for arc in range(indptr[v], indptr[v + 1]):
            other = neighbours[arc]
            others += (labels[other] != labels[v]) & (len(saw_all_moves) == 0 or saw_all_moves[other] != FREE)
        woken += max(others, int(len(saw_all_moves) == 0))
    return woken
