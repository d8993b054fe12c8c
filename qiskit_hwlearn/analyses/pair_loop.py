"""The compiled sum over pairs of shots. Import this on first use."""

from __future__ import annotations

import numpy as np

from .._arrays import Array
from .._compile import vectorised


@vectorised
def sum_over_partners(
    ours: Array, theirs: Array, masses: Array, starts: Array, stops: Array, with_gradient: bool
) -> Array:
    """Sum mass × Π (1 + 3 y y′) / 2 over the columns y′ of ``theirs`` from start to stop.

    The result has a column for each y of ``ours``: that sum, and then its derivatives by y. No
    factor is 0, because corrected outcomes have |y| ≥ 1.
    """
    size, count = ours.shape
    sums = np.zeros((1 + size * with_gradient, count))
    buffer = np.empty(len(masses))
    for shot in range(count):
        start = starts[shot]
        products = buffer[: stops[shot] - start]
        for partner in range(len(products)):
            products[partner] = masses[start + partner]
        for qubit in range(size):
            others = theirs[qubit, start : stops[shot]]
            own = 1.5 * ours[qubit, shot]
            for partner in range(len(products)):
                products[partner] *= 0.5 + own * others[partner]
        sums[0, shot] = products.sum()
        for qubit in range(size * with_gradient):
            others = theirs[qubit, start : stops[shot]]
            own = 1.5 * ours[qubit, shot]
            total = 0.0
            for partner in range(len(products)):
                total += products[partner] * others[partner] / (0.5 + own * others[partner])
            sums[1 + qubit, shot] = 1.5 * total
    return sums
