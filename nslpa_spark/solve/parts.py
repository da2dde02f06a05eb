"""Solving on a graph of *parts*, each of which lies inside one community and inside one of the draft's."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple, TypeVar

from nslpa_spark.graph.vertices import Labels
from nslpa_spark.kernels.jit import Array
from nslpa_spark.runtime.exchange import Messages
from nslpa_spark.runtime.messages import Envelope, Inbox, selected, to_owners
from nslpa_spark.solve.assignment import Assignment, OtherLabels, Work
from nslpa_spark.solve.connectivity import keep_labels
from nslpa_spark.solve.contraction import contracted
from nslpa_spark.solve.one_task import in_one_task

T = TypeVar("T")
PartsSolver = Callable[[Work, Assignment], tuple[Messages, T]]


class PartLabels(Labels):
    """Each vertex's part, as the smallest key in it."""


class Parts(NamedTuple):
    """The community of each part, and its label in the draft."""

    key: Array
    label: Array
    draft: Array


def solved_on(
    parts: Assignment, labels: Assignment, draft: Assignment, work: Work, solver: PartsSolver[T]
) -> tuple[Assignment, T]:
    """Return what `solver` makes of `labels` on the graph of `parts`, and the value that it gives with that.

    No part may cross a border of `labels` or of `draft`. The solver finds the draft as `OtherLabels`.
    """
    coarse = contracted(parts)
    three = labels.labels, draft.as_other(), parts.labels.read_as(Labels, PartLabels)
    described = labels.exchange.step(partial(_describe_parts, coarse.partitions), *three)
    communities = coarse.run_step(_label_parts, coarse.labels, described)
    aside = Work(f"parts_{work.next_propagation}", work.max_supersteps)
    messages, value = in_one_task(communities, partial(solver, aside), overlaps=False)
    work.left_parts_unfinished = aside.left_parts_unfinished or not aside.supersteps_left
    warn_if_cut_short(labels, aside)
    return replace(coarse, messages=messages), value


def draft_of(communities: Assignment) -> Assignment:
    assert communities.messages is not None
    return communities.run_step(_take_draft, communities.messages.only(OtherLabels))


def warn_if_cut_short(labels: Assignment, aside: Work) -> None:
    if not aside.supersteps_left:
        labels.context.progress.warn(
            "The search for communities to cut ran out of supersteps, so the modularity may be lower than it could be. "
            "Raise --max-supersteps (max_supersteps=)."
        )


def _describe_parts(partitions: int, inbox: Inbox) -> Iterator[Envelope]:
    own = inbox.one(Labels)
    names_a_part = inbox.one(PartLabels).label == own.key
    parts = selected(Parts(own.key, own.label, inbox.one(OtherLabels).label), names_a_part)
    return to_owners(parts.key, partitions, parts)


def _label_parts(inbox: Inbox) -> Iterator[Envelope]:
    own, parts = inbox.one(Labels), inbox.joined(Parts)
    parts = selected(parts, parts.key.argsort())
    yield from keep_labels(inbox, own.key, parts.label, own.flags)
    yield inbox.keep(OtherLabels(own.key, parts.draft, own.flags))


def _take_draft(inbox: Inbox) -> Iterator[Envelope]:
    return keep_labels(inbox, *inbox.one(OtherLabels))
