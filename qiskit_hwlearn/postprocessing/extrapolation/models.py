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
    weights: Array  # of each factor, for all series or for each
    degree: int
    decays: Array  # b of each series: 0 for the polynomial models

    def smoother(self, at: Array) -> Array:
        """The derivatives (series, at, factors) of the curve at some λ by the measured values."""
        roots = np.sqrt(np.atleast_2d(self.weights))
        inverse = np.linalg.pinv(roots[..., None] * self._rows(self.factors), 1e-13)
        return self._rows(at) @ inverse * roots[:, None]

    @property
    def slopes(self) -> Array:
        return self.smoother(np.zeros(1))[:, 0]

    def _rows(self, at: Array) -> Array:
        """The changes of a · exp(−b λ) with a and b span exp(−b λ) and λ exp(−b λ)."""
        powers = np.vander(at - self.factors[0], self.degree + 1, increasing=True)
        return np.exp(-self.decays[:, None] * (at - self.factors[0]))[..., None] * powers
