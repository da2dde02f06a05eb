"""The figures of docs/quality.md, on a folder of graphs with the subfolders paper/ and real/.

python -m scripts.quality GRAPHS [plain | refined] [--spark]

The runs go through `model`, which gives Spark's labels. --spark sends the refined ones through Spark itself.
"""

from __future__ import annotations

import argparse
import random
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from unittest import mock

import igraph
import numpy as np
import pandas as pd
from sklearn.metrics import normalized_mutual_info_score

from nslpa_spark import detect_communities, local_session
from nslpa_spark.kernels.jit import Array
from nslpa_spark.kernels.overlap import with_overlaps
from nslpa_spark.kernels.partition import Partition, build
from nslpa_spark.solve import schedule
from scripts.experiments import model


@dataclass(frozen=True)
class Graph:
    edges: pd.DataFrame
    whole: Partition
    judge: igraph.Graph  # scores the results, with its vertices in the order of whole.keys

    @classmethod
    def of(cls, src: Array, dst: Array) -> Graph:
        whole = with_overlaps(build(src, dst))
        return cls(
            pd.DataFrame({"src": src, "dst": dst}), whole, igraph.Graph(np.searchsorted(whole.keys, np.c_[src, dst]))
        )

    def modularity(self, labels: Array) -> float:
        return float(self.judge.modularity(pd.factorize(labels)[0].tolist()))

    def leiden(self, seed: int) -> Array:
        random.seed(seed)
        return np.array(self.judge.community_leiden("modularity", n_iterations=-1).membership)

    def propagated(self, partitions: int, seed: int) -> Array:
        return model.run(self.whole, partitions=partitions, seed=seed).labels


def read(path: Path) -> Graph:
    edges = pd.read_csv(path, sep="\t")
    return Graph.of(edges["src"].to_numpy(), edges["dst"].to_numpy())


def public_graphs(folder: Path, kind: str) -> list[Path]:
    return sorted(file for file in (folder / kind).glob("*.tsv*") if ".truth" not in file.name)


def plain(graph: Graph, partitions: int, seeds: int) -> tuple[float, int]:
    """The mean modularity, and the most supersteps that a seed took."""
    packed = model.graph_of(graph.whole, partitions=partitions)
    runs = [model.trial(packed, seed) for seed in range(seeds)]
    return float(np.mean([graph.modularity(run.labels) for run in runs])), max(
        len(run.solution.work.log) for run in runs
    )


def in_model(graph: Graph, partitions: int) -> Array:
    return model.run(graph.whole, refine=True, partitions=partitions).labels


def on_spark(graph: Graph, partitions: int) -> Array:
    spark = local_session(conf={"spark.sql.execution.arrow.pyspark.enabled": "true"})
    with detect_communities(spark.createDataFrame(graph.edges), refine=True, partitions=partitions) as result:
        return np.array([community for _, community in sorted(result.communities.collect())])


def print_plain(files: list[Path], seeds: int) -> None:
    """These graphs fit one task, which finishes them. With no such room, they are scheduled as large ones are."""
    print("| graph | 1 partition | 4 | 64 | 4, as a large graph | 64, as a large graph | supersteps, at most |")
    for file in files:
        graph = read(file)
        runs = [plain(graph, partitions, seeds) for partitions in (1, 4, 64)]
        with mock.patch.object(schedule, "SMALLEST_PARTITION", 1):
            runs += [plain(graph, partitions, seeds) for partitions in (4, 64)]
        cells = " | ".join(f"{mean:.3f}" for mean, _ in runs)
        print(f"| {file.stem} | {cells} | {max(steps for _, steps in runs)} |", flush=True)


def print_refined(files: list[Path], refine: Callable[[Graph, int], Array]) -> None:
    runs = " | ".join(f"{run} | of Leiden" for run in ("refined, 1", "refined, 4", "4, as a large graph"))
    print(f"| graph | plain | Leiden | {runs} | NMI: plain, 1, 4, Leiden |")
    shares = []
    for file in files:
        graph, name = read(file), file.name.split(".")[0]
        leiden = [graph.leiden(seed) for seed in range(3)]
        found = [graph.propagated(1, 0), refine(graph, 1), refine(graph, 4)]
        with mock.patch.object(schedule, "SMALLEST_PARTITION", 1):
            found.append(refine(graph, 4))
        goal, scores = np.mean([graph.modularity(labels) for labels in leiden]), list(map(graph.modularity, found))
        shares.append([score / goal for score in scores[1:]])
        nmi = ""
        if (known := file.with_name(f"{name}.truth.tsv")).exists():
            truth = pd.read_csv(known, sep="\t").set_index("id").loc[graph.whole.keys, "community"]
            nmi = ", ".join(f"{normalized_mutual_info_score(truth, labels):.2f}" for labels in [*found[:3], leiden[0]])
        cells = (f"{score:.3f} | {score / goal:.1%}" for score in scores[1:])
        print(f"| {name} | {scores[0]:.3f} | {goal:.3f} | {' | '.join(cells)} | {nmi} |", flush=True)
    for title, figures in (("mean", np.mean(shares, axis=0)), ("lowest", np.min(shares, axis=0))):
        print(f"| {title} | | | | {' | | '.join(f'{share:.1%}' for share in figures)} | |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("table", nargs="?", choices=("plain", "refined"))
    parser.add_argument("--seeds", type=int, default=100, help="for the plain table")
    parser.add_argument("--spark", action="store_true")
    arguments = parser.parse_args()
    paper, real = (public_graphs(arguments.folder, kind) for kind in ("paper", "real"))
    if not paper:
        parser.error(f"{arguments.folder / 'paper'} holds no .tsv graph")
    if arguments.table != "refined":
        print_plain(paper, arguments.seeds)
    if arguments.table != "plain":
        print_refined(paper + real, on_spark if arguments.spark else in_model)
