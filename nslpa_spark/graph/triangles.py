"""Repairing a state's overlaps and its counts of triangles after a batch. `kernels.repair` has the method."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from nslpa_spark.graph.changes import ChangedFates, Fates, OtherLengths, Touched
from nslpa_spark.graph.delta import Delta, added_to, read_rows
from nslpa_spark.graph.vertices import Triangles, Vertices
from nslpa_spark.kernels import repair
from nslpa_spark.kernels.gather import of_receivers
from nslpa_spark.kernels.index import ascending
from nslpa_spark.kernels.jit import Array
from nslpa_spark.kernels.partition import NO_KEYS
from nslpa_spark.kernels.rows import Rows, netted
from nslpa_spark.runtime.exchange import Exchange, Messages
from nslpa_spark.runtime.messages import Envelope, Inbox, lists_to_owners, to_driver, to_owners


class WedgeStarts(NamedTuple):
    """The places among `Fates` of the changed edges for which this end sends its neighbours."""

    places: Array


class WedgeStatistics(NamedTuple):
    wedges: int = 0


class OverlapChanges(Rows):
    """What to add to the overlaps of some arcs."""


class DeltaStatistics(NamedTuple):
    entries: int = 0


class Affected(NamedTuple):
    """A partition's vertex table, and the vertices in it that a batch affects."""

    table: Vertices
    touched: Touched
    frontier: Array  # the rows of those that have edges, and whose votes have changed


# The first step of solving. It shares a pass over the vertex table with the repair.
FirstStep = Callable[[Affected, Inbox], Iterable[Envelope]]


def choose_wedge_starts(exchange: Exchange, applied: Messages) -> Messages:
    """Return `WedgeStarts`, whose statistics say how much work the repair will be."""
    return exchange.run(_choose_starts, applied.only(ChangedFates, OtherLengths))


def repair_overlaps(
    exchange: Exchange, applied: Messages, starts: Messages | None, weighted: bool, first_step: FirstStep
) -> Messages:
    """Return the final `Delta`, `Triangles`, and what `first_step` sends. A state without overlaps has no `starts`."""
    changes = []
    if starts:
        wedges = exchange.step(_send_wedges, applied.only(Fates), starts)
        changes = [exchange.step(partial(_close_wedges, weighted), applied.only(Fates), wedges)]
    repaired = exchange.run(partial(_repair, first_step), applied.only(Vertices, Delta, Touched), *changes)
    exchange.release(starts)
    return repaired


def _choose_starts(inbox: Inbox) -> Iterator[Envelope]:
    ours, told = inbox.one(ChangedFates), inbox.joined(OtherLengths, OtherLengths(NO_KEYS, NO_KEYS, NO_KEYS))
    theirs = told.length[np.lexsort((told.other, told.key))]  # the same arcs as ours, in their order
    is_shorter = (ours.length < theirs) | ((ours.length == theirs) & ours.has_smaller_key)
    yield inbox.keep(WedgeStarts(ours.place[is_shorter]))
    yield to_driver(WedgeStatistics(ours.length[is_shorter].sum()))


def _send_wedges(inbox: Inbox) -> Iterator[Envelope]:
    wedges = repair.wedges(inbox.one(Fates), inbox.one(WedgeStarts).places)
    return to_owners(wedges.v, inbox.partitions, wedges)


def _close_wedges(weighted: bool, inbox: Inbox) -> Iterator[Envelope]:
    if repair.Wedges in inbox:
        changes = repair.overlap_changes(inbox.one(Fates), inbox.joined(repair.Wedges), weighted)
        yield from lists_to_owners(OverlapChanges(*changes), inbox.partitions)


def _repair(first_step: FirstStep, inbox: Inbox) -> Iterator[Envelope]:
    table, touched, changes = inbox.one(Vertices), inbox.one(Touched), netted(read_rows(inbox, OverlapChanges))
    changes = of_receivers(changes, changes.counts > 0)
    yield inbox.keep(delta := added_to(read_rows(inbox, Delta), changes))
    yield to_driver(DeltaStatistics(len(delta.senders)))
    closed = table.closed[table.places(changes.receivers)]
    np.add.at(closed, np.repeat(np.arange(len(closed)), changes.counts), changes.overlaps.astype(np.int64))
    yield inbox.keep(Triangles(changes.receivers, closed))

    frontier = table.places(ascending(np.r_[touched.reweighed, changes.receivers]))
    yield from first_step(Affected(table, touched, frontier[table.degree[frontier] > 0]), inbox)
