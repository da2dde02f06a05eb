"""Time updates against a full run with a state, in one warm session. docs/updates.md has the results.

python -m scripts.benchmark_updates FOLDER [--graph lfr-100m --partitions 27] [--rows 0.001 1000] [--updates 50]
"""

from __future__ import annotations

import argparse
import json
import shutil
import statistics
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
from pyspark.sql import SparkSession

from nslpa_spark import detect_communities, local_session, update_communities
from nslpa_spark.kernels.warm_up import compile_all
from scripts.benchmarks.graphs import NAMES, new_rows, prepared


def batches(home: Path, sizes: list[int], seed: int = 1) -> Iterator[Path]:
    """Half of each file deletes edges. The rest adds some to a neighbour's neighbour, and as many at random."""
    random, files = np.random.default_rng(seed), sorted((home / "edges").iterdir())
    each = sum(sizes) // 2 // len(files) + 1
    doomed = pd.concat(pq.read_table(file).slice(0, each).to_pandas() for file in files).sample(frac=1, random_state=1)
    known = pd.read_parquet(files[0])
    for number, size in enumerate(sizes):
        gone, doomed, new = doomed[: size // 2], doomed[size // 2 :], new_rows(known, size - size // 2, random)
        both = pd.concat([gone.assign(_change_type="delete"), new.assign(_change_type="insert")])
        both.to_parquet(file := home / f"changes-{number}.parquet", index=False)
        yield file
        file.unlink()


def full_run(spark: SparkSession, home: Path, **options: Any) -> float:
    started = time.perf_counter()
    with detect_communities(spark.read.parquet(str(home / "edges")), **options) as result:
        result.communities.write.mode("overwrite").parquet(str(home / "communities"))
    print(home.name, "full run", options.get("state", ""), result.report.seconds, flush=True)
    return time.perf_counter() - started


def update(spark: SparkSession, home: Path, changes: Path) -> float:
    started = time.perf_counter()
    with update_communities(spark.read.parquet(str(changes)), state=home / "state") as result:
        result.moved.write.mode("overwrite").parquet(str(home / "moved"))
    seconds, report = time.perf_counter() - started, result.report
    steps = [f"{row.exchange[0]}{row.frontier}" for row in report.superstep_log]
    print(f"{home.name} update {seconds:.1f} s", json.dumps(report.seconds), steps, report.carry_over, flush=True)
    return seconds


def size_of(folder: Path) -> int:
    return sum(file.stat().st_size for file in folder.rglob("*") if file.is_file())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=lambda name: Path(name).resolve(), help="keeps the generated graphs")
    parser.add_argument("--graph", choices=NAMES, default="lfr-10m")
    parser.add_argument("--public", type=Path, help="the folder of public graphs, for web-NotreDame and the mosaics")
    parser.add_argument("--partitions", type=int, default=4)
    parser.add_argument("--refine", action="store_true")
    parser.add_argument("--hierarchy", action="store_true")
    parser.add_argument("--max-size", type=int)
    parser.add_argument("--rows", nargs="+", type=float, default=[0.001], help="per batch: a share, or a count")
    parser.add_argument("--updates", type=int, default=3, help="of each size, one after the other")
    parser.add_argument("--repeats", type=int, default=3, help="full runs, of which the median counts")
    parser.add_argument("--plain", action=argparse.BooleanOptionalAction, default=True, help="also without a state")
    arguments = parser.parse_args()
    warm_up, home = (prepared(name, arguments.folder, arguments.public) for name in ("warm-up", arguments.graph))
    edges = sum(pq.read_metadata(file).num_rows for file in (home / "edges").iterdir())
    sizes, count = [round(rows * edges if rows < 1 else rows) for rows in arguments.rows], arguments.updates
    options = {name: getattr(arguments, name) for name in ("partitions", "refine", "hierarchy", "max_size")}
    compile_all()
    with local_session(memory="8g", conf={"spark.ui.enabled": "false"}) as spark:
        full_run(spark, warm_up, **options | {"partitions": 4}, state=warm_up / "state")
        for changes in batches(warm_up, [20, 200, 20]):
            update(spark, warm_up, changes)
        plain, kept = [], []
        for _ in range(arguments.repeats):
            plain += [full_run(spark, home, **options)] if arguments.plain else []
            kept.append(full_run(spark, home, **options, state=home / "state"))
        full, fresh, seconds, disk = statistics.median(kept), size_of(home / "state"), [], []
        for changes in batches(home, [size for size in sizes for _ in range(count)]):
            seconds.append(update(spark, home, changes))
            disk.append(size_of(home / "state"))
    shutil.rmtree(home / "state")
    print(f"with a state: {full:.1f} s; {fresh / 1e6:.0f} MB, and later at most {max(disk) / fresh:.2f} times that")
    if plain:
        print(
            f"without: {statistics.median(plain):.1f} s; a state takes {full / statistics.median(plain):.2f} times that"
        )
    for size, times in zip(sizes, np.reshape(seconds, (-1, count)), strict=True):
        print(
            f"{size:,} rows: median {np.median(times):.1f} s, {full / np.median(times):.1f} times as fast; first "
            f"{times[0]:.1f}, last {times[-1]:.1f}, mean {times.mean():.1f}, longest {times.max():.1f}"
        )
