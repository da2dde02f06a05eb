"""Hashes of 64-bit keys: every random choice, and every vertex's partition."""

from __future__ import annotations

import numpy as np

from nslpa_spark.kernels.jit import Array, kernel, writable_int64

_U = np.uint64
_P1, _P2, _P3 = _U(0x9E3779B185EBCA87), _U(0xC2B2AE3D27D4EB4F), _U(0x165667B19E3779F9)
_P4, _P5 = _U(0x85EBCA77C2B2AE63), _U(0x27D4EB2F165667C5)
SPARK_SEED = 42


@kernel
def mix(key: int, seed: int) -> np.int64:
    """XXH64 of one long."""
    word = _U(key) * _P2
    state = (_U(seed) + _P5 + _U(8)) ^ (((word << _U(31)) | (word >> _U(33))) * _P1)
    state = ((state << _U(27)) | (state >> _U(37))) * _P1 + _P4
    state = (state ^ (state >> _U(33))) * _P2
    state = (state ^ (state >> _U(29))) * _P3
    return np.int64(state ^ (state >> _U(32)))


def mix_all(keys: Array, seeds: Array | int) -> Array:
    """`mix` of each key, with one seed or with one each."""
    hashes = np.full(len(keys), seeds, np.int64)
    _mix_all(writable_int64(keys), hashes)
    return hashes


@kernel
def _mix_all(keys: Array, seeds: Array) -> None:
    for i in range(len(keys)):
        seeds[i] = mix(keys[i], seeds[i])


def mix_pairs(left: Array, right: Array) -> Array:
    """A hash of each unordered pair."""
    return mix_all(np.minimum(left, right), mix_all(np.maximum(left, right), 0))


def owners(keys: Array, partitions: int) -> Array:
    """Each key's partition, as int32: what Spark's `pmod(xxhash64(key), partitions)` gives."""
    found = np.empty(len(keys), np.int32)
    _owners(writable_int64(keys), partitions, found)
    return found


@kernel
def _owners(keys: Array, partitions: int, found: Array) -> None:
    for i in range(len(keys)):
        found[i] = mix(keys[i], np.int64(SPARK_SEED)) % partitions  # type: ignore[arg-type]
