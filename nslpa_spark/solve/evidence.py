"""The *evidence* that a large state keeps under `refine` or size limits, so that an update can leave most of it alone.

lead     for each vertex, a lower bound on its own community's votes less its best rival's score, which counts as at
         least 0. While that covers its own null-model term, the vertex is not active. It is stored as a share of the
         vertex's strength, plus the drift at that time
drift    how far any community's null-model term may have fallen since the leads were found, per unit of volume
depth    for each vertex, as in `kernels.depths`
links    the edges between communities, which show whether two should merge

Leads and links serve only an objective. Under the paper's rule every lead is 0.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from nslpa_spark.graph import sizing
from nslpa_spark.graph.partitions import read_partition
from nslpa_spark.graph.vertices import VertexEvidence, Vertices
from nslpa_spark.graph.views import Evidence
from nslpa_spark.kernels.arrays import distinct_rows, offsets, sum_by, take
from nslpa_spark.kernels.depths import searched_depths
from nslpa_spark.kernels.index import Index
from nslpa_spark.kernels.jit import Array
from nslpa_spark.kernels.partition import NO_KEYS, NO_WEIGHTS, Partition, strengths, volumes_of
from nslpa_spark.kernels.superstep import FIXED, SURVEY_MARGIN, Labelling, Rule, find_leads
from nslpa_spark.objective import Objective
from nslpa_spark.platform.progress import log
from nslpa_spark.runtime.aggregate import answers, reduce_by_label
from nslpa_spark.runtime.messages import Envelope, Inbox, lists_to_owners, stored_as, to_driver, to_owners
from nslpa_spark.solve import connectivity
from nslpa_spark.solve.assignment import Assignment
from nslpa_spark.solve.layers import LabelReader
from nslpa_spark.solve.schedule import Schedule
from nslpa_spark.solve.trials import Solution

LEAD_UNITS = 2**20  # in a vertex's strength. Whole numbers pack into few bits


@stored_as("links")
class CommunityLinks(NamedTuple):
    """Each pair of linked communities once. A state knows a community here by its smallest key."""

    src: Array = NO_KEYS
    dst: Array = NO_KEYS
    weight: Array = NO_WEIGHTS
    edges: Array = NO_KEYS


class InnerLists(NamedTuple):
    """Vertices with their neighbours in their community."""

    key: Array
    counts: Array
    neighbours: Array


class Members(NamedTuple):
    """The same vertices, in the same order."""

    label: Array
    fixed: Array
    lead: Array


class LinkStatistics(NamedTuple):
    links: int = 0


def with_evidence(solution: Solution, start: Assignment) -> Solution:
    """Add the evidence, if there is a state whose updates can gain by it."""
    options, graph, exchange = start.context.options, start.graph, start.exchange
    if options.state is None or not (options.refine or options.has_bounds) or not solution.work.converged:
        return solution
    if options.objective == "cpm" or options.keeps_direction:  # the evidence takes the volumes from the strengths
        return solution
    if Schedule(graph.vertices, graph.arcs, graph.partitions).fits_one_task:
        return solution
    most_at_one_owner = max(part.internal_edges for part in solution.measures.parts)
    if most_at_one_owner > max(connectivity.LINKS_PER_TASK, graph.arcs / graph.partitions):
        log.info("Updates will pass over the whole graph, since its largest communities do not fit one task.")
        return solution
    figures = solution.size_bounds or {}
    evidence = Evidence(too_small=figures.get("too_small") or 0, too_large=figures.get("too_large") or 0)
    objective = graph.objective if options.refine else None
    with start.context.progress.phase("keep", "find what lets an update stay near its changes"):
        inputs = [*graph.messages(), *replace(start, messages=solution.columns[0]).with_ghosts()]
        if objective:
            inputs.append(reduce_by_label(exchange, np.add, partial(_volumes, objective), *inputs))
        sent = exchange.step(partial(_send, objective, options.refine and not evidence.limit_has_acted), *inputs)
        found = exchange.run(_search, sent)
    if (links := found.total(LinkStatistics).links) > sizing.single_task_edges(options):
        log.info("Updates will pass over the whole graph, since the links between communities do not fit one task.")
        return solution
    columns = [*solution.columns, found.only(VertexEvidence)]
    evidence = replace(evidence, links=links)
    return replace(solution, columns=columns, evidence=evidence, links=found.only(CommunityLinks))


def leads_of(partition: Partition, labels: Array, label_volumes: Array, objective: Objective, drift: float) -> Array:
    """Return the own vertices' leads, as they are stored. The two arrays cover the ghosts too."""
    volumes = volumes_of(partition, objective)
    state = Labelling(labels, np.zeros(len(labels), np.uint8), volumes)
    _, leads = find_leads(partition, state, label_volumes, Rule(0.0, 0, objective), partition.degrees > 0)
    leads += objective.null_terms(volumes, label_volumes[: partition.size] - volumes)
    return stored_leads(leads, strengths(partition, 0.0), drift)


def stored_leads(leads: Array, strengths: Array, drift: float) -> Array:
    """Turn leads into shares of the strengths. The drift so far is added, since later tests take all of it off."""
    shares = np.divide(np.maximum(leads, -strengths), strengths, out=np.zeros(len(leads)), where=strengths > 0)
    return np.floor((np.minimum(shares, 1) + drift) * LEAD_UNITS).astype(np.int64)


def current_leads(table: Vertices, strengths: Array, drift: float) -> Array:
    return (table.lead / LEAD_UNITS - drift) * strengths


def may_be_active(table: Vertices, label_volumes: Array, objective: Objective | None, drift: float) -> Array:
    """Mark the vertices whose lead no longer rules out a move."""
    if objective is None:
        return (table.lead < 0) & ~table.fixed
    votes = table.strengths
    volumes = objective.volumes(table.key, votes)
    needed = objective.null_terms(volumes, label_volumes - volumes) - SURVEY_MARGIN * votes
    return (current_leads(table, votes, drift) < needed) & ~table.fixed


def summed_links(links: CommunityLinks) -> CommunityLinks:
    """Add up the rows for each pair of different labels. A weight may have several columns."""
    between = np.flatnonzero(links.src != links.dst)
    src, dst = links.src[between], links.dst[between]
    pairs, codes = distinct_rows(np.column_stack((np.minimum(src, dst), np.maximum(src, dst))))
    sums = (sum_by(codes, column[between], len(pairs)) for column in (links.weight, links.edges))
    return CommunityLinks(pairs[:, 0].copy(), pairs[:, 1].copy(), *sums)


def _volumes(objective: Objective, inbox: Inbox) -> tuple[Array, Array]:
    partition, _ = read_partition(inbox)
    return LabelReader().known(partition, inbox).labels, volumes_of(partition, objective)


def _send(objective: Objective | None, has_links: bool, inbox: Inbox) -> Iterator[Envelope]:
    partition, _ = read_partition(inbox)
    (labels, flags, _), own = LabelReader().known(partition, inbox), slice(partition.size)
    leads = np.zeros(partition.size, np.int64)
    if objective:
        leads = leads_of(partition, labels, answers(inbox, labels), objective, drift=0.0)
    ours, theirs = np.repeat(labels[own], partition.degrees), take(labels, partition.neighbours)
    counts = np.diff(offsets(ours == theirs)[partition.indptr])
    lists = InnerLists(partition.own_keys, counts, take(partition.keys, partition.neighbours[ours == theirs]))
    yield from lists_to_owners(lists, inbox.partitions, labels[own])
    yield from to_owners(labels[own], inbox.partitions, Members(labels[own], flags[own] & FIXED > 0, leads))
    if has_links:
        once = np.flatnonzero(ours < theirs)
        weights = partition.weights[once] if len(partition.weights) else np.ones(len(once))
        links = summed_links(CommunityLinks(ours[once], theirs[once], weights, np.ones(len(once), np.int64)))
        yield from to_owners(links.src, inbox.partitions, links)


def _search(inbox: Inbox) -> Iterator[Envelope]:
    lists, members = inbox.joined(InnerLists), inbox.joined(Members)
    neighbours = Index(lists.key).places(lists.neighbours)
    depths = searched_depths(offsets(lists.counts), neighbours, lists.key, members.label, members.fixed)
    yield from to_owners(lists.key, inbox.partitions, VertexEvidence(lists.key, members.lead, depths))
    links = summed_links(inbox.joined(CommunityLinks, CommunityLinks()))
    yield Envelope(0, links)  # an update reads them in one task
    yield to_driver(LinkStatistics(len(links.src)))
