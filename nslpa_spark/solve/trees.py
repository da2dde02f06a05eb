"""Small groups for a refinement in several partitions: the trees of `kernels.pointers`.

In its first pass, a sequential sweep hands labels along chains of heavy votes. Partitions would need many supersteps
for that. Following the pointers takes one pass over the edges, and after it only work on vertices.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from nslpa_spark.graph.overlaps import known_degrees
from nslpa_spark.graph.partitions import GhostDegrees, read_partition
from nslpa_spark.kernels.jit import Array
from nslpa_spark.kernels.pointers import pointers
from nslpa_spark.kernels.superstep import CHANGED_OR_DEFERRED, Rule
from nslpa_spark.runtime.aggregate import Entries, answers, look_up, reduce_by_label
from nslpa_spark.runtime.messages import Envelope, Inbox, to_driver
from nslpa_spark.solve.assignment import Assignment, keeping
from nslpa_spark.solve.connectivity import keep_labels

DOUBLINGS = 2  # so a vertex takes the key that lies four pointers ahead
HEAVY = 0.02  # the most of a vertex's votes that the null model may expect from its tree


class OwnVolumes(NamedTuple):
    volume: Array  # each own vertex's volumes, added up


class TreeStatistics(NamedTuple):
    trees: float = 0  # each vertex counts as its share of one. Along a chain, a label is no key of its own vertices


def along_trees(start: Assignment, rule: Rule) -> tuple[Assignment, int]:
    """Return the trees as labels, and their number. If no triangle adds to a vote, that is `start` as it is."""
    graph, exchange = start.graph, start.exchange
    if graph.total_vote(rule.c) == graph.objective.total:
        return start, start.count
    with start.context.progress.phase("propagate", "follow the heaviest votes"), keeping(start) as kept:
        trees = exchange.run(partial(_point, rule), *graph.messages(overlaps=True), graph.built.only(GhostDegrees))
        volumes = trees.only(OwnVolumes)
        for doubling in range(DOUBLINGS):
            ahead = look_up(exchange, trees.only(Entries), _pointed_at, trees.only(Entries))
            trees = exchange.run(partial(_double, doubling == 0), trees.only(Entries), ahead)
        sums = reduce_by_label(exchange, np.add, _sizes_and_volumes, volumes, trees.only(Entries))
        trees = exchange.run(partial(_dissolve_heavy, rule), trees.only(Entries), sums)
        kept.append(found := Assignment(start.context, graph, trees))
    return found, round(trees.total(TreeStatistics).trees)


def _point(rule: Rule, inbox: Inbox) -> Iterator[Envelope]:
    """Keep the own keys and their pointers as `Entries`."""
    partition, _ = read_partition(inbox)
    found = pointers(partition, known_degrees(partition, inbox), rule.c, rule.seed)
    return inbox.keep_all(Entries(partition.own_keys, found), OwnVolumes(rule.volumes(partition).sum(axis=1)))


def _pointed_at(inbox: Inbox) -> Array:
    return inbox.one(Entries).values


def _double(is_first: bool, inbox: Inbox) -> Iterator[Envelope]:
    keys, targets = inbox.one(Entries)
    ahead = answers(inbox, targets)
    if is_first:  # of two vertices that point at each other, the smaller becomes the root
        ahead = np.where(ahead == keys, np.minimum(keys, targets), ahead)
    yield inbox.keep(Entries(keys, ahead))


def _sizes_and_volumes(inbox: Inbox) -> tuple[Array, Array]:
    labels = _pointed_at(inbox)
    return labels, np.column_stack((np.ones(len(labels)), inbox.one(OwnVolumes).volume))


def _dissolve_heavy(rule: Rule, inbox: Inbox) -> Iterator[Envelope]:
    """A contracted tree moves whole, so none may come near the size of a community."""
    assert rule.objective is not None
    keys, labels = inbox.one(Entries)
    sizes, volumes = answers(inbox, labels).T
    is_heavy = rule.objective.scale * volumes > HEAVY
    flags = np.full(len(keys), CHANGED_OR_DEFERRED, np.uint8)
    yield from keep_labels(inbox, keys, np.where(is_heavy, keys, labels), flags)
    yield to_driver(TreeStatistics(np.where(is_heavy, 1, 1 / sizes).sum()))
