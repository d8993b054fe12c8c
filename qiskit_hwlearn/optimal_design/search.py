"""The one search for settings: balance some candidates, try their neighbours, and thin the best.

It knows nothing of a kind of setting. A control gives the costs of a list, and what lies near it.
"""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from .._arrays import Array
from .._progress import part_done
from .balance import Balance, balance
from .candidate import Candidate
from .costs import MAX_INVARIANTS, Cost, all_or_none
from .repeatable import ranked

_RARE = 1e-3  # of the largest fraction. Such settings are dropped together.
_FEW = 30  # So many settings are thinned one by one.
_LEAST_ROUNDS = 4


class Effort(NamedTuple):
    """Times are those of a model, since a clock would make plans differ between machines."""

    seconds: float  # for each balance of the fractions
    rounds: int  # the most updates in each
    steps: int = 0  # to neighbours
    cuts: int = 60  # attempts to do with fewer settings
    tolerance: float = 2e-4  # Variances that differ by a smaller part count as equal.
    most: int = sys.maxsize  # settings to keep, whatever that costs

    def rounds_for(self, costs: Sequence[Cost]) -> int:
        affordable = self.seconds / sum(cost.seconds for cost in costs)
        return int(min(max(affordable, _LEAST_ROUNDS), self.rounds))


class Offer(NamedTuple):
    """Settings to try, in any form that an array of numbers can index."""

    settings: Any
    fractions: Array | None = None  # to start from


@dataclass(frozen=True, eq=False)
class Found:
    settings: Any
    costs: Sequence[Cost]
    counts: Array  # how many observables each variance stands for
    balance: Balance

    def __len__(self) -> int:
        return len(self.balance.fractions)

    def candidate(self, as_settings: Callable[[Any], Any], unit: float = 1.0) -> Candidate:
        variances = self.balance.variances * unit
        mean = np.average(variances, weights=self.counts)
        return Candidate(as_settings(self.settings), self.balance.fractions, variances.max(), mean)


def search(
    costs_of: Callable[[Any], Sequence[Cost] | None],
    counts: Array,
    candidates: Offer,
    effort: Effort,
    near: Callable[[Found, int], Iterable[Offer]] | None = None,
    rival: float = np.inf,
) -> Found | None:
    """Find few settings with a small largest variance, or ``None`` if the candidates miss a term.

    Args:
        costs_of: The variances on some settings, or ``None`` if those do not see everything.
        near: Offers other settings in each step. The first that are better are taken.
        rival: An objective that is known already. What cannot match it is not thinned.
    """

    def balanced(offer: Offer, mixture: Array | None) -> Found | None:
        costs = costs_of(offer.settings)
        if costs is None:
            return None
        start = np.ones(len(offer.settings)) if offer.fractions is None else offer.fractions
        found = balance(costs, counts, start, effort.rounds_for(costs), mixture)
        return Found(offer.settings, costs, counts, found)

    best = balanced(candidates, None)
    if best is None or best.balance.lower_bound > 1.02 * rival:
        return best
    least = best.balance.objective
    for step in range(effort.steps):
        assert near is not None
        trials = filter(None, (balanced(own, best.balance.mixture) for own in near(best, step)))
        better = next((own for own in trials if _beats(own, best, least, effort.tolerance)), None)
        part_done(1 / effort.steps)
        if better is None:
            break
        best = better
        least = min(least, best.balance.objective)
    return thinned(best, effort)


def lower_bound(costs: Sequence[Cost], counts: Array, size: int, effort: Effort) -> float:
    """No fractions on these ``size`` settings have a smaller largest variance."""
    rounds = effort.rounds_for(costs)
    return balance(costs, counts, np.ones(size), rounds, mean_weight=0).lower_bound


def _beats(trial: Found, best: Found, least: float, tolerance: float) -> bool:
    allowed = 1 + tolerance if len(trial) < len(best) else 1 - tolerance
    return trial.balance.objective <= allowed * least


def thinned(found: Found, effort: Effort) -> Found:
    """Drop the settings that the optimum can do without, rarest first."""
    rounds = max(effort.rounds_for(found.costs) // 3, _LEAST_ROUNDS)
    allowed = found.balance.objective * (1 + effort.tolerance)
    whole = found
    if effort.cuts and len(found) > _FEW and (corner := _corner(found)) is not None:
        found = _on(found, np.flatnonzero(corner), corner, 3 * rounds, allowed) or found
    is_needed = np.zeros(len(found), dtype=bool)
    size = _size_of_cut(found)
    cuts = effort.cuts
    while len(found) > effort.most or (cuts and is_needed.sum() <= effort.cuts // 5):
        is_forced = len(found) > effort.most
        spare = len(found) - (effort.most if is_forced else 1)
        order = ranked(found.balance.fractions)
        dropped = order[~is_needed[order]][: min(size, spare)]
        if not len(dropped):
            break
        kept = np.delete(np.arange(len(found)), dropped)
        fewer = _on(found, kept, found.balance.fractions, rounds, None if is_forced else allowed)
        cuts -= not is_forced
        if fewer is not None:
            found = fewer
            is_needed = is_needed[kept]
            size = min(_size_of_cut(found), 2 * size)
            allowed = found.balance.objective * (1 + effort.tolerance) if is_forced else allowed
        elif len(dropped) > 1:
            size = len(dropped) // 2
        else:
            is_needed[dropped] = True
    if found is whole:
        return found
    mixture = found.balance.mixture
    polished = balance(found.costs, found.counts, found.balance.fractions, rounds, mixture)
    return replace(found, balance=polished)


def _size_of_cut(found: Found) -> int:
    fractions = found.balance.fractions
    return max(int(np.count_nonzero(fractions < _RARE * fractions.max())), len(found) // 6, 1)


def _on(
    found: Found, kept: Array, start: Array, rounds: int, allowed: float | None
) -> Found | None:
    costs = all_or_none(cost.on(kept) for cost in found.costs)
    if costs is None:
        return None
    best = balance(costs, found.counts, start[kept], rounds, found.balance.mixture, goal=allowed)
    if allowed and best.objective > allowed:
        return None
    return Found(found.settings[kept], costs, found.counts, best)


def _corner(found: Found) -> Array | None:
    """Fractions with many zeros and the same variances (Carathéodory's theorem)."""
    from scipy.optimize import nnls

    fractions = found.balance.fractions
    equations = [np.ones((1, len(fractions)))]
    for cost in found.costs:
        own = cost.invariants(fractions)
        if own is None or sum(map(len, equations)) + len(own) > MAX_INVARIANTS:
            return None
        equations.append(own)
    matrix = np.vstack(equations)
    # The scales make the solver take the frequent settings first. Their irregular part breaks ties.
    scales = fractions**0.25 * (1 + 0.01 * np.random.default_rng(0).random(len(fractions)))
    try:
        return nnls(matrix * scales, matrix @ fractions, maxiter=20 * len(fractions))[0] * scales
    except RuntimeError:
        return None
