"""The compiled sum over pairs of shots. Import this on first use."""

from __future__ import annotations

import numpy as np

from ...._arrays import Array
from ...._compile import compiled


@compiled
def sum_over_partners(
    ours: Array, theirs: Array, starts: Array, stops: Array, with_slopes: bool
) -> tuple[Array, Array]:
    """Sum Π (1 + 3 y y′) / 2 over the rows y′ of ``theirs`` from start to stop, for each row y.

    Also give the derivatives by y. No factor is 0, because corrected outcomes have |y| ≥ 1.
    """
    num_shots, size = ours.shape
    sums = np.zeros(num_shots)
    slopes = np.zeros((num_shots, size))
    for shot in range(num_shots):
        for partner in range(starts[shot], stops[shot]):
            product = 1.0
            for qubit in range(size):
                product *= 0.5 + 1.5 * ours[shot, qubit] * theirs[partner, qubit]
            sums[shot] += product
            if with_slopes:
                for qubit in range(size):
                    slope = 1.5 * theirs[partner, qubit]
                    slopes[shot, qubit] += product * slope / (0.5 + slope * ours[shot, qubit])
    return sums, slopes
