"""Moments of a spin, taken pair by pair.

Whole shots grow rare as spins are added, while each pair is still read in nearly all. Crosstalk,
too, is corrected only parity by parity.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .._arrays import Array, add_all
from ..model.features import Run, Slopes, by_cell, by_shot, outcome_slopes
from ..model.polynomials import Polynomials
from ..model.products import Products
from ..model.weights import Weights
from .shots import Shots
from .sums import shots_that_read

MAX_PAIRED_SPINS = 4096
_NEARLY_ALL = 0.95  # To use only so many of the shots costs 5% of the variance.
# Beyond this many settings, and pairs times settings, the loss is taken not to depend on the axis.
_MANY_SETTINGS = 100
_MANY_ENTRIES = 2_000_000


def spins_apart(shots: Shots, weights: Weights) -> list[Weights]:
    """Return nothing if these are not such moments, or are better left whole."""
    features = weights.features
    if not isinstance(features, Polynomials) or features.are_of_a_projector or shots.are_totals:
        return []
    qubits = features.qubits
    if features.degrees[-1] > 2 or len(qubits) > MAX_PAIRED_SPINS:
        return []
    if any(readout.flipping_together(qubits) for readout in shots.readouts):
        return list(_parity_by_parity(weights, features))
    counts = shots.design.counts
    if (
        not shots.have_losses
        or (shots_that_read(shots, features, shots.bounds()) >= _NEARLY_ALL * counts).all()
    ):
        return []
    is_large = len(counts) >= _MANY_SETTINGS and len(counts) * len(qubits) ** 2 / 2 > _MANY_ENTRIES
    if is_large and not np.ptp(counts) and (reads := _reads_of_pairs(shots, qubits)).all():
        own = (qubits, features.degrees, features.table, features.norms)
        return [replace(weights, features=ScaledPairs(*own, gains=len(shots) / reads))]
    return list(_parity_by_parity(weights, features))


def _parity_by_parity(weights: Weights, features: Polynomials) -> Iterator[Weights]:
    """Each parity has the weights, and the rows, of the sum that it is a part of."""
    table = weights.table()
    pairs = np.transpose(np.triu_indices(len(features.qubits), 1))
    qubits = features.qubits.astype(np.int32)
    for row, degree in enumerate(features.degrees):
        supports = qubits[:, None] if degree == 1 else qubits[pairs]
        spans: Any = weights.model[row : row + 1]
        yield replace(
            weights,
            owners=np.broadcast_to(weights.owners[0], len(supports)),
            features=Products(supports),
            tabulate=table.take,
            numbers=np.broadcast_to(row, len(supports)),
            model=tuple(replace(own, entries=own.entries % weights.num_cells) for own in spans),
            is_joint=False,
            is_fitted=False,
        )


def _reads_of_pairs(shots: Shots, qubits: Array) -> Array:
    runs = shots.runs(np.array([0, len(shots)]), len(qubits))
    return add_all(
        (read @ read.T).astype(float)
        for read in (np.abs(np.sign(run.outcomes(qubits))) for run in runs)
    )


@dataclass(frozen=True, eq=False)
class ScaledPairs(Polynomials):
    """Every shot counts, with each parity divided by the part of all shots that read it."""

    gains: Array = field(kw_only=True)  # (qubits, qubits), with single qubits on the diagonal

    def are_read(self, run: Run) -> Array:
        return np.ones((1, run.bounds[-1]))

    def values(self, run: Run) -> Array:
        outcomes = run.outcomes(self.qubits)
        sums = (self._gradient(outcomes, degree) * outcomes / degree for degree in self.degrees)
        return np.array([own.sum(axis=0) for own in sums])

    def slopes(self, run: Run, weights: Array, sums: Array, owners: Array) -> Slopes:
        outcomes = run.outcomes(self.qubits)
        pairs = zip(self.degrees, by_shot(run, weights), strict=True)
        gradient = add_all(self._gradient(outcomes, degree) * own for degree, own in pairs)
        by_rates = by_cell(run, gradient * outcome_slopes(run, self.qubits)).sum(axis=2)
        return Slopes(owners[:1], self.supports, by_rates[:, None], np.zeros(1))

    def _gradient(self, outcomes: Array, degree: int) -> Array:
        own = self.gains.diagonal()[:, None]
        return own if degree == 1 else self.gains @ outcomes - own * outcomes
