"""The levels after an update, made again only inside the communities that it has touched, in one task.

Those get as many levels as the others have. The report's figures for each level go on from the stored ones.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from nslpa_spark.context import Context
from nslpa_spark.graph import sizing
from nslpa_spark.graph.changes import ArcChanges, Touched, ask_index
from nslpa_spark.graph.delta import Lookup, LookupStatistics, looked_up_edges
from nslpa_spark.graph.partitions import Graph, Overlaps, partition_messages
from nslpa_spark.graph.vertices import Labels, Paths, Vertices, read_vertices
from nslpa_spark.graph.views import ChangedGraph, LevelTotals
from nslpa_spark.kernels.arrays import sum_by
from nslpa_spark.kernels.gather import Edges, assembled, of_receivers
from nslpa_spark.kernels.index import Index, factorize
from nslpa_spark.kernels.jit import Array
from nslpa_spark.kernels.partition import Partition, boundary
from nslpa_spark.kernels.superstep import Rule
from nslpa_spark.objective import Objective
from nslpa_spark.options import Options
from nslpa_spark.outputs.communities import Communities
from nslpa_spark.outputs.hierarchy import Hierarchy, divide
from nslpa_spark.outputs.level_ids import Ancestors, identify_levels
from nslpa_spark.platform.progress import log
from nslpa_spark.runtime.aggregate import answers, reduce_by_label
from nslpa_spark.runtime.local import LocalExchange
from nslpa_spark.runtime.messages import Envelope, Inbox, concatenated, lists_to_owners, selected, to_driver
from nslpa_spark.solve.assignment import Assignment, Work
from nslpa_spark.solve.measure import Measures
from nslpa_spark.solve.reconnect import TooFarError, require_near

TOTAL_RANGE = 4  # once the graph's weight has grown or shrunk so many times, the stored totals are too inexact


class Members(NamedTuple):
    """The vertices that are now in the touched communities."""

    key: Array
    community: Array
    earlier: Array  # a new vertex has its community here too
    strength: Array


class InnerStatistics(NamedTuple):
    arcs: int = 0  # at least as many as are inside the touched communities, now or before


class NewPaths(Paths):
    """Those of the `Members`."""


class LevelChanges(NamedTuple):
    """What to add to the totals of each level below 0."""

    communities: Array
    inside: Array
    expected: Array
    converged: bool
    next_id: int


def mend_hierarchy(graph: ChangedGraph, communities: Communities, measures: Measures) -> Hierarchy | None:
    """Return None if all levels must be made again."""
    try:
        return _mended(graph, communities, measures)
    except TooFarError as cause:
        log.info("This batch makes all levels again, since %s.", cause)
        return None


def _mended(graph: ChangedGraph, communities: Communities, measures: Measures) -> Hierarchy:
    options, exchange, stored = graph.context.options, graph.exchange, graph.evidence.levels if graph.evidence else ()
    if options.leaf_size:
        raise TooFarError("leaf_size decides their number")
    if not stored:
        raise TooFarError("the state has none below level 0")
    if not 1 / TOTAL_RANGE < measures.strength / (stored[0].total or np.inf) < TOTAL_RANGE:
        raise TooFarError("the graph's weight has changed much")
    if graph.repaired is None or (options.leaf_vote()[0] > 0 and not graph.has_overlaps):
        raise TooFarError("the state has no overlaps")
    with graph.context.progress.phase("divide", "the levels that the batch touches"), exchange.scope() as kept:
        table = [graph.applied.only(Vertices), communities.messages.only(Labels)]
        ends = graph.applied.only(Touched)
        touched = reduce_by_label(exchange, np.add, partial(_touches, graph.weighted), *table, ends)
        chosen = exchange.run(partial(_choose, graph.weighted), *table, ends, touched)
        vertices, arcs = chosen.total(LookupStatistics)
        require_near(graph, arcs)
        inner_arcs = min(arcs, chosen.total(InnerStatistics).arcs)
        if max(vertices, inner_arcs) > 2 * sizing.single_task_edges(options):
            raise TooFarError("the communities that it touches do not fit one task")
        rows = graph.index.look_up(chosen), chosen, graph.delta, graph.applied.only(ArcChanges), *graph.earlier_levels
        task = exchange.single_task()
        with graph.index.reading():
            gathered = task.deliver(exchange.step(partial(_send, options.leaf_vote()[0] > 0), *rows))
        step = partial(_divide, options, stored[0].total, len(stored), communities.next_id, exchange.partitions)
        divided = exchange.deliver(task.step(step, gathered))
        (changes,) = divided.statistics(LevelChanges)
        levels = [
            LevelTotals(level.communities + int(count), level.inside + inside, level.expected + expected, level.total)
            for level, count, inside, expected in zip(stored, *(column.tolist() for column in changes[:3]), strict=True)
        ]
        counts = [measures.communities, *(level.communities for level in levels)]
        if not changes.converged or any(above >= below for above, below in pairwise(counts)):
            raise TooFarError("a level has not converged, or no longer divides the one above")
        kept.append(paths := exchange.run(_replace_paths, *graph.earlier_levels, chosen.only(Lookup), divided))
    return Hierarchy.of(paths, measures, levels, converged=True, next_id=changes.next_id)


def _ids_now_and_before(table: Vertices) -> Array:
    """A vertex that has left keeps its earlier id as its label."""
    return np.r_[table.label, np.where(table.was_present, table.community, table.label)]


def _changed_vertices(table: Vertices, inbox: Inbox) -> Array:
    """Mark the vertices that have moved, and the ends of the batch's rows."""
    marks = (table.label != table.community) & table.present
    marks[table.places(inbox.one(Touched).keys)] = True
    return marks


def _touches(weighted: bool, inbox: Inbox) -> tuple[Array, Array]:
    """A vertex touches both its communities if it has moved, or if its edges have changed.

    That covers the overlaps: only those inside a community count, and each that has changed is at such a vertex.
    """
    table = read_vertices(inbox, weighted)
    return _ids_now_and_before(table), np.tile(_changed_vertices(table, inbox), 2).astype(np.int64)


def _choose(weighted: bool, inbox: Inbox) -> Iterator[Envelope]:
    table = read_vertices(inbox, weighted)
    ids, size = _ids_now_and_before(table), len(table.key)
    chosen = answers(inbox, ids)[:size] > 0
    yield from ask_index(inbox, table.key[chosen], table.degree[chosen])
    yield inbox.keep(selected(Members(table.key, table.label, ids[size:], table.strengths), chosen & table.present))
    # The table has the inner edges from before the batch. Each new one has a changed vertex at one end.
    yield to_driver(
        InnerStatistics(2 * (table.inner[chosen].sum() + table.degree[_changed_vertices(table, inbox)].sum()))
    )


def _send(overlaps: bool, inbox: Inbox) -> Iterator[Envelope]:
    edges = looked_up_edges(inbox, overlaps)
    chosen = Index(edges.receivers)
    paths = [of_receivers(paths, chosen.places(paths.key) >= 0) for paths in inbox.each(Paths)]
    yield from (Envelope(0, edges), Envelope(0, inbox.one(Members)), Envelope(0, inbox.one(ArcChanges)))
    yield from (Envelope(0, theirs) for theirs in paths)


def _divide(
    options: Options, total: float, heights: int, first_new_id: int, partitions: int, inbox: Inbox
) -> Iterator[Envelope]:
    members, earlier, changes = inbox.joined(Members), inbox.joined(Paths), inbox.joined(ArcChanges)
    members, objective = selected(members, np.argsort(members.key)), options.objective_for(total)
    graph, work = _graph_of(members, inbox.each(Edges), objective), Work("", options.max_supersteps)
    paths, next_id, converged = Paths(members.key, members.key, members.key), first_new_id, True
    if graph.size:
        exchange, vote = LocalExchange(), Rule(*options.leaf_vote())
        labels = Labels(members.key, members.community, np.zeros(graph.size, np.uint8))
        sent = [*partition_messages(inbox, graph, boundary(graph)), *inbox.keep_all(Overlaps(graph.overlaps), labels)]
        built = exchange.send(sent)
        packed = replace(Graph.of(exchange, built, weighted=len(graph.weights) > 0, objective=objective), counted=built)
        top = Assignment(Context(options), packed, built)
        nodes, (_, converged) = divide(work, vote, len(np.unique(members.community)), top, wanted=heights)
        ancestors = nodes.only(Ancestors)
        named, next_id = identify_levels(top, ancestors, [exchange.send([inbox.keep(earlier)])], first_new_id)
        paths = exchange.inboxes(named)[0].one(Paths)
    yield from lists_to_owners(NewPaths(*paths), partitions)

    # The earlier levels had the edges that there are now, less the batch.
    src, dst = np.repeat(graph.keys, graph.degrees), graph.keys[graph.neighbours]
    weights = graph.weights if len(graph.weights) else np.ones(len(src))
    now = _totals(paths, heights, (src, dst, weights), (members.key, members.strength), objective)
    arcs = np.r_[src, changes.src], np.r_[dst, changes.dst], np.r_[weights, -changes.weight]
    strengths = np.r_[members.key, changes.src], np.r_[members.strength, -changes.weight]
    counts, inside, expected = (now - _totals(earlier, heights, arcs, strengths, objective)).T.copy()
    yield to_driver(LevelChanges(counts, inside, expected, converged, next_id))


def _graph_of(members: Members, messages: Iterator[Edges], objective: Objective) -> Partition:
    """Return the edges that are inside a community or were so, with the members' volumes in the whole graph."""
    index, inner = Index(members.key), []
    for edges in messages:  # one at a time, since all edges of the members may not fit
        rows, theirs = np.repeat(np.arange(len(edges.counts)), edges.counts), index.places(edges.senders)
        arcs = np.flatnonzero(theirs >= 0)
        ours, theirs = index.places(edges.receivers)[rows[arcs]], theirs[arcs]
        share_now = members.community[ours] == members.community[theirs]
        arcs = arcs[share_now | (members.earlier[ours] == members.earlier[theirs])]
        counts = np.bincount(rows[arcs], minlength=len(edges.counts))
        inner.append(Edges(edges.receivers, counts, *(column[arcs] if len(column) else column for column in edges[2:])))
    graph = assembled(members.key, np.full(2, len(members.key)), concatenated(inner))
    return graph._replace(volumes=objective.volumes(members.key, members.strength))


def _totals(
    paths: Paths, heights: int, arcs: tuple[Array, Array, Array], strengths: tuple[Array, Array], objective: Objective
) -> Array:
    """Return a row of the first three `LevelTotals` for each level below 0. A vertex without a path is left out."""
    index = Index(paths.key)
    src, dst, places = index.places(arcs[0]), index.places(arcs[1]), index.places(strengths[0])
    known, volumes = np.flatnonzero((src >= 0) & (dst >= 0)), objective.volumes(*strengths)[places >= 0]
    src, dst, weights, totals = src[known], dst[known], arcs[2][known], []
    for level in paths.ids.reshape(-1, 1 + heights).T[1:]:
        ids, codes = factorize(level.copy())
        expected = objective.modularity.expected_shares(sum_by(codes[places[places >= 0]], volumes, len(ids))).sum()
        totals.append((len(ids), weights[codes[src] == codes[dst]].sum() / objective.total, expected))
    return np.array(totals)


def _replace_paths(inbox: Inbox) -> Iterator[Envelope]:
    chosen = Index(inbox.one(Lookup).keys)
    paths = [of_receivers(paths, chosen.places(paths.key) < 0) for paths in inbox.each(Paths)]
    if paths := [*paths, *(Paths(*new) for new in inbox.each(NewPaths))]:
        yield inbox.keep(concatenated(paths))
