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
from nslpa_spark.graph.vertices import Labels
from nslpa_spark.kernels.jit import Array
from nslpa_spark.kernels.pointers import pointers
from nslpa_spark.kernels.superstep import CHANGED_OR_DEFERRED, Rule
from nslpa_spark.runtime.aggregate import Entries, answers, look_up, reduce_by_label
from nslpa_spark.runtime.messages import Envelope, Inbox, to_driver
from nslpa_spark.solve.assignment import Assignment, keeping, own_labels_of
from nslpa_spark.solve.connectivity import keep_labels

DOUBLINGS = 2  # so a vertex takes the key that lies four pointers ahead
HEAVY = 0.02  # the most of a vertex's votes that the null model may expect from its tree


class TreeStatistics(NamedTuple):
    trees: float = 0  # each vertex counts as its share of one. Along a chain, a label is no key of its own vertices


def along_trees(start: Assignment, rule: Rule) -> tuple[Assignment, int]:
    """Return the trees as labels, and their number. If no triangle adds to a vote, that is `start` as it is."""
    graph, exchange = start.graph, start.exchange
    if graph.total_vote(rule.c) == graph.objective.total:
        return start, start.count
    with start.context.progress.phase("propagate", "follow the heaviest votes"), keeping(start) as kept:
        trees = exchange.run(partial(_point, rule), *graph.messages(overlaps=True), graph.built.only(GhostDegrees))
        for doubling in range(DOUBLINGS):
            ahead = look_up(exchange, trees.only(Entries), own_labels_of, trees.only(Labels))
            trees = exchange.run(partial(_double, doubling == 0), trees.only(Labels), ahead)
        sums = reduce_by_label(exchange, np.add, _sizes_and_volumes, trees.only(Labels))
        trees = exchange.run(partial(_dissolve_heavy, rule), trees.only(Labels), sums)
        kept.append(found := Assignment(start.context, graph, trees))
    return found, round(trees.total(TreeStatistics).trees)


def _keep(inbox: Inbox, own: Labels) -> Iterator[Envelope]:
    yield from keep_labels(inbox, *own)
    yield inbox.keep(Entries(own.key, own.label))


def _point(rule: Rule, inbox: Inbox) -> Iterator[Envelope]:
    partition, _ = read_partition(inbox)
    found = pointers(partition, known_degrees(partition, inbox), rule.c, rule.seed)
    flags = np.full(partition.size, CHANGED_OR_DEFERRED, np.uint8)
    return _keep(inbox, Labels(partition.own_keys, found, flags, rule.volumes(partition)))


def _double(is_first: bool, inbox: Inbox) -> Iterator[Envelope]:
    own = inbox.one(Labels)
    ahead = answers(inbox, own.label)
    if is_first:  # of two vertices that point at each other, the smaller becomes the root
        ahead = np.where(ahead == own.key, np.minimum(own.key, own.label), ahead)
    return _keep(inbox, own._replace(label=ahead))


def _sizes_and_volumes(inbox: Inbox) -> tuple[Array, Array]:
    own = inbox.one(Labels)
    return own.label, np.column_stack((np.ones(len(own.key)), own.volumes.sum(axis=1)))


def _dissolve_heavy(rule: Rule, inbox: Inbox) -> Iterator[Envelope]:
    """A contracted tree moves whole, so none may come near the size of a community."""
    assert rule.objective is not None
    own = inbox.one(Labels)
    sizes, volumes = answers(inbox, own.label).T
    is_heavy = rule.objective.scale * volumes > HEAVY
    yield from keep_labels(inbox, own.key, np.where(is_heavy, own.key, own.label), own.flags)
    yield to_driver(TreeStatistics(np.where(is_heavy, 1, 1 / sizes).sum()))
