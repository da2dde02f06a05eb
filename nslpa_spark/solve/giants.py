"""Connected components of links that are too many for one task.

In each round, every node takes the least hash among its own and its neighbours' as its new name. The hash is one to
one, so components stay apart, and each keeps at most two thirds of its nodes on average. Once the links fit one task,
its union-find ends the job.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from nslpa_spark.kernels.arrays import distinct_rows
from nslpa_spark.kernels.components import components
from nslpa_spark.kernels.hashing import mix_all
from nslpa_spark.kernels.jit import Array
from nslpa_spark.kernels.partition import NO_KEYS
from nslpa_spark.runtime.aggregate import answers, reduce_by_label
from nslpa_spark.runtime.exchange import Exchange, Messages
from nslpa_spark.runtime.messages import Envelope, Inbox, repeats_in, to_driver, to_owners


@repeats_in("dst")
class Links(NamedTuple):
    src: Array = NO_KEYS
    dst: Array = NO_KEYS


@repeats_in("root")
class Roots(NamedTuple):
    """Own vertices, each with the smallest key of its component, or with that component's name so far."""

    key: Array = NO_KEYS
    root: Array = NO_KEYS


@repeats_in("label")
class Members(NamedTuple):
    key: Array
    label: Array
    fixed: Array


class GiantVertices(Members):
    """Those of giant labels, which stay with their own partition."""


class GiantLinks(Links):
    """Those inside giant labels."""


class LinkStatistics(NamedTuple):
    links: int = 0


def find_roots(exchange: Exchange, forests: Messages, most_links: float) -> Messages:
    """Return `Roots` for the `GiantVertices` in `forests`, from its `GiantLinks`."""
    anchors = reduce_by_label(exchange, np.minimum, _fixed_keys, forests.only(GiantVertices))
    current = exchange.run(_begin, forests.only(GiantVertices, GiantLinks), anchors)
    while current.total(LinkStatistics).links > most_links:
        renamed = exchange.run(_rename, current, reduce_by_label(exchange, np.minimum, _least_hashes, current))
        exchange.release(current)
        current = renamed
    gathered = exchange.run(_to_first_partition, current)
    joined = exchange.run(_rename, gathered, reduce_by_label(exchange, np.minimum, _least_names, gathered))
    return exchange.step(_take_roots, joined, reduce_by_label(exchange, np.minimum, _keys_by_name, joined))


def _fixed_keys(inbox: Inbox) -> tuple[Array, Array]:
    vertices = inbox.one(GiantVertices)
    return vertices.label[vertices.fixed], vertices.key[vertices.fixed]


def _begin(inbox: Inbox) -> Iterator[Envelope]:
    """Name each vertex by its key. The fixed vertices of one label count as linked, as in `with_fixed_joined`."""
    vertices, links = inbox.one(GiantVertices), inbox.one(GiantLinks)
    anchors = answers(inbox, vertices.label[vertices.fixed])
    yield inbox.keep(Roots(vertices.key, vertices.key))
    yield from _shared_out(inbox, np.r_[links.src, vertices.key[vertices.fixed]], np.r_[links.dst, anchors])


def _shared_out(inbox: Inbox, src: Array, dst: Array) -> Iterator[Envelope]:
    """Send the distinct links to partitions by their hash, where they meet their repeats."""
    ends = distinct_rows(np.column_stack((np.minimum(src, dst), np.maximum(src, dst)))[src != dst])[0]
    links = Links(ends[:, 0].copy(), ends[:, 1].copy())
    yield from to_owners(mix_all(links.src, links.dst), inbox.partitions, links)
    yield to_driver(LinkStatistics(len(ends)))


def _read(inbox: Inbox) -> tuple[Roots, Links, Array]:
    """Return the own vertices, the links, and the names of both, end to end."""
    own, links = inbox.joined(Roots, Roots()), inbox.joined(Links, Links())
    return own, links, np.concatenate((own.root, links.src, links.dst))


def _least_hashes(inbox: Inbox) -> tuple[Array, Array]:
    own, links, names = _read(inbox)
    return names, np.r_[mix_all(own.root, 0), np.tile(np.minimum(mix_all(links.src, 0), mix_all(links.dst, 0)), 2)]


def _least_names(inbox: Inbox) -> tuple[Array, Array]:
    _, links, names = _read(inbox)
    return names, components(names, links.src, links.dst)


def _rename(inbox: Inbox) -> Iterator[Envelope]:
    own, _, names = _read(inbox)
    roots, ends = np.split(answers(inbox, names), [len(own.key)])
    yield inbox.keep(Roots(own.key, roots))
    yield from _shared_out(inbox, *np.split(ends, 2))


def _to_first_partition(inbox: Inbox) -> Iterator[Envelope]:
    yield from inbox.passed_on(Roots)
    yield from (Envelope(0, links) for links in inbox.each(Links))


def _keys_by_name(inbox: Inbox) -> tuple[Array, Array]:
    own = inbox.one(Roots)
    return own.root, own.key


def _take_roots(inbox: Inbox) -> Iterator[Envelope]:
    own = inbox.one(Roots)
    if len(own.key):  # a partition may hold only links
        yield inbox.keep(Roots(own.key, answers(inbox, own.root)))
