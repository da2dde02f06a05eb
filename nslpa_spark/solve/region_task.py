"""One round of `region`, in its task: solve the reduced graph, and bring the known vertices' columns up to date."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from nslpa_spark.graph.changes import RemovedArcs, Touched
from nslpa_spark.graph.vertices import EdgeSums, LabelChanges, VertexEvidence, spare_labels
from nslpa_spark.graph.views import Evidence
from nslpa_spark.kernels.arrays import best_by, least_by, reduce_by, sum_by
from nslpa_spark.kernels.bounds import bounded
from nslpa_spark.kernels.components import label_components
from nslpa_spark.kernels.depths import UNREACHED, mended_depths, searched_depths
from nslpa_spark.kernels.index import Index, factorize
from nslpa_spark.kernels.jit import Array
from nslpa_spark.kernels.partition import NO_KEYS, NO_OVERLAPS, Partition, select_arcs
from nslpa_spark.kernels.small import Bounds
from nslpa_spark.kernels.superstep import FIXED, KEEPS_TIES, Labelling, Rule
from nslpa_spark.objective import Objective
from nslpa_spark.options import Options
from nslpa_spark.runtime.messages import Envelope, Inbox, concatenated, selected, to_driver, to_owners
from nslpa_spark.solve.evidence import (
    CommunityLinks,
    current_leads,
    leads_of,
    may_be_active,
    stored_leads,
    summed_links,
)
from nslpa_spark.solve.reduced import CANCELLATION, RegionGraph, Rests, summed_rests

FOLLOW_UPS = 2  # rounds that follow moves up once a size limit has had to act, since vertices may then stay active
WHOLE_REST_ARCS = 256  # a smaller rest whose depths fail is looked up whole. Each round takes four times as many


class Round(NamedTuple):
    number: int
    options: Options
    evidence: Evidence
    first_new_id: int
    partitions: int  # of the state


class Doubts(NamedTuple):
    """The vertices, and the whole communities, that must join the region."""

    keys: Array = NO_KEYS
    communities: Array = NO_KEYS


class CommunityVolumes(NamedTuple):
    """Those of the communities of a partition's rests, for testing the leads of all its vertices."""

    label: Array
    volumes: Array


class RegionStatistics(NamedTuple):
    arcs: int
    changes: int
    total: float
    lightest: float
    drift: float
    links: int
    too_small: int
    too_large: int


def solve_round(this: Round, inbox: Inbox) -> Iterator[Envelope]:
    """It sends nothing if the batch changes so much weight that the earlier volumes cannot be told."""
    options, evidence, shares = this.options, this.evidence, dict(inbox.from_each(Rests))
    region = RegionGraph.read(inbox, rests := summed_rests(concatenated([*shares.values()])))
    table, size = region.table, region.size
    objective = options.objective(float(table.strengths[:size].sum() + rests.volumes.sum()))
    if np.abs(region.changes.weight).sum() > objective.total:
        return
    links, wanted = CommunityLinks(), [NO_KEYS]
    if options.refine and not evidence.is_bounded:
        links, inexact = region.links_between_rests(inbox.joined(CommunityLinks))
        wanted.append(inexact)

    # Solve, and find the rests that do not stay as they are.
    graph = region.reduced(links, objective, holds_rests=not options.refine)
    found, evidence = _solve(graph, region, inbox.joined(Touched).reweighed, objective, this)
    of_nodes = _with_earlier_labels(found, region, spare_labels(this.first_new_id, inbox, graph.size, for_splits=True))
    labels = np.r_[of_nodes[:size], table.label[size:]]
    distinct, codes = factorize(of_nodes)
    sizes, volumes = (sum_by(codes, column, len(distinct)) for column in (graph.sizes, graph.volumes))
    has_neighbours = (rests.arcs != 2 * rests.inner) | np.isin(rests.label, table.label)
    is_small = sizes[codes[size:]] < options.bounds().least
    wanted.append(rests.label[(of_nodes[size:] != rests.label) | (is_small & has_neighbours)])

    # Mend the evidence, and find the vertices outside for which it fails.
    depths, unsupported, rootless = _depths(region, labels, inbox.joined(RemovedArcs))
    is_cheap = rests.arcs <= WHOLE_REST_ARCS * 4 ** (this.number - 1)
    wanted += [rootless, rests.label[is_cheap & np.isin(rests.label, table.label[unsupported])]]
    sums, doubted = _edge_sums(region, labels)
    label_volumes, drift = volumes.take(Index(distinct).places(labels), axis=0), evidence.drift
    if options.refine:
        drift += _fall(region, graph, distinct, volumes, objective)
    leads, is_beside_change = _leads(
        region, labels, evidence.drift, objective.unit_terms(volumes).max() * options.refine
    )
    if options.refine:
        leads[:size] = leads_of(region.partition, labels, label_volumes, objective, drift)
    if not evidence.is_bounded or this.number <= FOLLOW_UPS:
        scored_by = objective if options.refine else None
        doubted |= is_beside_change & may_be_active(table._replace(lead=leads), label_volumes, scored_by, drift)

    # Tell the owners.
    moved = LabelChanges(table.key, labels, np.zeros(len(labels), np.uint8))
    is_touched = region.is_looked_up | is_beside_change
    for columns in (moved, sums, VertexEvidence(table.key, leads, depths)):
        yield from to_owners(table.key[is_touched], this.partitions, selected(columns, is_touched))
    yield from to_owners(keys := table.key[doubted | unsupported], this.partitions, Doubts(keys))
    yield from (Envelope(part, Doubts(communities=np.unique(np.concatenate(wanted)))) for part in shares)
    if options.refine and not evidence.is_bounded:
        smallest, index = least_by(of_nodes, graph.keys), Index(rests.label)
        between_rests = links._replace(src=smallest[links.src], dst=smallest[links.dst])
        links = summed_links(concatenated([between_rests, region.edges_as_links(smallest[region.nodes])]))
        yield Envelope(0, links)
        for part, theirs in shares.items():
            if len(theirs.label):
                yield Envelope(part, CommunityVolumes(theirs.label, volumes[codes[size + index.places(theirs.label)]]))
    weights = region.changes.weight
    yield to_driver(
        RegionStatistics(
            arcs=len(region.partition.neighbours),
            changes=int(np.sum(labels != table.label)),
            total=objective.total,
            lightest=weights.min(where=weights > 0, initial=np.inf),
            drift=drift,
            links=0 if evidence.is_bounded else len(links.src),
            too_small=evidence.too_small,
            too_large=evidence.too_large,
        )
    )


def _solve(
    graph: Partition, region: RegionGraph, reweighed: Array, objective: Objective, this: Round
) -> tuple[Array, Evidence]:
    """Return the nodes' labels. As in a run, the size limits act only if the result without them breaks one."""
    table, rests, evidence, bounds = region.table, region.rests, this.evidence, this.options.bounds()
    ((c, seed),) = this.options.trials()
    rule = Rule(0.0, seed, objective) if this.options.refine else Rule(c if len(graph.overlaps) else 0.0, seed)
    keeps_ties = region.of_nodes(~np.isin(table.key, reweighed), np.ones(len(rests.label), np.bool_))
    flags = region.of_nodes(table.fixed, rests.fixed) * np.uint8(FIXED) | keeps_ties * np.uint8(KEEPS_TIES)
    start = Labelling(region.of_nodes(table.label, rests.label), flags)
    if not evidence.is_bounded:
        labels = bounded(graph, start, rule, Bounds())
        distinct, codes = factorize(labels)
        sizes = sum_by(codes, graph.sizes, len(distinct))
        small, large = int((sizes < bounds.least).sum()), int((sizes > bounds.most).sum())
        if not (evidence := replace(evidence, too_small=small, too_large=large)).is_bounded:
            return labels, evidence
    return bounded(graph, start, rule, bounds), evidence


def _with_earlier_labels(found: Array, region: RegionGraph, spare: Array) -> Array:
    """Rename the nodes' labels, so that few count as moved. An earlier label goes with a fixed node, or the largest."""
    table, rests = region.table, region.rests
    earlier, fixed = region.of_nodes(table.label, rests.label), region.of_nodes(table.fixed, rests.fixed)
    sizes = region.of_nodes(np.zeros(region.size, np.int64), rests.size)
    is_root = region.of_nodes(table.was_present & (table.depth == 0), rests.size > 0)
    keepers = best_by(earlier, fixed, sizes, is_root)
    keepers = keepers[best_by(found[keepers], fixed[keepers], sizes[keepers], is_root[keepers])]
    distinct, codes = factorize(found)
    names = spare[: len(distinct)]
    names[codes[keepers]] = earlier[keepers]
    return names[codes]


def _depths(region: RegionGraph, labels: Array, removed: RemovedArcs) -> tuple[Array, Array, Array]:
    """Return the new depths, marks for the vertices that may have lost their support, and labels with new roots."""
    table, size, (src, dst, _) = region.table, region.size, region.arcs
    own, stayed = slice(size), table.was_present & table.present & (labels == table.label)
    was_root = table.was_present & (table.depth == 0)
    is_root = table.present & (table.fixed | (was_root & stayed))
    rootless = table.label[was_root != is_root]

    inside = labels[src] == labels[dst]
    inner = select_arcs(region.partition._replace(overlaps=NO_OVERLAPS), inside & (dst < size))
    supported = np.flatnonzero(inside & (dst >= size))
    first = np.minimum(reduce_by(np.minimum, src[supported], table.depth[dst[supported]] + 1, size), UNREACHED)
    floors = np.where(stayed[own], table.depth[own], 0)
    mended = mended_depths(inner.indptr, inner.neighbours, np.where(is_root[own], 0, first), floors)
    searched = searched_depths(inner.indptr, inner.neighbours, table.key[own], labels[own], table.fixed[own])
    depths = np.r_[np.where(np.isin(labels[own], region.rests.label), mended, searched), table.depth[size:]]

    sank = np.flatnonzero(~stayed[src] | (depths[src] >= table.depth[dst]))
    upper, lower = (
        np.r_[src[sank], region.index.places(removed.src)],
        np.r_[dst[sank], region.index.places(removed.dst)],
    )
    rested = table.was_present[upper] & (table.label[upper] == table.label[lower])
    unsupported = np.zeros(len(labels), np.bool_)
    unsupported[lower[rested & (table.depth[upper] < table.depth[lower])]] = True
    return depths, unsupported & ~region.is_looked_up, rootless


def _edge_sums(region: RegionGraph, labels: Array) -> tuple[EdgeSums, Array]:
    """Sum the region's edges anew, and add the differences for the others. Also mark those whose cut is too inexact."""
    table, changes, (src, dst, weights) = region.table, region.changes, region.arcs
    moved = np.flatnonzero((labels != table.label)[src] & (dst >= region.size))
    ends, others = region.index.places(changes.src), region.index.places(changes.dst)
    terms = (
        (ends, others, table.label, changes.sign, changes.weight),
        (dst[moved], src[moved], table.label, np.full(len(moved), -1), -weights[moved]),
        (dst[moved], src[moved], labels, np.full(len(moved), 1), weights[moved]),
    )
    inner, cut = table.inner.copy(), np.zeros(len(labels)) if table.cut is None else table.cut.copy()
    gross = cut.copy()
    for ours, theirs, labelled, signs, signed_weights in terms:
        inside = labelled[ours] == labelled[theirs]
        np.add.at(inner, ours, signs * (inside & (table.key[ours] < table.key[theirs])))
        np.add.at(cut, ours[~inside], signed_weights[~inside])
        np.add.at(gross, ours[~inside], np.abs(signed_weights[~inside]))
    is_inexact = (cut < CANCELLATION * gross) & (table.cut is not None)
    inner[region.is_looked_up] = cut[region.is_looked_up] = 0
    _, inner[: region.size], cut[: region.size] = label_components(region.partition, labels)
    return EdgeSums(table.key, table.degree, inner, cut=None if table.cut is None else cut), is_inexact


def _leads(region: RegionGraph, labels: Array, drift: float, unit_term: float) -> tuple[Array, Array]:
    """Take off each lead the most that the batch and the moves can have cost it, and mark the vertices beside those.

    `unit_term` is the greatest null-model term per unit of volume. The leads in the region become 0.
    """
    table, changes, (src, dst, weights) = region.table, region.changes, region.arcs
    moved, ends = np.flatnonzero((labels != table.label)[src]), region.index.places(changes.src)
    losses = sum_by(ends, np.abs(changes.weight) * (1 + unit_term), len(labels))
    losses += sum_by(dst[moved], 2 * weights[moved], len(labels))
    before = current_leads(table, table.strengths - sum_by(ends, changes.weight, len(labels)), drift)
    leads = np.where(losses > 0, stored_leads(before - losses, table.strengths, drift), table.lead)
    return np.where(region.is_looked_up, 0, leads), np.bincount(np.r_[ends, dst[moved]], minlength=len(labels)) > 0


def _fall(region: RegionGraph, graph: Partition, labels: Array, volumes: Array, objective: Objective) -> float:
    """Return the most by which the null-model term of one of these labels has fallen, per unit of volume."""
    table, changes = region.table, region.changes
    earlier = np.r_[region.of_nodes(table.label, region.rests.label), table.label[region.index.places(changes.src)]]
    terms = np.r_[graph.volumes, objective.volumes(changes.src, -changes.weight)]
    before = sum_by(Index(labels).places(earlier) + 1, terms, len(labels) + 1)[1:]
    then = replace(objective, total=objective.total - changes.weight.sum())
    return float((then.unit_terms(before) - objective.unit_terms(volumes)).max(initial=0))
