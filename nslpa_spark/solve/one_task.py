"""Running many steps as one Spark task, on a graph that is one partition."""

from __future__ import annotations

import pickle
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np

from nslpa_spark.context import Context
from nslpa_spark.graph.partitions import Arcs, Layout, Overlaps
from nslpa_spark.graph.vertices import Labels
from nslpa_spark.kernels.jit import Array
from nslpa_spark.runtime.exchange import Messages
from nslpa_spark.runtime.local import LocalExchange
from nslpa_spark.runtime.messages import Envelope, Inbox, to_driver
from nslpa_spark.solve.assignment import Assignment, OtherLabels

T = TypeVar("T")
Solver = Callable[[Assignment], tuple[Messages, T]]


class Returned(NamedTuple):
    pickled: Array


def in_one_task(start: Assignment, solver: Solver[T], overlaps: bool) -> tuple[Messages, T]:
    """Return what `solver` makes of `start`: messages, and a small value.

    On one partition in Spark, the solver runs inside a task on a local exchange, which spares a job for each step.
    """
    if start.partitions > 1 or isinstance(start.exchange, LocalExchange) or not start.graph.vertices:
        return solver(start)
    nothing = Messages([])
    portable = Assignment(
        Context(start.context.options),
        replace(start.graph, exchange=LocalExchange(), built=nothing, counted=None, index=None),
        start.messages and replace(nothing, sent_to_driver=start.messages.sent_to_driver),
    )
    labels = [start.messages.only(Labels, OtherLabels)] if start.messages else []
    solved = start.exchange.run(partial(_solve, portable, solver), *start.graph.messages(overlaps), *labels)
    return solved, pickle.loads(solved.statistics(Returned)[0].pickled.tobytes())


def _solve(portable: Assignment, solver: Solver[T], inbox: Inbox) -> Iterator[Envelope]:
    built, labels = (
        LocalExchange().send(inbox.passed_on(*kinds)) for kinds in ((Layout, Arcs, Overlaps), (Labels, OtherLabels))
    )
    start = replace(
        portable,
        graph=replace(portable.graph, built=built, counted=built),
        messages=portable.messages and replace(portable.messages, content=labels.content),
    )
    messages, value = solver(start)
    yield from (envelope for _, envelope in messages.content)
    yield to_driver(Returned(np.frombuffer(pickle.dumps(value), np.uint8)))
