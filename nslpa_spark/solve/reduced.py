"""The *reduced graph* of an update: the region's vertices, and one node for the rest of each community.

The kernels for a graph in one task can solve it as it is. They take each rest for connected, which the depths must
then confirm, and a rest that moves is looked up whole for the next round.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from nslpa_spark.graph.changes import ArcChanges
from nslpa_spark.graph.vertices import Vertices
from nslpa_spark.kernels.arrays import group_by, least_by, reduce_by, run_starts, sum_by, take
from nslpa_spark.kernels.gather import Edges, assembled, of_receivers
from nslpa_spark.kernels.index import Index, factorize
from nslpa_spark.kernels.jit import Array
from nslpa_spark.kernels.partition import NO_OVERLAPS, Partition
from nslpa_spark.kernels.superstep import Coded
from nslpa_spark.objective import Objective
from nslpa_spark.runtime.messages import Inbox, concatenated, mapped, selected
from nslpa_spark.solve.evidence import CommunityLinks, summed_links

CANCELLATION = 1e-6  # a sum that comes to less than this share of its terms is found again from the rows


class KnownVertices(Vertices):
    """The rows of the region's vertices, of their neighbours, and of the batch's ends."""


class Rests(NamedTuple):
    """Sums over each community's vertices outside the region."""

    label: Array
    key: Array  # the smallest
    size: Array
    fixed: Array
    arcs: Array
    inner: Array
    volumes: Array


def rests_of(table: Vertices, coded: Coded, outside: Array, objective: Objective) -> Rests:
    labels, count = coded[0], len(coded[0]) + 1
    groups = coded[1].astype(np.intp)
    groups[~outside] = len(labels)  # a spare group is quicker than selecting the rows
    keys, sizes = reduce_by(np.minimum, groups, table.key, count), np.bincount(groups, minlength=count)
    fixed = np.bincount(groups[table.fixed], minlength=count) > 0
    columns = table.degree, table.inner, objective.volumes(table.key, table.strengths)
    rests = Rests(labels, keys, sizes, fixed, *(sum_by(groups, column, count) for column in columns))
    return selected(rests, np.flatnonzero(sizes[:-1]))


def summed_rests(rests: Rests) -> Rests:
    labels, codes = factorize(rests.label)
    codes = codes.astype(np.intp)
    sums = (sum_by(codes, column, len(labels)) for column in rests[2:])
    return Rests(labels, reduce_by(np.minimum, codes, rests.key, len(labels)), *sums)


@dataclass
class RegionGraph:
    """The region as a partition, whose ghosts are the other known vertices."""

    partition: Partition
    table: Vertices  # in the partition's order
    is_looked_up: Array  # the own vertices, and those that have left the graph
    changes: ArcChanges
    rests: Rests

    @staticmethod
    def read(inbox: Inbox, rests: Rests) -> RegionGraph:
        edges, known = inbox.joined(Edges), inbox.joined(KnownVertices)
        rows = np.argsort(known.key)
        rows = rows[run_starts(known.key[rows])]  # several rounds may have asked for one
        is_looked_up = Index(edges.receivers).places(known.key[rows]) >= 0
        is_own = is_looked_up & known.present[rows]
        order = np.argsort(~is_own, kind="stable")
        table = Vertices(*mapped(known, partial(take, places=rows[order].astype(np.int32))))
        partition = assembled(table.key, np.array([is_own.sum(), len(order)]), of_receivers(edges, edges.counts > 0))
        return RegionGraph(partition, table, is_looked_up[order], inbox.joined(ArcChanges), rests)

    @property
    def size(self) -> int:
        return self.partition.size

    @cached_property
    def index(self) -> Index:
        return Index(self.table.key)

    @cached_property
    def arcs(self) -> tuple[Array, Array, Array]:
        """The two ends of each of the region's arcs, as places among the known vertices, and its weight."""
        partition = self.partition
        weights = partition.weights if len(partition.weights) else np.ones(len(partition.neighbours))
        return np.repeat(np.arange(self.size, dtype=np.int32), partition.degrees), partition.neighbours, weights

    @cached_property
    def nodes(self) -> Array:
        """The node of each known vertex. One that has left the graph gets any."""
        ghosts = self.size + Index(self.rests.label).places(self.table.label[self.size :])
        return np.r_[np.arange(self.size), ghosts].astype(np.int32)

    def of_nodes(self, of_vertices: Array, of_rests: Array) -> Array:
        return np.concatenate((of_vertices[: self.size], of_rests))

    def edges_as_links(self, labels: Array) -> CommunityLinks:
        """Return each of the region's edges once, between the `labels` of its ends."""
        src, dst, weights = self.arcs
        once = np.flatnonzero(src < dst)
        return CommunityLinks(labels[src[once]], labels[dst[once]], weights[once], np.ones(len(once), np.int64))

    def links_between_rests(self, stored: CommunityLinks) -> tuple[CommunityLinks, Array]:
        """Return the links between nodes that are rests, and the labels for which too few digits of one are left."""
        table, rests, changes = self.table, self.rests, self.changes
        members = self.is_looked_up & table.was_present
        labels = np.r_[table.label[members], rests.label]
        smallest = least_by(labels, keys := np.r_[table.key[members], rests.key]) == keys
        names = Index(keys[smallest])
        stored = stored._replace(
            src=labels[smallest][names.places(stored.src)], dst=labels[smallest][names.places(stored.dst)]
        )
        src, dst = (table.label[self.index.places(keys)] for keys in (changes.src, changes.dst))
        batch = selected(CommunityLinks(src, dst, changes.weight, changes.sign), changes.src < changes.dst)
        region = self.edges_as_links(table.label)
        terms = concatenated([stored, batch, region._replace(weight=-region.weight, edges=-region.edges)])
        links = summed_links(terms._replace(weight=np.column_stack((terms.weight, np.abs(terms.weight)))))
        kept = np.flatnonzero(links.edges > 0)
        (net, gross), index = links.weight[kept].T, Index(rests.label)
        src, dst = index.places(links.src[kept]), index.places(links.dst[kept])
        smaller = np.where(rests.arcs[src] < rests.arcs[dst], src, dst)
        links = CommunityLinks(self.size + src, self.size + dst, np.maximum(net, 0), links.edges[kept])
        return links, rests.label[smaller[net < CANCELLATION * gross]]

    def reduced(self, links: CommunityLinks, objective: Objective, holds_rests: bool) -> Partition:
        """Return the reduced graph, whose arcs may repeat.

        The paper's rule moves only vertices. So with `holds_rests`, each rest has a loop that outvotes its other arcs.
        """
        (src, dst, weights), overlaps = self.arcs, self.partition.overlaps
        keys = self.of_nodes(self.table.key, self.rests.key)
        outward, dst = np.flatnonzero(dst >= self.size), take(self.nodes, dst)
        if holds_rests:
            votes = weights[outward] * (1 + overlaps[outward] if len(overlaps) else 1)
            loops = np.arange(self.size, len(keys))
            links = CommunityLinks(loops, loops, sum_by(dst[outward], votes, len(keys))[self.size :])
        indptr, order = group_by(np.r_[src, dst[outward], links.src, links.dst].astype(np.int32), len(keys))
        if len(overlaps):
            overlaps = take(np.r_[overlaps, overlaps[outward], np.zeros(2 * len(links.src), np.int32)], order)
        return Partition(
            keys,
            np.full(2, len(keys)),
            indptr,
            take(np.r_[dst, src[outward], links.dst, links.src].astype(np.int32), order),
            take(np.r_[weights, weights[outward], links.weight, links.weight], order),
            overlaps if len(overlaps) else NO_OVERLAPS,
            volumes=self.of_nodes(objective.volumes(self.table.key, self.table.strengths), self.rests.volumes),
            sizes=self.of_nodes(np.ones(self.size, np.int64), self.rests.size),
        )
