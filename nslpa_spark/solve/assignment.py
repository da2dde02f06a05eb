"""An *assignment* gives each vertex of a packed graph a label. Its operations are steps, for any exchange."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from nslpa_spark.context import Context
from nslpa_spark.graph.partitions import Graph, read_partition
from nslpa_spark.graph.vertices import EdgeSums, LabelChanges, Labels, read_vertices
from nslpa_spark.kernels.jit import Array
from nslpa_spark.kernels.partition import Partition
from nslpa_spark.kernels.sequential import propagate_whole
from nslpa_spark.kernels.superstep import CHANGED_OR_DEFERRED, FIXED, Labelling, Rule, Tally
from nslpa_spark.report import Superstep
from nslpa_spark.runtime.aggregate import Entries, answers, look_up, reduce_by_label
from nslpa_spark.runtime.exchange import Exchange, Messages
from nslpa_spark.runtime.messages import Envelope, Inbox, Step, to_driver, to_owners
from nslpa_spark.solve.connectivity import LabelStatistics, keep_labels, restart_flags, split, with_sums
from nslpa_spark.solve.layers import LabelReader, to_ghosts
from nslpa_spark.solve.loop import GraphPropagation
from nslpa_spark.solve.measure import Measures, measure, of_assignment
from nslpa_spark.solve.schedule import Schedule

WholeSolver = Callable[[Partition, Labelling, Rule], tuple[Labelling, int]]  # it also returns its number of moves


class OtherLabels(Labels):
    """A second assignment of the same vertices."""


@dataclass
class Work:
    """What a trial has taken so far."""

    name: str  # of its checkpoints
    max_supersteps: int
    propagations: int = 0
    log: list[Superstep] = field(default_factory=list)
    changes: int = 0  # those that were kept. `best_of` takes 0 to mean that the earlier communities are as they were
    converged: bool = True  # its latest propagation
    is_paused: bool = False  # likewise. Its labels are then not connected
    left_parts_unfinished: bool = False  # whether its latest work on a graph of parts may have left cuts or merges
    required_score: float = -math.inf  # an unchanged trial is preferred only if it reaches this

    @property
    def supersteps_left(self) -> int:
        return self.max_supersteps - len(self.log)

    @property
    def next_propagation(self) -> str:
        """The name of its checkpoints."""
        return f"{self.name}_{self.propagations + 1}"

    def record(self, log: list[Superstep], converged: bool) -> None:
        self.propagations += 1
        self.log += log
        self.changes += sum(row.changes for row in log)
        self.converged = converged


@dataclass(frozen=True)
class Assignment:
    """While a graph is solved, a label is the key of a vertex. For the further outputs, it is a community's id.

    Fixed vertices never move, so those that are fixed at one id share their label.
    """

    context: Context
    graph: Graph
    messages: Messages | None = None  # from `keep_labels`. Without them, every vertex has its own label
    is_connected: bool = False  # then each label is its smallest key, and the messages have `EdgeSums` too
    lacks_only_sums: bool = False  # for `is_connected`

    @staticmethod
    def of_earlier(context: Context, graph: Graph, vertex_table: list[Messages]) -> Assignment:
        """Give each vertex the smallest key of its earlier community, which no other vertex can begin with."""
        least = reduce_by_label(graph.exchange, np.minimum, partial(_earlier_keys, graph.weighted), *vertex_table)
        return Assignment(context, graph, graph.exchange.run(partial(_start, graph.weighted), *vertex_table, least))

    @property
    def exchange(self) -> Exchange:
        return self.graph.exchange

    @property
    def partitions(self) -> int:
        return self.graph.partitions

    @property
    def fits_one_task(self) -> bool:
        return self.partitions == 1 or Schedule(self.graph.vertices, self.graph.arcs, self.partitions).fits_one_task

    @property
    def room(self) -> float:
        """The most arcs of a community that a task takes whole."""
        return math.inf if self.fits_one_task else Schedule(self.graph.vertices, self.graph.arcs, self.partitions).room

    @property
    def labels(self) -> Messages:
        return self.messages.only(Labels) if self.messages else self.exchange.step(_own_labels, self.graph.layout)

    @property
    def count(self) -> int:
        """The number of labels, provided that each is the key of one of its own vertices."""
        return self.messages.total(LabelStatistics).roots if self.messages else self.graph.vertices

    @property
    def has_fixed(self) -> bool:
        return self.messages is not None and self.messages.total(LabelStatistics).fixed > 0

    def with_ghosts(self) -> list[Messages]:
        """Return the labels as `LabelReader.known` takes them."""
        if self.messages is None:
            return []
        ghosts = [self.exchange.step(_tell_ghosts, self.graph.layout, self.labels)] if self.partitions > 1 else []
        return [self.labels, *ghosts]

    def run_step(self, step: Step, *inputs: Messages) -> Assignment:
        """Return the assignment that a step makes with `keep_labels`."""
        return Assignment(self.context, self.graph, self.exchange.run(step, *inputs))

    def singletons(self) -> Assignment:
        return Assignment(self.context, self.graph)

    def release(self) -> None:
        self.exchange.release(self.messages)

    def propagated(self, work: Work, rule: Rule, supersteps: int, pauses_within: float = 0) -> Assignment:
        """Run at most so many supersteps, and connect the labels. One partition gets one sweep, and no split.

        If the first superstep changes some vertices, but no more than `pauses_within`, the work pauses there.
        """
        if self.partitions == 1:
            return self._swept(work, _sweep_once, rule)
        propagation = self._propagation(work, rule, work.next_propagation, supersteps, pauses_within)
        work.record(propagation.log, propagation.has_converged)
        found, labels, work.is_paused = self, propagation.labels, propagation.is_paused
        may_differ = propagation.has_resumed or any(row.changes for row in propagation.log)
        if work.is_paused:
            found = self.run_step(partial(_apply_changes, labels.reader), *labels.own)
        elif may_differ or not self.is_connected:
            connect = with_sums if self.lacks_only_sums and not may_differ else split
            with self.context.progress.phase("split", "connected components of each label"):
                connected = connect(self.graph, labels.reader, labels.messages)
            found = Assignment(self.context, self.graph, connected, is_connected=True)
        labels.release()
        return found

    def first_superstep(self, work: Work, rule: Rule) -> list[Superstep]:
        """Return the log of the superstep with which `propagated` would begin, and drop its labels."""
        with self.exchange.scope():
            return self._propagation(work, rule, name=None, supersteps=1).log

    def solved(self, work: Work, rule: Rule, solver: WholeSolver) -> Assignment:
        """Run a function of `kernels.levels`. The graph must be one partition."""
        with self.context.progress.phase("merge", f"{self.graph.vertices:,} communities, in one task"):
            return self._swept(work, solver, rule)

    def connected(self) -> Assignment:
        if self.is_connected:
            return self
        return replace(self, messages=split(self.graph, LabelReader(), self.with_ghosts()), is_connected=True)

    def measures(self) -> Measures:
        messages = self.connected().messages
        assert messages is not None
        return measure(self.exchange, self.graph.objective, of_assignment, messages.only(Labels, EdgeSums))

    def relative_score(self) -> float:
        with self.exchange.scope():
            return self.measures().relative_score

    def with_fixed_of(self, earlier: Assignment) -> Assignment:
        """Fix the vertices that are fixed in `earlier`, each group under its smallest key."""
        least = reduce_by_label(self.exchange, np.minimum, _fixed_keys, earlier.labels)
        return self.run_step(_fix, self.labels, earlier.as_other(), least)

    def intersection(self, other: Assignment) -> Assignment:
        """Let vertices share a label where they do in both."""
        both = (self.labels, other.as_other())
        return self.run_step(_intersect, *both, reduce_by_label(self.exchange, np.minimum, _keys_by_pair, *both))

    def projected_from(self, above: Assignment) -> Assignment:
        """Give each vertex the label that its label has in `above`, which is on the graph of these communities."""
        entries = above.exchange.step(partial(_as_entries, self.partitions), above.labels)
        return self.run_step(_take_answers, self.labels, look_up(self.exchange, entries, own_labels_of, self.labels))

    def with_labels_from(self, subgraph: Assignment) -> Assignment:
        """Give the vertices of `subgraph` the labels that they have there."""
        return self.with_changes(subgraph.exchange.step(partial(_as_changes, self.partitions), subgraph.labels))

    def with_changes(self, changes: Messages) -> Assignment:
        """Give the vertices in `LabelChanges` their new labels."""
        return self.run_step(partial(_apply_changes, LabelReader()), self.labels, changes)

    def as_other(self) -> Messages:
        return self.labels.read_as(Labels, OtherLabels)

    def _propagation(
        self, work: Work, rule: Rule, name: str | None, supersteps: int, pauses_within: float = 0
    ) -> GraphPropagation:
        with self.context.progress.phase("propagate", f"c = {rule.c:g}, seed {rule.seed}"):
            start = self.labels if self.messages else None
            propagation = GraphPropagation(self.context, self.graph, rule, start, name, first=len(work.log) + 1)
            propagation.pauses_within = pauses_within
            propagation.run(min(supersteps, work.supersteps_left))
        return propagation

    def _swept(self, work: Work, solve: WholeSolver, rule: Rule) -> Assignment:
        swept = self.run_step(partial(_solve_whole, solve, rule), *self.graph.messages(rule.c > 0), *self.with_ghosts())
        work.changes += swept.labels.total(Tally).moves
        return swept


@contextmanager
def keeping(assignment: Assignment) -> Iterator[list[Assignment]]:
    """Release all that is made inside on the assignment's exchange, except the assignments that the block lists."""
    assignments: list[Assignment] = []
    with assignment.exchange.scope() as kept:
        yield assignments
        kept += [made.messages for made in assignments if made.messages]


def own_labels_of(inbox: Inbox) -> Array:
    return inbox.one(Labels).label


def _earlier_keys(weighted: bool, inbox: Inbox) -> tuple[Array, Array]:
    table = read_vertices(inbox, weighted)
    known = table.present & (table.was_present | table.fixed)
    return table.community[known], table.key[known]


def _start(weighted: bool, inbox: Inbox) -> Iterator[Envelope]:
    table = read_vertices(inbox, weighted)
    known, labels = table.present & (table.was_present | table.fixed), table.key.copy()
    labels[known] = answers(inbox, table.community[known])
    flags = np.where(known, restart_flags(table.fixed * np.uint8(FIXED)), np.uint8(CHANGED_OR_DEFERRED))
    if table.present.any():  # a partition may own only vertices that the graph lacks
        yield from keep_labels(inbox, table.key[table.present], labels[table.present], flags[table.present])


def _own_labels(inbox: Inbox) -> Iterator[Envelope]:
    keys = read_partition(inbox)[0].own_keys
    yield inbox.keep(Labels(keys, keys, np.full(len(keys), CHANGED_OR_DEFERRED, np.uint8)))


def _tell_ghosts(inbox: Inbox) -> Iterator[Envelope]:
    yield from to_ghosts(read_partition(inbox)[1], inbox.one(Labels))


def _sweep_once(whole: Partition, state: Labelling, rule: Rule) -> tuple[Labelling, int]:
    state, tally = propagate_whole(whole, rule, state)
    return state, tally.moves


def _solve_whole(solve: WholeSolver, rule: Rule, inbox: Inbox) -> Iterator[Envelope]:
    whole, _ = read_partition(inbox)
    state, moves = solve(whole, LabelReader().known(whole, inbox)._replace(volumes=rule.volumes(whole)), rule)
    yield from keep_labels(inbox, whole.keys, state.labels, restart_flags(state.flags))
    yield to_driver(Tally(moves=moves))


def _fixed_keys(inbox: Inbox) -> tuple[Array, Array]:
    own = inbox.one(Labels)
    fixed = own.flags & FIXED > 0
    return own.label[fixed], own.key[fixed]


def _fix(inbox: Inbox) -> Iterator[Envelope]:
    own, earlier = inbox.one(Labels), inbox.one(OtherLabels)
    fixed = earlier.flags & FIXED > 0
    own.label[fixed], own.flags[fixed] = answers(inbox, earlier.label[fixed]), earlier.flags[fixed]
    return keep_labels(inbox, own.key, own.label, own.flags)


def _keys_by_pair(inbox: Inbox) -> tuple[Array, Array]:
    own = inbox.one(Labels)
    return np.column_stack((own.label, inbox.one(OtherLabels).label)), own.key


def _intersect(inbox: Inbox) -> Iterator[Envelope]:
    own = inbox.one(Labels)
    pairs = np.column_stack((own.label, inbox.one(OtherLabels).label))
    return keep_labels(inbox, own.key, answers(inbox, pairs), own.flags)


def _as_entries(partitions: int, inbox: Inbox) -> Iterator[Envelope]:
    own = inbox.one(Labels)
    return to_owners(own.key, partitions, Entries(own.key, own.label))


def _take_answers(inbox: Inbox) -> Iterator[Envelope]:
    own = inbox.one(Labels)
    return keep_labels(inbox, own.key, answers(inbox, own.label), own.flags)


def _as_changes(partitions: int, inbox: Inbox) -> Iterator[Envelope]:
    own = inbox.one(Labels)
    return to_owners(own.key, partitions, LabelChanges(own.key, own.label, own.flags))


def _apply_changes(reader: LabelReader, inbox: Inbox) -> Iterator[Envelope]:
    keys, state = reader.own(inbox)
    return keep_labels(inbox, keys, state.labels, restart_flags(state.flags))
