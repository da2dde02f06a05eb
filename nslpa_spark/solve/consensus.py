"""The *consensus* of several trials: one more, on edges that weigh more where more of those kept them inside.

Its communities are then solved once more on the true weights, so that they keep every promise of a run.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from nslpa_spark.graph.partitions import (
    GhostDegrees,
    Graph,
    overlap_messages,
    partition_messages,
    read_partition,
    total_weight,
)
from nslpa_spark.kernels.jit import Array
from nslpa_spark.kernels.partition import inner_arcs, strengths
from nslpa_spark.runtime.exchange import Messages
from nslpa_spark.runtime.messages import Envelope, Inbox
from nslpa_spark.solve.assignment import Assignment
from nslpa_spark.solve.layers import LabelReader
from nslpa_spark.solve.trials import Solution, constrain, release, solve

LEAST_FACTOR = 0.05  # of its weight stays with an edge that no trial kept inside


class Agreements(NamedTuple):
    """For each arc of a partition, the trials in which its ends shared a community."""

    counts: Array


class Consensus:
    """Counts the trials as they come, for each c apart, so that their labels need not be kept."""

    def __init__(self, start: Assignment) -> None:
        self.start, self.counts = start, dict[float, Messages]()

    def count(self, trial: Solution) -> Solution:
        start, earlier = self.start, self.counts.get(trial.c)
        inputs = [*start.graph.messages(), *replace(start, messages=trial.columns[0]).with_ghosts()]
        with start.context.progress.phase("consensus", "count the edges that this trial keeps inside"):
            self.counts[trial.c] = start.exchange.run(_count, *inputs, *([earlier] if earlier else []))
        start.exchange.release(earlier)
        return trial

    def instead_of(self, best: Solution) -> Solution:
        """Return the consensus of the trials at the best one's c. Earlier communities that `best` has kept stay."""
        start, seed = self.start, int(self.start.context.options.seed)
        if (start.messages and not best.work.changes) or not start.graph.arcs:
            return best
        release(start, best)
        with start.exchange.scope() as kept:
            with start.context.progress.phase("consensus", "weigh the edges by the trials"):
                weighed = replace(start, graph=self._weighed_graph(best.c))
            agreed = solve(weighed, best.c, seed, may_cut=True, name="agreed_")
            # A search for a target gets here twice at one resolution: from nothing, and from the earlier communities.
            is_second = start.messages is not None and start.context.options.target_communities is not None
            name = "second_consensus_" if is_second else "consensus_"
            final = solve(replace(start, messages=agreed.columns[0]), best.c, seed, may_cut=True, name=name)
            final.work.log[:0] = agreed.work.log
            final.work.log[:] = [replace(row, superstep=number) for number, row in enumerate(final.work.log, 1)]
            final.work.changes += agreed.work.changes
            final = constrain(final, start)
            kept += [*final.columns, final.measures.totals]
        start.exchange.release(*self.counts.values())
        return replace(final, trials=best.trials)

    def _weighed_graph(self, c: float) -> Graph:
        graph, step = self.start.graph, partial(_weigh, int(self.start.context.options.runs), c > 0)
        built = graph.exchange.run(step, *graph.messages(c > 0), graph.built.only(GhostDegrees), self.counts[c])
        return Graph.of(graph.exchange, built, True, replace(graph.objective, total=total_weight(built)))


def _count(inbox: Inbox) -> Iterator[Envelope]:
    partition, _ = read_partition(inbox)
    counts = inner_arcs(partition, LabelReader().known(partition, inbox).labels).astype(np.int32)
    yield inbox.keep(Agreements(counts + inbox.one(Agreements).counts if Agreements in inbox else counts))


def _weigh(runs: int, has_overlaps: bool, inbox: Inbox) -> Iterator[Envelope]:
    partition, border = read_partition(inbox)
    weights = partition.weights if len(partition.weights) else np.ones(len(partition.neighbours))
    factors = LEAST_FACTOR + (1 - LEAST_FACTOR) * inbox.one(Agreements).counts / runs
    weighed = partition._replace(weights=np.where(weights > 0, weights * factors, weights))
    if len(partition.volumes):  # a directed vertex keeps its ratio of outgoing to incoming weight
        before, now = strengths(partition, 0.0), strengths(weighed, 0.0)
        shrunk = np.divide(now, before, out=np.zeros(len(now)), where=before > 0)
        weighed = weighed._replace(volumes=partition.volumes * shrunk[:, np.newaxis])
    yield from partition_messages(inbox, weighed, border)
    if has_overlaps:
        yield from overlap_messages(inbox, weighed)
    if GhostDegrees in inbox:
        yield inbox.keep(inbox.joined(GhostDegrees))
