"""Choosing the resolution: by Newman's (2016) estimate, or by a search for a number of communities.

Both try their values on a *search graph*, whose vertices are small groups, so that a try costs far less than a trial.
Both ignore an earlier result. Only where that makes a trial miss its target does the search go on from it.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

from nslpa_spark.kernels.superstep import Rule
from nslpa_spark.options import MOST_RESOLUTION, Options
from nslpa_spark.platform.progress import log
from nslpa_spark.report import Resolution
from nslpa_spark.runtime.exchange import Messages
from nslpa_spark.solve.assignment import Assignment, Work
from nslpa_spark.solve.contraction import contracted
from nslpa_spark.solve.measure import Measures
from nslpa_spark.solve.one_task import in_one_task
from nslpa_spark.solve.refinement import sketched, small_groups
from nslpa_spark.solve.trials import Solution, opening_rule, release

UNGROUPED_ARCS = 1_000_000  # a smaller graph is its own search graph, since groups could be too coarse for it
ESTIMATES = 12  # at most
SETTLED = 0.05  # the estimate stops once it moves by under this share
TOLERANCE = 0.05  # of target_communities
TRIES = 20  # at most, on each graph
RANGE = 1e6  # the search stays within this factor of its natural unit
NARROWEST = 1.005  # a ratio of two resolutions, at which the interval between them is not narrowed further
PROBE = 1.04  # the ratio of the steps away from there

MeasureAt = Callable[[float], Measures]


def at_chosen_resolution(start: Assignment, solve: Callable[[Assignment], Solution]) -> Solution:
    """Return what `solve` makes of `start` at the resolution that the options ask for."""
    options = start.context.options
    if not options.chooses_resolution or not start.graph.objective.total:
        return solve(start)
    with start.context.progress.phase("resolution", "try values on the search graph"), start.exchange.scope():
        _, tried = in_one_task(_search_graph(start), partial(_try_values, _unit(start)), overlaps=False)
    for row in tried:
        log.info("  resolution %.4g: %s communities", row.resolution, f"{row.communities:,}")
    if options.target_communities is None:
        return replace(solve(_at(start, tried[-1].resolution)), resolutions=tried)
    first = _nearest(tried, int(options.target_communities)).resolution
    for begin in (start.singletons(), start) if start.messages else (start,):
        solution = _solve_for_target(begin, first, solve)
        tried, first = tried + solution.resolutions, solution.measures.objective.resolution
    return replace(solution, resolutions=tried)


def is_near_target(communities: int, target: int, tolerance: float = TOLERANCE) -> bool:
    return abs(communities - target) <= max(1, TOLERANCE * target) * tolerance / TOLERANCE


def newman_estimate(measures: Measures) -> float | None:
    """Return the resolution at which modularity fits a planted partition like this one, if any does."""
    inside, expected = measures.coverage, measures.coverage - measures.modularity()
    if not 0 < expected < inside < 1 - 1e-12:
        return None
    within, between = inside / expected, (1 - inside) / (1 - expected)
    return min((within - between) / math.log(within / between), MOST_RESOLUTION["modularity"])


def _at(assignment: Assignment, resolution: float) -> Assignment:
    objective = replace(assignment.graph.objective, resolution=resolution)
    return replace(assignment, graph=replace(assignment.graph, objective=objective))


def _unit(start: Assignment) -> float:
    """Return a natural resolution. Under the constant Potts model, that is a tenth of the mean weight."""
    graph = start.graph
    return 0.1 * graph.objective.total / graph.arcs if start.context.options.objective == "cpm" else 1.0


def _search_graph(start: Assignment) -> Assignment:
    groups = _at(start.singletons(), _unit(start))
    if start.graph.arcs > UNGROUPED_ARCS:
        options = start.context.options
        opening = opening_rule(groups.graph, *options.trials()[-int(options.runs)])
        groups = small_groups(groups, Work("groups", options.max_supersteps), opening)
    return contracted(groups)


def _try_values(unit: float, groups: Assignment) -> tuple[Messages, list[Resolution]]:
    options = groups.context.options

    def measure_at(resolution: float) -> Measures:
        start, work = _at(groups, resolution), Work(f"search_{resolution}", options.max_supersteps)
        with groups.exchange.scope():
            return sketched(start, work, Rule(0.0, int(options.seed), start.graph.objective)).measures()

    if options.target_communities is None:
        counts = _estimate(measure_at)
    else:
        counts = _search(measure_at, options, unit, unit, TOLERANCE / 2)
    return Messages([]), [Resolution(*row, is_trial=False) for row in counts.items()]


def _estimate(measure_at: MeasureAt) -> dict[float, int]:
    """Return each resolution that was tried, with its count. The last one is the estimate."""
    counts, resolution = dict[float, int](), 1.0
    while len(counts) < ESTIMATES and resolution not in counts:
        measures = measure_at(resolution)
        counts[resolution] = measures.communities
        estimate = newman_estimate(measures)
        if estimate is None or abs(estimate - resolution) < SETTLED * resolution:
            break
        resolution = _rounded(estimate)
    return counts


def _solve_for_target(start: Assignment, first: float, solve: Callable[[Assignment], Solution]) -> Solution:
    """Go on with the search by whole trials, and return the nearest."""
    options, kept = start.context.options, list[Solution]()
    target = int(options.target_communities or 0)

    def measure_at(resolution: float) -> Measures:
        kept.append(found := solve(_at(start, resolution)))
        log.info("  resolution %.4g: %s communities, in a trial", resolution, f"{found.measures.communities:,}")
        kept.sort(key=lambda solution: abs(solution.measures.communities - target))
        if len(kept) > 1:
            release(start, kept.pop())
        return found.measures

    counts = _search(measure_at, options, _unit(start), first, TOLERANCE)
    return replace(kept[0], resolutions=[Resolution(*row, is_trial=True) for row in counts.items()])


def _search(measure_at: MeasureAt, options: Options, unit: float, first: float, tolerance: float) -> dict[float, int]:
    """Take ever longer steps until the target lies between two counts, and then narrow that interval."""
    target, counts, resolution = int(options.target_communities or 0), dict[float, int](), _rounded(first)
    depth = RANGE**3 if options.objective == "cpm" else RANGE  # one heavy edge can lift that unit far above the rest
    lowest, highest = unit / depth, min(unit * RANGE, MOST_RESOLUTION[options.objective])
    below = above = None
    probes = 0
    while len(counts) < TRIES and resolution not in counts:
        measures = measure_at(resolution)
        count = counts[resolution] = measures.communities
        is_at_limit = measures.percentiles()["max"] == 1 if count < target else measures.coverage >= 1
        if is_near_target(count, target, tolerance) or (is_at_limit and not options.signed):
            break
        if not probes:
            below, above = (resolution, above) if count < target else (below, resolution)
        if below is None or above is None:
            length = max(abs(math.log(target / count)), 0.1) * 2 ** (len(counts) - 1)
            step = math.copysign(min(length, math.log(RANGE)), target - count)
            resolution = _rounded(min(max(resolution * math.exp(step), lowest), highest))
        elif above > NARROWEST * below:
            share = math.log(target / counts[below]) / math.log(counts[above] / counts[below])
            resolution = _rounded(below * (above / below) ** min(max(share, 0.2), 0.8))
        else:  # the count jumps over the target here, but it does not rise evenly, so look to both sides
            probes += 1
            resolution = _rounded(min(below * PROBE ** (math.ceil(probes / 2) * (-1) ** probes), highest))
    return counts


def _nearest(tried: list[Resolution], target: int) -> Resolution:
    return min(tried, key=lambda row: abs(row.communities - target))


def _rounded(resolution: float) -> float:
    """To five digits, so that a user can give it back as it is printed."""
    return float(f"{resolution:.5g}")
