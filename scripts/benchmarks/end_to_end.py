"""Time nslpa against its peers, Parquet to Parquet. docs/performance.md has the method and the results.

python -m scripts.benchmark FOLDER [--graphs lfr-1m ...] [--contenders nslpa-4 graphx ...] [--public GRAPHS]
"""

from __future__ import annotations

import argparse
import json
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
from sklearn.metrics import normalized_mutual_info_score

from scripts.benchmarks.contenders import CONTENDERS, Figures
from scripts.benchmarks.graphs import NAMES, as_numbers, prepared, with_variant
from scripts.benchmarks.timing import RESULTS, Results

PLAIN = "nslpa-4"
_SMALLER = ("nslpa-1", PLAIN, "graphx", "graphframes", "cdlp", "networkit")
_LINE_UPS = {
    "lfr-10m": tuple(name for name in CONTENDERS if not name.startswith(("nslpa-default", "graphframes", "cdlp"))),
    "mosaic-10m": (PLAIN, "nslpa-32", "nslpa-4-refine", "nslpa-night-1", "nslpa-night-2", "leiden", "graphx"),
    "mosaic-100m": ("nslpa-default-refine",),
    **dict.fromkeys(("lfr-100m", "lfr-500m"), ("nslpa-default",)),
    "star": (PLAIN,),
}


def timed_together(line_ups: dict[Path, list[str]], warm_up: Path, arguments: argparse.Namespace) -> Results:
    """Time the contenders of one session on their graphs, smallest first."""
    homes = sorted(line_ups, key=lambda home: sum(file.stat().st_size for file in (home / "edges").iterdir()))
    for home, names in line_ups.items():
        for variant in {CONTENDERS[name].edges for name in names} - {"edges"}:
            with_variant(warm_up, variant)
            with_variant(home, variant)
    python = arguments.spark35 if CONTENDERS[line_ups[homes[0]][0]].on_spark35 else sys.executable
    given = pickle.dumps(({home: line_ups[home] for home in homes}, warm_up, arguments))
    subprocess.run([python, "-m", "scripts.benchmarks.timing"], input=given, check=True)
    return dict(json.loads((arguments.folder / RESULTS).read_text()))


def sessions(names: list[str]) -> list[list[str]]:
    """Our contenders on a usual local session share one, and take turns in it. Each other contender has its own."""
    shared = [name for name in names if CONTENDERS[name].shares_session]
    return [*([shared] if shared else []), *([name] for name in names if name not in shared)]


def scores(home: Path, name: str) -> Figures:
    """Modularity and NMI of a contender's output, by numpy and scikit-learn."""
    found = pq.read_table(home / name)
    ids = as_numbers(found["id"])
    codes = np.full(ids.max() + 1, -1)
    codes[ids] = pd.factorize(found["community"].to_numpy())[0]
    volume, inside, edges = np.zeros(codes.max() + 1), 0.0, 0
    for rows in map(pq.read_table, (home / CONTENDERS[name].edges).iterdir()):
        src, dst = (as_numbers(rows[end]) for end in ("src", "dst"))
        weights = (rows["weight"].to_numpy() if "weight" in rows.column_names else 1.0) * (src != dst)
        volume += np.bincount(codes[np.r_[src, dst]], np.tile(weights, 2), len(volume))
        inside, edges = inside + 2 * weights[codes[src] == codes[dst]].sum(), edges + len(src)
    figures = {"edges": edges, "modularity": round(inside / volume.sum() - ((volume / volume.sum()) ** 2).sum(), 4)}
    if (home / "truth.parquet").exists():
        truth = pd.read_parquet(home / "truth.parquet")
        figures["nmi"] = round(normalized_mutual_info_score(truth["community"], codes[truth["id"]]), 5)
        if (levels := home / f"{name}.hierarchy").exists():
            finest = pd.read_parquet(levels).query("level == level.max()").set_index("id").loc[truth["id"], "community"]
            figures["finest_nmi"] = round(normalized_mutual_info_score(truth["community"], finest), 5)
    return figures


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=lambda name: Path(name).resolve(), help="keeps the generated graphs")
    parser.add_argument("--graphs", nargs="+", choices=NAMES, default=NAMES[:4])
    parser.add_argument("--contenders", nargs="+", choices=CONTENDERS)
    parser.add_argument("--public", type=Path, help="the folder of public graphs, for web-NotreDame and the mosaics")
    parser.add_argument("--spark35", help="a Python that has Spark 3.5, for the contender that needs one")
    parser.add_argument("--heap", default="8g")
    parser.add_argument("--repeats", type=int, default=3, help="runs per graph, of which the median counts")
    parser.add_argument("--conf", action="append", default=[], help="a Spark setting KEY=VALUE for every contender")
    arguments = parser.parse_args()
    warm_up = prepared("warm-up", arguments.folder, None)
    homes = {graph: prepared(graph, arguments.folder, arguments.public) for graph in arguments.graphs}
    line_ups = {graph: arguments.contenders or _LINE_UPS.get(graph, _SMALLER) for graph in homes}
    wanted = [name for name in CONTENDERS if any(name in line_up for line_up in line_ups.values())]
    results: Results = {}
    for names in sessions([name for name in wanted if arguments.spark35 or not CONTENDERS[name].on_spark35]):
        theirs = {home: [name for name in names if name in line_ups[graph]] for graph, home in homes.items()}
        results |= timed_together({home: line_up for home, line_up in theirs.items() if line_up}, warm_up, arguments)
    for graph, home in homes.items():
        seconds = {name: found[graph]["seconds"] for name, found in results.items() if graph in found}
        peers = [spent for name, spent in seconds.items() if CONTENDERS[name].is_peer]
        plain = graph if PLAIN in seconds else "lfr-10m"
        for name, spent in seconds.items():
            said = [f"{spent} s", *([f"{min(peers) / spent:.1f} times as fast as the fastest peer"] if peers else [])]
            if plain in results.get(PLAIN, {}):
                said.append(f"{spent / results[PLAIN][plain]['seconds']:.2f} times {PLAIN} on {plain}")
            quality = "" if name == "least" else json.dumps(scores(home, name))
            print(f"{graph} {name}: {', '.join(said)}; {quality}", flush=True)
