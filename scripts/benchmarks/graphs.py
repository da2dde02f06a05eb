"""The benchmark's graphs, generated once into a folder as Parquet, with ids and rows shuffled."""

from __future__ import annotations

import hashlib
from pathlib import Path

import networkit as nk
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from nslpa_spark.kernels.jit import Array

NAMES = ("lfr-1m", "lfr-10m", "rmat", "web-NotreDame", "lfr-100m", "lfr-500m", "star")
COPIES = {"lfr-100m": 10, "lfr-500m": 50}  # of lfr-10m
ROWS_PER_FILE = 2_500_000
MIXING = 0.3
_TEXT = 32  # hexadecimal digits: those of a hash of the id, and then its own


def prepared(name: str, folder: Path, public: Path | None) -> Path:
    """The folder that holds `edges/` and, where groups were planted, `truth.parquet`."""
    home = folder / name
    if not (home / "done").exists():
        (home / "edges").mkdir(parents=True, exist_ok=True)
        random, copies = np.random.default_rng(1), COPIES.get(name, 1)
        edges, groups = _generate(name, folder, public)
        size = int(edges.max()) + 1
        ids = random.permutation(size * copies)
        files = np.array_split(random.permutation(len(edges)), max(4, round(len(edges) * copies / ROWS_PER_FILE)))
        for number, rows in enumerate(files):
            ends = ids[
                _woven(edges[rows], groups, copies, random) if copies > 1 and groups is not None else edges[rows]
            ]
            pq.write_table(
                pa.table({"src": ends[:, 0], "dst": ends[:, 1]}), home / "edges" / f"part-{number:03}.parquet"
            )
        if groups is not None:
            known = np.concatenate([groups[:size] + copy * size for copy in range(copies)])
            pq.write_table(pa.table({"id": ids, "community": known}), home / "truth.parquet")
        (home / "done").touch()
    return home


def with_text(home: Path) -> None:
    """Put the same edges into `text/`, with ids that compress no better than UUIDs."""
    if not (home / "text-done").exists():
        (home / "text").mkdir(exist_ok=True)
        tables = {file.name: pq.read_table(file) for file in (home / "edges").iterdir()}
        count = 1 + max(int(ends.to_numpy().max()) for table in tables.values() for ends in table.columns)
        digests = (hashlib.sha256(b"%d" % number).hexdigest()[: _TEXT - 6] for number in range(count))
        names = pa.array([f"{digest}{number:06x}" for number, digest in enumerate(digests)])
        for name, table in tables.items():
            pq.write_table(pa.table({end: names.take(table[end]) for end in ("src", "dst")}), home / "text" / name)
        (home / "text-done").touch()


def as_numbers(ids: pd.Series) -> list[int]:
    return [int(text[_TEXT - 6 :], 16) for text in ids]


def _generate(name: str, folder: Path, public: Path | None) -> tuple[Array, Array | None]:
    nk.setNumberOfThreads(1)  # with more, the generators do not repeat
    nk.setSeed(1, False)
    if name in COPIES:
        base = prepared("lfr-10m", folder, public)
        groups = pd.read_parquet(base / "truth.parquet").sort_values("id")["community"].to_numpy()
        return pd.read_parquet(base / "edges").to_numpy(), groups
    if name.startswith(("lfr", "warm-up")):
        return lfr({"warm-up": 10_000, "lfr-1m": 100_000, "lfr-10m": 1_000_000}[name])
    if name == "rmat":
        return _edges(nk.generators.RmatGenerator(17, 12, 0.57, 0.19, 0.19, 0.05).generate()), None
    if name == "star":
        leaves = np.arange(1, 2_000_001)
        return np.r_[np.c_[0 * leaves, leaves], leaves[:200_000].reshape(-1, 2)], None
    if public is None:
        raise SystemExit(f"{name} is a public graph: name the folder that holds real/{name}.tsv.gz with --public.")
    return np.ascontiguousarray(pd.read_csv(public / "real" / f"{name}.tsv.gz", sep="\t").to_numpy()), None


def lfr(vertices: int) -> tuple[Array, Array]:
    generator = nk.generators.LFRGenerator(vertices)
    generator.generatePowerlawDegreeSequence(21, 100, -2)  # NetworKit falls short: asking for 21 gives about 20
    generator.generatePowerlawCommunitySizeSequence(20, 200, -1)
    generator.setMu(MIXING)
    generator.run()
    return _edges(generator.getGraph()), np.array(generator.getPartition().getVector(), np.int64)


def _woven(edges: Array, groups: Array, copies: int, random: np.random.Generator) -> Array:
    """Copies of these edges, in which each edge between groups leads to a random copy. Degrees and mixing stay."""
    size, between = len(groups), groups[edges[:, 0]] != groups[edges[:, 1]]
    shift = np.where(between, random.integers(copies, size=len(edges)), 0)
    parts = [np.c_[edges[:, 0] + copy * size, edges[:, 1] + (copy + shift) % copies * size] for copy in range(copies)]
    return np.concatenate(parts)[random.permutation(len(edges) * copies)]


def _edges(graph: nk.Graph) -> Array:
    return np.fromiter(graph.iterEdges(), np.dtype((np.int64, 2)), graph.numberOfEdges())
