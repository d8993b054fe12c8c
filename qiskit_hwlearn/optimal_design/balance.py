"""Optimal shot fractions on given settings, by multiplicative updates."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from .._arrays import Array, add_all
from .costs import Cost
from .repeatable import ranked

# The objective is the largest variance plus this much of the mean, which only breaks ties.
MEAN_WEIGHT = 0.004
_MIN_FRACTION = 1e-11
_SAME_COST = 2e-4
_NO_GAIN = 1e-100  # as a part of the variance

CostsOn = Callable[[Array], Sequence[Cost] | None]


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
) -> Balance:
    """Minimise the largest variance, starting from ``fractions``.

    Args:
        counts: How many observables each variance stands for.
    """
    mean = counts / counts.sum()
    mixture = np.full(len(counts), 1 / len(counts)) if mixture is None else mixture
    best = None
    lower_bound = 0.0
    for _ in range(max(rounds, 1)):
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
        lower_bound = max(lower_bound, (blend @ variances) * (blend @ variances / gains.max()))
        if best.objective <= lower_bound * (1 + 1e-9):
            break
        fractions = fractions * np.sqrt(gains)
        mixture = np.maximum(mixture * (variances / variances.max()) ** 0.7, 1e-9 * mixture.max())
        mixture /= mixture.sum()
    assert best is not None
    return replace(best, lower_bound=float(lower_bound))


def pruned(
    costs_on: CostsOn, counts: Array, start: Balance, rounds: int, tries: int = 12
) -> tuple[Array, Balance]:
    """Drop the settings that the optimum can do without, rarest first."""
    kept = np.arange(len(start.fractions))
    best = start
    needed = np.zeros(len(start.fractions), bool)
    step = max(int(np.count_nonzero(best.fractions < 1e-3 * best.fractions.max())), 1)
    while tries and len(kept) > 1 and not needed[kept].all():
        order = ranked(best.fractions)
        drop = order[~needed[kept[order]]][: min(step, len(kept) - 1)]
        rest = np.delete(np.arange(len(kept)), drop)
        costs = costs_on(kept[rest])
        trial = costs and balance(costs, counts, best.fractions[rest], rounds, best.mixture)
        if trial and trial.objective <= min(start.objective, best.objective) * (1 + _SAME_COST):
            kept = kept[rest]
            best = trial
            step = max(int(np.count_nonzero(best.fractions < 1e-3 * best.fractions.max())), 1)
        elif len(drop) > 1:
            step = len(drop) // 2
        else:
            needed[kept[drop]] = True
            tries -= 1
    return kept, best
