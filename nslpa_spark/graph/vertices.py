"""A partition's *vertex table*: a row for each vertex of the graph or of the earlier result, in order of key.

Each stage sends the columns that it has found as messages of its own, and `read_vertices` puts them together. A state
stores the table as of its last compaction, and the rows that have changed since.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from nslpa_spark.kernels.index import Index
from nslpa_spark.kernels.jit import Array
from nslpa_spark.kernels.partition import NO_KEYS, NO_VOLUMES
from nslpa_spark.runtime.messages import Inbox, M, concatenated, repeats_in, selected, stored_as

_EVIDENCE = ("lead", "depth")


class Earlier(NamedTuple):
    """Rows of the result that a run starts from."""

    key: Array
    community: Array
    fixed: Array
    was_present: Array | bool = True  # a state also keeps the fixed vertices that its graph lacks


class Departed(NamedTuple):
    """The earlier communities of vertices that have no key, since the graph does not know their ids."""

    community: Array


@stored_as("paths")
class Paths(NamedTuple):
    """A hierarchy: vertex i is in the next `counts[i]` communities, from level 0 down."""

    key: Array
    counts: Array
    ids: Array


class Present(NamedTuple):
    """All own vertices of a graph."""

    key: Array
    listed: Array
    present: bool = True


class Triangles(NamedTuple):
    key: Array
    closed: Array


class EdgeSums(NamedTuple):
    """Each vertex's share of its community's totals."""

    key: Array
    degree: Array
    inner: Array
    strength: Array | None = None
    cut: Array | None = None
    volumes: Array = NO_VOLUMES  # where they do not follow from the strength, as in a graph of communities
    against: Array | None = (
        None  # in a signed graph: the size of its negative arcs inside. The rest count positive ones
    )


class VertexEvidence(NamedTuple):
    """The columns of `solve.evidence`."""

    key: Array
    lead: Array
    depth: Array


@repeats_in("label")
class Labels(NamedTuple):
    """All own vertices, with their labels and their flags."""

    key: Array
    label: Array
    flags: Array
    volumes: Array = NO_VOLUMES  # during supersteps with an objective


class LabelChanges(NamedTuple):
    """Some own vertices, as a later superstep has left them."""

    key: Array
    label: Array
    flags: Array
    layer: int = 0


@stored_as("vertices")
class StoredVertices(NamedTuple):
    key: Array
    community: Array  # before the run or the batch, until the ids have been carried on
    present: Array  # in the graph. A fixed vertex keeps its row and its community while it is not
    listed: Array  # in the user's table of vertices, so it never leaves
    fixed: Array
    degree: Array
    inner: Array  # its edges inside its community, each counted at the end with the smaller key
    closed: Array  # twice its triangles
    strength: Array | None = None  # with weights
    cut: Array | None = None  # with weights: that of its edges to other communities
    lead: Array | None = None  # None stands for all 0, here and for the depth
    depth: Array | None = None


@stored_as("vertex changes")
class StoredChanges(StoredVertices):
    """The rows that differ from `StoredVertices`."""


class Vertices(NamedTuple):
    """The columns of `StoredVertices`, and those that last for one run."""

    key: Array
    community: Array
    present: Array
    listed: Array
    fixed: Array
    degree: Array
    inner: Array
    closed: Array
    lead: Array
    depth: Array
    was_present: Array  # before the run or the batch
    label: Array
    differs: Array  # from `StoredVertices`
    strength: Array | None = None
    cut: Array | None = None

    @property
    def strengths(self) -> Array:
        return self.degree.astype(np.float64) if self.strength is None else self.strength

    def places(self, keys: Array) -> Array:
        """Return the row of each key, or -1."""
        if np.array_equal(keys, self.key):
            return np.arange(len(keys))
        # A binary search is the quicker for few keys, and for keys in order.
        if not len(self.key) or (16 * len(keys) > len(self.key) and (keys[1:] < keys[:-1]).any()):
            return Index(self.key).places(keys)
        places = self.key.searchsorted(keys)
        return np.where(self.key.take(places, mode="clip") == keys, places, -1)

    def with_keys(self, keys: Array) -> Vertices:
        """Return the table with a row for each of these distinct keys. A new row's other columns are 0."""
        if not len(self.key):
            zeros = (None if column is None else np.zeros(len(keys), column.dtype) for column in self)
            return Vertices._make(zeros)._replace(key=np.sort(keys))
        new = np.sort(keys[self.places(keys) < 0])
        if not len(new):
            return self
        at = self.key.searchsorted(new)
        grown = Vertices._make(None if column is None else np.insert(column, at, 0) for column in self)
        grown.key[at + np.arange(len(new))] = new
        return grown

    def assign(self, key: Array, **columns: Array | bool | None) -> None:
        """Set some columns in the rows of these keys."""
        places = slice(None) if np.array_equal(key, self.key) else self.places(key)
        for name, values in columns.items():
            if values is not None:
                if name in StoredVertices._fields:
                    self.differs[places] |= getattr(self, name)[places] != values
                getattr(self, name)[places] = values

    def updated(self, message: NamedTuple) -> Vertices:
        """Return the table with those fields of `message` that are columns. This table's arrays may be changed."""
        columns = {name: values for name, values in message._asdict().items() if name in self._fields}
        table = self.with_keys(columns["key"])
        table.assign(**columns)
        return table

    def edge_sums(self) -> EdgeSums:
        return EdgeSums(self.key, self.degree, self.inner, self.strength, self.cut)

    def to_store(self, in_full: bool) -> StoredVertices:
        if in_full:
            return selected(self._as(StoredVertices), self.present | self.fixed)
        return selected(self._as(StoredChanges), self.differs)

    def _as(self, message_type: type[M]) -> M:
        unused = [name for name in _EVIDENCE if not getattr(self, name).any()]
        return message_type._make(None if name in unused else getattr(self, name) for name in message_type._fields)


def read_vertices(inbox: Inbox, weighted: bool) -> Vertices:
    """Return the table, with all columns that the inbox has for it."""
    table = inbox.one(Vertices) if Vertices in inbox else _stored(inbox, weighted)
    for message_type in (Present, Earlier, EdgeSums, Triangles, VertexEvidence, Labels):
        if message_type in inbox:
            table = table.updated(inbox.joined(message_type))
    for changes in sorted(inbox.each(LabelChanges), key=lambda changes: changes.layer):
        table.assign(changes.key, label=changes.label)
    return table


def spare_labels(first: int, inbox: Inbox, count: int, for_splits: bool) -> Array:
    """Return labels from `first` up that no other partition gives out, for new vertices or else for splits."""
    return first + 2 * (inbox.part + inbox.partitions * np.arange(count)) + int(for_splits)


def _stored(inbox: Inbox, weighted: bool) -> Vertices:
    """Return a state's table, or an empty one. The first release stored its marks as integers."""
    weights = (np.empty(0), np.empty(0)) if weighted else (None, None)
    empty = StoredVertices._make((*[NO_KEYS] * 8, *weights, NO_KEYS, NO_KEYS))
    stored = _joined(inbox, StoredVertices) if StoredVertices in inbox else empty
    marks = {name: getattr(stored, name).astype(np.bool_) for name in ("present", "listed", "fixed")}
    unset = np.zeros(len(stored.key), np.bool_)
    table = Vertices(**stored._asdict() | marks, was_present=unset, label=stored.community, differs=unset.copy())
    if StoredChanges in inbox:
        table = table.updated(changes := _joined(inbox, StoredChanges))
        table.assign(changes.key, differs=True)
    return table._replace(was_present=table.present.copy(), label=table.community.copy())


def _joined(inbox: Inbox, message_type: type[StoredVertices]) -> StoredVertices:
    def with_evidence(rows: StoredVertices) -> StoredVertices:
        return rows._replace(**{name: np.zeros_like(rows.key) for name in _EVIDENCE if getattr(rows, name) is None})

    return concatenated([with_evidence(rows) for rows in inbox.each(message_type)])
