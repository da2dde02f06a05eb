"""A batch of changes against the state that it is for: its columns, its options and its ids."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from numbers import Integral
from typing import Any

from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql import types as T

from nslpa_spark.columns import INTEGERS, common_id_type
from nslpa_spark.errors import InputError
from nslpa_spark.exchange.steps import Parcels
from nslpa_spark.graph.inputs import Inputs, end_fields, named_edges, with_ids
from nslpa_spark.graph.keys import Keys
from nslpa_spark.graph.load import Loaded
from nslpa_spark.graph.sides import Sides
from nslpa_spark.graph.sizing import Sizing, check_fit
from nslpa_spark.options import BEYOND_FLAT, FREE, Options, refuse_in_updates
from nslpa_spark.platform.settings import lookup_side
from nslpa_spark.platform.store import Store
from nslpa_spark.updates.manifest import Manifest

MEMORY_PER_ROW = 4  # times that of a row in a whole run
_ROLES = ("src", "dst", "weight")


def id_type_of(manifest: Manifest) -> T.DataType:
    """As the user sees it."""
    kind = manifest.sides or manifest.id_type
    return T.StructField.fromJson({"name": "", "type": kind, "nullable": True, "metadata": {}}).dataType


def keys_of(manifest: Manifest) -> Keys:
    sides = Sides(id_type_of(manifest)) if manifest.sides else None
    return Keys(sides.tagged_type if sides else id_type_of(manifest), manifest.salt, sides=sides)


def check_batch_id(batch_id: Any) -> int | None:
    if batch_id is not None and (not isinstance(batch_id, Integral) or isinstance(batch_id, bool)):
        raise InputError(f"batch_id (--batch-id) must be a whole number, not {batch_id!r}.")
    return None if batch_id is None else int(batch_id)


def check_options(manifest: Manifest, given: Mapping[str, Any]) -> Options:
    """The state's, with its chosen trial as the only one. Those that leave the result as it is may be given anew."""
    refuse_in_updates(given)
    given = {name: value for name, value in given.items() if value is not None and name not in BEYOND_FLAT}
    chosen = {"c": manifest.c, "seed": manifest.seed, "partitions": manifest.partitions}
    for name, value in given.items():
        if name not in FREE and value not in (own := manifest.options.get(name, False), chosen.get(name, own)):
            raise InputError(
                f"The state has {name} = {chosen.get(name, own)!r}, not {value!r}. Leave out "
                f"--{name.replace('_', '-')} ({name}=), or make a new state with nslpa detect --state."
            )
    return Options(**{**manifest.options, **{name: given[name] for name in FREE if name in given}, **chosen, "runs": 1})


def check_changes(changes: DataFrame, manifest: Manifest, given: Mapping[str, Any]) -> Inputs:
    edges, kind = typed_changes(changes, manifest, given)
    sides = Sides(kind) if manifest.sides else None
    return Inputs(with_ids(edges, sides) if sides else edges, None, None, manifest.columns, sides)


def typed_changes(changes: DataFrame, manifest: Manifest, given: Mapping[str, Any]) -> tuple[DataFrame, T.DataType]:
    """With ids of the type that holds the state's too. `given` names the columns, where the state's names do not."""
    if given["weight"] is not None and not manifest.weighted:
        raise InputError("The state has no weights. Leave out --weight (weight=), or make a new state with it.")
    src, dst, weight = (manifest.columns[role] if given[role] is None else given[role] for role in _ROLES)
    edges, names = named_edges(changes, "src" if src is None else src, "dst" if dst is None else dst, weight, True)
    ours, ends = T.StructField("the state's id", id_type_of(manifest)), end_fields(edges, names)
    common = Sides.of(ours, *ends).id_type if manifest.sides else common_id_type(ours, *ends)
    if common != ours.dataType and not isinstance(common, INTEGERS):
        raise InputError(
            f"The state's ids are of type {ours.dataType.simpleString()}, and those of the changes of type "
            f"{' and '.join(sorted({end.dataType.simpleString() for end in ends}))}. Cast these to the state's."
        )
    if isinstance(common, T.BinaryType) and manifest.sides:  # Spark casts no number to the bytes of its digits
        edges = with_ids(edges, T.StringType())
    return with_ids(edges, common), common


def check_size(spark: SparkSession, loaded: Loaded, partitions: int) -> None:
    try:
        check_fit(spark, Sizing(MEMORY_PER_ROW * loaded.rows, partitions, loaded.weighted))
    except InputError:
        raise InputError(
            f"A batch of {loaded.rows:,} rows does not fit the Python workers' memory in the state's {partitions:,} "
            "partition(s). Send it in smaller batches, or make a new state with nslpa detect --state."
        ) from None


def narrowed(keys: Keys, manifest: Manifest, applied: Parcels, new: DataFrame | None) -> Keys:
    """With the state's type of integer, unless a `new` id needs the batch's wider one."""
    kind = id_type_of(manifest)
    if not isinstance(kind, INTEGERS) or kind == (keys.sides or keys).id_type:
        return keys
    if keys.sides and new is not None:
        highest = keys.sides.untagged(new).agg(F.max(F.greatest("id", F.bitwise_not("id")))).collect()[0][0] or 0
    else:
        highest = max((part["highest"] for part in applied.notes), default=0)
    if highest.bit_length() >= 8 << INTEGERS.index(type(kind)):
        return keys
    return replace(keys, sides=Sides(kind)) if keys.sides else replace(keys, id_type=kind)


def new_ids(loaded: Loaded, salt: int, known: DataFrame, store: Store) -> DataFrame:
    """The rows of the batch's dictionary that the state's lacks, held."""
    assert loaded.keys.dictionary is not None
    batch, rows = loaded.keys.dictionary.select("key", "id"), 2 * loaded.rows
    met = store.hold(known.join(lookup_side(batch.toDF("key", "other"), rows), "key", "inner"), eager=False)
    if met.where(F.col("id") != F.col("other")).count() or loaded.keys.salt != salt:
        raise InputError(
            "A new id has the same 64-bit hash as another, so this state cannot take it. Make the state anew with "
            "nslpa detect --state, and with the last result as --previous to keep the community ids."
        )
    return store.hold(batch.join(lookup_side(met.select("key"), rows), "key", "left_anti"), eager=False)


def missing_rows(applied: Parcels, keys: Keys) -> InputError:
    count = applied.total("missing")
    first = min((part for part in applied.notes if part["missing"]), key=lambda part: part["missing_ends"].tolist())
    ends = first["missing_ends"].tolist()
    if keys.dictionary is not None:
        ids = dict(map(tuple, keys.dictionary.where(F.col("key").isin(ends)).select("key", "id").collect()))
        ends = [str(ids[key])[:80] for key in ends]
    said = [
        f"{name}={value}"
        for name, value in zip(("src", "dst", "weight"), [*ends, *first["missing_weight"]], strict=False)
    ]
    return InputError(
        f"{count:,} {'row deletes' if count == 1 else 'rows delete'} a row that the state does not have, for example "
        f"({', '.join(said)}). Nothing was changed. If no batch was missed or repeated, drop such rows with "
        "--skip-invalid (skip_invalid=True)."
    )
