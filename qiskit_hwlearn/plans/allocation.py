"""Turn fractions into whole numbers of shots."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from .._arrays import Array

MIN_SHOTS = 2  # the fewest that show a variance
MAX_SHOTS = 10**15
# Of each prepared state: about ten errors, so that the calibration's own error bar can be trusted.
MIN_CALIBRATION_SHOTS = 512


def calibration_shots(deserved: ArrayLike) -> Array:
    """Those after preparing all 0, and all 1."""
    return np.ceil(np.maximum(np.broadcast_to(deserved, 2), MIN_CALIBRATION_SHOTS)).astype(np.int64)


def fewest_shots(num_settings: int, shots: int) -> int:
    """The least number for each setting: one only where the budget leaves no choice."""
    return MIN_SHOTS if MIN_SHOTS * num_settings <= shots else 1


def allocate(fractions: Array, shots: int, least: int = MIN_SHOTS) -> Array:
    """Deal out exactly ``shots``, so as to minimise Σ share² / count."""
    if not least * len(fractions) <= shots <= MAX_SHOTS:
        raise ValueError(
            f"shots={shots:,} is {'too few' if shots < MAX_SHOTS else 'too many'}: the plan has "
            f"{len(fractions):,} settings, each of which needs {MIN_SHOTS} shots for an error bar. "
            f"Give at least {MIN_SHOTS * len(fractions):,} and at most {MAX_SHOTS:.0e}."
        )
    # Find the level at which the rare settings sit at the minimum and the rest are in proportion.
    ordered = np.sort(fractions)
    levels = (shots - least * np.arange(len(fractions))) / np.cumsum(ordered[::-1])[::-1]
    level = levels[np.argmax(levels * ordered >= least * (1 - 1e-12))]
    counts = np.maximum(np.floor(level * fractions * (1 - 1e-15)), least).astype(np.int64)
    while (left := shots - counts.sum()) > 0:
        gains = fractions**2 / (counts * (counts + 1.0))
        counts[np.argsort(-gains, kind="stable")[: max(left // 2, 1)]] += 1
    return counts
