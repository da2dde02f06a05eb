"""The way from edge rows to a result. A run is an update in which everything has changed, so both take it.

The public functions and the commands all enter the engine here. They get a job from `new_detection` or `new_update`,
pass it to `run_uncommitted`, and commit what they get.
"""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import Any

from pyspark.sql import SparkSession

from nslpa_spark.graph.views import ChangedGraph, GraphView
from nslpa_spark.groups.solving import Groups, solve_groups
from nslpa_spark.inputs.weights import check_total
from nslpa_spark.jobs.base import Job, Source, Staged
from nslpa_spark.jobs.detection import Detection
from nslpa_spark.jobs.grouped_detection import GroupedDetection
from nslpa_spark.jobs.grouped_update import GroupedUpdate
from nslpa_spark.jobs.update import ChangeRows, Update
from nslpa_spark.kernels.superstep import Rule
from nslpa_spark.options import Options
from nslpa_spark.outputs.communities import Identifying, identify
from nslpa_spark.outputs.details import find_details
from nslpa_spark.outputs.hierarchy import find_hierarchy
from nslpa_spark.outputs.memberships import find_memberships
from nslpa_spark.outputs.stability import KeptRuns
from nslpa_spark.outputs.tables import Outcome
from nslpa_spark.outputs.touched_levels import mend_hierarchy
from nslpa_spark.platform.store import Folder, Store
from nslpa_spark.solve.assignment import Assignment
from nslpa_spark.solve.consensus import Consensus
from nslpa_spark.solve.evidence import with_evidence
from nslpa_spark.solve.incremental import solve_near_changes
from nslpa_spark.solve.resolution import at_chosen_resolution
from nslpa_spark.solve.trials import Solution, best_of, run_trial, starting_assignment
from nslpa_spark.state.stored import StateTables

__all__ = ["ChangeRows", "Staged", "Update", "find_communities", "new_detection", "new_update", "run_uncommitted"]


def new_detection(spark: SparkSession, options: Options, columns: Mapping[str, str | None]) -> Detection:
    return (GroupedDetection if options.group_by else Detection)(spark, options, columns)


def new_update(spark: SparkSession, state: Folder, batch_id: object, given: Mapping[str, Any]) -> Update:
    stored = StateTables(spark, state)
    return (GroupedUpdate if stored.opened().group_schema else Update)(spark, stored, batch_id, given)


def run_uncommitted(job: Job[Source], source: Source, manifest_fields: Mapping[str, Any] | None = None) -> Staged:
    """Load, run the stages, and write any state. The last stage is the caller's: `Staged.commit`."""

    def attempt(working: Store) -> Staged:
        with job.graph(working) as graph:
            found = solve_groups(graph, find_communities) if isinstance(graph, Groups) else find_communities(graph)
            return job.staged(graph, found)

    with job.undone_on_failure():
        job.load(source, manifest_fields or {})
        return job.with_working_store(attempt)


def find_communities(graph: GraphView) -> Outcome:
    """Run every stage between loading and committing. None of them needs Spark, so any exchange will do."""
    context, options = graph.context, graph.context.options

    # Solve, constrain and measure. An update first tries to stay near its changes. If it cannot, it makes a pass over
    # the whole graph from the stored communities, and where it has set `is_rebuild`, also a new draft and a new index.
    solution = solve_near_changes(graph) if isinstance(graph, ChangedGraph) else None
    if solution is None:
        whole = graph.packed  # this builds the partitions and counts the overlaps
        start = starting_assignment(graph, whole)
        solution = at_chosen_resolution(start, partial(solve_trials, may_cut=graph.is_rebuild))
        whole.objective = solution.measures.objective  # the later stages go on at its resolution
        solution = with_evidence(solution, start)  # for the next update
    check_total(solution.measures.strength)

    # Identify.
    with context.progress.phase("number", f"{solution.measures.communities:,} communities"):
        vertex_table = [*graph.vertex_table(), *solution.columns]
        communities = identify(graph.exchange, Identifying.of(graph, solution), vertex_table, solution.measures)

    # The further outputs.
    outcome = Outcome(solution, communities)
    if options.max_memberships > 1:
        result = Assignment(context, graph.packed, communities.messages)
        outcome.memberships = find_memberships(result, Rule(solution.c, solution.seed))
    if options.hierarchy and solution.is_near and isinstance(graph, ChangedGraph):
        outcome.hierarchy = mend_hierarchy(graph, communities, solution.measures)
    if options.hierarchy and outcome.hierarchy is None:
        result = Assignment(context, graph.packed, communities.messages)
        outcome.hierarchy = find_hierarchy(result, solution, graph.earlier_levels, communities.next_id)
    if options.details:
        outcome.details = find_details(graph, outcome)
    return outcome


def solve_trials(start: Assignment, may_cut: bool) -> Solution:
    """Solve the whole graph with each c and seed, and return the best trial or their consensus."""
    options = start.context.options
    runs = KeptRuns(start)
    trials = map(runs.keep, (run_trial(start, c, seed, may_cut) for c, seed in options.trials()))
    if not options.consensus or options.kept_trial:
        return runs.added_to(best_of(trials, start))
    consensus = Consensus(start)
    return runs.added_to(consensus.instead_of(best_of(map(consensus.count, trials), start)))
