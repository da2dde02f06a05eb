"""Proving that a state's tables hold what was written, and telling damage from a store's trouble.

Parquet's own checksums cover its pages but not its footer, where one bit can hide rows or a whole column. So the
manifest has each table's schema, its number of rows and a hash of them, and every update compares those first.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import reduce
from typing import Any

from pyspark.sql import DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from nslpa_spark.errors import SetupError
from nslpa_spark.platform.files import SparkPath
from nslpa_spark.platform.outages import (
    STORE_ERRORS,
    first_line,
    is_checksum_failure,
    is_denied,
    is_missing,
    is_outage,
    unlogged,
)
from nslpa_spark.platform.store import read_files
from nslpa_spark.state.folder import DATA, StateFolder

Tables = dict[str, dict[str, Any]]  # as in `Manifest.tables`
Hold = Callable[[str, DataFrame], DataFrame]  # it may keep the rows of the table of that name, as they are read

_READ_OPTIONS = {
    "parquet.page.verify-checksum.enabled": "true",
    # A filter must not skip rows on the word of statistics, which nothing checks.
    **{f"parquet.filter.{kind}.enabled": "false" for kind in ("stats", "columnindex", "dictionary", "bloom")},
}


def file_sizes(path: SparkPath) -> dict[str, int]:
    """Of a table's files. The sizes matter, since Spark passes over a file that was cut to nothing."""
    return {name: size for name, size in path.file_system.sizes(path.uri).items() if name[0] not in "._"}


def read_table(folder: StateFolder, table: Mapping[str, Any], schema: T.StructType | str) -> DataFrame:
    """The rows of a table whose files are all there."""
    path = folder.data / table["folder"]
    try:
        with unlogged():
            frame, found = read_files(path, schema, **_READ_OPTIONS), file_sizes(path)
    except STORE_ERRORS as error:
        if is_missing(error) and path.name not in folder.data.names():
            raise folder.damaged(f"{DATA}/{path.name} is missing") from error
        raise _trouble(folder, error) from error
    if found != table["files"]:
        raise folder.damaged(f"{DATA}/{path.name} does not have the files that were written")
    return frame


def with_checksums(folder: StateFolder, tables: Tables, hold: Hold | None = None) -> Tables:
    """`tables`, each with the `rows` and the `checksum` that its files give now. It takes one job."""
    sums = []
    for name, table in tables.items():
        rows = read_files(folder.data / table["folder"], T.StructType.fromJson(table["schema"]), **_READ_OPTIONS)
        rows = hold(name, rows) if hold else rows
        sums.append(rows.agg(F.lit(name), F.count(F.lit(1)), F.bit_xor(F.xxhash64(*rows.columns))))
    found = reduce(lambda left, right: left.union(right), sums).collect() if sums else []
    return {name: tables[name] | {"rows": rows, "checksum": checksum} for name, rows, checksum in found}


def checked(folder: StateFolder, tables: Tables, hold: Hold | None = None) -> Tables:
    """Compute the checksums again, and raise if they differ from those that `tables` has."""
    try:
        with unlogged():
            found = with_checksums(folder, tables, hold)
    except STORE_ERRORS as error:
        if is_outage(error):
            raise
        found = _on_second_reading(folder, tables)
    for name, table in tables.items():
        if "checksum" in table and found[name] != table:
            read_table(folder, table, T.StructType.fromJson(table["schema"]))  # a lost file is the plainer cause
            rows = found[name]["rows"]
            fault = "other values than" if rows == table["rows"] else f"{rows:,} rows, not the {table['rows']:,} that"
            raise folder.damaged(f"{DATA}/{table['folder']} has {fault} were written")
    return found


def _on_second_reading(folder: StateFolder, tables: Tables) -> Tables:
    """A reading has failed. That is damage only if the store gives every byte, and Parquet still cannot read them."""
    for table in tables.values():
        read_table(folder, table, T.StructType.fromJson(table["schema"]))
    has_all_bytes = False
    try:
        with unlogged():
            for table in tables.values():
                (folder.data / table["folder"]).read("text").count()
            has_all_bytes = True
            return with_checksums(folder, tables)
    except STORE_ERRORS as error:
        is_malformed = has_all_bytes and "parquet" in str(error) and not is_outage(error) and not is_denied(error)
        if is_malformed or is_checksum_failure(error):
            raise folder.damaged(f"a file in {DATA} cannot be read ({first_line(error)})") from error
        raise _trouble(folder, error) from error


def _trouble(folder: StateFolder, error: Exception) -> SetupError:
    """The manifest could be read a moment ago, so a retry may well work."""
    return SetupError(
        f"The store did not give the files of the state {folder.path} ({first_line(error)}). That is no sign of "
        "damage, so keep the state. Run the update again, and if it fails again, check the job's access."
    )
