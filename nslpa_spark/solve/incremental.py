"""Solving an update near its changes.

The paper's rule takes supersteps from the vertices whose votes have changed, on their rows alone. Under `refine` or
size limits, any change concerns whole communities, so those take a `region`.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from nslpa_spark.graph.changes import BatchExtremes, ask_index
from nslpa_spark.graph.delta import Lookup, LookupStatistics, looked_up_edges
from nslpa_spark.graph.triangles import Affected, WedgeStatistics, choose_wedge_starts
from nslpa_spark.graph.vertices import EdgeSums, LabelChanges, Labels, VertexEvidence
from nslpa_spark.graph.views import ChangedGraph
from nslpa_spark.kernels.superstep import DEFERRED, FIXED, KEEPS_TIES, SEQUENTIAL_REDRAWS, Rule, SweepPlan, Tally
from nslpa_spark.options import ExchangeName
from nslpa_spark.platform.progress import log
from nslpa_spark.runtime.exchange import Messages
from nslpa_spark.runtime.messages import Envelope, Inbox
from nslpa_spark.solve.assignment import Work
from nslpa_spark.solve.evidence import CommunityLinks
from nslpa_spark.solve.layers import ActivatedKeys, LabelLayers, LabelReader
from nslpa_spark.solve.loop import NextSuperstep, Propagation
from nslpa_spark.solve.measure import measure, of_vertex_table
from nslpa_spark.solve.reconnect import TooFarError, choose_lookup, reconnect, require_all, require_near
from nslpa_spark.solve.region import choose_first, solve_region
from nslpa_spark.solve.schedule import Schedule
from nslpa_spark.solve.supersteps import sweep_gathered
from nslpa_spark.solve.trials import Solution, size_figures
from nslpa_spark.solve.votes import VoteStatistics, ask_for_ends, describe_ends

REBUILD_SHARE = 0.05  # of the edges; once so many rows have changed, a refined or a bounded state is rebuilt
MOST_SUPERSTEPS = 12  # each carries a label one edge further; for longer ways, a whole run has wide supersteps


def solve_near_changes(graph: ChangedGraph) -> Solution | None:
    """Solve an update from the changed vertices, or return None if it takes the whole graph.

    In that case `graph.rebuild_reason` is set for a rebuild. Otherwise no region would do, and `graph.repaired` has
    the overlaps.
    """
    options, batch = graph.context.options, graph.batch
    try:
        if graph.rebuild_reason:
            raise TooFarError(graph.rebuild_reason)
        may_lag = options.refine or (graph.evidence is not None and graph.evidence.limit_has_acted)
        if may_lag and graph.stored.churn + batch.churn > REBUILD_SHARE * batch.arcs / 2:
            raise TooFarError("much has changed since the last time")
        starts = choose_wedge_starts(graph.exchange, graph.applied) if graph.has_overlaps else None
        require_near(graph, batch.ends_arcs + (starts.total(WedgeStatistics).wedges if starts else 0))
        if options.refine or options.has_bounds:
            return _in_region(graph, starts)
        return _by_supersteps(graph, graph.repair_overlaps(starts, _activate))
    except TooFarError as cause:
        log.info("This batch takes a run on the whole graph, since %s.", cause)
        graph.rebuild_reason = str(cause)
        return None


class IndexPropagation(Propagation):
    """Supersteps whose votes are looked up in a state's adjacency index."""

    def __init__(self, graph: ChangedGraph, labels: LabelLayers) -> None:
        super().__init__(graph.context)
        self.graph, self.labels, self.wanted = graph, labels, labels.messages[0]
        self.schedule = Schedule(graph.batch.vertices, graph.batch.arcs, graph.exchange.partitions)

    def next_superstep(self, number: int) -> NextSuperstep | None:
        if number > 1:
            self.wanted = choose_lookup(self.graph, self.labels, self.labels.messages[-1].only(ActivatedKeys))
        if not (arcs := self.wanted.total(LookupStatistics).arcs):
            return None
        require_near(self.graph, arcs)
        if number > min(MOST_SUPERSTEPS, self.context.options.max_supersteps):
            raise TooFarError("its labels have a long way to go")
        plan = self.schedule.sized(SweepPlan(number, 0, SEQUENTIAL_REDRAWS if number == 1 else 0), arcs)
        return NextSuperstep(plan, arcs, self.schedule.suits_messages(arcs))

    def sweep(self, upcoming: NextSuperstep, carrier: ExchangeName) -> tuple[SweepPlan, Tally]:
        graph, labels, exchange = self.graph, self.labels, self.graph.exchange
        rows = (graph.index.look_up(self.wanted), self.wanted.only(Lookup), graph.delta)
        asked = exchange.step(partial(_ask, labels.rule.c > 0, upcoming.plan), *rows)
        sweeping = exchange.resized(upcoming.plan.partitions, upcoming.arcs)
        with graph.index.reading():
            votes = sweeping.deliver(exchange.step(partial(describe_ends, labels.reader), asked, *labels.own))
        require_all(votes.total(VoteStatistics).arcs, int(upcoming.arcs))
        exchange.release(self.wanted if upcoming.plan.number > 1 else None)
        return upcoming.plan, sweep_gathered(labels, upcoming.plan, carrier, votes, sweeping)


def _in_region(graph: ChangedGraph, starts: Messages | None) -> Solution | None:
    options = graph.context.options
    if graph.evidence is None:
        graph.repair_overlaps(starts, first_step=lambda affected, inbox: ())
        log.info("This batch takes a pass over the whole graph, since the state has no evidence to spare that.")
        return None
    repaired = graph.repair_overlaps(starts, partial(choose_first, options))
    try:
        with graph.context.progress.phase("propagate", "in the region round the changes"):
            solved, evidence, changes = solve_region(graph, graph.evidence, repaired)
    except TooFarError as cause:
        log.info("This batch takes a pass over the whole graph, since %s.", cause)
        return None
    columns = [solved.only(LabelChanges, EdgeSums, VertexEvidence)]
    solution = _measured(graph, Work("", options.max_supersteps, changes=changes), columns)
    if options.has_bounds:
        figures = size_figures(options, solution.measures, evidence.too_small, evidence.too_large)
        solution = replace(solution, size_bounds=figures)
    return replace(solution, evidence=evidence, links=solved.only(CommunityLinks))


def _by_supersteps(graph: ChangedGraph, repaired: Messages) -> Solution:
    options, progress, exchange = graph.context.options, graph.context.progress, graph.exchange
    ((c, seed),), work = options.trials(), Work("", options.max_supersteps)
    largest = max((part.largest_degree for part in graph.applied.statistics(BatchExtremes)), default=0)
    labels = LabelLayers(exchange, LabelReader(Rule(c, seed), tells_owners=True), graph.weighted, largest)
    labels.rebase(repaired)
    with progress.phase("propagate", "from the vertices whose votes changed"):
        propagation = IndexPropagation(graph, labels)
        propagation.run(MOST_SUPERSTEPS + 1)  # the last can only find the frontier empty, or raise
    work.record(propagation.log, propagation.has_converged)
    with progress.phase("split", "communities that may have come apart"):
        sums = reconnect(graph, labels)
    columns = [sums, *(layer.only(LabelChanges) for layer in labels.messages[1:])]  # the table has the base's labels
    return _measured(graph, work, columns)


def _measured(graph: ChangedGraph, work: Work, columns: list[Messages]) -> Solution:
    options, read = graph.context.options, partial(of_vertex_table, graph.weighted)
    with graph.context.progress.phase("measure", "sizes and modularity"):
        measures = measure(graph.exchange, options.objective_for(), read, *graph.vertex_table(), *columns)
    return Solution(*options.trials()[0], work, columns, measures, is_near=True)


def _activate(affected: Affected, inbox: Inbox) -> Iterator[Envelope]:
    """Make the first `Labels`, and look up their frontier."""
    table, touched, frontier = affected
    flags = table.was_present * np.uint8(KEEPS_TIES) | table.fixed * np.uint8(FIXED)
    flags[frontier] |= DEFERRED
    # The ends of changed edges redraw their ties. Otherwise updates would split communities, and never rejoin them.
    flags[table.places(touched.reweighed)] &= ~np.uint8(KEEPS_TIES)
    yield inbox.keep(Labels(table.key, table.label, flags))
    yield from ask_index(inbox, table.key[frontier], table.degree[frontier])


def _ask(overlaps: bool, plan: SweepPlan, inbox: Inbox) -> Iterator[Envelope]:
    if Lookup in inbox:
        yield from ask_for_ends(looked_up_edges(inbox, overlaps), plan, inbox.partitions)
