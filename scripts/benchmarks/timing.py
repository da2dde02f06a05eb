"""Time the contenders of one session. The benchmark runs this in a process of its own, and so in its own JVM."""

from __future__ import annotations

import argparse
import contextlib
import json
import pickle
import shutil
import statistics
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import psutil
from pyspark.sql import SparkSession

from nslpa_spark import local_session
from nslpa_spark.kernels.warm_up import compile_all
from nslpa_spark.platform.session import remote_session
from scripts.benchmarks.contenders import CONTENDERS, Contender, Figures
from scripts.benchmarks.server import connect_server

RESULTS = "timed.json"
Results = dict[str, dict[str, Figures]]  # by contender, and then by graph
_ENOUGH_SECONDS = 20  # a peer is timed again until it has had that long


class MemoryWatch(threading.Thread):
    """The peak resident memory of the JVM, and of the largest Python worker, among this process's descendants.

    `disk` is the most that the temporary folder's disk has filled, which is where Spark shuffles and spills.
    """

    def __init__(self) -> None:
        super().__init__(daemon=True)
        self.peaks = {"jvm": 0, "python": 0, "disk": 0}
        self._free = shutil.disk_usage(tempfile.gettempdir()).free

    def run(self) -> None:
        while True:
            for process in (psutil.Process(), *psutil.Process().children(recursive=True)):
                with contextlib.suppress(psutil.Error):
                    kind = "jvm" if Path(process.exe()).name == "java" else "python"  # its forks have other names
                    self.peaks[kind] = max(self.peaks[kind], _peak_bytes(process))
            self.peaks["disk"] = max(self.peaks["disk"], self._free - shutil.disk_usage(tempfile.gettempdir()).free)
            time.sleep(0.5)


def _peak_bytes(process: psutil.Process) -> int:
    with contextlib.suppress(OSError, IndexError):  # Linux keeps the peak, which sampling could miss
        return int(Path(f"/proc/{process.pid}/status").read_text().split("VmHWM:")[1].split()[0]) << 10
    return int(process.memory_info().rss)


@contextlib.contextmanager
def session_of(contender: Contender, arguments: argparse.Namespace) -> Iterator[SparkSession | None]:
    conf = {
        "spark.ui.enabled": "false",
        **(contender.conf or {}),
        **dict(pair.split("=", 1) for pair in arguments.conf),
    }
    if contender.conf is None:
        yield None
    elif contender.is_remote:
        conf = {"spark.driver.extraJavaOptions": "-XX:+UseParallelGC", **conf}  # as a local session has
        with connect_server(arguments.folder, arguments.heap, conf) as url, remote_session(url) as spark:
            yield spark
    else:
        with local_session(memory=arguments.heap, conf=conf) as spark:
            yield spark


def timed(names: list[str], spark: Any, home: Path, repeats: int) -> dict[str, Figures]:
    """Return each contender's median run. They take turns, since a session's first large runs are slower."""
    runs: dict[str, list[Figures]] = {name: [] for name in names}
    for name in names * repeats:
        contender, started = CONTENDERS[name], time.perf_counter()
        if not (contender.is_peer and sum(run["seconds"] for run in runs[name]) > _ENOUGH_SECONDS):
            figures = contender.run(spark, str(home / contender.edges), str(home / name))
            runs[name].append({"seconds": round(time.perf_counter() - started, 1), **figures})
    medians = {}
    for name, theirs in runs.items():
        times = [run["seconds"] for run in theirs]
        medians[name] = {**theirs[times.index(statistics.median_high(times))], "all_seconds": times}
    return medians


def main() -> None:
    line_ups, warm_up, arguments = pickle.load(sys.stdin.buffer)
    names = [name for name in CONTENDERS if any(name in line_up for line_up in line_ups.values())]
    results: Results = {name: {} for name in names}
    compile_all()
    with session_of(CONTENDERS[names[0]], arguments) as spark:
        timed(names, spark, warm_up, repeats=1)
        (watch := MemoryWatch()).start()
        for home, line_up in line_ups.items():
            for name, figures in timed(line_up, spark, home, arguments.repeats).items():
                peaks = {f"{kind}_gb": round(size / 2**30, 2) for kind, size in watch.peaks.items()}
                results[name][home.name] = figures | peaks
                print(home.name, name, json.dumps(figures | peaks), flush=True)
    (arguments.folder / RESULTS).write_text(json.dumps(results))


if __name__ == "__main__":
    main()
