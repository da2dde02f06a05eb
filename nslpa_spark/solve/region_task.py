"""One round of `region`, in its task: solve the reduced graph, and bring the known vertices' columns up to date."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from nslpa_spark.graph.changes import RemovedArcs, Touched
from nslpa_spark.graph.vertices import LabelChanges, VertexEvidence, Vertices, spare_labels
from nslpa_spark.graph.views import Evidence
from nslpa_spark.kernels.arrays import best_by, least_by, reduce_by, sum_by, take
from nslpa_spark.kernels.bounds import bounded
from nslpa_spark.kernels.depths import UNREACHED
from nslpa_spark.kernels.index import Index, factorize
from nslpa_spark.kernels.jit import Array
from nslpa_spark.kernels.partition import NO_KEYS, Partition
from nslpa_spark.kernels.small import Bounds
from nslpa_spark.kernels.superstep import FIXED, KEEPS_TIES, Coded, Labelling, Rule
from nslpa_spark.objective import Objective
from nslpa_spark.options import Options
from nslpa_spark.runtime.messages import Envelope, Inbox, concatenated, selected, to_driver, to_owners
from nslpa_spark.solve.evidence import (
    CommunityLinks,
    leads_of,
    may_be_active,
    summed_links,
)
from nslpa_spark.solve.mending import greatest_fall, mend_depths, mend_edge_sums, wear_leads
from nslpa_spark.solve.reduced import RegionGraph, Rests, summed_rests

FOLLOW_UPS = 2  # rounds that follow moves up once a size limit has had to act, since vertices may then stay active


class Round(NamedTuple):
    number: int
    options: Options
    evidence: Evidence
    first_new_id: int
    partitions: int  # of the state


class Doubts(NamedTuple):
    """The vertices that must join the region: some by key, and some communities' from a least depth on."""

    keys: Array = NO_KEYS
    communities: Array = NO_KEYS
    depths: Array = NO_KEYS

    def marks(self, table: Vertices, coded: Coded) -> Array:
        labels, codes = factorize(self.communities)
        least = np.r_[reduce_by(np.minimum, codes, self.depths, len(labels)), UNREACHED]
        marks = table.depth >= take(least[Index(labels).places(coded[0])], coded[1])
        marks[table.places(self.keys)] = True
        return marks


class LooseBranches(Doubts):
    """All that is deeper than a vertex that may have lost its support. Taking it in early spares rounds."""


class CommunityVolumes(NamedTuple):
    """Those of the communities of a partition's rests, for testing the leads of all its vertices."""

    label: Array
    volumes: Array


class TooMuchWeight(NamedTuple):
    """The batch changes so much weight that the earlier volumes cannot be told from the present ones."""

    weight: float


class RegionStatistics(NamedTuple):
    arcs: int
    changes: int
    total: float
    lightest: float
    drift: float
    links: int
    too_small: int
    too_large: int


@dataclass
class _Solved:
    """The communities of a round."""

    region: RegionGraph
    graph: Partition  # the reduced one
    objective: Objective
    of_nodes: Array  # their labels

    def __post_init__(self) -> None:
        size, (self.distinct, codes) = self.region.size, factorize(self.of_nodes)
        self.labels = np.r_[self.of_nodes[:size], self.region.table.label[size:]]  # of the known vertices
        self.volumes = sum_by(codes, self.graph.volumes, len(self.distinct))
        self.rests_codes = codes[size:]
        self.rests_sizes = sum_by(codes, self.graph.sizes, len(self.distinct))[self.rests_codes]  # with the region's

    def unsettled_rests(self, min_size: int) -> Array:
        """Return the labels of the rests that have moved, or whose community might merge for being too small."""
        rests = self.region.rests
        has_neighbours = (rests.arcs != 2 * rests.inner) | np.isin(rests.label, self.region.table.label)
        has_moved = self.of_nodes[self.region.size :] != rests.label
        return rests.label[has_moved | ((self.rests_sizes < min_size) & has_neighbours)]

    def links(self, between_rests: CommunityLinks) -> CommunityLinks:
        smallest = least_by(self.of_nodes, self.graph.keys)
        between_rests = between_rests._replace(src=smallest[between_rests.src], dst=smallest[between_rests.dst])
        return summed_links(concatenated([between_rests, self.region.edges_as_links(smallest[self.region.nodes])]))

    def volumes_of(self, theirs: Rests) -> CommunityVolumes:
        places = Index(self.region.rests.label).places(theirs.label)
        return CommunityVolumes(theirs.label, self.volumes[self.rests_codes[places]])


def solve_round(this: Round, inbox: Inbox) -> Iterator[Envelope]:
    options, shares = this.options, dict(inbox.from_each(Rests))
    region = RegionGraph.read(inbox, summed_rests(concatenated([*shares.values()])))
    objective = options.objective_for(float(region.table.strengths[: region.size].sum() + region.rests.volumes.sum()))
    weights = region.changes.weight
    if (changed := np.abs(weights).sum()) > objective.total / 2:
        yield to_driver(TooMuchWeight(changed))
        return
    links, inexact = CommunityLinks(), NO_KEYS
    if options.refine and not this.evidence.limit_has_acted:
        links, inexact = region.links_between_rests(inbox.joined(CommunityLinks))
    graph = region.reduced(links, objective, holds_rests=not options.refine)
    found, evidence = _solve(graph, region, inbox.joined(Touched).reweighed, objective, this)
    spare = spare_labels(this.first_new_id, inbox, graph.size, for_splits=True)
    solved = _Solved(region, graph, objective, _with_earlier_labels(found, region, spare))

    drift = evidence.drift
    if options.refine:
        drift += greatest_fall(region, graph, solved.distinct, solved.volumes, objective)
    columns, doubts, loose = _mended(solved, inbox.joined(RemovedArcs), this._replace(evidence=evidence), drift)
    for column in columns:
        yield from to_owners(column[0], this.partitions, column)
    yield from to_owners(doubts.keys, this.partitions, Doubts(doubts.keys))
    whole = np.unique(np.r_[inexact, solved.unsettled_rests(options.bounds().least)])
    for message in (doubts._replace(keys=NO_KEYS), Doubts(NO_KEYS, whole, np.zeros_like(whole)), loose):
        yield from (Envelope(part, message) for part in shares)

    if options.refine and not evidence.limit_has_acted:
        yield Envelope(0, links := solved.links(links))
        yield from (Envelope(part, solved.volumes_of(theirs)) for part, theirs in shares.items() if len(theirs.label))
    yield to_driver(
        RegionStatistics(
            arcs=len(region.partition.neighbours),
            changes=int(np.sum(solved.labels != region.table.label)),
            total=objective.total,
            lightest=weights.min(where=weights > 0, initial=np.inf),
            drift=drift,
            links=0 if evidence.limit_has_acted else len(links.src),
            too_small=evidence.too_small,
            too_large=evidence.too_large,
        )
    )


def _mended(
    solved: _Solved, removed: RemovedArcs, this: Round, drift: float
) -> tuple[list[NamedTuple], Doubts, LooseBranches]:
    """Return the vertex table's new columns, and the vertices and communities outside whose evidence fails."""
    region, labels, table = solved.region, solved.labels, solved.region.table
    objective = solved.objective if this.options.refine else None

    depths, is_unsupported, rootless = mend_depths(region, labels, removed)
    loose = LooseBranches(NO_KEYS, table.label[is_unsupported], table.depth[is_unsupported] + 1)
    sums, is_inexact = mend_edge_sums(region, labels)
    is_doubted = is_unsupported | is_inexact

    label_volumes = solved.volumes.take(Index(solved.distinct).places(labels), axis=0)
    fall = drift - this.evidence.drift
    unit_term = objective.unit_terms(solved.volumes).max() + fall if objective else 0.0
    leads, is_beside_change = wear_leads(region, labels, this.evidence.drift, unit_term)
    if objective:
        leads[: region.size] = leads_of(region.partition, labels, label_volumes, objective, drift)
    if not this.evidence.limit_has_acted or this.number <= FOLLOW_UPS:
        is_doubted |= is_beside_change & may_be_active(table._replace(lead=leads), label_volumes, objective, drift)

    moved = LabelChanges(table.key, labels, np.zeros(len(labels), np.uint8))
    columns: list[NamedTuple] = [moved, sums, VertexEvidence(table.key, leads, depths)]
    is_touched = region.is_looked_up | is_beside_change
    doubts = Doubts(table.key[is_doubted], rootless, np.zeros_like(rootless))
    return [selected(message, is_touched) for message in columns], doubts, loose


def _solve(
    graph: Partition, region: RegionGraph, reweighed: Array, objective: Objective, this: Round
) -> tuple[Array, Evidence]:
    """Return the nodes' labels. As in a run, the size limits act only once a result without them has broken one."""
    table, rests, evidence, bounds = region.table, region.rests, this.evidence, this.options.bounds()
    ((c, seed),) = this.options.trials()
    rule = Rule(0.0, seed, objective) if this.options.refine else Rule(c if len(graph.overlaps) else 0.0, seed)
    keeps_ties = region.of_nodes(~np.isin(table.key, reweighed), np.ones(len(rests.label), np.bool_))
    flags = region.of_nodes(table.fixed, rests.fixed) * np.uint8(FIXED) | keeps_ties * np.uint8(KEEPS_TIES)
    start = Labelling(region.of_nodes(table.label, rests.label), flags)
    labels = bounded(graph, start, rule, Bounds())
    distinct, codes = factorize(labels)
    sizes = sum_by(codes, graph.sizes, len(distinct))
    small, large = int((sizes < bounds.least).sum()), int((sizes > bounds.most).sum())
    evidence = replace(evidence, too_small=max(small, evidence.too_small), too_large=max(large, evidence.too_large))
    return bounded(graph, start, rule, bounds) if evidence.limit_has_acted else labels, evidence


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
