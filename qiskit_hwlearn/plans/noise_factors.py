"""Divide a plan among the noise factors of a zero-noise extrapolation."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import lru_cache
from numbers import Real
from typing import Any

import numpy as np

from .._arrays import Array, read_only
from .._checks import counted
from .allocation import MIN_SHOTS, allocate
from .plan import Plan

MAX_FACTOR = 51
# The shares hardly depend on the decay per unit of noise, which is 0.04 to 0.2 in usable circuits.
_TYPICAL_DECAY = 0.1
# The optimum uses two factors only. This part is spread over all, so that they can test the model.
_SPREAD = 0.33


def fit_weights(factors: Array, shots: Array) -> Array:
    """The weight of each factor in a fit: shots / λ², as a model holds the less the larger λ is."""
    return shots / factors**2


def checked_factors(noise_factors: Any) -> tuple[float, ...]:
    """Return the factors in ascending order, or none if there is to be no extrapolation."""
    if noise_factors is None:
        return ()
    listed = list(noise_factors) if np.iterable(noise_factors) else []
    if len(listed) < 2:
        raise ValueError(
            f"noise_factors={noise_factors!r} are too few to extrapolate from. Give at least two, "
            "such as (1, 3, 5)."
        )
    for factor in listed:
        is_number = isinstance(factor, Real) and not isinstance(factor, bool)
        if not is_number or not 1 <= factor <= MAX_FACTOR:
            raise ValueError(
                f"noise_factors holds {factor!r}. Noise can only be added, so each factor must "
                f"be a number of at least 1, and at most {MAX_FACTOR}, as in (1, 3, 5)."
            )
    if len(set(listed)) < len(listed):
        raise ValueError(f"noise_factors={noise_factors!r} has a factor repeated. List each once.")
    return tuple(sorted(map(float, listed)))


def factor_shares(factors: Sequence[float]) -> Array:
    """The shares of the shots that give a fit of a · exp(−b λ) the least variance of a."""
    return _best_shares(tuple(factors))


@lru_cache(maxsize=64)
def _best_shares(factors: tuple[float, ...]) -> Array:
    from scipy.optimize import minimize

    def shares_at(roots: Array) -> Array:
        return _SPREAD / len(factors) + (1 - _SPREAD) * roots**2 / (roots @ roots)

    start = np.ones(len(factors))
    found = minimize(lambda roots: np.log(_variance(factors, shares_at(roots))), start)
    return read_only(shares_at(found.x))


def variance_factor(factors: Sequence[float]) -> float:
    """By how much extrapolating raises the variance, for the same shots in all."""
    return _variance(factors, factor_shares(factors)) if factors else 1.0


def least_shots(plan: Plan, factors: Sequence[float]) -> int:
    """The shots with which every factor gets two for each setting."""
    share = factor_shares(factors).min() if factors else 1.0
    return math.ceil(MIN_SHOTS * len(plan.shots) / share) + len(factors)


def divided(plan: Plan, factors: Sequence[float]) -> list[Plan]:
    """Give each factor its share of every setting, or of the draws if they have too few shots."""
    if len(factors) == 1:
        return [plan]
    shares = factor_shares(factors)
    if plan._purpose.drawn_from is not None and plan.shots.min() * shares.min() < MIN_SHOTS:
        if len(plan.shots) * shares.min() >= MIN_SHOTS:
            ends = allocate(shares, len(plan.shots), 1).cumsum()
            parts = np.split(np.arange(len(plan.shots)), ends[:-1])
            return [Plan(plan._settings.take(own), plan.shots[own], plan._purpose) for own in parts]
    elif plan.num_shots * shares.min() >= len(plan.shots) + 1:
        return [plan._resized(shots) for shots in allocate(shares, plan.num_shots, 1).tolist()]
    raise ValueError(
        f"The plan's {plan.num_shots:,} shots are too few to measure its "
        f"{counted(len(plan.shots), 'setting')} at each of {len(factors)} noise factors. "
        f"Plan at least {least_shots(plan, factors):,}."
    )


def _variance(factors: Sequence[float], shares: Array) -> float:
    """Σ s² / share, where s is the derivative of the extrapolated value by that at each factor."""
    lambdas = np.array(factors)
    decay = min(_TYPICAL_DECAY, 1 / lambdas.max())
    rows = np.exp(-decay * lambdas)[:, None] * np.vander(lambdas, 2, increasing=True)
    weighted = rows.T * fit_weights(lambdas, shares)
    slopes = np.linalg.solve(weighted @ rows, weighted)[0]
    return float((slopes**2 / shares).sum())
