"""The superstep loop: sweep the frontier until no vertex is active. A run, an update and the experiments all use it."""

from __future__ import annotations

import math
import time
from abc import ABC, abstractmethod
from dataclasses import replace
from typing import NamedTuple

from nslpa_spark.context import Context
from nslpa_spark.graph.index import build_index
from nslpa_spark.graph.partitions import Graph
from nslpa_spark.kernels.superstep import Rule, SweepPlan, Tally
from nslpa_spark.options import ExchangeName
from nslpa_spark.platform.progress import log
from nslpa_spark.report import Superstep
from nslpa_spark.runtime.exchange import Messages
from nslpa_spark.runtime.spark import SparkExchange
from nslpa_spark.solve.schedule import Schedule
from nslpa_spark.solve.supersteps import GraphLabels, OverfullError, superstep


class NextSuperstep(NamedTuple):
    """What the loop must know of a superstep before it chooses the carrier."""

    plan: SweepPlan
    arcs: float  # of its frontier, perhaps as a guess
    suits_messages: bool  # whether the frontier is small enough for aggregateMessages


class Propagation(ABC):
    """One series of supersteps. A subclass says where their votes come from."""

    def __init__(self, context: Context, first: int = 1) -> None:
        """The log numbers the supersteps from `first` on."""
        self.context, self.first = context, first
        self.log: list[Superstep] = []
        self.last: Tally | None = None
        self.pauses_within = 0.0  # it pauses after a first superstep that changes some vertices, but no more than this

    @property
    def has_converged(self) -> bool:
        return self.last is not None and not self.last.woken

    @property
    def is_paused(self) -> bool:
        return len(self.log) == 1 and 0 < self.log[0].changes <= self.pauses_within

    def run(self, most_supersteps: int) -> None:
        while len(self.log) < most_supersteps and not (self.has_converged or self.is_paused):
            number, shown, started = len(self.log) + 1, self.first + len(self.log), time.perf_counter()
            with self.context.progress.jobs(f"superstep {shown}"):
                if (upcoming := self.next_superstep(number)) is None:
                    self.last = Tally()
                    return
                carrier = self.context.carrier
                if carrier == "auto":
                    carrier = "messages" if upcoming.suits_messages else "packed"
                plan, last = self.sweep(upcoming, carrier)
                seconds, self.last = round(time.perf_counter() - started, 3), last
                self.log.append(Superstep(shown, last.frontier, last.changes, plan.partitions, carrier, seconds))
                self.save(is_last=self.has_converged or self.is_paused or number == most_supersteps)
            log.info(
                "  superstep %d: frontier %s, %s changed (%s, %.1f s)",
                *(shown, f"{last.frontier:,}", f"{last.changes:,}", carrier, time.perf_counter() - started),
            )

    @abstractmethod
    def next_superstep(self, number: int) -> NextSuperstep | None:
        """Return the next superstep, or None if the frontier is known to be empty."""

    @abstractmethod
    def sweep(self, upcoming: NextSuperstep, carrier: ExchangeName) -> tuple[SweepPlan, Tally]:
        """Run a superstep. Return the plan as it ran, and what it did."""

    def save(self, is_last: bool) -> None:  # noqa: B027
        """Write a checkpoint, if one is due."""


class GraphPropagation(Propagation):
    """Supersteps on a packed graph, as `Schedule` orders them."""

    def __init__(
        self, context: Context, graph: Graph, rule: Rule, start: Messages | None, name: str | None, first: int
    ) -> None:
        """It goes on from the checkpoint of that `name`, if there is one. Without a name it saves none."""
        super().__init__(context, first)
        has_objective, self.name = rule.objective is not None, name
        refines_labels = has_objective and start is not None
        self.schedule = Schedule(graph.vertices, graph.arcs, graph.partitions, has_objective, refines_labels)
        saved = context.checkpoints.load(name, graph, context.progress.warn) if context.checkpoints and name else None
        self.has_resumed = saved is not None
        if saved:
            start, self.last, self.log = saved
            log.info("  resuming from the checkpoint after superstep %d", self.log[-1].superstep)
        self.labels = GraphLabels(graph, rule, start)
        graph.exchange.release(saved.labels if saved else None)

    def next_superstep(self, number: int) -> NextSuperstep:
        schedule, last = self.schedule, self.last
        suits_messages = self._is_sparse(number) and schedule.suits_messages(schedule.expected_arcs(last))
        if schedule.is_wide(number):
            last = self.labels.widen(schedule.room)
        return NextSuperstep(schedule.plan(number, last), schedule.expected_arcs(last), suits_messages)

    def sweep(self, upcoming: NextSuperstep, carrier: ExchangeName) -> tuple[SweepPlan, Tally]:
        graph, plan = self.labels.graph, upcoming.plan
        may_look_up = isinstance(graph.exchange, SparkExchange) and not self.schedule.fits_one_task
        by_lookup = may_look_up and self._is_sparse(plan.number) and self.labels.activated is not None
        if by_lookup and graph.index is None:
            with self.context.progress.phase("index", "build the adjacency index for sparse supersteps"):
                graph.index = build_index(graph)
        try:
            return plan, superstep(self.labels, plan, carrier, by_lookup, upcoming.arcs)
        except OverfullError as found:
            plan = replace(self.schedule.sized(plan, found.arcs), survey=False, most_arcs=math.inf)
            return plan, superstep(self.labels, plan, carrier, by_lookup, found.arcs)

    def save(self, is_last: bool) -> None:
        checkpoints = self.context.checkpoints
        if checkpoints and self.name and self.last and checkpoints.is_due(self.schedule.vertices, is_last):
            checkpoints.save(self.name, self.labels, self.last, self.log)

    def _is_sparse(self, number: int) -> bool:
        return self.schedule.is_sparse(number, self.last) and not self.schedule.is_wide(number)
