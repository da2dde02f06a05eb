"""Looking vertices up in a state's adjacency index."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import partial

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame

from nslpa_spark.graph.delta import IndexedRows, Lookup, LookupStatistics
from nslpa_spark.graph.index import read_buckets
from nslpa_spark.kernels.gather import of_receivers
from nslpa_spark.kernels.hashing import owners
from nslpa_spark.kernels.index import Index, factorize
from nslpa_spark.kernels.rows import Rows, joined
from nslpa_spark.platform.settings import ARROW_BATCH, ARROW_BATCH_BYTES, settings
from nslpa_spark.platform.worker import Batches
from nslpa_spark.runtime.encoding import BATCH_BYTES, binary, from_binary
from nslpa_spark.runtime.exchange import Messages
from nslpa_spark.runtime.messages import Envelope, Inbox, lists_to_owners
from nslpa_spark.runtime.spark import SparkExchange

BROADCAST_KEYS = 2_000_000  # of a lookup; for more, the index is shuffled
ROWS_PER_BATCH = 96  # a job has one size of batch, which must suit both buckets and messages
_BYTES_AT_ONCE = 1 << 20  # of packed buckets
_ENTRIES_AT_ONCE = 2 << 20


@dataclass(frozen=True)
class SparkIndex:
    exchange: SparkExchange
    rows: DataFrame
    buckets: int

    def look_up(self, wanted: Messages | None) -> Messages:
        rows = self.rows
        if wanted is not None:
            keys = self.exchange.rows(partial(by_bucket, self.buckets), "bucket int, keys binary", wanted.only(Lookup))
            hint = "broadcast" if wanted.total(LookupStatistics).vertices <= BROADCAST_KEYS else "shuffle_hash"
            rows = rows.join(keys.hint(hint), "bucket", "inner")
        return self.exchange.send_lazily(partial(rows_to_owners, self.exchange.partitions), rows)

    def reading(self) -> AbstractContextManager[object]:
        return settings(self.exchange.store.spark, {ARROW_BATCH: ROWS_PER_BATCH, ARROW_BATCH_BYTES: BATCH_BYTES})


def by_bucket(buckets: int, inbox: Inbox) -> Batches:
    if len(keys := inbox.joined(Lookup).keys):
        order = np.argsort(homes := owners(keys, buckets))
        numbers, starts = np.unique(homes[order], return_index=True)
        yield pa.RecordBatch.from_pydict({"bucket": numbers, "keys": binary(keys[order], np.r_[starts, len(keys)])})


def rows_to_owners(partitions: int, batches: Batches) -> Iterator[Envelope]:
    """Unpack buckets: those vertices that a column `keys` lists, or else all."""
    found: list[Rows] = []
    for batch in _larger(batches):
        rows = read_buckets(batch, Rows)
        if "keys" in batch.schema.names:
            wanted = factorize(from_binary(batch["keys"])[1].view(np.int64).copy())[0]
            rows = of_receivers(rows, Index(wanted).places(rows.receivers) >= 0)
        found.append(rows)
        if sum(len(rows.senders) for rows in found) > _ENTRIES_AT_ONCE:
            rows, found = joined(*found), []
            yield from lists_to_owners(IndexedRows(*rows), partitions)
    yield from lists_to_owners(IndexedRows(*joined(*found)), partitions)


def _larger(batches: Batches) -> Batches:
    waiting, size = [], 0
    for batch in batches:
        waiting.append(batch)
        if (size := size + batch.nbytes) > _BYTES_AT_ONCE:
            yield from pa.Table.from_batches(waiting).combine_chunks().to_batches()
            waiting, size = [], 0
    if waiting:
        yield from pa.Table.from_batches(waiting).combine_chunks().to_batches()
