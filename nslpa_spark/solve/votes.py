"""Gathering a frontier's votes, as `Edges` and their `Ends`, for a superstep that regroups it.

A *scan* finds them in a pass over the partitions. A *lookup* takes the activated vertices' edges from the adjacency
index, and asks the ends' owners for their labels, so it reads no other edge. Both give the same labels.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from nslpa_spark.graph.index import read_buckets
from nslpa_spark.graph.partitions import read_partition
from nslpa_spark.kernels.gather import (
    Edges,
    Ends,
    activated,
    advance_gathered,
    changes_of,
    ends_at,
    gather,
    of_receivers,
)
from nslpa_spark.kernels.index import Index, factorize
from nslpa_spark.kernels.jit import Array
from nslpa_spark.kernels.partition import Partition
from nslpa_spark.kernels.superstep import Labelling, SweepPlan, Tally, screen
from nslpa_spark.platform.settings import BROADCAST_ROWS
from nslpa_spark.platform.worker import Batches
from nslpa_spark.runtime.messages import Envelope, Inbox, concatenated, lists_to_owners, to_driver, to_owners
from nslpa_spark.solve.layers import ActivatedKeys, LabelReader, publish_layer

CROWDING = 4  # times a partition's share of the arcs that a superstep can take


class WantedEnds(NamedTuple):
    keys: Array
    sweep: int  # the regrouped partition that needs them


class VoteStatistics(NamedTuple):
    receivers: int = 0
    arcs: int = 0
    active: int = 0  # as far as screening has shown them
    withheld: int = 0  # partitions that have sent nothing, since they alone would crowd the sweep


def scan(reader: LabelReader, plan: SweepPlan, inbox: Inbox) -> Iterator[Envelope]:
    partition, _ = read_partition(inbox)
    state = reader.known(partition, inbox)
    label_volumes = reader.label_volumes(state, inbox)
    swept, left_out, active = screen(partition, state, label_volumes, reader.rule, plan)
    arcs = int(partition.degrees @ swept)
    withholds = arcs > CROWDING * plan.most_arcs / inbox.partitions
    yield to_driver(left_out)
    yield to_driver(VoteStatistics(swept.sum(), arcs, active, int(withholds)))
    for part, edges, ends in gather(partition, state, swept & (not withholds), label_volumes, plan.partitions):
        yield from (Envelope(part, edges), Envelope(part, ends))


def from_buckets(keys: Array, overlaps: bool, plan: SweepPlan, partitions: int, batches: Batches) -> Iterator[Envelope]:
    """Take the edges of `keys` from rows of the adjacency index, and ask for their ends."""
    wanted, found = Index(keys), []
    for batch in batches:
        edges = read_buckets(batch, Edges)
        edges = edges if overlaps else edges._replace(overlaps=edges.overlaps[:0])
        found.append(of_receivers(edges, wanted.places(edges.receivers) >= 0))
    if found:
        yield from ask_for_ends(concatenated(found), plan, partitions)


def ask_for_ends(edges: Edges, plan: SweepPlan, partitions: int) -> Iterator[Envelope]:
    """Send each sweep its edges, and ask their ends' owners, among `partitions`, to describe those to it."""
    for envelope in lists_to_owners(edges, plan.partitions):
        theirs = Edges._make(envelope.message)
        ends = factorize(np.concatenate((theirs.receivers, theirs.senders)))[0]
        yield envelope
        yield from to_owners(ends, partitions, WantedEnds(ends, envelope.to))


def describe_ends(reader: LabelReader, inbox: Inbox) -> Iterator[Envelope]:
    for edges in inbox.each(Edges):
        yield inbox.keep(edges)
        yield to_driver(VoteStatistics(len(edges.receivers), len(edges.senders)))
    if WantedEnds in inbox:
        keys, state = reader.own(inbox)
        label_volumes = reader.label_volumes(state, inbox)
        for wanted in inbox.each(WantedEnds):
            yield Envelope(wanted.sweep, ends_at(keys.searchsorted(wanted.keys), keys, state, label_volumes))


def sweep_votes(
    reader: LabelReader, plan: SweepPlan, partitions: int, part: int, edges: Edges, ends: Ends
) -> Iterator[Envelope]:
    """Sweep the regrouped partition `part`, and send the next layer of labels to the graph's `partitions`."""
    partition, state, tally = advance_gathered(edges, ends, part, reader.rule, plan)
    yield from publish_layer(changes := changes_of(partition, state), reader.layers + 1, partitions)
    if reader.tells_owners:
        keys = factorize(np.concatenate((changes.keys, changes.neighbours)))[0]
        yield from to_owners(keys, partitions, ActivatedKeys(keys))
    yield from sweep_statistics(partition, state, tally, plan)


def sweep_statistics(partition: Partition, state: Labelling, tally: Tally, plan: SweepPlan) -> Iterator[Envelope]:
    """Send the driver a sweep's tally, and the next frontier's keys if there are few enough to broadcast."""
    most = BROADCAST_ROWS // plan.partitions
    keys = activated(partition, state) if tally.woken + tally.changes <= most and not plan.final else None
    yield to_driver(tally)
    yield to_driver(ActivatedKeys(keys if keys is not None and len(keys) <= most else None))
