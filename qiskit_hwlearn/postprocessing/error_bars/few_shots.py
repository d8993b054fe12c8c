"""Keep error bars honest where a variance rests on few shots.

Two shots of a fair coin agree half of the time, and then show no variance at all. So where the
sparsely measured part of an estimate has few degrees of freedom ν, its variance is raised as if
four more shots had scattered like those of the maximally mixed state: by 4 / (4 + ν) of the
variance there. ν is (Σ v)² / Σ (v² / ν_cell), over cells with variances v (Satterthwaite 1946).
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._arrays import Array
from ...kernels.weights import FULL_LEVERAGE

# A setting or string with fewer shots is sparsely measured.
FEW_SHOTS = 10
_ENOUGH_FREEDOM = 30
_IMAGINED_SHOTS = 4


class Sampling(NamedTuple):
    """How well each observable was sampled, whatever the outcomes were."""

    worst: Array  # bounds the variance on any state
    shots: Array  # the effective number behind the estimate
    sparse: Array  # Σ v over the sparsely measured cells
    sparse_noise: Array  # Σ v² / ν_cell over them
    largest: Array  # the most that one shot adds to the estimate
    least_allowance: Array

    @classmethod
    def of_settings(
        cls, ranges: Array, variances: Array, freedom: Array, counts: Array
    ) -> Sampling:
        """Take arrays (observables, settings) of a shot's largest size and mixed-state variance."""
        worst, largest = (ranges**2 * counts).sum(axis=1), ranges.max(axis=1)
        few = np.flatnonzero(np.atleast_2d(counts).min(axis=0) < FEW_SHOTS)
        freedom, counts = freedom[:, few], counts[..., few]
        cells = variances[:, few] * counts * (freedom > 1 - FULL_LEVERAGE) * (counts < FEW_SHOTS)
        noise = (cells**2 / np.maximum(freedom, 1 - FULL_LEVERAGE)).sum(axis=1)
        shots = worst / np.where(largest > 0, largest, 1) ** 2
        return cls(worst, shots, cells.sum(axis=1), noise, largest, np.zeros(len(worst)))

    @classmethod
    def of_strings(
        cls, size: int, owners: Array, ranges: Array, shots: Array, all_agree: Array
    ) -> Sampling:
        """Take each string's largest part in a shot, and the number of shots that measured it."""
        variances = ranges**2 * shots
        cells = variances * ((shots > 1) & (shots < FEW_SHOTS))
        worst = np.bincount(owners, np.sqrt(variances), size) ** 2
        noise = np.bincount(owners, cells**2 / np.maximum(shots - 1, 1), size)
        most, least = np.zeros((2, size))
        np.maximum.at(most, owners, shots)
        # A string whose few shots all agree is trusted no more in a sum than on its own.
        np.maximum.at(least, owners, cells * all_agree)
        sparse, largest = np.bincount(owners, cells, size), np.bincount(owners, ranges, size)
        return cls(worst, most, sparse, noise, largest, least)

    @classmethod
    def together(cls, parts: Sequence[Sampling]) -> Sampling:
        """Join parts that rest on different shots."""
        stacked: Array = np.array(parts)
        return cls(*stacked[:, :4].sum(axis=0), *stacked[:, 4:].max(axis=0))

    def allowance(self, shown: Array) -> Array:
        """Return the variance to add to what the data have ``shown``, up to the worst case."""
        per_freedom = self.sparse_noise / np.where(self.sparse > 0, self.sparse, 1) ** 2
        imagined = _IMAGINED_SHOTS * per_freedom
        added = self.sparse * imagined / (1 + imagined) * (per_freedom > 1 / _ENOUGH_FREEDOM)
        few_and_equal = (self.shots < FEW_SHOTS * (1 - 1e-9)) & (shown <= 1e-14 * self.worst)
        added = np.clip(self.worst - shown, 0, np.where(few_and_equal, self.worst, added))
        added = np.maximum(added, self.least_allowance)
        return np.where(added > 1e-24 * self.worst, added, 0)  # Below, it is round-off in weights.
