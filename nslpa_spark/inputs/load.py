"""The one pass over the source: validate the rows, pack them as arrays of keys, and take their measure."""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from nslpa_spark.errors import InputError
from nslpa_spark.graph.partitions import EdgeRows, ListedVertices
from nslpa_spark.graph.sizing import Sizing, default_partitions, partitions_that_fit
from nslpa_spark.groups.listing import GroupCounter
from nslpa_spark.inputs.dictionary import MOST_BYTES, as_arrays, dictionary_of, send_ids, spelled
from nslpa_spark.inputs.feeds import CLEAR_WORDS, Feed, WordCounts, name_of
from nslpa_spark.inputs.frames import Inputs
from nslpa_spark.inputs.grouping import GROUP
from nslpa_spark.inputs.keys import Keys
from nslpa_spark.kernels.hashing import mix_all, mix_pairs
from nslpa_spark.kernels.jit import Array
from nslpa_spark.kernels.partition import NO_KEYS, NO_WEIGHTS
from nslpa_spark.kernels.spellings import Spellings
from nslpa_spark.options import Options
from nslpa_spark.platform.store import Store
from nslpa_spark.platform.worker import Batches, map_batches
from nslpa_spark.runtime.encoding import decode
from nslpa_spark.runtime.exchange import ROWS_PER_BATCH, Messages, as_batches
from nslpa_spark.runtime.messages import Envelope, in_small_messages, to_driver
from nslpa_spark.runtime.spark import SparkExchange, frame_of, writable

SKETCH = 1024  # smallest hashes kept to estimate the distinct edges, within about 3%
SPELLED_ROWS_PER_BATCH = 10_000  # Spark's default, since ids can be long
_ENDS = ("src", "dst")
_FAULTS = ("end", "weight", "change", GROUP)  # what can be wrong with a row


class LoadStatistics(NamedTuple):
    rows: int = 0
    invalid: int = 0
    loops: int = 0
    digest: int = 0
    rising_digest: int = 0  # of the rows that lead to a higher key


class Samples(NamedTuple):
    sketch: Array  # the smallest hashes of the edges
    words: Array  # as `Feed.read` counts them


class Fault(NamedTuple):
    kind: int  # a place in _FAULTS
    rows: int
    example: Array  # as UTF-8


@dataclass(frozen=True)
class Loaded:
    messages: list[Messages]  # the `EdgeRows`, and any `ListedVertices`
    keys: Keys
    weighted: bool
    rows: int  # valid edge rows
    invalid: int
    loops: int
    expected_edges: float  # depends on the edge set alone, so the default partitions do too
    fingerprint: tuple[int, ...]  # of the rows, in any order and in either direction
    directions: int  # a digest of which way the rows lead
    tallies: dict[str, WordCounts]  # the words in each mark

    @property
    def all_rows(self) -> int:
        """With those of the listed vertices."""
        return sum(messages.total(LoadStatistics).rows for messages in self.messages)

    def sizing(self, options: Options) -> Sizing:
        suited = max(default_partitions(self.expected_edges, options), partitions_that_fit(self.all_rows, options))
        return Sizing(self.all_rows, int(options.partitions or suited), self.weighted)


def load(inputs: Inputs, store: Store, skip_invalid: bool, first_salt: int = 0, signed: bool = False) -> Loaded:
    """Read and check the source. If two ids have one hash, drop that reading whole, and retry with the next salt."""
    for salt in itertools.count(first_salt):
        loaded = _load(inputs, Keys(inputs.id_type, salt, sides=inputs.sides), store, skip_invalid, signed)
        if not loaded.keys.are_hashed:
            break
        dictionary = dictionary_of(loaded.messages, loaded.all_rows, inputs.id_type, store)
        if dictionary is not None:
            return replace(loaded, keys=replace(loaded.keys, dictionary=dictionary))
        SparkExchange(store).release(*loaded.messages)
    return loaded


def _load(inputs: Inputs, keys: Keys, store: Store, skip_invalid: bool, signed: bool) -> Loaded:
    def send(kind: type[EdgeRows], rows: DataFrame, feed: Feed) -> Messages:
        batch: int | None = SPELLED_ROWS_PER_BATCH if keys.are_hashed else ROWS_PER_BATCH
        if re.search("Python|Pandas|Arrow", store.platform.optimised(rows)):  # the caller's functions share the limits
            batch = None
        pack = partial(_pack, kind, feed, signed)
        return SparkExchange(store).send(pack, _keyed(rows, keys), batch, drops_estimates=False)

    messages = [edges := send(EdgeRows, inputs.edges, inputs.feed)]
    tallies = inputs.feed.tallies([part.words for part in edges.statistics(Samples)])
    inputs.feed.judge(tallies)
    if inputs.vertices is not None:
        loops = inputs.vertices.select(F.col("id").alias("src"), F.col("id").alias("dst"), *inputs.vertices.columns[1:])
        loops = loops.withColumn("weight", F.lit(0.0)) if inputs.weighted else loops
        messages.append(send(ListedVertices, loops, Feed()))
    if not skip_invalid:
        known = f"known are {', '.join(CLEAR_WORDS)}, and the letters i, c, r and d"
        causes = {
            "end": "a null end",
            "weight": f"an empty, null, NaN{'' if signed else ', negative'} or infinite weight",
            "change": f"an unknown {name_of(inputs.feed.certain or '')} ({known})",
        }
        misfit = {GROUP: inputs.grouping.misfit()} if inputs.grouping else {}
        _refuse_invalid(edges, causes | misfit)
        for listed in messages[1:]:
            _refuse_invalid(listed, {"end": "a null id, or an unknown side, in the vertex table"} | misfit)
    smallest = np.unique(np.concatenate([np.empty(0, np.uint64), *(part.sketch for part in edges.statistics(Samples))]))
    expected = len(smallest) if len(smallest) < SKETCH else (SKETCH - 1) * 2.0**64 / float(smallest[SKETCH - 1])
    totals = [item.total(LoadStatistics) for item in messages]
    return Loaded(
        messages,
        keys,
        inputs.weighted,
        rows=totals[0].rows,
        invalid=sum(total.invalid for total in totals),
        loops=totals[0].loops,
        expected_edges=expected,
        fingerprint=tuple(total.digest % 2**64 for total in totals),
        directions=totals[0].rising_digest % 2**64,
        tallies=tallies,
    )


def loaded_rows(loaded: Loaded, *kinds: type[EdgeRows], columns: Sequence[str]) -> DataFrame:
    """Return those fields of the rows in those classes of message."""

    def unpack(batches: Batches) -> Batches:
        for rows in (decode(data.as_py()) for batch in batches for data in batch["data"]):
            yield from as_batches({name: rows[name] for name in columns})

    frames = [frame_of(messages.only(*kinds)) for messages in loaded.messages]
    schema = ", ".join(f"{name} {'double' if name == 'weight' else 'long'}" for name in columns)
    return map_batches(reduce(lambda left, right: left.union(right), frames), unpack, schema)


def _keyed(edges: DataFrame, keys: Keys) -> DataFrame:
    ids = [spelled(end, keys.id_type).alias(f"{end}_id") for end in _ENDS] if keys.are_hashed else []
    return edges.select(*(keys.of(end).alias(end) for end in _ENDS), *ids, *edges.columns[2:])


def _pack(kind: type[EdgeRows], feed: Feed, signed: bool, batches: Batches) -> Iterator[Envelope]:
    rows = invalid = loops = digest = rising_digest = 0
    sketch, ids, group_sizes = np.empty(0, np.uint64), Spellings(), GroupCounter()
    faults, examples, words = dict.fromkeys(_FAULTS, 0), dict.fromkeys(_FAULTS, ""), []
    for batch in batches:
        names = batch.schema.names
        ends = [f"{end}_id" for end in _ENDS] if "src_id" in names else _ENDS
        passed = {"end": pc.and_(*(batch[end].is_valid() for end in ends))}
        if "weight" in names:
            usable = pc.and_(
                pc.is_finite(batch["weight"]), pc.greater_equal(batch["weight"], -np.inf if signed else 0.0)
            )
            passed["weight"] = usable.fill_null(False)
        if feed.marks or feed.is_batch:
            copies, is_known, counts = feed.read(batch)
            passed["change"] = pa.array(is_known)
            words.append(counts)
        if GROUP in names:
            passed[GROUP] = batch[GROUP].is_valid()
        valid = reduce(pc.and_, passed.values())
        if valid.false_count:
            invalid += valid.false_count
            for fault, fine in passed.items():
                faults[fault] += fine.false_count
                if fine.false_count and not examples[fault]:
                    examples[fault] = _described(batch.filter(pc.invert(fine)), ends, feed.certain)
            batch = batch.filter(valid)
            if feed.is_batch:
                copies = copies[valid.to_numpy(zero_copy_only=False)]
        src, dst = (writable(batch[end]) for end in _ENDS)
        weights = writable(batch["weight"]) if "weight" in names else NO_WEIGHTS
        groups = writable(batch[GROUP]) if GROUP in names else NO_KEYS
        hashes = mix_pairs(src, dst)
        if len(groups):
            hashes = mix_all(hashes, groups)
            group_sizes.add(batch)
            yield from group_sizes.send(at_least=ROWS_PER_BATCH)
        row_hashes = mix_all(hashes ^ weights.view(np.int64), 0) if len(weights) else hashes
        digest += int(row_hashes.sum())
        rising_digest += int((row_hashes * (src < dst)).sum())
        hashes = hashes[src != dst].view(np.uint64)
        rows, loops = rows + len(src), loops + len(src) - len(hashes)
        sketch = np.sort(np.r_[sketch, hashes[hashes < sketch[-1]] if len(sketch) == SKETCH else hashes])
        sketch = sketch[np.r_[True, sketch[1:] != sketch[:-1]][: len(sketch)]][:SKETCH]
        yield from in_small_messages(kind(src, dst, weights, copies if feed.is_batch else NO_KEYS, groups))
        if "src_id" in names and len(batch):
            ids.add(src, *as_arrays(batch["src_id"]))
            ids.add(dst, *as_arrays(batch["dst_id"]))
        if ids.size > MOST_BYTES:
            yield from send_ids(ids)
            ids = Spellings()
    yield from send_ids(ids)
    yield from group_sizes.send()
    yield to_driver(LoadStatistics(rows, invalid, loops, digest % 2**64, rising_digest % 2**64))
    yield to_driver(Samples(sketch, sum(words, feed.no_counts())))
    for fault, count in faults.items():
        if count:
            yield to_driver(Fault(_FAULTS.index(fault), count, np.frombuffer(examples[fault].encode(), np.uint8)))


def _described(rows: pa.RecordBatch, ends: Sequence[str], mark: str | None) -> str:
    """The first row. Text need not be valid UTF-8."""
    said = []
    for name, column in zip((*_ENDS, "weight", name_of(mark or "")), (*ends, "weight", mark), strict=True):
        if column is not None and column in rows.schema.names:
            first = rows[column][:1]
            first = first.cast(pa.string()) if pa.types.is_date32(first.type) else first
            value = (first.cast(pa.large_binary()) if "_id" in column else first)[0].as_py()
            text = value.decode(errors="backslashreplace") if isinstance(value, bytes) else str(value)
            said.append(f"{name}={'null' if value is None else text[:80]}")
    return ", ".join(said)


def _refuse_invalid(messages: Messages, causes: dict[str, str]) -> None:
    """Name every fault that occurs, since --skip-invalid would drop the rows of all."""
    sentences = []
    for name, cause in causes.items():
        if faults := [fault for fault in messages.statistics(Fault) if _FAULTS[fault.kind] == name]:
            count, example = sum(fault.rows for fault in faults), faults[0].example
            subject = f"{count:,} {'row has' if count == 1 else 'rows have'}"
            sentences.append(f"{subject} {cause}, for example ({example.tobytes().decode()}).")
    if sentences:
        advice = "Mend the input, or drop such rows with --skip-invalid (skip_invalid=True)."
        if GROUP in causes and causes[GROUP] in " ".join(sentences):
            advice = "Cast the group's column to string in the edges, as with --sql; a state must then be made anew."
        if re.search(r"weight=-\d", " ".join(sentences)):
            advice += " If negative weights are meant, see --signed (signed=)."
        raise InputError(" ".join([*sentences, advice]))
