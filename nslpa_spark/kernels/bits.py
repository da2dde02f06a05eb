"""Integers in as few bits as they need, since moving a byte through Spark costs more than packing ten.

A *block* is up to 256 values: a word for the least of them, a word for their count and width, and then each one's
excess over the least. It ends late enough for each to be read as one word. Blocks describe themselves, so any
sequence of them can be unpacked.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from nslpa_spark.kernels.jit import Array, kernel, word_at, writable_int64

PACKABLE = (np.int64, np.int32, np.uint8)
_BLOCK = 256
PIECE = 256 * _BLOCK
_U = np.uint64


def pack(values: Array, cuts: Array | None = None) -> tuple[Array, Array]:
    """uint64 words, and where each run `values[cuts[i]:cuts[i + 1]]` begins among them. By default there is one run."""
    starts = np.array([0, len(values)]) if cuts is None else cuts.copy()
    words = np.empty(len(values) + 4 * (len(values) // _BLOCK + len(starts)), _U)
    _pack(writable_int64(values), starts, words)
    return words[: starts[-1]], starts


def packed_pieces(values: Array) -> list[Array]:
    """The same words, made a few at a time, so that narrow values are widened inside the processor's cache."""
    return [pack(values[start : start + PIECE])[0].copy() for start in range(0, len(values), PIECE)]


def unpack(words: Array, dtype: type | str) -> Array:
    words = words.view()
    words.flags.writeable = False  # as Arrow's are, so that one compiled form serves
    values = np.empty(_count(words), dtype)
    _unpack(words, values)
    return values


@kernel
def _pack(values: Array, cuts: Array, words: Array) -> None:
    """Turns `cuts` into places among the words."""
    filled = 0
    for run in range(len(cuts) - 1):
        first, cuts[run] = cuts[run], filled
        for start in range(first, cuts[run + 1], _BLOCK):
            block = values[start : min(start + _BLOCK, cuts[run + 1])]
            low = high = block[0]
            for i in range(len(block)):
                low, high = min(low, block[i]), max(high, block[i])
            least, width = _U(low), _U(0)
            while width < 64 and (_U(high) - least) >> width:
                width += _U(1 if width < 56 else 8)  # with the bits before it in its byte, a value must fit a word
            words[filled], words[filled + 1] = least, _U(len(block)) << _U(8) | width
            filled, end = filled + 2, filled + _words(np.int64(len(block)), np.int64(width))
            word, used = _U(0), _U(0)
            for i in range(len(block) if width else 0):
                excess = _U(block[i]) - least
                word |= excess << used
                used += width
                if used >= 64:
                    words[_U(filled)] = word
                    filled += 1
                    used -= _U(64)
                    word = excess >> _U(1) >> (width - used - _U(1))
            while filled < end:
                words[filled], word, filled = word, _U(0), filled + 1
    cuts[-1] = filled


@kernel
def _words(count: Any, width: Any) -> int:
    return 2 + ((count - 1) * width + 127) // 64


@kernel
def _count(words: Array) -> int:
    place = total = 0
    while place < len(words):
        count, width = np.int64(words[place + 1] >> _U(8)), np.int64(words[place + 1] & _U(255))
        place, total = place + _words(count, width), total + int(count)
    return total


@kernel
def _unpack(words: Array, values: Array) -> None:
    place, filled = 0, _U(0)
    while place < len(words):
        least, count, width = words[place], words[place + 1] >> _U(8), words[place + 1] & _U(255)
        mask, bit = ~_U(0) >> (_U(64) - width) if width else _U(0), _U(place + 2) << _U(6)
        for i in range(count):
            values[filled + _U(i)] = least + (word_at(words, bit >> _U(3)) >> (bit & _U(7)) & mask)
            bit += width
        place, filled = place + _words(np.int64(count), np.int64(width)), filled + count
