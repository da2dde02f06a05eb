"""Applying a batch of changes to a state's rows and to its vertex table. `triangles` then repairs the overlaps."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from nslpa_spark.graph.delta import Delta, Lookup, LookupStatistics, StoredIndex, added_to, current_rows, read_rows
from nslpa_spark.graph.partitions import EdgeRows
from nslpa_spark.graph.sizing import EDGES_PER_PARTITION
from nslpa_spark.graph.vertices import (
    Paths,
    StoredChanges,
    StoredVertices,
    Vertices,
    read_vertices,
    spare_labels,
)
from nslpa_spark.inputs.weights import WEIGHT_CAP
from nslpa_spark.kernels import repair
from nslpa_spark.kernels.arrays import offsets, sum_by, take
from nslpa_spark.kernels.gather import of_receivers
from nslpa_spark.kernels.index import Index, ascending, factorize
from nslpa_spark.kernels.jit import Array
from nslpa_spark.kernels.partition import NO_WEIGHTS
from nslpa_spark.kernels.rows import Rows, as_edges, both_ways, entries, joined, netted
from nslpa_spark.runtime.exchange import Exchange, Messages
from nslpa_spark.runtime.messages import Envelope, Inbox, lists_to_owners, to_driver, to_owners


class BatchRows(Rows):
    """The batch, as each end of a row sees it."""


class Fates(Rows):
    """All arcs of the batch's ends, with WENT, STAYED or CAME as their copies."""


class ChangedFates(NamedTuple):
    """The arcs that went or came, as places among the `Fates`."""

    place: Array
    length: Array  # of the list that has the arc
    has_smaller_key: Array  # than the other end


class OtherLengths(NamedTuple):
    """For each arc of `key` that went or came, the length of its `other` end's list."""

    key: Array
    other: Array
    length: Array


class RemovedArcs(NamedTuple):
    src: Array
    dst: Array


class ArcChanges(NamedTuple):
    """The arcs that the batch has changed: as they were, with a sign of -1, and as they are, with a sign of 1."""

    src: Array
    dst: Array
    sign: Array
    weight: Array  # times the sign


class Touched(NamedTuple):
    keys: Array  # the ends of the batch's rows
    reweighed: Array  # those whose votes have changed with them


class Degrees(NamedTuple):
    """Three narrow columns of the vertex table, for the steps that need no others beside the labels."""

    degree: Array
    present: Array
    was_present: Array


class BatchStatistics(NamedTuple):
    vertices: int = 0  # of the changed graph
    arcs: int = 0
    rows: int = 0  # that came, less those that went
    loops: int = 0
    churn: int = 0  # rows that came or went
    added_weight: float = 0.0
    missing: int = 0  # deletes of rows that the state lacks
    ends_arcs: int = 0  # those of the batch's ends, now or before


class BatchExtremes(NamedTuple):
    largest_degree: int
    highest_key: int  # by its bits, which say how wide an integer id must be


class MissingRow(NamedTuple):
    src: int
    dst: int
    weight: float | None = None


def apply_batch(
    exchange: Exchange,
    index: StoredIndex,
    stored: list[Messages],
    changes: Messages,
    weighted: bool,
    first_label: int,
    directed: bool = False,
) -> Messages:
    """Return the new `Delta` and `Vertices`, before any overlap or label is mended.

    New vertices get labels from `first_label` up, which lies above every community's id.
    """
    batch = exchange.deliver(exchange.route(partial(_to_ends, directed), changes.only(EdgeRows)))
    with index.reading():
        needed = [messages.only(StoredVertices, StoredChanges, Delta) for messages in stored]
        step = partial(_apply, weighted, weighted or directed, first_label)
        applied = exchange.run(step, batch.only(BatchRows), index.look_up(batch), *needed)
    exchange.release(batch)
    return applied


def repartitioned(weighted: bool, inbox: Inbox) -> Iterator[Envelope]:
    """Send what was stored for fewer partitions to its new owners."""
    table = StoredChanges(*read_vertices(inbox, weighted).to_store(in_full=True))
    yield from to_owners(table.key, inbox.partitions, table)
    yield from lists_to_owners(Delta(*read_rows(inbox, Delta)), inbox.partitions)
    for paths in inbox.each(Paths):
        yield from lists_to_owners(paths, inbox.partitions)


def ask_index(inbox: Inbox, keys: Array, degrees: Array) -> Iterator[Envelope]:
    yield inbox.keep(Lookup(keys))
    yield to_driver(LookupStatistics(len(keys), degrees.sum()))


def _to_ends(directed: bool, inbox: Inbox) -> Iterator[Envelope]:
    for rows in inbox.in_batches(EdgeRows, EDGES_PER_PARTITION // 2):
        arcs = both_ways(rows.src, rows.dst, rows.weight, rows.copies, directed=directed)
        yield from lists_to_owners(BatchRows(*arcs), inbox.partitions)
        ends = factorize(arcs.receivers)[0]
        yield from to_owners(ends, inbox.partitions, Lookup(ends))
        yield to_driver(LookupStatistics(vertices=len(ends)))


def _apply(weighted: bool, has_strengths: bool, first_label: int, inbox: Inbox) -> Iterator[Envelope]:
    batch, delta = netted(read_rows(inbox, BatchRows)), read_rows(inbox, Delta)
    batch = of_receivers(batch, batch.counts > 0)
    keys = batch.receivers
    after = current_rows(inbox, joined(delta, batch), keys)  # all are netted, since the batch has every key
    if len((missing := _missing(after)).senders):
        batch, after = netted(batch, missing), netted(after, missing)
    changes, edges = _arc_changes(batch, after), as_edges(after)
    arcs = repair.fates(edges, netted(entries(changes.src, changes.dst, NO_WEIGHTS, changes.sign)))
    went = arcs.copies == repair.WENT
    reweighed = batch.keys[batch.keys != batch.senders] if weighted else arcs.keys[arcs.copies != repair.STAYED]
    removed = RemovedArcs(arcs.keys[went], arcs.senders[went])
    yield from inbox.keep_all(added_to(delta, batch), removed, Touched(keys, reweighed), changes)
    yield from _fates_and_lengths(inbox, arcs)

    has_rows = np.bincount(np.repeat(np.arange(len(keys)), after.counts), after.copies, len(keys)) > 0
    table = read_vertices(inbox, has_strengths).with_keys(keys)
    table.assign(keys, degree=edges.counts, present=has_rows | table.listed[table.places(keys)])
    if weighted:
        with np.errstate(over="ignore"):  # the caller refuses such weights
            table.assign(keys, strength=sum_by(np.repeat(np.arange(len(keys)), edges.counts), edges.weights, len(keys)))
    is_new = ~(table.was_present | table.fixed)
    table.label[is_new] = spare_labels(first_label, inbox, int(is_new.sum()), for_splits=False)
    yield from inbox.keep_all(table, Degrees(table.degree, table.present, table.was_present))
    yield to_driver(BatchExtremes(table.degree.max(initial=0), np.maximum(keys, ~keys)[has_rows].max(initial=0)))
    yield from _statistics(table, batch, missing, ends_arcs=len(arcs.senders))


def _arc_changes(batch: Rows, after: Rows) -> ArcChanges:
    keys = after.keys
    named = np.flatnonzero(Index(ascending(batch.senders)).places(after.senders) >= 0)
    named = named[repair.find(batch, keys[named], after.senders[named]) >= 0]
    now = entries(keys[named], after.senders[named], take(after.weights, named), after.copies[named])
    undone = entries(batch.keys, batch.senders, batch.weights, -batch.copies)
    signed = []
    for edges, sign in ((as_edges(netted(now, undone)), -1), (as_edges(netted(now)), 1)):
        weights = edges.weights if len(edges.weights) else np.ones(len(edges.senders))
        signed.append(entries(np.repeat(edges.receivers, edges.counts), edges.senders, weights, sign))
    changes = netted(*signed)
    return ArcChanges(changes.keys, changes.senders, changes.copies, changes.copies * changes.weights)


def _missing(rows: Rows) -> Rows:
    """Return the rows that would bring negative copies back to 0, in each direction if they have one."""
    outward = rows.outward if len(rows.outward) else rows.copies
    lacking_outward, lacking_inward = np.maximum(-outward, 0), np.maximum(outward - rows.copies, 0)
    short = np.flatnonzero(lacking := lacking_outward + lacking_inward)
    missing = entries(rows.keys[short], rows.senders[short], take(rows.weights, short), lacking[short])
    return missing._replace(outward=lacking_outward[short]) if len(rows.outward) else missing


def _fates_and_lengths(inbox: Inbox, arcs: Rows) -> Iterator[Envelope]:
    """Let both ends of each edge that went or came know whose list is the shorter."""
    places = np.flatnonzero(arcs.copies != repair.STAYED)
    rows = offsets(arcs.counts).searchsorted(places, "right") - 1
    keys, others, lengths = arcs.receivers[rows], arcs.senders[places], arcs.counts[rows]
    yield from inbox.keep_all(Fates(*arcs), ChangedFates(places, lengths, keys < others))
    yield from to_owners(others, inbox.partitions, OtherLengths(others, keys, lengths))


def _statistics(table: Vertices, batch: Rows, missing: Rows, ends_arcs: int) -> Iterator[Envelope]:
    """Count each row at one of its ends."""
    once, unmet = batch.keys <= batch.senders, missing.copies_as_src
    with np.errstate(over="ignore"):
        added = float(np.abs(batch.weights) @ np.maximum(batch.copies, 0)) if len(batch.weights) else 0.0
    yield to_driver(
        BatchStatistics(
            vertices=table.present.sum(),
            arcs=table.degree.sum(),
            rows=batch.copies[once].sum(),
            loops=batch.copies[batch.keys == batch.senders].sum(),
            churn=np.abs(batch.copies_as_src).sum(),
            added_weight=min(added, WEIGHT_CAP),
            missing=unmet.sum(),
            ends_arcs=ends_arcs,
        )
    )
    for place in np.flatnonzero(unmet)[:1]:
        yield to_driver(MissingRow(missing.keys[place], missing.senders[place], *missing.weights[place : place + 1]))
