"""Bringing the known vertices' evidence and edge sums up to date, once a region has new `labels`.

The region's own are found anew from its rows. Of the others, only the changed arcs and those to the region are at hand.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from nslpa_spark.graph.changes import RemovedArcs
from nslpa_spark.graph.vertices import EdgeSums
from nslpa_spark.kernels.arrays import reduce_by, sum_by, take
from nslpa_spark.kernels.components import label_components
from nslpa_spark.kernels.depths import UNREACHED, mended_depths, searched_depths
from nslpa_spark.kernels.index import Index
from nslpa_spark.kernels.jit import Array
from nslpa_spark.kernels.partition import NO_OVERLAPS, Partition, select_arcs
from nslpa_spark.objective import Objective
from nslpa_spark.solve.evidence import current_leads, stored_leads
from nslpa_spark.solve.reduced import CANCELLATION, RegionGraph


def mend_depths(region: RegionGraph, labels: Array, removed: RemovedArcs) -> tuple[Array, Array, Array]:
    """Return the new depths, marks for the vertices that may have lost their support, and labels with new roots."""
    table, size, (src, dst, _) = region.table, region.size, region.arcs
    own, stayed = slice(size), table.was_present & table.present & (labels == table.label)
    was_root = table.was_present & (table.depth == 0)
    is_root = table.present & (table.fixed | (was_root & stayed))
    rootless = table.label[was_root != is_root]

    inside = take(labels, src) == take(labels, dst)
    inner = select_arcs(region.partition._replace(overlaps=NO_OVERLAPS), inside & (dst < size))
    supported = np.flatnonzero(inside & (dst >= size))
    first = np.minimum(reduce_by(np.minimum, src[supported], table.depth[dst[supported]] + 1, size), UNREACHED)
    floors = np.where(stayed[own], table.depth[own], 0)
    mended = mended_depths(inner.indptr, inner.neighbours, np.where(is_root[own], 0, first), floors)
    searched = searched_depths(inner.indptr, inner.neighbours, table.key[own], labels[own], table.fixed[own])
    depths = np.r_[np.where(np.isin(labels[own], region.rests.label), mended, searched), table.depth[size:]]

    # A vertex outside is connected by way of some neighbour that is less deep. `lower` may have relied on `upper`,
    # which has moved, has become as deep, or has lost the edge.
    outward = np.flatnonzero(dst >= size)
    src, dst, inside = src[outward], dst[outward], inside[outward]
    is_less_deep = depths[src] < depths[dst]
    sank = np.flatnonzero(~(stayed[src] & is_less_deep))
    upper, lower = (
        np.r_[src[sank], region.index.places(removed.src)],
        np.r_[dst[sank], region.index.places(removed.dst)],
    )
    shared_community = table.was_present[upper] & (table.label[upper] == table.label[lower])
    unsupported = np.zeros(len(labels), np.bool_)
    unsupported[lower[shared_community & (table.depth[upper] < table.depth[lower])]] = True
    unsupported[dst[inside & is_less_deep]] = False  # the region has another such neighbour
    return depths, unsupported & ~region.is_looked_up, rootless


def mend_edge_sums(region: RegionGraph, labels: Array) -> tuple[EdgeSums, Array]:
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


def wear_leads(region: RegionGraph, labels: Array, drift: float, unit_term: float) -> tuple[Array, Array]:
    """Take off each lead the most that the batch and the moves can have cost it, and mark the vertices beside those.

    A changed edge shifts its weight in votes, and changes each rival's null-model term by at most its weight times
    `unit_term`, the greatest such term per unit of volume before or after the batch. A neighbour that moves may take
    its vote from the own community to the rival. The leads in the region become 0.
    """
    table, changes, (src, dst, weights) = region.table, region.changes, region.arcs
    moved, ends = np.flatnonzero((labels != table.label)[src]), region.index.places(changes.src)
    losses = sum_by(ends, np.abs(changes.weight) * (1 + unit_term), len(labels))
    losses += sum_by(dst[moved], 2 * weights[moved], len(labels))
    before = current_leads(table, table.strengths - sum_by(ends, changes.weight, len(labels)), drift)
    leads = np.where(losses > 0, stored_leads(before - losses, table.strengths, drift), table.lead)
    return np.where(region.is_looked_up, 0, leads), np.bincount(np.r_[ends, dst[moved]], minlength=len(labels)) > 0


def greatest_fall(region: RegionGraph, graph: Partition, labels: Array, volumes: Array, objective: Objective) -> float:
    """Return the most by which the null-model term of one of these labels has fallen, per unit of volume."""
    table, changes = region.table, region.changes
    earlier = np.r_[region.of_nodes(table.label, region.rests.label), table.label[region.index.places(changes.src)]]
    terms = np.r_[graph.volumes, objective.volumes(changes.src, -changes.weight)]
    before = sum_by(Index(labels).places(earlier) + 1, terms, len(labels) + 1)[1:]
    then = replace(objective, total=objective.total - changes.weight.sum())
    return float((then.unit_terms(before) - objective.unit_terms(volumes)).max(initial=0))
