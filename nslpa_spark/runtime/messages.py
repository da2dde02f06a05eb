"""What a step receives and sends.

A *message* is a named tuple of numpy arrays and numbers, addressed to a partition. Its class says what it is, so a step
asks its inbox for messages by class. *Statistics* are messages for the driver. A field may be None only if that is its
default.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple, TypeVar

import numpy as np

from nslpa_spark.kernels.arrays import group_by, offsets, sum_by, take
from nslpa_spark.kernels.gather import of_receivers
from nslpa_spark.kernels.hashing import owners
from nslpa_spark.kernels.index import factorize
from nslpa_spark.kernels.jit import Array

DRIVER = -1
SMALL_MESSAGE_BYTES = 250_000  # such a message is one row on Spark, so any task can read it whole

M = TypeVar("M", bound=NamedTuple)
Fields = Mapping[str, Any]

_KINDS: dict[type, str] = {}
_STORED: set[type] = set()
_REPEATING: dict[type, str] = {}


class Envelope(NamedTuple):
    to: int
    message: NamedTuple


def stored_as(kind: str) -> Callable[[type[M]], type[M]]:
    """Mark a class of message that states keep. That name, and the names of its fields, are part of the format."""

    def register(message_type: type[M]) -> type[M]:
        _KINDS[message_type] = kind
        _STORED.add(message_type)
        return message_type

    return register


def is_stored(message_type: type) -> bool:
    return message_type in _STORED


def repeats_in(field: str) -> Callable[[type[M]], type[M]]:
    """Mark a field that often has few distinct keys, so that each can travel once. Subclasses inherit the mark."""

    def register(message_type: type[M]) -> type[M]:
        _REPEATING[message_type] = field
        return message_type

    return register


def repeating_field(message_type: type) -> str | None:
    return next((_REPEATING[base] for base in message_type.__mro__ if base in _REPEATING), None)


def kind_of(message_type: type) -> str:
    """Return the name under which a class of message travels."""
    if message_type not in _KINDS:
        _KINDS[message_type] = f"{message_type.__module__.rpartition('.')[2]}.{message_type.__name__}"
    return _KINDS[message_type]


class Inbox:
    """The messages that one partition has been sent. Each can be read once, and the step may change its arrays."""

    def __init__(self, part: int, partitions: int) -> None:
        self.part, self.partitions = part, partitions
        self._waiting: dict[str, list[tuple[int, Callable[[], Fields]]]] = defaultdict(list)

    def add(self, kind: str, sender: int, load: Callable[[], Fields]) -> None:
        self._waiting[kind].append((sender, load))

    def __contains__(self, message_type: type) -> bool:
        return bool(self._waiting.get(kind_of(message_type)))

    def from_each(self, message_type: type[M]) -> Iterator[tuple[int, M]]:
        """Yield each message with its sender. They come in order of sender, so that sums of floats repeat exactly."""
        waiting = self._waiting[kind_of(message_type)]
        waiting.sort(key=lambda item: item[0], reverse=True)
        while waiting:
            sender, load = waiting.pop()
            yield sender, message_type(**load())  # type: ignore[call-overload]

    def each(self, message_type: type[M]) -> Iterator[M]:
        return (message for _, message in self.from_each(message_type))

    def one(self, message_type: type[M]) -> M:
        (message,) = self.each(message_type)
        return message

    def joined(self, message_type: type[M], default: M | None = None) -> M:
        """Return all messages of a class as one, with their arrays end to end; or `default` if there is none."""
        if default is not None and message_type not in self:
            return default
        return concatenated(list(self.each(message_type)))

    def in_batches(self, message_type: type[M], entries: int) -> Iterator[M]:
        """Like `joined`, but yield a message each time that the first array has reached so many `entries`."""
        batch, size = list[M](), 0
        for message in self.each(message_type):
            batch.append(message)
            if (size := size + len(message[0])) >= entries:
                yield concatenated(batch)
                batch, size = [], 0
        if batch:
            yield concatenated(batch)

    def keep(self, message: NamedTuple) -> Envelope:
        """Address a message to this partition, for a later step."""
        return Envelope(self.part, message)

    def keep_all(self, *messages: NamedTuple) -> Iterator[Envelope]:
        return map(self.keep, messages)

    def passed_on(self, *message_types: type[NamedTuple]) -> Iterator[Envelope]:
        """Keep all messages of these classes as they are."""
        return (self.keep(message) for message_type in message_types for message in self.each(message_type))


Step = Callable[[Inbox], Iterable[Envelope]]


def to_driver(statistics: NamedTuple) -> Envelope:
    plain = (value.item() if isinstance(value, np.generic) else value for value in statistics)
    return Envelope(DRIVER, statistics._make(plain))


def to_owners(keys: Array, partitions: int, message: NamedTuple) -> Iterator[Envelope]:
    """Send entry i of the message's arrays to the partition that owns `keys[i]`."""
    return scattered(owners(keys, partitions), partitions, message)


def scattered(homes: Array, partitions: int, message: NamedTuple) -> Iterator[Envelope]:
    """Send entry i of the message's arrays to partition `homes[i]`, unless that is -1."""
    if partitions == 1 and len(homes) and not homes.any():  # the sorting would cost a small graph more than its sweep
        yield Envelope(0, mapped(message, np.ndarray.copy))
        return
    starts, order = group_by(homes, partitions)
    ordered, cuts = mapped(message, lambda array: take(array, order[: starts[-1]])), starts.tolist()
    for to in np.flatnonzero(np.diff(starts)).tolist():
        yield Envelope(to, selected(ordered, slice(cuts[to], cuts[to + 1])))


def lists_to_owners(lists: NamedTuple, partitions: int, keys: Array | None = None) -> Iterator[Envelope]:
    """Like `to_owners`, for a message in the shape of `Edges`: keys, the length of each one's list, and the entries."""
    starts, order = group_by(owners(lists[0] if keys is None else keys, partitions), partitions)
    vertices, counts, *entries = of_receivers(lists, order)
    cuts = offsets(counts)[starts]
    for to in np.flatnonzero(np.diff(starts)).tolist():
        rows, theirs = slice(*starts[to : to + 2]), slice(*cuts[to : to + 2])
        yield Envelope(to, lists._make([vertices[rows], counts[rows], *(array[theirs] for array in entries)]))


def in_small_messages(message: NamedTuple) -> Iterator[Envelope]:
    """Cut a message into small ones without an address, for `Exchange.route`."""
    entries = len(message[0])
    step = SMALL_MESSAGE_BYTES * entries // max(1, sum(array.nbytes for array in message))
    for start in range(0, entries, max(1, step)):
        yield Envelope(0, selected(message, slice(start, start + step)))


def mapped(message: M, function: Callable[[Array], Array]) -> M:
    """Apply `function` to each array of a message. Empty arrays and numbers stay as they are."""
    return message._make(
        [function(value) if isinstance(value, np.ndarray) and len(value) else value for value in message]
    )


def selected(message: M, places: Array | slice) -> M:
    if isinstance(places, np.ndarray) and places.dtype == np.bool_ and 2 * np.count_nonzero(places) < len(places):
        places = np.flatnonzero(places)  # once, and not for each array
    return mapped(message, lambda array: array[places])


def summed(message: M) -> M:
    """Add up the entries that agree in the message's first array. Empty arrays stay so."""
    labels, codes = factorize(message[0])
    sums = (sum_by(codes, column, len(labels)) if len(column) else column for column in message[1:])
    return message._make([labels, *sums])


def concatenated(messages: list[M]) -> M:
    """Join the messages' arrays end to end. This empties the list, to free the memory as it goes."""
    if len(messages) == 1:
        return messages.pop()
    make, columns = messages[0]._make, list(zip(*messages, strict=True))
    messages.clear()
    joined = []
    while columns:
        column = columns.pop(0)
        joined.append(np.concatenate(column) if isinstance(column[0], np.ndarray) else column[0])
    return make(joined)
