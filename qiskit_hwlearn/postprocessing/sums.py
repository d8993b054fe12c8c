"""Step 3, the sums: S of each feature in each setting or pool, and the estimate Σ w S."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from .._arrays import Array, divided_or_zero, row_dots
from ..model.features import Features, Run, Slopes
from ..model.weights import Table, Weights
from .outcomes import ShotRun
from .shots import Shots


class Summed(NamedTuple):
    """A chunk of weights, with what the shots say of its features."""

    weights: Weights
    table: Table
    sums: Array  # (features, cells)
    masses: Array  # what to divide them by: the shots, each with its importance

    @classmethod
    def of(cls, shots: Shots, weights: Weights) -> Summed:
        weights = weights.tabulated()
        table = weights.table()
        features = weights.features
        bounds = shots.bounds(weights.is_pooled)
        masses = table.counts
        if shots.importance is not None:
            masses = over_cells(shots, features, features.counts, bounds)
        return cls(weights, table, over_cells(shots, features, features.sums, bounds), masses)

    @property
    def per_shot(self) -> Array:
        """The weight w of a shot."""
        return Table(self.table.weights, self.masses).per_shot

    def values(self, size: int) -> Array:
        return np.bincount(self.weights.owners, row_dots(self.per_shot, self.sums), size)

    def fitted(self) -> tuple[Array, Array]:
        """The means that the model gives, and the leverage of one shot on them."""
        counts = self.table.counts
        sums = (
            self.sums if self.masses is counts else self.sums * divided_or_zero(counts, self.masses)
        )
        return self.weights.fitted(sums, counts)

    def slopes(self, shots: Shots) -> Iterator[tuple[int, Slopes]]:
        """The derivatives of the estimates by what each pool's calibration measures."""
        features = self.weights.features
        per_shot = self.per_shot
        bounds = shots.bounds(self.weights.is_pooled)

        def of_run(run: ShotRun) -> Slopes:
            sums = self.sums[:, run.cells] * (bounds[1:][run.cells] <= run.shots.stop)
            return features.slopes(run, per_shot[:, run.cells], sums, self.weights.owners)

        runs = shots.runs(bounds, features.floats_per_shot)
        for pool, own in itertools.groupby(runs, lambda run: run.pool):
            if shots.readouts[pool].calibration:
                yield pool, reduce(_added, map(of_run, own))


def _added(first: Slopes, second: Slopes) -> Slopes:
    by_rates = first.by_rates + second.by_rates
    return first._replace(by_rates=by_rates, by_crosstalk=first.by_crosstalk + second.by_crosstalk)


def over_cells(
    shots: Shots, features: Features, quantity: Callable[[Run], Array], bounds: Array
) -> Array:
    """Add up one of the features' sums over the runs, for cells that begin at ``bounds``."""
    total = None
    for run in shots.runs(bounds, features.floats_per_shot):
        part = quantity(run)
        if total is None:
            total = np.zeros((len(part), len(bounds) - 1))
        total[:, run.cells] += part
    assert total is not None
    return total


def shots_that_read(shots: Shots, features: Features, bounds: Array) -> Array:
    """Count them for each feature and cell, or in one row for all features."""
    if not shots.have_losses and features.where is None:
        return np.diff(bounds)[None].astype(float)

    def counts(run: Any) -> Array:
        run.importance = None
        return features.counts(run)

    return over_cells(shots, features, counts, bounds)
