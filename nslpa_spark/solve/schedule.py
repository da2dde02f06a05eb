"""What each superstep allows, and in how many partitions it runs. Nothing here depends on how votes travel."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

from nslpa_spark.graph.sizing import SMALLEST_PARTITION
from nslpa_spark.kernels.superstep import SweepPlan, Tally

REDRAW_SUPERSTEPS = 5
REDRAWS = 3
OPENING = 3  # supersteps in place; after them, a graph that fits one task is finished in one
WIDE_AFTER = 20  # supersteps; by then only labels with a long way to go still move
EXCLUSIVE_AFTER = 60  # the guard is quicker, but only this provably ends
REGROUP_SHARE = 0.3  # of all arcs; with more of them unsure, moving them costs more than it saves
# docs/performance.md measures where a lookup, and then messages, break even with a scan.
SPARSE_SHARE = 1 / 200  # of all arcs
MESSAGE_SHARE = 1 / 4  # of that
REGROUP_AFTER = 10  # supersteps; after them a frontier that fits one task is regrouped, whatever its share


@dataclass(frozen=True)
class Schedule:
    vertices: int
    arcs: int
    partitions: int
    has_objective: bool = False
    # Under an objective, even vertices that are no neighbours can undo each other's moves. So once labels have
    # formed, a survey finds the active and the unsure vertices, and they move in one task if they fit.
    refines_labels: bool = False

    @property
    def room(self) -> float:
        """The arcs of a regrouped partition: half the usual. No larger label is taken in whole."""
        return max(2 * SMALLEST_PARTITION, self.arcs / self.partitions / 2)

    @property
    def fits_one_task(self) -> bool:
        return self.arcs <= self.room

    def expected_arcs(self, last: Tally | None) -> float:
        """The arcs that the next frontier should hold, judged by the last superstep."""
        if last is None or not last.frontier:
            return self.arcs
        return min(self.arcs, min(last.woken, self.vertices) * last.frontier_arcs / last.frontier)

    def is_final(self, number: int) -> bool:
        return self.fits_one_task and (self.refines_labels or (number > OPENING and not self.has_objective))

    def is_sparse(self, number: int, last: Tally | None) -> bool:
        return self.expected_arcs(last) < self.arcs * SPARSE_SHARE and not self.is_final(number)

    def suits_messages(self, frontier_arcs: float) -> bool:
        """Whether the frontier is small enough for aggregateMessages."""
        return frontier_arcs < self.arcs * SPARSE_SHARE * MESSAGE_SHARE

    def is_wide(self, number: int) -> bool:
        """At first only every other late superstep is wide, since few labels can move where each borders many."""
        return number > WIDE_AFTER and (number % 2 == 0 or number > EXCLUSIVE_AFTER) and not self.is_final(number)

    def plan(self, number: int, last: Tally | None) -> SweepPlan:
        """For a wide superstep, `last` describes the widened frontier."""
        redraws = REDRAWS if number <= REDRAW_SUPERSTEPS else 0
        if self.refines_labels and number == 1:
            final, share = self.is_final(number), self.room / self.partitions
            return SweepPlan(number, 1, 0, survey=True, screened=True, most_arcs=self.room, final=final, share=share)
        if self.is_final(number):
            return SweepPlan(number, 1, redraws, final=True)
        wide, screened, regrouped = self.is_wide(number), False, math.inf
        guess = 2 * self.expected_arcs(last)  # a frontier of hubs is underestimated
        if wide:
            regrouped = self.expected_arcs(last)
        elif self.is_sparse(number, last) or (
            number > (1 if self.refines_labels else REGROUP_AFTER) and guess <= self.room
        ):
            regrouped = guess
        elif last and not self.has_objective:
            screened = True
            if number > OPENING and last.unsure_arcs <= self.arcs * REGROUP_SHARE:
                regrouped = max(last.unsure_arcs / 2, last.woken)  # they mostly fall, but a hub's move adds many
        plan = SweepPlan(number, 0, redraws, wide=wide, screened=screened)
        return self.sized(plan, regrouped)

    def sized(self, plan: SweepPlan, arcs: float) -> SweepPlan:
        """Return `plan` in enough partitions for so many arcs."""
        partitions = max(1, math.ceil(min(self.partitions, arcs / self.room)))
        guard = partitions > 1 and plan.number > 1
        exclusive = partitions > 1 and (plan.wide or plan.number > EXCLUSIVE_AFTER)
        most = self.room * partitions if plan.screened and partitions < self.partitions else math.inf
        return replace(plan, partitions=partitions, guard=guard, exclusive=exclusive, most_arcs=most)
