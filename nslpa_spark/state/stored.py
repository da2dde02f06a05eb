"""Writing and reading a state's tables on Spark.

shelf     the adjacency index         written by the first run, a rebuild or a compaction
vertices  the vertex table            likewise, and with new evidence
ids       key and id, if hashed       with the index
changes   the delta, the vertex table's changes, the latest batch's moves and events, and the evidence's links
new ids   those that came since
outputs   the memberships, the hierarchy and the details, if the state has them
values    the columns of the first run's vertices that the profiles sum
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, reduce
from typing import NamedTuple

from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql import types as T

from nslpa_spark.errors import InputError
from nslpa_spark.graph.index import index_schema
from nslpa_spark.kernels.rows import Rows
from nslpa_spark.options import checked_path
from nslpa_spark.platform.files import SparkPath
from nslpa_spark.platform.outages import SPARK_ERRORS, first_line, is_outage
from nslpa_spark.platform.store import DurableStore, Folder, Store, best_reached
from nslpa_spark.runtime.encoding import SCHEMA
from nslpa_spark.runtime.exchange import Messages
from nslpa_spark.runtime.spark import SparkExchange, frame_of, stored_messages
from nslpa_spark.state.batch import keys_of
from nslpa_spark.state.folder import StateFolder
from nslpa_spark.state.index import SparkIndex
from nslpa_spark.state.integrity import Hold, Tables, checked, file_sizes, read_table, with_checksums
from nslpa_spark.state.manifest import Manifest
from nslpa_spark.state.recount import miscount
from nslpa_spark.state.writing import INDEX

_MESSAGES = SCHEMA.removeprefix("slot int, ")
_UNDIRECTED_INDEX = index_schema(Rows).removesuffix(", outward binary")  # formats 1 and 2 lack that column


class PendingState(NamedTuple):
    """A version of a state whose tables are written."""

    commit: Callable[[], None]
    abandon: Callable[[], None]


class StateTables:
    """The tables of one attempt: its parent's, until it writes or drops them."""

    def __init__(self, spark: SparkSession, state: Folder) -> None:
        try:
            self.folder = StateFolder(best_reached(SparkPath(spark, state := checked_path("state", state)).qualified()))
        except (*SPARK_ERRORS, OSError) as error:
            if is_outage(error):
                raise
            raise InputError(f"Cannot read --state {state}: {first_line(error)}") from None
        self.spark, self.tables = spark, Tables()
        self._checked: Tables | None = None  # the parent's tables, once they are known to be whole
        self._held: dict[str, DataFrame] = {}  # by folder

    def opened(self) -> Manifest:
        self.tables = dict((manifest := self.folder.opened()).tables)
        return manifest

    @cached_property
    def writer(self) -> DurableStore:
        return DurableStore(self.spark, self.folder.data.uri, self.folder.prefix, "--state")

    def write(self, name: str, rows: DataFrame, bulky: bool = False) -> None:
        path = self.folder.data / f"{self.folder.prefix}-{name.replace(' ', '-')}"
        if path.exists():  # from before an executor was lost
            path.delete()
        self.writer.write(rows, path, bulky)
        self.tables[name] = {"folder": path.name, "files": file_sizes(path), "schema": rows.schema.jsonValue()}

    def write_messages(self, name: str, *messages: Messages) -> None:
        frames = (frame_of(item).drop("slot") for item in messages)
        self.write(name, reduce(lambda left, right: left.union(right), frames), bulky=True)

    def drop(self, *names: str) -> None:
        self.tables = {name: table for name, table in self.tables.items() if name not in names}

    def check_and_hold(self, store: Store) -> None:
        """Check the state, and let `store` keep its large tables from that scan, so that no step reads them again."""

        def hold(name: str, rows: DataFrame) -> DataFrame:
            if name in (INDEX, "vertices", "changes"):
                rows = self._held[self.tables[name]["folder"]] = store.materialise(rows, eager=False)
            return rows

        self._held = {}  # an earlier attempt's are released
        if self._checked is None and not isinstance(store, DurableStore):
            self._checked = self._check(self.folder.opened(), hold)

    def read(self, name: str, schema: T.StructType | str) -> DataFrame:
        """The first call checks every table of the state."""
        if self._checked is None:
            self._checked = self._check(self.folder.opened())
        rows = read_table(self.folder, self.tables[name], schema)
        return self._held.get(self.tables[name]["folder"], rows)

    def messages(self, *names: str) -> list[Messages]:
        """Return those of these tables that the state has."""
        return [stored_messages(self.read(name, _MESSAGES)) for name in names if name in self.tables]

    def index(self, exchange: SparkExchange) -> SparkIndex:
        manifest = self.folder.opened()
        schema = index_schema(Rows) if manifest.options.get("directed") else _UNDIRECTED_INDEX
        return SparkIndex(exchange, self.read(INDEX, schema), manifest.buckets)

    def values(self) -> DataFrame | None:
        if "values" not in self.tables:
            return None
        rows = self.read("values", T.StructType.fromJson(self.tables["values"]["schema"]))
        return rows.toDF(*self.folder.opened().value_columns)

    def ids(self, id_type: T.DataType, *names: str) -> DataFrame:
        frames = [self.read(name, _ids_schema(id_type)) for name in names if name in self.tables]
        if not frames:
            return self.spark.range(0).select(F.col("id").alias("key"), F.lit(None).cast(id_type).alias("id"))
        return reduce(lambda left, right: left.union(right), frames)

    def pending(self, manifest: Manifest) -> PendingState:
        known = {table["folder"]: table for table in (self._checked or {}).values()}
        tables = {name: known.get(table["folder"], table) for name, table in manifest.tables.items()}
        written = {name: table for name, table in tables.items() if "checksum" not in table}
        manifest = replace(manifest, tables=tables | with_checksums(self.folder, written))

        def commit() -> None:
            with self.folder.attempting():
                self.folder.commit(manifest)

        self.writer.release_all()
        return PendingState(commit, self.folder.abandon)

    def _check(self, manifest: Manifest, hold: Hold | None = None) -> Tables:
        """Return the tables of `manifest`, each with its checksum. Those of an earlier release get one here."""
        tables = dict(manifest.tables)
        if all("checksum" in table for table in tables.values()):
            return checked(self.folder, tables, hold)
        ids = _ids_schema(keys_of(manifest).id_type)
        schemas: dict[str, T.StructType | str] = {INDEX: _UNDIRECTED_INDEX, "ids": ids, "new ids": ids}
        frames = {name: read_table(self.folder, table, schemas.get(name, _MESSAGES)) for name, table in tables.items()}
        tables = {name: {"schema": frames[name].schema.jsonValue(), **table} for name, table in tables.items()}
        tables = checked(self.folder, tables)
        if fault := miscount(manifest, frames):
            raise self.folder.damaged(fault)
        return tables


def _ids_schema(id_type: T.DataType) -> T.StructType:
    return T.StructType([T.StructField("key", T.LongType()), T.StructField("id", id_type)])
