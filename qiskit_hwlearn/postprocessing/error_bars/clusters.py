"""Errors from the scatter between groups of shots: randomizations, or settings and jobs.

A cluster is a run of m shots of one setting. Its residual is R = Σ_terms w (Σ f − m · fitted mean)
/ √(1 − m h), with h the leverage of one shot, and Σ R² is the variance (Bell and McCaffrey 2002).
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._arrays import Array, divided_or_zero
from ...kernels.weights import FULL_LEVERAGE, inflation
from ..shots import SortedShots
from ..sums.cells import ByRun
from .draws import student_factor
from .scatter import Workload, row_dots

_ENOUGH_FREEDOM = 30


class Clusters(NamedTuple):
    """Arrays of shape (observables, clusters)."""

    residuals: Array
    planned: Array  # the variance at the maximally mixed state
    free: Array  # the same times 1 − m h, which is 0 where a cluster has none to be compared with
    compared: Array  # the same, where that is not 0

    @property
    def freedom(self) -> Array:
        """The degrees of freedom of Σ R² (Satterthwaite 1946)."""
        noise = divided_or_zero(self.compared**3, self.free).sum(axis=1)
        return divided_or_zero(self.compared.sum(axis=1) ** 2, noise)

    @property
    def compared_part(self) -> Array:
        return divided_or_zero(self.compared.sum(axis=1), self.planned.sum(axis=1))

    def variances(self, of_shots: Array) -> Array:
        """Add the shot noise of what has no comparison, and allow for few degrees of freedom."""
        part, freedom = self.compared_part, self.freedom
        shown = row_dots(self.residuals, self.residuals)
        widened = shown * student_factor(np.maximum(freedom, 1)) ** 2
        is_noisy = freedom < _ENOUGH_FREEDOM
        return np.maximum(widened, is_noisy * part * of_shots) + (1 - part) * of_shots

    def covariances(self, of_shots: Array) -> Array:
        """The same for a matrix. What clusters do not show has the correlations of shots."""
        shown, own = self.residuals @ self.residuals.T, of_shots.diagonal()
        rest = np.sqrt(divided_or_zero(np.maximum(self.variances(own) - shown.diagonal(), 0), own))
        return shown + of_shots * np.outer(rest, rest)


def runs_of(shots: SortedShots, labels: Array) -> ByRun:
    """Cut the shots of each setting wherever their label changes."""
    is_first = np.diff(labels, prepend=labels[:1]) != 0
    is_first[shots.bounds[:-1]] = True
    return ByRun(shots, np.flatnonzero(is_first))


def over_clusters(work: Workload, runs: ByRun) -> Clusters:
    total = Clusters(*np.zeros((len(Clusters._fields), work.size, len(runs.sizes))))
    firsts = np.flatnonzero(np.diff(runs.settings_of, prepend=-1))
    for block, features in work.chunks(len(runs.sizes)):
        sums, sizes = features.sums(runs), features.sizes(runs)
        eligible = None if features.is_complete else np.add.reduceat(sizes, firsts, axis=1)
        means, leverage = block.means(np.add.reduceat(sums, firsts, axis=1), eligible)
        weights = block.table()[:, runs.settings_of]
        leverage = np.minimum(sizes * leverage[:, runs.settings_of], 1)
        planned = weights**2 * sizes * block.features.mean_squares[:, None]
        terms = (
            weights * (sums - sizes * means[:, runs.settings_of]) * inflation(leverage, 0.5),
            planned,
            planned * (1 - leverage) * (leverage <= FULL_LEVERAGE),
            planned * (leverage <= FULL_LEVERAGE),
        )
        for column, rows in zip(total, terms, strict=True):
            column += work.total(block.owners, rows)
    return total
