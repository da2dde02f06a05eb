"""Solving an update under `refine` or size limits on a *region*: the vertices for which the evidence no longer speaks.

In each round, the rows of the region's new vertices go to one task. That solves the region against the *rest* of each
community, as `reduced` describes. Wherever its result shakes the evidence of a vertex outside, that vertex joins the
region, and the next round starts again from the stored communities.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from nslpa_spark.graph import sizing
from nslpa_spark.graph.changes import ArcChanges, RemovedArcs, Touched, ask_index
from nslpa_spark.graph.delta import Lookup, LookupStatistics, looked_up_edges
from nslpa_spark.graph.triangles import Affected
from nslpa_spark.graph.vertices import VertexEvidence, Vertices
from nslpa_spark.graph.views import ChangedGraph, Evidence
from nslpa_spark.inputs.weights import check_range
from nslpa_spark.kernels.arrays import take
from nslpa_spark.kernels.gather import Edges
from nslpa_spark.kernels.index import Index, ascending, factorize
from nslpa_spark.kernels.jit import Array
from nslpa_spark.kernels.partition import NO_KEYS
from nslpa_spark.kernels.superstep import Coded
from nslpa_spark.objective import Objective
from nslpa_spark.options import Options
from nslpa_spark.platform.progress import log
from nslpa_spark.runtime.exchange import Messages
from nslpa_spark.runtime.messages import Envelope, Inbox, selected, to_driver, to_owners
from nslpa_spark.solve.evidence import may_be_active
from nslpa_spark.solve.reconnect import TooFarError, WantedVertices, require_all, require_near
from nslpa_spark.solve.reduced import KnownVertices, Rests, rests_of
from nslpa_spark.solve.region_task import (
    CommunityVolumes,
    Doubts,
    LooseBranches,
    RegionStatistics,
    Round,
    TooMuchWeight,
    solve_round,
)

MOST_ROUNDS = 12
# Per vertex of the graph: the arcs of `LooseBranches` that may join the region. A branch that is still coming loose in
# a late round may be long, so each round allows about four times as many. The first allows none.
SPARE_ARCS = 0.008
LOW_DEGREE = 32  # an end of a changed edge with more neighbours is looked up only if its evidence fails


class Region(NamedTuple):
    """Marks rows of the vertex table."""

    marks: Array


class RestStatistics(NamedTuple):
    rows: int = 0


class SolvedRegion(NamedTuple):
    messages: Messages  # columns for the vertex table, and `CommunityLinks`
    evidence: Evidence
    changes: int


def solve_region(graph: ChangedGraph, evidence: Evidence, repaired: Messages) -> SolvedRegion:
    """`repaired` has what `choose_first` sent. Raise TooFarError if the region outgrows a task, or keeps growing."""
    exchange, options, table = graph.exchange, graph.context.options, graph.applied.only(Vertices)
    chosen, gathered, arcs = repaired, list[Messages](), 0
    for number in itertools.count(1):
        added = chosen.total(LookupStatistics)
        arcs += added.arcs
        require_near(graph, arcs)
        if max(arcs, evidence.links, chosen.total(RestStatistics).rows) > sizing.single_task_edges(options):
            raise TooFarError("what it reaches does not fit one task")
        if number > MOST_ROUNDS:
            raise TooFarError("its effects have a long way to go")
        log.info("  round %d: %s more vertices, with %s arcs", number, f"{added.vertices:,}", f"{added.arcs:,}")
        gathered.append(_gather(graph, chosen, is_first=number == 1))

        step = partial(solve_round, Round(number, options, evidence, graph.first_new_id, exchange.partitions))
        solved = exchange.deliver(exchange.single_task().step(step, *gathered, chosen.only(Rests), *graph.links))
        if solved.statistics(TooMuchWeight):
            raise TooFarError("it changes much of the weight")
        (result,) = solved.statistics(RegionStatistics)
        require_all(result.arcs, arcs)
        if options.refine:
            check_range(result.lightest, result.total)

        region = chosen.only(Region)
        spare_arcs = SPARE_ARCS * graph.batch.vertices * (4 ** (number - 1) - 1)
        step = partial(_choose_more, options.objective_for(result.total), result.drift, spare_arcs)
        chosen = exchange.run(step, table, region, solved.only(Doubts, LooseBranches, CommunityVolumes, VertexEvidence))
        exchange.release(region if number > 1 else None)
        if not chosen.total(LookupStatistics).vertices:
            break
        exchange.release(solved)
    exchange.release(chosen, *gathered)
    counts = {name: getattr(result, name) for name in ("drift", "links", "too_small", "too_large")}
    return SolvedRegion(solved, replace(evidence, **counts), result.changes)


def _gather(graph: ChangedGraph, chosen: Messages, is_first: bool) -> Messages:
    """Bring the task the chosen vertices' edges, the table's rows for their ends, and at first the batch."""
    exchange, options = graph.exchange, graph.context.options
    batch = [graph.applied.only(ArcChanges, RemovedArcs, Touched)] if is_first else []
    rows = graph.index.look_up(chosen), chosen.only(Lookup), graph.delta
    asked = exchange.step(partial(_ask, graph.has_overlaps and not options.refine), *rows, *batch)
    with graph.index.reading():
        return exchange.single_task().deliver(exchange.step(_tell, asked, graph.applied.only(Vertices)))


def choose_first(options: Options, affected: Affected, inbox: Inbox) -> Iterator[Envelope]:
    table, touched, frontier = affected
    wanted = np.zeros(len(table.key), np.bool_)
    wanted[table.places(touched.keys)] = True
    if options.refine:
        wanted &= (table.degree <= LOW_DEGREE) | ~table.was_present
    else:
        wanted[frontier] = True
    return _grown(inbox, options.objective_for(), table, factorize(table.label), np.zeros_like(wanted), wanted)


def _choose_more(objective: Objective, drift: float, spare_arcs: float, inbox: Inbox) -> Iterator[Envelope]:
    table, region = inbox.one(Vertices), inbox.one(Region).marks
    for mended in inbox.each(VertexEvidence):
        table.assign(mended.key, lead=mended.lead)
    labels, codes = coded = factorize(table.label)
    wanted, outside = inbox.joined(Doubts).marks(table, coded), table.present & ~region
    for communities in inbox.each(CommunityVolumes):
        volumes = communities.volumes.take(Index(communities.label).places(labels), axis=0)
        wanted |= may_be_active(table, take(volumes, codes), objective, drift)
    loose = np.flatnonzero(inbox.one(LooseBranches).marks(table, coded) & outside & ~wanted)
    wanted[loose] = _in_lightest(codes[loose], table.degree[loose], spare_arcs / inbox.partitions)
    return _grown(inbox, objective, table, coded, region, wanted & outside)


def _in_lightest(groups: Array, degrees: Array, most_arcs: float) -> Array:
    """Mark the members of as many groups as have at most so many arcs, from the lightest group up."""
    arcs = np.bincount(groups, degrees)
    order, fits = np.argsort(arcs, kind="stable"), np.zeros(len(arcs), np.bool_)
    fits[order] = np.cumsum(arcs[order]) <= most_arcs
    return fits[groups]


def _grown(
    inbox: Inbox, objective: Objective, table: Vertices, coded: Coded, region: Array, added: Array
) -> Iterator[Envelope]:
    yield inbox.keep(Region(region | added))
    yield from ask_index(inbox, table.key[added], table.degree[added])
    rests = rests_of(table, coded, table.present & ~(region | added), objective)
    yield Envelope(0, rests)
    yield to_driver(RestStatistics(len(rests.label)))


def _ask(overlaps: bool, inbox: Inbox) -> Iterator[Envelope]:
    edges = looked_up_edges(inbox, overlaps)
    yield inbox.keep(edges)
    ends = [edges.receivers, edges.senders]
    for touched in inbox.each(Touched):
        ends.append(touched.keys)
        yield inbox.keep(touched)
    yield from inbox.passed_on(ArcChanges, RemovedArcs)
    yield from to_owners(keys := ascending(np.concatenate(ends)), inbox.partitions, WantedVertices(keys))


def _tell(inbox: Inbox) -> Iterator[Envelope]:
    for message_type in (Edges, ArcChanges, RemovedArcs, Touched):
        yield from (Envelope(0, message) for message in inbox.each(message_type))
    table, keys = inbox.one(Vertices), inbox.joined(WantedVertices, WantedVertices(NO_KEYS)).keys
    yield Envelope(0, KnownVertices(*selected(table, table.places(ascending(keys)))))
