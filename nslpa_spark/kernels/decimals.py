"""Floats in few bits, where they are counts, amounts of money or sums of those.

Each value is packed as two integers: the nearest decimal without its point, and how many floats lie between that and
the value. So every value comes back bit for bit, and a poor choice of decimal places costs only space.
"""

from __future__ import annotations

import numpy as np

from nslpa_spark.kernels import bits
from nslpa_spark.kernels.jit import Array

FEWEST_VALUES = 2048  # fewer do not repay the look at them
_SCALES = 10.0 ** np.arange(5)[:, np.newaxis]
_SAMPLE = 64
_ROUNDING = 16  # floats, by which a sum of decimals may miss a decimal
_LARGEST = 2**40  # larger integers would save too little


def scale_of(values: Array) -> float | None:
    """Return the least power of ten that makes a sample of the values whole, if there is one."""
    whole, errors = _split(values[:: len(values) // _SAMPLE + 1], _SCALES)
    fits = (errors >= -_ROUNDING) & (errors <= _ROUNDING) & (whole > -_LARGEST) & (whole < _LARGEST)
    scales = _SCALES[fits.all(axis=1)]
    return scales[0].item() if len(scales) else None


def packed_pieces(values: Array, scale: float) -> tuple[list[Array], list[Array]]:
    """Return the words of the decimals, and those of their errors."""
    whole_words, error_words = [], []
    for start in range(0, len(values), bits.PIECE):
        whole, errors = _split(values[start : start + bits.PIECE], scale)
        whole_words += bits.packed_pieces(whole)
        error_words += bits.packed_pieces(errors)
    return whole_words, error_words


def unpack(whole_words: Array, error_words: Array, scale: float) -> Array:
    patterns = (bits.unpack(whole_words, np.int64) / scale).view(np.int64)
    patterns += bits.unpack(error_words, np.int64)
    return patterns.view(np.float64)


def _split(values: Array, scale: float | Array) -> tuple[Array, Array]:
    with np.errstate(all="ignore"):  # whatever integer an infinity becomes, its error makes up for it
        whole = np.rint(values * scale).astype(np.int64)
    return whole, values.view(np.int64) - (whole / scale).view(np.int64)
