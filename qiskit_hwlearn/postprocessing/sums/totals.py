"""Sums of parities from the number of ones alone, which may be large and may be noisy."""

from __future__ import annotations

import math
from itertools import combinations_with_replacement

import numpy as np
from numpy.polynomial import Polynomial

from ..._arrays import Array, add_all
from ...measurements.features import HammingPolynomials, parity_sums
from ...observables.symmetric import MAX_PROJECTOR_QUBITS
from ..readout.model import Slopes
from .outcomes import ReadOutcomes
from .plain import Sums

_MAX_DEGREE = 8
_FIRST = np.zeros(1, dtype=np.intp)  # All qubits have its readout errors.


class TotalSums(Sums):
    """The sum e_k of all parities of k out of n outcomes is a polynomial in their sum s = n − 2 h.

    Noise of variance σ² on s is undone by the operator exp(−σ²/2 · d²/ds²). Readout errors that
    are the same for all qubits are undone as follows. With y = u x + v,

        e_k(y) = Σ_j C(n − j, k − j) v^(k − j) u^j e_j(x).
    """

    def __init__(self, outcomes: ReadOutcomes, owners: Array, features: HammingPolynomials) -> None:
        if features.from_parities is None or features.degrees[-1] > _MAX_DEGREE:
            raise ValueError(
                f"From totals with detection noise, or of more than {MAX_PROJECTOR_QUBITS} qubits, "
                f"only terms on up to {_MAX_DEGREE} qubits can be estimated, and no projector. "
                "Use moments of the collective spin."
            )
        self._table, self._size = features.from_parities, len(features.qubits)
        self._orders = np.arange(self._table.shape[1])
        super().__init__(outcomes, owners, features.supports, 4 * len(self._orders))

    def values(self, shots: slice) -> Array:
        return self._table @ self._parity_sums(shots)

    def _slopes(self, weights: Array, shots: slice) -> Slopes:
        """Over all qubits, Σ y ∂e_k/∂y = k e_k and Σ ∂e_k/∂y = (n − k + 1) e_(k − 1)."""
        sums, by_order = self._parity_sums(shots), self._table.T @ weights
        scaled = self._orders @ (by_order * sums)
        plain = (self._size - self._orders[:-1]) @ (by_order[1:] * sums[:-1])
        rows = np.vstack([scaled, plain * self.outcomes.signs(_FIRST, shots)])
        sums = self.outcomes.by_calibration(rows, shots)
        return Slopes(self.owners[:1], _FIRST, self.outcomes.numbers, sums[:1], sums[1:])

    def _parity_sums(self, shots: slice) -> Array:
        sorted_shots, size = self.outcomes.shots, self._size
        assert sorted_shots.totals is not None
        total = size - 2.0 * sorted_shots.totals[shots]
        variance = 4 * sorted_shots.detection_noise(shots) ** 2
        raw = [_without_noise(p, total, variance) for p in _polynomials(size, len(self._orders))]
        readout = self.outcomes.readout
        if readout is None:
            return np.array(raw)
        place = (0, self.outcomes.number_of(shots))
        slope = readout.corrected(1, 0, place)
        intercept = readout.corrected(0, self.outcomes.signs(_FIRST, shots)[0], place)
        corrected = np.zeros((len(raw), len(total)))
        for j, k in combinations_with_replacement(range(min(len(raw), size + 1)), 2):
            corrected[k] += math.comb(size - j, k - j) * intercept ** (k - j) * slope**j * raw[j]
        return corrected


def _polynomials(size: int, count: int) -> list[Polynomial]:
    return parity_sums(size, Polynomial([0.0, 1.0]), count - 1)


def _without_noise(polynomial: Polynomial, total: Array, variance: Array) -> Array:
    orders = range(polynomial.degree() // 2 + 1)
    return add_all(
        (-variance / 2) ** j / math.factorial(j) * polynomial.deriv(2 * j)(total) for j in orders
    )
