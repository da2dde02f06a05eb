"""The exchange on Spark's DataFrame API. A step is a `mapInArrow`, and messages are rows.

Delivered messages are materialised where their partition's task will run. Where a union keeps that placing (Spark 4.1
and later), the graph is never shuffled again. Elsewhere the last `repartition` in `_together` moves it, and the result
is the same.
"""

from __future__ import annotations

import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import reduce
from typing import NamedTuple

import pyarrow as pa
from pyspark import TaskContext
from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql.types import StructType

from nslpa_spark.kernels.jit import Array
from nslpa_spark.platform.settings import is_at_least, is_on, rows_per_batch, settings
from nslpa_spark.platform.store import Store
from nslpa_spark.platform.worker import Batches, map_batches
from nslpa_spark.runtime.encoding import SCHEMA, decode, to_batches, to_inboxes
from nslpa_spark.runtime.exchange import ROWS_PER_BATCH, Exchange, Messages, Unpack
from nslpa_spark.runtime.messages import DRIVER, Envelope, Step

EDGES_PER_TASK = 200_000  # below this, a task's fixed cost outweighs its work
LARGE_TASK_EDGES = 4_000_000  # beyond the cores, more tasks than this calls for only add that cost

_STEPS = itertools.count()

ToMessages = Callable[[Batches], Iterable[Envelope]]


class Frame(NamedTuple):
    """The content of messages on Spark."""

    rows: DataFrame
    tasks: int = 0  # the number for which the rows have their slots
    materialised: DataFrame | None = None  # what to release


class SparkExchange(Exchange):
    """Its partitions share tasks if they are small."""

    def __init__(self, store: Store, partitions: int = 1, edges: float = 0) -> None:
        self.store = store
        self.partitions = partitions
        self.tasks = min(partitions, max(2, math.ceil(edges / EDGES_PER_TASK)))
        if self.tasks > 2 and (cores := store.fixed_cores):
            self.tasks = min(self.tasks, max(2, tasks_in_whole_waves(edges, cores)))
        self._slots = _slots(store.spark, self.tasks)
        self._in_place = self.tasks > 1 and store.keeps_partitioning and _unions_keep_partitioning(store.spark)

    def resized(self, partitions: int, edges: float) -> SparkExchange:
        return SparkExchange(self.store, partitions, edges)

    def send(
        self, pack: ToMessages, rows: DataFrame, batch: int | None = ROWS_PER_BATCH, drops_estimates: bool = True
    ) -> Messages:
        """Return the messages that `pack` makes of each task's rows, materialised where they were made."""
        with settings(self.store.spark, rows_per_batch(batch) if batch else {}):
            sent = self._materialised(self.send_lazily(pack, rows).content.rows)
        if not drops_estimates:
            return sent
        return replace(sent, content=sent.content._replace(rows=self.store.without_estimates(sent.content.rows)))

    def send_lazily(self, pack: ToMessages, rows: DataFrame) -> Messages:
        """Like `send`, for rows that may be as large as messages. They are computed only when used."""
        return self._sent(lambda batches: zip(itertools.repeat(_task()), pack(batches)), rows)

    def step(self, step: Step, *inputs: Messages) -> Messages:
        partitions = self.partitions

        def run(batches: Batches) -> Iterator[tuple[int, Envelope]]:
            return ((inbox.part, envelope) for inbox in to_inboxes(batches, partitions) for envelope in step(inbox))

        return self._sent(run, self._together(inputs))

    def route(self, step: Step, small: Messages) -> Messages:
        partitions = self.partitions

        def pack(batches: Batches) -> Iterator[Envelope]:
            return (envelope for inbox in to_inboxes(batches, partitions) for envelope in step(inbox))

        return self.send_lazily(pack, frame_of(small))

    def deliver(self, messages: Messages, where_made: bool = False) -> Messages:
        rows = self._with_slots(messages.content.rows, messages)
        return self._materialised(self._placed(rows) if self._in_place and not where_made else rows)

    def merged(self, *inputs: Messages) -> Messages:
        merged = self._materialised(self._together(inputs))
        self.release(*inputs)
        return merged

    def chained(self, *inputs: Messages) -> Messages:
        """Return the messages of several of this exchange's steps as one, without computing them."""
        return Messages(Frame(reduce(lambda left, right: left.union(right), map(frame_of, inputs)), self.tasks))

    def rows(self, unpack: Unpack, schema: str | StructType, *inputs: Messages) -> DataFrame:
        partitions = self.partitions
        return map_batches(
            self._together(inputs),
            lambda batches: (batch for inbox in to_inboxes(batches, partitions) for batch in unpack(inbox)),
            schema,
        )

    def by_owner(self, rows: DataFrame, key: str) -> DataFrame:
        """Return `rows` with the `part` that owns the SQL expression `key`, each part in one task."""
        rows = rows.selectExpr("*", f"pmod(xxhash64({key}), {self.partitions}) AS part")
        return rows.coalesce(1) if self.tasks == 1 else rows.repartition(self.tasks, self._slot())

    def release(self, *delivered: Messages | None) -> None:
        self.store.release(*(messages.content.materialised for messages in delivered if messages))

    @contextmanager
    def scope(self) -> Iterator[list[Messages]]:
        kept: list[Messages] = []
        with self.store.scope() as frames:
            yield kept
            frames += [messages.content.materialised for messages in kept]

    def _sent(self, run: Callable[[Batches], Iterable[tuple[int, Envelope]]], rows: DataFrame) -> Messages:
        slots, number = self._slots, next(_STEPS)
        sent = map_batches(rows, lambda batches: to_batches(run(batches), slots, number), SCHEMA)
        return Messages(Frame(sent, self.tasks))

    def _materialised(self, rows: DataFrame) -> Messages:
        rows = self.store.materialise(rows, eager=False, bulky=True)
        chunks = sorted(rows.where(f"part = {DRIVER}").collect(), key=lambda row: (row.parcel, row.chunk))
        statistics = defaultdict(list)
        for (kind, _), message in itertools.groupby(chunks, lambda row: (row.kind, row.parcel)):
            statistics[kind].append(decode(*(row.data for row in message)))
        return Messages(Frame(rows, self.tasks, rows), statistics)

    def _slot(self) -> Column:
        return F.expr(f"array({', '.join(map(str, self._slots))})[int(pmod(part, {self.tasks}))]")

    def _with_slots(self, rows: DataFrame, messages: Messages) -> DataFrame:
        return rows if messages.content.tasks == self.tasks else rows.withColumn("slot", self._slot())

    def _placed(self, rows: DataFrame) -> DataFrame:
        return rows.repartition(self.tasks, "slot")  # Spark drops this where the rows are in place already

    def _together(self, inputs: Iterable[Messages]) -> DataFrame:
        frames = []
        for messages in inputs:
            rows = frame_of(messages) if self.tasks == 1 else self._with_slots(frame_of(messages), messages)
            is_placed = self._in_place or (self.tasks == 1 and messages.content.materialised is None)
            frames.append(self._placed(rows) if is_placed else rows)
        union = reduce(lambda left, right: left.union(right), frames)
        return union.coalesce(1) if self.tasks == 1 else self._placed(union)


def tasks_in_whole_waves(edges: float, cores: int) -> int:
    """Return enough tasks for so many edges. A last wave of fewer tasks than cores would leave some idle."""
    return cores * max(1, math.ceil(edges / LARGE_TASK_EDGES / cores))


def on_spark(exchange: Exchange) -> SparkExchange:
    """For code that needs DataFrames, and that a run in one process never reaches."""
    assert isinstance(exchange, SparkExchange)
    return exchange


def stored_messages(rows: DataFrame) -> Messages:
    """Take rows in `SCHEMA`, but without their slots, as messages."""
    return Messages(Frame(rows.selectExpr("0 AS slot", "*")))


def frame_of(messages: Messages) -> DataFrame:
    """Return the rows that a step would get, in `SCHEMA`. A kind is a name from our own code, never the user's."""
    rows: DataFrame = messages.content.rows
    if messages.kinds is None:
        return rows.where(f"part != {DRIVER}")
    rows = rows.where(f"kind IN ({', '.join(map(repr, messages.kinds)) or 'NULL'})")
    for kind, other in messages.kinds.items():
        if kind != other:
            rows = rows.withColumn("kind", F.lit(other))
    return rows


def writable(column: pa.Array) -> Array:
    """Return a column of the rows that a `ToMessages` gets, as the kernels take it."""
    return column.to_numpy(zero_copy_only=False, writable=True)


def _task() -> int:
    context = TaskContext.get()
    assert context is not None
    return context.partitionId()


_KNOWN_SLOTS: dict[int, tuple[int, ...]] = {1: (0,)}


def _slots(spark: SparkSession, tasks: int) -> tuple[int, ...]:
    """For each task, find a key that `repartition` sends to it. Plain 0, 1, 2 would collide and leave cores idle."""
    if tasks not in _KNOWN_SLOTS:
        keys = spark.range(0, 40 * tasks, numPartitions=1).select(F.col("id").cast("int"))
        found = keys.groupBy(F.pmod(F.hash("id"), F.lit(tasks))).agg(F.min("id")).collect()
        _KNOWN_SLOTS[tasks] = tuple(key for _, key in sorted(found))
    return _KNOWN_SLOTS[tasks]


def _unions_keep_partitioning(spark: SparkSession) -> bool:
    return is_at_least(spark, 4, 1) and is_on(spark, "spark.sql.unionOutputPartitioning")
