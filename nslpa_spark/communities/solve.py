"""Trials: from the graph, a c and a seed to connected communities, and which of several to keep."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

from pyspark.sql import DataFrame

from nslpa_spark.communities.measure import Measures, measure
from nslpa_spark.communities.previous import Previous
from nslpa_spark.communities.spread import Spread
from nslpa_spark.graph.packed import Graph
from nslpa_spark.kernels.refinement import L, Work, refine
from nslpa_spark.kernels.superstep import Rule
from nslpa_spark.options import Options
from nslpa_spark.platform.progress import log
from nslpa_spark.propagation.loop import Loop
from nslpa_spark.report import Trial


@dataclass(frozen=True)
class Solution:
    c: float
    seed: int
    work: Work
    members: DataFrame  # held
    measures: Measures


def best_trial(
    graph: Graph, loop: Loop, options: Options, previous: Previous | None, compares: bool = True
) -> tuple[Solution, list[Trial]]:
    """The trial with the highest modularity, among those that converged if any did; the first on a tie.

    A trial that leaves `previous` as it is comes first, unless it falls short of what another one promises.
    Otherwise each c or seed would undo last night's choice of another. Unless it `compares`, a warm refinement makes
    no cold result.
    """
    start = Spread(graph, loop) if previous is None else Spread(graph, loop, previous.start(), previous.fixed())
    trials: list[Trial] = []
    best = still = None
    floor = -math.inf

    def score(solution: Solution) -> tuple[bool, float]:
        return solution.work.converged, solution.measures.modularity(options.resolution)

    for c, seed in options.trials():
        found = _solve(start, options, c, seed, compares)
        trials.append(Trial(c, seed, found.measures.modularity(), found.work.converged))
        if len(options.trials()) > 1:
            log.info("  c = %g, seed %d: modularity %.4f", c, seed, found.measures.modularity())
        floor, candidates = max(floor, found.work.floor), (best, found)
        best = found if best is None or score(found) > score(best) else best
        if previous and still is None and found.work.converged and not found.work.changes:
            still = found
        for loser in candidates:
            if loser is not None and loser is not best and loser is not still:
                start.store.release(loser.members, loser.measures.totals)
    assert best is not None
    return still if still and score(still)[1] >= floor else best, trials


def _solve(start: Spread, options: Options, c: float, seed: int, compares: bool) -> Solution:
    graph, progress, warm = start.graph, start.loop.progress, start.given is not None
    work = Work(f"{c}_{seed}", options.max_supersteps)
    opening = Rule(c, seed, float(options.resolution), graph.total_vote(c))
    rule, refining = replace(opening, c=0.0, total_vote=graph.total_weight), options.refine

    def method(labels: L, work: Work) -> L:
        if refining:
            return refine(labels, work, opening, rule, warm, compares)
        return labels.propagated(work, Rule(c, seed), work.max_supersteps)

    with start.scope() as kept:
        if graph.partitions > 1:
            solved = method(start, work)
        else:
            with progress.phase("propagate", f"c = {c:g}, seed {seed}, in one task"):
                solved = start.in_one_task(work, method, overlaps=c > 0)
        kept.append(solved)
    with progress.phase("measure", "sizes and modularity"):
        return Solution(c, seed, work, solved.rows, measure(graph, solved.rows))
