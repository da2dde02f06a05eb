"""The graph as the pipeline sees it: one that was just loaded, or a stored one with a batch of changes.

A run is an update in which everything has changed. Both have a vertex table with the earlier communities, and both can
give the whole graph. Only a stored graph can spare that work.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from nslpa_spark.context import Context
from nslpa_spark.graph.changes import BatchStatistics
from nslpa_spark.graph.delta import Delta, StoredIndex, all_rows
from nslpa_spark.graph.overlaps import count_overlaps
from nslpa_spark.graph.partitions import DirectedStatistics, EdgeRows, Graph, ListedVertices, pack, total_weight
from nslpa_spark.graph.sizing import Sizing
from nslpa_spark.graph.triangles import DeltaStatistics, FirstStep, repair_overlaps
from nslpa_spark.graph.vertices import Departed, Earlier, Paths, Present, Triangles, Vertices
from nslpa_spark.inputs.weights import check_range, check_total
from nslpa_spark.runtime.exchange import Exchange, Messages
from nslpa_spark.runtime.messages import Envelope, Inbox, in_small_messages

COMPACTION_SHARE = 1 / 8  # of the index's arcs; a larger delta is written into it


class RowCounts(NamedTuple):
    rows: int = 0  # valid ones, with repeats and loops
    loops: int = 0
    invalid: int = 0


class IndexFacts(NamedTuple):
    """What a state knows of its adjacency index."""

    buckets: int
    arcs: int  # when it was written
    churn: int = 0  # the rows that have changed since the last rebuild


class LevelTotals(NamedTuple):
    """What modularity needs of a level of the hierarchy. The shares are of `total`, the weight at an earlier time."""

    communities: int
    inside: float
    expected: float
    total: float


@dataclass(frozen=True)
class Evidence:
    """What a manifest says of the state's evidence. `solve.evidence` describes that."""

    drift: float = 0.0
    links: int = 0  # their number
    too_small: int = 0  # the most communities that the size limit has had to mend at once
    too_large: int = 0
    levels: tuple[LevelTotals, ...] = ()  # below level 0

    @staticmethod
    def from_json(fields: dict[str, Any]) -> Evidence:
        return replace(Evidence(**fields), levels=tuple(LevelTotals(*level) for level in fields["levels"]))

    @property
    def limit_has_acted(self) -> bool:
        """Whether a size limit has had to act, so that vertices may be active and merges may gain."""
        return bool(self.too_small or self.too_large)


@dataclass
class GraphView(ABC):
    context: Context
    exchange: Exchange
    weighted: bool
    counts: RowCounts
    first_new_id: int  # the least id that a new community may get
    has_earlier: bool = False  # whether there is an earlier result, whose communities and ids go on
    earlier_levels: list[Messages] = field(default_factory=list)  # the `Paths` of an earlier hierarchy

    @property
    def is_rebuild(self) -> bool:
        """Whether this is a run, or an update that does all that a run does: overlaps, draft and index."""
        return True

    @property
    def has_strengths(self) -> bool:
        """Whether the edges differ in weight. Without a weight column, one that leads both ways weighs 2."""
        return self.weighted or self.context.options.keeps_direction

    @cached_property
    def packed(self) -> Graph:
        """The packed graph, which is built on first use."""
        context, options = self.context, self.context.options
        exchange, rows = self._rows()
        leaves_vote = options.hierarchy and not options.leaf_size and options.leaf_vote()[0] > 0
        overlaps = (self.has_overlaps and self._needs_overlaps()) or leaves_vote
        partitions = exchange.partitions
        what = f"{partitions:,} partitions" if partitions > 1 else "one partition"
        with context.progress.phase("pack", f"build {what}"):
            keeps_rows = self.is_rebuild and options.state is not None
            keeps_rows |= options.keeps_direction and "community_edges" in options.details
            built = pack(exchange, rows, overlaps, keeps_rows, options.keeps_direction)
            exchange.release(*rows)  # only from the working store; in `checkpoint_dir` they stay for a retry
        graph = Graph.of(exchange, built, self.has_strengths, options.objective_for(total_weight(built)))
        check_total(graph.objective.total)
        if options.refine:
            check_range(graph.lightest, graph.objective.total)
        if overlaps and partitions > 1:
            with context.progress.phase("overlap", f"count common neighbours on {graph.arcs // 2:,} edges"):
                graph = count_overlaps(graph)
        return graph

    @property
    def has_overlaps(self) -> bool:
        return any(c > 0 for c, _ in self.context.options.trials())

    @property
    def rewrites_index(self) -> bool:
        """Whether a state gets a new index and a new vertex table, rather than their changes."""
        return self.is_rebuild

    def repeats(self) -> int:
        """Return the number of rows that only repeat an edge. In a directed graph, its reverse is no repeat."""
        is_directed = self.context.options.keeps_direction
        distinct = self.packed.built.total(DirectedStatistics).edges if is_directed else self.size()[1]
        return self.counts.rows - self.counts.loops - distinct

    @abstractmethod
    def vertex_table(self) -> list[Messages]:
        """Return the messages for `read_vertices`, as far as they are known before the communities."""

    @abstractmethod
    def size(self) -> tuple[int, int]:
        """Return the numbers of vertices and of edges."""

    @abstractmethod
    def _rows(self) -> tuple[Exchange, list[Messages]]:
        """Return an exchange for the whole graph, and all its rows."""

    def _needs_overlaps(self) -> bool:
        return True

    def _counted_triangles(self) -> list[Messages]:
        return [self.packed.counted.only(Triangles)] if self.packed.counted else []


@dataclass(kw_only=True)
class FreshGraph(GraphView):
    rows: list[Messages]
    previous: Messages | None = None
    begins_state: bool = False  # then the fixed vertices of `previous` that the graph lacks may come later

    def start_from(self, previous: Messages, begins_state: bool = False) -> None:
        self.begins_state = begins_state
        self.previous, self.has_earlier, self.earlier_levels = previous, True, [previous.only(Paths)]

    def vertex_table(self) -> list[Messages]:
        earlier = [self.previous.only(Earlier, Departed)] if self.previous else []
        return [self.packed.built.only(Present), *self._counted_triangles(), *earlier]

    def size(self) -> tuple[int, int]:
        return self.packed.vertices, self.packed.arcs // 2

    def _rows(self) -> tuple[Exchange, list[Messages]]:
        return self.exchange, self.rows


@dataclass(kw_only=True)
class ChangedGraph(GraphView):
    index: StoredIndex
    stored: IndexFacts
    applied: Messages  # from `apply_batch`
    has_earlier: bool = True
    evidence: Evidence | None = None
    links: list[Messages] = field(default_factory=list)  # the `CommunityLinks` of the evidence
    rebuild_reason: str = ""  # empty unless it is a rebuild
    repaired: Messages | None = None  # from `repair_overlaps`
    check_fit: Callable[[Sizing], None] = lambda sizing: None

    @property
    def batch(self) -> BatchStatistics:
        return self.applied.total(BatchStatistics)

    @property
    def delta(self) -> Messages:
        return (self.repaired or self.applied).only(Delta)

    @property
    def is_rebuild(self) -> bool:
        return bool(self.rebuild_reason)

    @property
    def rewrites_index(self) -> bool:
        if self.is_rebuild or self.repaired is None:
            return True
        return self.repaired.total(DeltaStatistics).entries > COMPACTION_SHARE * self.stored.arcs

    def repair_overlaps(self, starts: Messages | None, first_step: FirstStep) -> Messages:
        with self.context.progress.phase("overlap", "repair the overlaps round the changes"):
            self.repaired = repair_overlaps(self.exchange, self.applied, starts, self.weighted, first_step)
        return self.repaired

    def vertex_table(self) -> list[Messages]:
        if self.is_rebuild or self.repaired is None:
            return [self.applied.only(Vertices), *self._counted_triangles()]
        return [self.applied.only(Vertices), self.repaired.only(Triangles)]

    def size(self) -> tuple[int, int]:
        return self.batch.vertices, self.batch.arcs // 2

    def whole_exchange(self) -> Exchange:
        """Return an exchange for work on all rows, once it is known that they fit the tasks."""
        self.check_fit(Sizing(self.counts.rows, self.exchange.partitions, self.weighted))
        return self.exchange.resized(self.exchange.partitions, self.counts.rows)

    def _rows(self) -> tuple[Exchange, list[Messages]]:
        exchange, step = self.whole_exchange(), partial(_as_loaded, self.weighted)
        with self.context.progress.phase("pack", "read the state's rows"), self.index.reading():
            rows = exchange.step(step, self.index.look_up(None), self.delta, self.applied.only(Vertices))
            return exchange, [exchange.deliver(rows, where_made=True)]

    def _needs_overlaps(self) -> bool:
        """A refinement that goes on from earlier communities ignores the overlaps, so it need not count them."""
        options = self.context.options
        return self.is_rebuild or not options.refine or options.max_memberships > 1


def _as_loaded(weighted: bool, inbox: Inbox) -> Iterator[Envelope]:
    table, rows = inbox.one(Vertices), all_rows(inbox)
    keys = rows.keys
    once = np.repeat(np.arange(len(keys), dtype=np.int32), rows.copies_as_src)
    yield from in_small_messages(
        EdgeRows(keys[once], rows.senders[once], rows.weights[once] if weighted else rows.weights)
    )
    listed = table.key[table.listed]
    yield from in_small_messages(ListedVertices(listed, listed, np.zeros(len(listed) if weighted else 0)))
