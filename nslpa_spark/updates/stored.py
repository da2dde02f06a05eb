"""A state's tables on Spark: writing them, reading them, and fetching from the shelf.

shelf     buckets of rows           written by a run on the whole graph, and by a fold
vertices  the partitions' tables    likewise
ids       key and id, if hashed     likewise
changes   the patch, the tables' changes, and the latest result's totals, moves and events
new ids   those that came since
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property, partial, reduce
from typing import Any

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import types as T

from nslpa_spark.errors import InputError
from nslpa_spark.exchange.parcels import DRIVER, SCHEMA, Inbox, Parcel, binary, from_binary
from nslpa_spark.exchange.steps import Exchange, Parcels, addressed_rows
from nslpa_spark.graph.shelf import read_buckets, shelf_schema
from nslpa_spark.kernels.gather import of_receivers
from nslpa_spark.kernels.hashing import owners
from nslpa_spark.kernels.index import Index, factorize
from nslpa_spark.kernels.rows import Rows, joined
from nslpa_spark.options import checked_path
from nslpa_spark.platform.files import SparkPath
from nslpa_spark.platform.outages import SPARK_ERRORS, first_line, is_outage, unless_refused
from nslpa_spark.platform.store import DurableStore, Folder, best_reached, read_files
from nslpa_spark.platform.worker import Batches
from nslpa_spark.result import Staged
from nslpa_spark.updates.folder import DATA, StateFolder
from nslpa_spark.updates.manifest import Manifest

BROADCAST_KEYS = 2_000_000  # of a fetch; for more, the shelf is shuffled
_PARCELS = SCHEMA.removeprefix("slot int, ")
_BYTES_AT_ONCE = 8 << 20  # of packed buckets
_UNREADABLE = "FAILED_READ_FILE|error while reading file|not a Parquet file|FileNotFound|ChecksumException|CRC checksum"


class Stored:
    """The tables of one attempt: its parent's, until it writes or drops them."""

    def __init__(self, spark: SparkSession, state: Folder) -> None:
        try:
            self.folder = StateFolder(best_reached(SparkPath(spark, state := checked_path("state", state)).qualified()))
        except (*SPARK_ERRORS, OSError) as error:
            if is_outage(error):
                raise
            raise InputError(f"Cannot read --state {state}: {first_line(error)}") from None
        self.spark, self.tables = spark, dict[str, dict[str, Any]]()

    def opened(self) -> Manifest:
        self.tables = dict((manifest := self.folder.opened()).tables)
        return manifest

    @cached_property
    def writer(self) -> DurableStore:
        return DurableStore(self.spark, self.folder.data.uri, self.folder.prefix, "--state")

    def write(self, name: str, frame: DataFrame, bulky: bool = False) -> None:
        path = self.folder.data / f"{self.folder.prefix}-{name.replace(' ', '-')}"
        if path.exists():  # from before an executor was lost
            path.delete()
        self.writer.write(frame, path, bulky)
        self.tables[name] = {"folder": path.name, "files": _files(path)}

    def write_parcels(self, name: str, *parcels: Parcels) -> None:
        frames = (item.frame.where(f"part != {DRIVER}").drop("slot") for item in parcels)
        self.write(name, reduce(lambda left, right: left.union(right), frames), bulky=True)

    def drop(self, *names: str) -> None:
        self.tables = {name: table for name, table in self.tables.items() if name not in names}

    def read(self, name: str, schema: T.StructType | str) -> DataFrame:
        path, found = self.folder.data / self.tables[name]["folder"], {}
        with unless_refused():
            frame = read_files(path, schema, **{"parquet.page.verify-checksum.enabled": "true"})
            found = _files(path)
        if found != self.tables[name]["files"]:
            raise self.folder.damaged(f"{DATA}/{path.name} does not have the files that were written")
        return frame

    def parcels(self, exchange: Exchange, name: str) -> Parcels:
        rows = self.read(name, _PARCELS).selectExpr("0 AS slot", "*")
        return exchange.taken(Parcels(rows))

    def ids(self, id_type: T.DataType, *names: str) -> DataFrame:
        schema = T.StructType([T.StructField("key", T.LongType()), T.StructField("id", id_type)])
        frames = [self.read(name, schema) for name in names if name in self.tables]
        return reduce(lambda left, right: left.union(right), frames)

    def staged(self, manifest: Manifest) -> Staged:
        def commit() -> None:
            with self.folder.attempting():
                self.folder.commit(manifest)

        self.writer.release_all()
        return Staged(commit, self.folder.abandon)

    @contextmanager
    def attempting(self) -> Iterator[None]:
        with self.folder.attempting():
            try:
                yield
            except SPARK_ERRORS as error:
                if DATA in str(error) and re.search(_UNREADABLE, str(error)) and not is_outage(error):
                    raise self.folder.damaged(f"a file in {DATA} cannot be read ({first_line(error)})") from error
                raise


def _files(path: SparkPath) -> dict[str, int]:
    """With their sizes, since Spark passes over a file that was cut to nothing."""
    return {name: size for name, size in path.file_system.sizes(path.uri).items() if name[0] not in "._"}


@dataclass(frozen=True)
class StoredShelf:
    exchange: Exchange
    rows: DataFrame
    buckets: int

    @staticmethod
    def of(stored: Stored, exchange: Exchange, buckets: int) -> StoredShelf:
        return StoredShelf(exchange, stored.read("shelf", shelf_schema(Rows)), buckets)

    def fetch(self, wanted: Parcels | None) -> Parcels:
        rows = self.rows
        if wanted is not None:
            keys = self.exchange.rows(
                partial(_by_bucket, self.buckets), "bucket int, keys binary", wanted.only("fetch")
            )
            hint = "broadcast" if wanted.total("wanted") <= BROADCAST_KEYS else "shuffle_hash"
            rows = rows.join(keys.hint(hint), "bucket", "inner")
        return self.exchange.packed(partial(_unshelve, self.exchange.partitions), rows)


def _by_bucket(buckets: int, inbox: Inbox) -> Batches:
    if len(keys := inbox.one("fetch")["keys"]):
        order = np.argsort(homes := owners(keys, buckets))
        numbers, starts = np.unique(homes[order], return_index=True)
        yield pa.record_batch({"bucket": numbers, "keys": binary(keys[order], np.r_[starts, len(keys)])})


def _unshelve(partitions: int, batches: Batches) -> Iterator[Parcel]:
    found: list[Rows] = []
    for batch in _larger(batches):
        rows = read_buckets(batch, Rows)
        if "keys" in batch.schema.names:
            wanted = factorize(from_binary(batch["keys"])[1].view(np.int64).copy())[0]
            rows = of_receivers(rows, Index(wanted).places(rows.receivers) >= 0)
        found.append(rows)
        if sum(len(rows.senders) for rows in found) > _BYTES_AT_ONCE // 4:
            rows, found = joined(*found), []
            yield from addressed_rows(owners(rows.receivers, partitions), partitions, "rows", rows)
    rows = joined(*found)
    yield from addressed_rows(owners(rows.receivers, partitions), partitions, "rows", rows)


def _larger(batches: Batches) -> Batches:
    """A job has one size of batch, which must suit its parcels too."""
    waiting, size = [], 0
    for batch in batches:
        waiting.append(batch)
        if (size := size + batch.nbytes) > _BYTES_AT_ONCE // 8:
            yield from pa.Table.from_batches(waiting).combine_chunks().to_batches()
            waiting, size = [], 0
    if waiting:
        yield from pa.Table.from_batches(waiting).combine_chunks().to_batches()
