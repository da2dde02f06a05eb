"""What the size penalty weighs. A *mass* is a vertex's or a label's total vote, and at c = 0 its *volume*.

In a two-sided graph it is a pair: the real part lies on the side src, and the imaginary part on dst. As a complex
number, the pair adds up and travels like any other mass. The lowest bit of an input vertex's key is 1 on dst.
"""

from __future__ import annotations

import numpy as np

from nslpa_spark.kernels.jit import Array


def by_side(keys: Array, masses: Array) -> Array:
    return masses * np.where(keys & 1, 1j, 1)


def as_plain(masses: Array) -> Array:
    """Both sides together."""
    return masses.real + masses.imag


def crowding(volumes: Array, total: float) -> Array:
    """The share of all edges that chance would put inside each label: after Newman, or with two sides after Barber."""
    total = total or 1.0
    if np.iscomplexobj(volumes):
        return 4 * (volumes.real / total) * (volumes.imag / total)
    return np.square(volumes / total)
