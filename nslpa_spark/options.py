"""The options of a run. Each field is a keyword of `detect_communities`, a flag, and a key of the job file."""

from __future__ import annotations

import math
import os
from dataclasses import dataclass, field
from numbers import Integral, Real
from typing import TYPE_CHECKING, Any, Literal, get_args

from nslpa_spark.errors import InputError

if TYPE_CHECKING:
    from nslpa_spark.kernels.small import Bounds
    from nslpa_spark.objective import Objective

AUTO_C = (0.0, 0.05, 0.25, 0.65, 0.8, 1.0)  # the values that the paper tries
ExchangeName = Literal["auto", "messages", "packed"]
EXCHANGES = get_args(ExchangeName)
FREE = ("exchange", "checkpoint_dir", "skip_invalid", "first_new_id")  # an update may choose these anew


def option(default: Any, kind: Any, help: str, **more: Any) -> Any:
    return field(default=default, metadata={"type": kind, "help": help, **more})


def parse_c(text: str) -> float | str:
    """The value of `--c`."""
    return text if text == "auto" else float(text)


@dataclass(frozen=True)
class Options:
    c: float | str = option(1.0, parse_c, "neighbourhood strength in [0, 1], or auto to try six values")
    seed: int = option(0, int, "seed of every random choice")
    partitions: int | None = option(None, int, "graph partitions (default: from the edge count); 1 runs in one task")
    max_supersteps: int = option(200, int, "stop here, with a valid result that is marked as not converged")
    exchange: ExchangeName = option(
        "auto", str, "messages always calls GraphFrames' aggregateMessages, and packed never", choices=EXCHANGES
    )
    checkpoint_dir: str | os.PathLike[str] | None = option(None, str, "folder for checkpoints that survive failures")
    runs: int = option(1, int, "keep the best of this many seeds by modularity")
    refine: bool = option(False, bool, "raise modularity by moving vertices and merging communities")
    resolution: float = option(1.0, float, "with --refine: above 1 gives smaller communities, below 1 larger ones")
    skip_invalid: bool = option(False, bool, "drop and count rows with a null end or a bad weight")
    state: str | os.PathLike[str] | None = option(None, str, "a folder that keeps the run for updates")
    min_size: int | None = option(None, int, "merge smaller communities into a neighbour, where one has room")
    max_size: int | None = option(None, int, "divide larger communities")
    max_memberships: int = option(1, int, "the most communities that a vertex may be in; 8 with --memberships")
    hierarchy: bool = False  # the flag of this name says where it goes
    bipartite: bool = option(False, bool, "src and dst are two kinds of thing, each with ids of its own")
    first_new_id: int | None = option(None, int, "the least id for a new community (default: above all in --previous)")
    kept_trial: tuple[float, int] | None = None  # in an update: the c and the seed that won the first run

    def __post_init__(self) -> None:
        self._require("c", self.c == "auto" or _is(self.c, Real, 0, 1), 'a number from 0 to 1, or "auto"')
        self._require("runs", _is(self.runs, Integral, 1), "a whole number of at least 1")
        self._require("seed", _is(self.seed, Integral, -(2**63), 2**63 - self.runs), "a whole number within 64 bits")
        fits = self.partitions is None or _is(self.partitions, Integral, 1, 100_000)
        self._require("partitions", fits, "a whole number from 1 to 100,000")
        self._require("max_supersteps", _is(self.max_supersteps, Integral, 1), "a whole number of at least 1")
        fits = self.first_new_id is None or _is(self.first_new_id, Integral, 0, 2**62)
        self._require("first_new_id", fits, "a whole number from 0 to 2^62")
        self._require("exchange", self.exchange in EXCHANGES, '"auto", "messages" or "packed"')
        for name in ("checkpoint_dir", "state"):
            if getattr(self, name) is not None:
                checked_path(name, getattr(self, name))
        self._require("resolution", _is(self.resolution, Real, 0, 1e6) and self.resolution > 0, "above 0, up to 1e6")
        for name in ("refine", "skip_invalid", "hierarchy", "bipartite"):
            self._require(name, isinstance(getattr(self, name), bool), "true or false")
        if self.resolution != 1 and not self.refine:
            raise InputError("resolution has no effect without refine. Add --refine (refine=True), or leave it out.")
        self._check_sizes_and_levels()

    def _check_sizes_and_levels(self) -> None:
        for name in ("min_size", "max_size"):
            fits = getattr(self, name) is None or _is(getattr(self, name), Integral, 1, 2**62)
            self._require(name, fits, "a whole number of at least 1")
        self._require("max_memberships", _is(self.max_memberships, Integral, 1, 1000), "a whole number from 1 to 1,000")
        if self.min_size and self.max_size and self.min_size > self.max_size:
            raise InputError(f"min_size (--min-size) is {self.min_size}, above max_size (--max-size), {self.max_size}.")
        if self.hierarchy and not self.refine:
            raise InputError("A hierarchy divides a refined result. Add --refine (refine=True), or leave it out.")

    @property
    def has_bounds(self) -> bool:
        return self.min_size is not None or self.max_size is not None

    def bounds(self) -> Bounds:
        from nslpa_spark.kernels.small import UNBOUNDED, Bounds  # only here, so that --help needs no numba

        return Bounds(int(self.min_size or 1), int(self.max_size or UNBOUNDED))

    def objective(self, total: float = 0.0) -> Objective:
        """Return the objective that scores a result, and that `refine` raises, on a graph of that total strength."""
        from nslpa_spark.objective import BipartiteModularity, Modularity  # only here, so that --help needs no numba

        return (BipartiteModularity if self.bipartite else Modularity)(total, float(self.resolution))

    def trials(self) -> list[tuple[float, int]]:
        """The (c, seed) pairs to try. A two-sided graph has no triangles, so there every c votes as 0 does."""
        if self.kept_trial:
            return [self.kept_trial]
        values = (0.0,) if self.bipartite else AUTO_C if self.c == "auto" else (float(self.c),)
        return [(c, int(self.seed) + run) for c in values for run in range(self.runs)]

    def leaf_vote(self) -> tuple[float, int]:
        """Return the c and the seed for a hierarchy. The winning trial's would change it from one night to the next."""
        return 0.0 if self.bipartite else 1.0 if self.c == "auto" else float(self.c), int(self.seed)

    def kept(self) -> dict[str, Any]:
        """Return them as a state keeps them: in JSON's types, and without those that belong to one cluster."""
        counts = ("seed", "max_supersteps", "runs", "partitions", "min_size", "max_size", "max_memberships")
        return {
            "c": self.c if self.c == "auto" else float(self.c),
            "resolution": float(self.resolution),
            **{name: None if getattr(self, name) is None else int(getattr(self, name)) for name in counts},
            **{name: getattr(self, name) for name in ("refine", "skip_invalid", "bipartite", "hierarchy")},
        }

    def _require(self, name: str, holds: object, wanted: str) -> None:
        if not holds:
            raise InputError(f"{name} (--{name.replace('_', '-')}) must be {wanted}, not {getattr(self, name)!r}.")


def checked_path(name: str, value: Any) -> str:
    if not isinstance(value, str | os.PathLike) or not value:
        raise InputError(f"{name} (--{name.replace('_', '-')}) must be a path, not {value!r}.")
    return str(os.fspath(value))


def _is(value: Any, kind: type, least: float, most: float = math.inf) -> bool:
    return isinstance(value, kind) and not isinstance(value, bool) and least <= value <= most  # type: ignore[operator]
