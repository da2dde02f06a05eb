"""A state's rows: those in its adjacency index, plus a *delta* that sums all batches since the index was written."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import AbstractContextManager
from typing import NamedTuple, Protocol

import numpy as np
import pyarrow as pa

from nslpa_spark.graph.index import in_buckets
from nslpa_spark.graph.partitions import MergedRows, read_partition
from nslpa_spark.kernels.gather import Edges, edges_of, of_receivers
from nslpa_spark.kernels.index import Index
from nslpa_spark.kernels.jit import Array
from nslpa_spark.kernels.partition import NO_WEIGHTS
from nslpa_spark.kernels.rows import Rows, as_edges, as_rows, joined, with_delta, without_entries
from nslpa_spark.runtime.exchange import Messages
from nslpa_spark.runtime.messages import Inbox, stored_as


@stored_as("patch")
class Delta(Rows):
    """The rows that came since the index was written, with negative copies for those that went."""


class IndexedRows(Rows):
    """Rows of own vertices, as the index has them."""


class Lookup(NamedTuple):
    """The own vertices whose rows are wanted."""

    keys: Array


class LookupStatistics(NamedTuple):
    vertices: int = 0
    arcs: int = 0


class StoredIndex(Protocol):
    def look_up(self, wanted: Messages | None) -> Messages:
        """Send `IndexedRows` to the owners: those of the `Lookup` in `wanted`, or else all."""

    def reading(self) -> AbstractContextManager[object]:
        """Steps that take what was looked up are computed inside this."""


def read_rows(inbox: Inbox, message_type: type[Rows]) -> Rows:
    return joined(*inbox.each(message_type))


def current_rows(inbox: Inbox, delta: Rows, keys: Array | None = None) -> Rows:
    """Return the rows of the distinct `keys` that were looked up, or of all vertices."""
    indexed = read_rows(inbox, IndexedRows)
    if keys is None:
        return with_delta(indexed, delta)
    wanted = Index(keys)
    found = np.full(len(keys) + 1, -1)
    found[wanted.places(indexed.receivers)] = np.arange(len(indexed.receivers))
    found = found[:-1]  # each key once: after a change of partitions, a bucket may have come twice
    if np.count_nonzero(found >= 0) < len(indexed.receivers):
        indexed = of_receivers(indexed, np.sort(found[found >= 0]))
    changes = of_receivers(delta, wanted.places(delta.receivers) >= 0)
    return with_delta(indexed, joined(changes, without_entries(keys[found < 0])))


def all_rows(inbox: Inbox) -> Rows:
    return current_rows(inbox, read_rows(inbox, Delta))


def looked_up_edges(inbox: Inbox, overlaps: bool) -> Edges:
    """Return the edges of the vertices in the inbox's `Lookup`."""
    edges = as_edges(current_rows(inbox, read_rows(inbox, Delta), inbox.one(Lookup).keys))
    return edges if overlaps else edges._replace(overlaps=edges.overlaps[:0])


def added_to(delta: Rows, more: Rows) -> Delta:
    summed = with_delta(delta, more)
    return Delta(*of_receivers(summed, summed.counts > 0))


def index_of_graph(buckets: int, weighted: bool, inbox: Inbox) -> Iterator[pa.RecordBatch]:
    """Unpack a partition that was packed with its `MergedRows` as a state's index."""
    partition, merged = read_partition(inbox)[0], read_rows(inbox, MergedRows)
    partition = partition if weighted else partition._replace(weights=NO_WEIGHTS)  # a directed one always has some
    keys, theirs = partition.own_keys, Index(merged.receivers)

    def rows_of(places: Array) -> Rows:
        edges, found = edges_of(partition, places)[0], theirs.places(keys[places])
        rows = as_rows(edges, np.repeat(found < 0, edges.counts).astype(np.int64))  # merged arcs bring only overlaps
        if found.max(initial=-1) < 0:
            return rows
        rows = with_delta(rows, of_receivers(merged, found[found >= 0]))
        return of_receivers(rows, Index(rows.receivers).places(keys[places]))

    return in_buckets(keys, rows_of, buckets, inbox)


def compacted_index(buckets: int, inbox: Inbox) -> Iterator[pa.RecordBatch]:
    """Unpack the index and the delta as one index."""
    rows = all_rows(inbox)
    used = np.flatnonzero(rows.counts)
    used = used[np.argsort(rows.receivers[used])]
    return in_buckets(rows.receivers[used], lambda places: of_receivers(rows, used[places]), buckets, inbox)
