"""Optimal shot fractions on given settings, by multiplicative updates."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from .._arrays import Array, add_all
from .costs import Cost

# The objective is the largest variance plus this much of the mean, which only breaks ties.
MEAN_WEIGHT = 0.004
_MIN_FRACTION = 1e-11
_CONVERGED = 1e-9
_TO_SETTLE = 10  # rounds, after which the rarest settings are known
_NO_GAIN = 1e-100  # as a part of the variance


@dataclass(frozen=True, eq=False)
class Balance:
    fractions: Array
    variances: Array
    mixture: Array  # the observables' weights in the dual problem, which sum to 1
    objective: float
    lower_bound: float  # no fractions on these settings have a smaller largest variance


def balance(
    costs: Sequence[Cost],
    counts: Array,
    fractions: Array,
    rounds: int,
    mixture: Array | None = None,
    mean_weight: float = MEAN_WEIGHT,
    goal: float | None = None,
) -> Balance:
    """Minimise the largest variance, starting from ``fractions``.

    Args:
        counts: How many observables each variance stands for.
        goal: Stop soon once it is clear whether the objective can be this low.
    """
    mean = counts / counts.sum()
    mixture = np.full(len(counts), 1 / len(counts)) if mixture is None else mixture
    best = None
    lower_bound = 0.0
    for done in range(1, max(rounds, 1) + 1):
        fractions = np.maximum(fractions / fractions.sum(), _MIN_FRACTION)
        blend = (mixture + mean_weight * mean) / (1 + mean_weight)
        evaluated = [cost.evaluate(fractions, blend) for cost in costs]
        variances = add_all(item[0] for item in evaluated)
        gains = add_all(item[1] for item in evaluated)
        objective = (variances.max() + mean_weight * mean @ variances) / (1 + mean_weight)
        if best is None or objective < best.objective:
            best = Balance(fractions, variances, mixture, float(objective), 0.0)
        # Settings that miss an observable give it a stand-in for infinity, which no shots lower.
        if gains.max() <= _NO_GAIN * (blend @ variances):
            break
        # The equivalence theorem: any dual vectors bound the optimum from below.
        value = blend @ variances
        unmoved = max(value - fractions @ gains, 0)  # a squared bias, which shots do not lower
        lower_bound = max(lower_bound, value * (value / (gains.max() + unmoved)))
        if best.objective <= lower_bound * (1 + _CONVERGED):
            break
        if goal and (lower_bound > goal or (best.objective <= goal and done >= _TO_SETTLE)):
            break
        fractions = fractions * np.sqrt(gains)
        mixture = np.maximum(mixture * (variances / variances.max()) ** 0.7, 1e-9 * mixture.max())
        mixture /= mixture.sum()
    assert best is not None
    return replace(best, lower_bound=float(lower_bound))
