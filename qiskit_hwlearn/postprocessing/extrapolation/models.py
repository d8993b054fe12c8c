"""Curves through values y(λ) at noise factors λ, fitted by weighted least squares.

Each fit is kept as its *slopes*, the derivatives of y(0) by the values. In all three models,
y(0) is the sum of the values times these slopes.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._arrays import Array
from ..._checks import counted

MODELS = ("exponential", "linear", "quadratic")
_PARAMETERS = {"exponential": 2, "linear": 2, "quadratic": 3}
# The range of b in a · exp(−b λ), as the change of ln y over the mean step between the factors.
_DECAYS = (-0.6, 3.0)
_LEAST_STEP = 1 / 30  # of the largest factor, which keeps exp(b λ) far from overflow
_GOLDEN = (5**0.5 - 1) / 2


def check_model(model: Any, num_factors: int) -> None:
    if isinstance(model, str) and num_factors < _PARAMETERS[model]:
        raise ValueError(
            f"extrapolate={model!r} needs at least {_PARAMETERS[model]} noise factors, and "
            f"{counted(num_factors, 'factor')} is too few. Run with noise_factors=(1, 3, 5)"
            + (", or use 'linear'." if num_factors > 1 else ".")
        )


def possible_models(num_factors: int) -> list[str]:
    return [model for model in MODELS if num_factors >= _PARAMETERS[model]]


@dataclass(frozen=True, eq=False)
class Curves:
    """For each series, a polynomial in λ times exp(−b λ), in which the polynomial is linear."""

    factors: Array
    weights: Array  # of each factor
    degree: int
    decays: Array  # b of each series: 0 for the polynomial models

    def smoother(self, at: Array) -> Array:
        """The derivatives (series, at, factors) of the curve at some λ by the measured values."""
        rows = self._rows(self.factors)
        weighted = rows.swapaxes(1, 2) * self.weights
        return self._rows(at) @ np.linalg.solve(weighted @ rows, weighted)

    @property
    def slopes(self) -> Array:
        return self.smoother(np.zeros(1))[:, 0]

    def _rows(self, at: Array) -> Array:
        """The changes of a · exp(−b λ) with a and b span exp(−b λ) and λ exp(−b λ)."""
        powers = np.vander(at, self.degree + 1, increasing=True)
        return np.exp(-self.decays[:, None] * at)[..., None] * powers


def best_decays(factors: Array, weights: Array, values: Array) -> Array:
    """Return the b of the best a · exp(−b λ) for each row, or the limit that it lies beyond."""
    low, high = (np.full(len(values), limit) for limit in _decay_limits(factors))

    def explained(decays: Array) -> Array:
        shape = np.exp(-decays[:, None] * (factors - factors[0]))
        return ((values * shape) @ weights) ** 2 / (shape**2 @ weights)

    for _ in range(40):
        left = high - _GOLDEN * (high - low)
        right = low + _GOLDEN * (high - low)
        is_left = explained(left) > explained(right)
        low = np.where(is_left, low, left)
        high = np.where(is_left, right, high)
    return low


def is_in_range(factors: Array, decays: Array) -> Array:
    """Tell the best decays that are true optima from those that stopped at a limit."""
    least, most = _decay_limits(factors)
    margin = 1e-4 * (most - least)
    return (decays > least + margin) & (decays < most - margin)


def _decay_limits(factors: Array) -> Array:
    return np.array(_DECAYS) / max(np.diff(factors).mean(), _LEAST_STEP * factors[-1])
