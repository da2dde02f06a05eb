"""The levels of a hierarchy with `leaf_size`: each is the one above, with its larger communities divided."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from nslpa_spark.graph.vertices import Labels
from nslpa_spark.graph.views import LevelTotals
from nslpa_spark.outputs.level_ids import Ancestors
from nslpa_spark.runtime.aggregate import Entries, answers, look_up
from nslpa_spark.runtime.exchange import Messages
from nslpa_spark.runtime.messages import Envelope, Inbox
from nslpa_spark.solve.assignment import Assignment, Work, own_labels_of
from nslpa_spark.solve.division import divided
from nslpa_spark.solve.measure import Measures

_LEVEL_BITS = 48  # a community's number has its level above these


class SizedLevels(NamedTuple):
    totals: list[LevelTotals]  # from level 1 down
    converged: bool
    too_large: int  # leaves that no division improves


def divide_to_size(name: str, result: Measures, top: Assignment) -> tuple[Messages, SizedLevels]:
    """Return the `Ancestors` of all levels below `top`, whose measures are `result`."""
    options, exchange, most = top.context.options, top.exchange, int(top.context.options.leaf_size or 0)
    level, measures, totals, converged = top.connected(), result, list[LevelTotals](), True
    ancestors = top.labels  # stands in for none
    while True:
        work = Work(f"giants_{name}_{len(totals)}", options.max_supersteps)
        above, level = level, divided(level, most, work, int(options.seed))
        converged &= work.converged
        if level.count == measures.communities:
            break
        measures = level.measures()
        totals.append(level_totals(measures))
        numbers = look_up(
            exchange, exchange.step(partial(_number, len(totals)), level.labels), own_labels_of, level.labels
        )
        ancestors = exchange.run(_add_level, level.labels, numbers, ancestors.only(Ancestors))
        if above is not level:
            exchange.release(above.messages, measures.totals)
    too_large = sum(count for size, count in measures.sizes if size > most)
    return ancestors, SizedLevels(totals, converged, too_large)


def level_totals(measures: Measures) -> LevelTotals:
    expected = measures.coverage - measures.modularity()
    return LevelTotals(measures.communities, measures.coverage, expected, measures.strength)


def portable(measures: Measures) -> Measures:
    """Return them without their messages, so that a task can be given them."""
    return replace(measures, totals=Messages([]))


def _number(level: int, inbox: Inbox) -> Iterator[Envelope]:
    """Each community's label is the key of one of its vertices, which gives it a number that no other has."""
    own = inbox.one(Labels)
    roots = own.key[own.key == own.label]
    yield inbox.keep(Entries(roots, (level << _LEVEL_BITS) + inbox.part + inbox.partitions * np.arange(len(roots))))


def _add_level(inbox: Inbox) -> Iterator[Envelope]:
    own = inbox.one(Labels)
    above = [ancestors.numbers for ancestors in inbox.each(Ancestors)]
    yield inbox.keep(Ancestors(own.key, np.column_stack((answers(inbox, own.label), *above))))
