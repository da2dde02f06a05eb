"""Peeling the vertices that may still move off their communities. The connected rests are the *cores*.

Where communities are distinct, few vertices are peeled. The graph of the cores and those vertices is then a small
fraction of the whole, and can be solved to the end without further passes over the edges.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from nslpa_spark.graph.partitions import read_partition
from nslpa_spark.graph.vertices import Labels
from nslpa_spark.kernels.hashing import mix_all
from nslpa_spark.kernels.partition import NO_VOLUMES, strengths
from nslpa_spark.kernels.superstep import FIXED, Labelling, Rule, find_leads, least_sure
from nslpa_spark.runtime.messages import Envelope, Inbox
from nslpa_spark.solve.assignment import Assignment, OtherLabels
from nslpa_spark.solve.connectivity import split
from nslpa_spark.solve.layers import LabelReader, publish

PEELINGS = 2
FIRM = 0.3  # a lead, as a share of the vertex's votes
_PEELED = 0  # the label that all peeled vertices share, since they might all go the same way


def cores_of(labels: Assignment, draft: Assignment) -> Assignment:
    """Label each core and each peeled vertex by its smallest key. No core crosses a border of either assignment."""
    graph, exchange = labels.graph, labels.exchange
    most_arcs = labels.room / graph.partitions / PEELINGS
    with labels.context.progress.phase("split", "peel off the vertices that may move"), exchange.scope() as kept:
        peeled = exchange.step(_label_pairs, graph.layout, labels.labels, draft.as_other())
        for number in range(1, PEELINGS + 1):
            peel = partial(_peel, most_arcs, number == PEELINGS)
            peeled = exchange.step(peel, *graph.messages(ghost_keys=False), peeled)
        kept.append(cores := split(graph, LabelReader(), [exchange.deliver(peeled)]))
    return replace(labels, messages=cores, is_connected=True)


def _label_pairs(inbox: Inbox) -> Iterator[Envelope]:
    own = inbox.one(Labels)
    pairs = mix_all(own.label, mix_all(inbox.one(OtherLabels).label, 0))
    return publish(inbox, *read_partition(inbox), Labelling(pairs, own.flags))


def _peel(most_arcs: float, is_last: bool, inbox: Inbox) -> Iterator[Envelope]:
    partition, border = read_partition(inbox)
    state = LabelReader().known(partition, inbox)
    own = state.labels[: partition.size]
    may_leave = (own != _PEELED) & (state.flags[: partition.size] & FIXED == 0)
    _, leads = find_leads(partition, state, NO_VOLUMES, Rule(c=0.0, seed=0), may_leave)
    votes = strengths(partition, 0.0)
    own[least_sure(partition, may_leave & (leads < FIRM * votes), leads, votes, most_arcs)] = _PEELED
    if is_last:
        peeled = np.flatnonzero(own == _PEELED)
        own[peeled] = mix_all(partition.own_keys[peeled], 1)
    return publish(inbox, partition, border, state)
