"""The features of counting statistics: whether a shot has h ones."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._arrays import Array, sparse
from ..model.features import Run, Slopes
from ..model.polynomials import Symmetric, generating_function, slopes_at_roots


@dataclass(frozen=True, eq=False)
class Histogram(Symmetric):
    """Each feature is 1 for one number of ones, or an unbiased stand-in for that.

    Its weights must be pooled, and all shots must be whole.
    """

    qubits: Array
    ones: Array  # of each feature
    is_corrected: bool

    is_one_term = False
    are_of_a_projector = True

    def __len__(self) -> int:
        return len(self.ones)

    def take(self, rows: Array | slice) -> Histogram:
        return replace(self, ones=self.ones[rows])

    @property
    def names(self) -> Array:
        return self.ones

    @property
    def floats_per_shot(self) -> int:
        return len(self.qubits) if self.is_corrected else 4

    def values(self, run: Run) -> Array:
        return self._dense(self._stand_ins(run)).T[self.ones]

    def sums(self, run: Run) -> Array:
        return self._by_cell(run, self._stand_ins(run))

    def squares(self, run: Run) -> Array:
        return self._by_cell(run, self._stand_ins(run) ** 2)

    def add_residuals(
        self, run: Run, weights: Array, means: Array, owners: Array, totals: Array
    ) -> None:
        kernels = np.zeros((len(totals), 1, len(self.qubits) + 1))
        self.add_kernels(weights, owners, kernels)
        totals += (self._stand_ins(run) @ kernels[:, 0].T).T
        totals -= np.bincount(owners, (weights * means)[:, 0], len(totals))[:, None]

    def slopes(self, run: Run, weights: Array, sums: Array, owners: Array) -> Slopes:
        size = len(self.qubits)
        ((_, tallies),) = run.tallies(self.qubits)
        products = generating_function(tallies, size)
        if run.importance is not None:
            products *= run.importance[:, None]
        by_ones = np.fft.irfft(slopes_at_roots(tallies, products, size), size + 1)
        by_rates = by_ones.swapaxes(1, 2)[:, self.ones] * weights
        supports = np.broadcast_to(self.qubits[: by_rates.shape[2]], by_rates.shape[1:])
        return Slopes(owners, supports, by_rates, np.zeros(len(self)))

    def half_ranges(self, weights: Array) -> Array:
        return np.abs(weights) / 2

    def add_kernels(self, weights: Array, owners: Array, kernels: Array) -> None:
        np.add.at(kernels.swapaxes(1, 2), (owners, self.ones), weights)

    def _stand_ins(self, run: Run) -> Any:
        """Shape (shots, qubits + 1), which is sparse if it is not corrected."""
        size = len(self.qubits)
        if not self.is_corrected:
            ones = run.ones(self.qubits)
            return sparse(np.arange(len(ones)), ones, 1.0, (len(ones), size + 1))
        ((_, tallies),) = run.tallies(self.qubits)
        return np.fft.irfft(generating_function(tallies, size), size + 1)

    def _by_cell(self, run: Run, stand_ins: Any) -> Array:
        sizes = np.diff(run.bounds)
        importance = 1.0 if run.importance is None else run.importance
        cell_of = np.arange(len(sizes)).repeat(sizes)
        belongs = sparse(cell_of, np.arange(len(cell_of)), importance, (len(sizes), len(cell_of)))
        return self._dense(belongs @ stand_ins).T[self.ones]

    def _dense(self, matrix: Any) -> Array:
        return matrix if self.is_corrected else matrix.toarray()
