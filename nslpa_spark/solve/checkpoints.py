"""Checkpoints that outlive the driver: the labels after a recent superstep of each propagation.

    DIR/nslpa-FINGERPRINT/PROPAGATION/SUPERSTEP/labels/         Parquet: key, label, flags
    DIR/nslpa-FINGERPRINT/PROPAGATION/SUPERSTEP/progress.json   written last
    DIR/nslpa-FINGERPRINT/attempts/NAME                         an attempt's scratch folder, for its successor to clear

The fingerprint covers the rows and the options, so no other run finds the folder.
"""

from __future__ import annotations

import copy
import hashlib
import json
import time
from collections.abc import Callable, Iterator
from dataclasses import asdict
from functools import partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from pyspark.sql import functions as F

from nslpa_spark.errors import InputError
from nslpa_spark.graph.partitions import Graph
from nslpa_spark.graph.vertices import LabelChanges
from nslpa_spark.kernels.superstep import Tally
from nslpa_spark.platform.files import WITH_FOLDERS, SparkPath
from nslpa_spark.platform.outages import unless_refused
from nslpa_spark.platform.store import DurableStore, read_files
from nslpa_spark.platform.worker import Batches
from nslpa_spark.report import Superstep
from nslpa_spark.runtime.exchange import Messages, as_batches
from nslpa_spark.runtime.messages import Envelope, Inbox, to_owners
from nslpa_spark.runtime.spark import on_spark, writable
from nslpa_spark.solve.layers import LabelLayers, LabelReader

SCHEMA = "key long, label long, flags byte"
FORMAT_VERSION = 1
TIME_SHARE = 0.05  # of the run, that saving the labels of a large graph may take
SMALL_GRAPH = 100_000  # vertices; their labels are saved after every superstep
UNSAVED_SECONDS = 60  # at a run's start. For a large graph, or on an object store, less work is quicker done again


class Saved(NamedTuple):
    labels: Messages
    last: Tally
    log: list[Superstep]


def _folder_of(store: DurableStore, identity: object) -> SparkPath:
    fingerprint = hashlib.sha256(json.dumps(identity, sort_keys=True).encode()).hexdigest()[:32]
    return store.directory / f"nslpa-{fingerprint}"


def has_saved_labels(store: DurableStore, identity: object) -> bool:
    return any(name != "attempts" for name in _folder_of(store, identity).names())


class Checkpoints:
    def __init__(self, store: DurableStore, identity: object) -> None:
        self._store, self._folder = store, _folder_of(store, identity)
        attempts = self._folder / "attempts"
        for name in attempts.names():
            if name.startswith(DurableStore.PREFIX):
                (store.directory / name).delete()
        (attempts / store.name).write_text("")
        self._started, self._spent = time.perf_counter(), 0.0

    def of_group(self, key: int) -> Checkpoints:
        """Return those of one group, in a folder inside this one."""
        own = copy.copy(self)
        own._folder = self._folder / f"group{key}"
        return own

    def is_due(self, vertices: int, is_last: bool) -> bool:
        if vertices <= SMALL_GRAPH and self._folder.uri.startswith(WITH_FOLDERS):
            return True
        seconds = time.perf_counter() - self._started
        return seconds >= UNSAVED_SECONDS and (is_last or self._spent <= TIME_SHARE * seconds)

    def has(self, propagation: str) -> bool:
        return bool((self._folder / propagation).names())

    def save(self, propagation: str, labels: LabelLayers, last: Tally, log: list[Superstep]) -> None:
        folder, name, started = self._folder / propagation, f"{len(log):06}", time.perf_counter()
        (folder / name).delete()
        rows = labels.exchange.rows(partial(_label_rows, labels.reader), SCHEMA, *labels.own)
        self._store.write(rows, folder / name / "labels")
        progress = {"format_version": FORMAT_VERSION, "last": (tally := last._asdict()), "log": list(map(asdict, log))}
        progress["unsure_arcs"] = tally.pop("unsure_arcs")  # beside the others, since the first release has none
        (folder / name / "progress.json").write_text(json.dumps(progress))
        for other in set(folder.names()) - {name}:
            (folder / other).delete()
        self._spent += time.perf_counter() - started

    def load(self, propagation: str, graph: Graph, warn: Callable[[str], None]) -> Saved | None:
        """Return the latest checkpoint that is whole."""
        folder = self._folder / propagation
        for name in reversed(folder.names()):
            progress = None
            with unless_refused(Exception):  # missing or cut short: the writer was killed
                progress = json.loads((folder / name / "progress.json").read_text())
            if progress is None:
                continue
            if progress["format_version"] > FORMAT_VERSION:
                raise InputError(f"{self._folder} comes from a later release. Upgrade, or delete it to start afresh.")
            with unless_refused(Exception):
                rows = read_files(folder / name / "labels", SCHEMA)
                whole = F.when(F.col("label").isNotNull() & F.col("flags").isNotNull(), F.col("key"))
                found = rows.agg(F.count("*"), F.count_distinct(whole), F.bit_xor(F.xxhash64("key"))).collect()[0]
                # The keys count too, since another release may have made another graph of communities under this name.
                if found == (graph.vertices, graph.vertices, graph.digest):
                    labels = on_spark(graph.exchange).send(partial(labels_to_owners, graph.partitions), rows)
                    unsure = progress.get("unsure_arcs", progress["last"]["frontier_arcs"])
                    log = [Superstep(**row) for row in progress["log"]]
                    return Saved(labels, Tally(**progress["last"], unsure_arcs=unsure), log)
            warn(f"The checkpoint {folder / name} lacks some of this graph's labels, so its supersteps start afresh.")
        return None

    def clear(self) -> None:
        self._folder.delete()


def _label_rows(reader: LabelReader, inbox: Inbox) -> list[pa.RecordBatch]:
    keys, state = reader.own(inbox)
    return as_batches({"key": keys, "label": state.labels, "flags": state.flags.view(np.int8)})


def labels_to_owners(partitions: int, batches: Batches) -> Iterator[Envelope]:
    for batch in batches:
        keys, labels, flags = map(writable, batch.columns)
        yield from to_owners(keys, partitions, LabelChanges(keys, labels, flags.view(np.uint8)))
