"""Choose Pauli settings so that each string is measured about as often as it matters.

A greedy cover comes first. Then fractions and settings are improved in turn against the exact
objective Σ c² / p, and new settings are grown around the strings that would gain most.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ..._arrays import Array, divided_or_zero, group_by
from ...observables.table import Observables
from ...optimal_design.balance import Balance, balance, pruned
from ...optimal_design.candidate import Candidate, Search
from ...optimal_design.costs import MatchCost
from .orthogonal_array import MAX_DIGITS, orthogonal_array

MAX_STRINGS = 100_000
_MAX_LISTED_SETTINGS = 729
_WORK = 4e8  # pairs of a string and a setting, over all rounds
# With fewer settings than this, more shots are cheaper than doing without error bars.
_MIN_SETTINGS = 50
# The settings that give every string its first shot may take this part of the budget.
_MAX_COVER = 0.9
_TRUNCATED_COVER = 0.75  # if they need more, the smallest strings go unmeasured
_NEXT_COVER = 0.8  # the size of each option's cover, relative to the last
_GROWTH = 0.1  # by which the shots of a setting grow in one step


class PauliSearch:
    """For strings that have one letter in each zone.

    Args:
        allowed: A mask (zones, 3) of the letters that each zone can take.
        as_settings: Makes settings from letters (settings, zones).
    """

    def __init__(
        self,
        table: Observables,
        zone_of: Array,
        allowed: Array,
        as_settings: Callable[[Array], Any],
    ) -> None:
        from scipy.sparse import coo_array

        self._allowed = allowed
        self.as_settings = as_settings
        self._default = (2 - allowed[:, ::-1].argmax(axis=1)).astype(np.int8)
        demands: list[Array] = []
        owners = []
        columns = []
        squares = []
        for batch in table.strings:
            keys = batch.zone_letters(zone_of)
            first, column = group_by(keys.T)
            columns.append(column + len(demands))
            demands += [np.unique(row) for row in keys[first]]
            owners.append(batch.owners)
            squares.append(batch.coeffs)
        if len(demands) > MAX_STRINGS:
            raise ValueError(
                f"Planning for {len(demands):,} distinct Pauli strings is past the limit of "
                f"{MAX_STRINGS:,}. Plan for the larger terms and merge in a random_plan."
            )
        self._unit = float(max(np.abs(coeffs).max() for coeffs in squares) ** 2)
        entries = np.maximum(np.concatenate(squares) ** 2 / self._unit, 1e-200)
        places = (np.concatenate(owners), np.concatenate(columns))
        self._squares = coo_array((entries, places), shape=(len(table), len(demands))).tocsr()
        starts = np.cumsum([0, *map(len, demands)])
        self._strings = (starts, *np.divmod(np.concatenate(demands), 3))
        self.weights = self._squares.sum(axis=0)  # Σ c² of each string, over the observables
        self._counts = np.ones(len(table))
        self._free = np.full(len(allowed), -1, dtype=np.int8)
        self._lower_bound = _lower_bound(table)

    def run(self) -> Search:
        is_listed = np.prod(self._allowed.sum(axis=1), dtype=float) <= _MAX_LISTED_SETTINGS
        found = self._run_listed() if is_listed else self._run_grown()
        return Search([*found.candidates, *self._even(found)], found.lower_bound)

    def _even(self, rival: Search) -> Iterator[Candidate]:
        """Take all letters equally often, where that can match what a search has found."""
        starts, zones, _ = self._strings
        sizes = np.diff(starts)
        if not self._allowed.all() or not 1 < sizes.max() <= MAX_DIGITS:
            return
        largest = (self._squares @ 3.0**sizes).max() * self._unit
        if largest > 1.01 * min(item.largest for item in rival.candidates):
            return
        supports = {tuple(own.tolist()) for own in np.split(zones, starts[1:-1])}
        settings = orthogonal_array(supports, len(self._allowed))
        if settings is not None:
            found = self._balance(settings, np.ones(len(settings)), None, 300)
            yield self._candidate(*self._pruned(settings, found))

    def _run_grown(self) -> Search:
        settings = self.cover()
        found = self._balance(settings, np.ones(len(settings)), None, 100)
        candidates = [self._candidate(settings, found)]
        for _ in range(int(np.clip(_WORK / (3 * len(settings) * self._squares.shape[1]), 1, 10))):
            weights = found.mixture @ self._squares + 1e-3 * self._squares.mean(axis=0)
            settings, fractions = self._reworked(settings, found.fractions, weights)
            found = self._balance(settings, fractions, found.mixture, 60)
            settings, fractions = self._without_rare(settings, found.fractions)
            found = self._balance(settings, fractions, found.mixture, 5)
        settings, found = self._pruned(
            settings, self._balance(settings, fractions, found.mixture, 300)
        )
        return Search([*candidates, self._candidate(settings, found)], self._lower_bound)

    def _run_listed(self) -> Search:
        choices = [np.flatnonzero(row)[::-1] for row in self._allowed]
        settings = np.array(list(itertools.product(*choices)), dtype=np.int8)
        costs = [self._cost(settings)]
        bound = balance(costs, self._counts, np.ones(len(settings)), 600, mean_weight=0).lower_bound
        spread = balance(costs, self._counts, np.ones(len(settings)), 600)
        settings, spread = self._pruned(settings, spread)
        if len(settings) > _MIN_SETTINGS:
            fractions = _fewest_with_equal_odds(self._cost(settings).matches, spread.fractions)
            settings = settings[fractions > 0]
            spread = self._balance(settings, fractions[fractions > 0], spread.mixture, 100)
        candidates = [self._candidate(settings, spread)]
        if len(self._allowed) > 1:
            cover = self.cover()
            candidates.insert(
                0, self._candidate(cover, self._balance(cover, np.ones(len(cover)), None, 300))
            )
        return Search(candidates, max(self._lower_bound, bound * self._unit))

    def best_for(self, worth: Array) -> Array:
        """Build a setting whose strings have much worth."""
        return self._filled(self._free, worth)

    def cover(self) -> Array:
        """Settings that measure every string, those for the largest strings first."""
        from .search_loops import grown

        weights = self.weights
        order = np.lexsort([-np.diff(self._strings[0]), -weights])
        seen = np.zeros(len(weights))
        settings = []
        while not seen.all():
            setting = grown(*self._strings, order[seen[order] == 0], self._free)
            settings.append(self._filled(setting, weights / (1 + seen) ** 2))
            seen[self.fitting(settings[-1])] += 1
        return np.array(settings)

    def _reworked(self, settings: Array, fractions: Array, weights: Array) -> tuple[Array, Array]:
        """Refit each setting to what the others leave, and add settings that would pay."""
        from .search_loops import grown

        matches = self._cost(settings).matches
        odds = matches @ fractions
        covers = matches.sum(axis=1)
        settings = settings.copy()
        for number in np.argsort(-fractions):
            share = fractions[number]
            old = self.fitting(settings[number])
            odds[old] -= share
            covers[old] -= 1
            rest = np.maximum(odds, 1e-14)
            worth = weights * share / (rest * (rest + share))
            setting = grown(*self._strings, old[covers[old] == 0], self._free)
            options = self._filled(setting, worth), self._filled(setting, worth, settings[number])
            settings[number] = max(options, key=lambda option: worth[self.fitting(option)].sum())
            new = self.fitting(settings[number])
            odds[new] += share
            covers[new] += 1
        added = []
        share = 0.1 / len(settings)
        level = (weights / odds).sum()
        for seed in np.argsort(-weights / odds**2)[: len(settings) // 2 + 10]:
            worth = weights / odds**2
            setting = self._filled(grown(*self._strings, np.array([seed]), self._free), worth)
            new = self.fitting(setting)
            if worth[new].sum() > 1.01 * level:
                added.append(setting)
                odds[new] += share
        settings = np.vstack([settings, *added])
        first, group = group_by(settings.T)
        return settings[first], np.bincount(group, np.append(fractions, [share] * len(added)))

    def _filled(self, setting: Array, worth: Array, start: Array | None = None) -> Array:
        """Complete a setting for the most worth, greedily or from ``start``."""
        from .search_loops import grown, improved

        fitting = self.fitting(setting)
        fixed = setting >= 0
        if start is None:
            setting = grown(*self._strings, fitting[np.argsort(-worth[fitting])], setting)
        full = np.where(setting >= 0, setting, self._default if start is None else start)
        return np.where(fixed, setting, improved(*self._strings, fitting, worth, full))

    def fitting(self, setting: Array) -> Array:
        from .search_loops import find_fitting

        return find_fitting(*self._strings, setting)

    def _cost(self, settings: Array) -> MatchCost:
        if len(self._allowed) == 1:  # One zone is too small a job to compile for.
            rows = [np.flatnonzero(self._strings[2] == setting[0]) for setting in settings]
        else:
            rows = [self.fitting(setting) for setting in settings]
        return MatchCost.build(rows, self._squares)

    def _balance(
        self, settings: Array, fractions: Array, mixture: Array | None, rounds: int
    ) -> Balance:
        return balance([self._cost(settings)], self._counts, fractions, rounds, mixture)

    def _without_rare(self, settings: Array, fractions: Array) -> tuple[Array, Array]:
        """Drop settings that carry little of the shots of every string they measure."""
        matches = self._cost(settings).matches
        whole = matches @ fractions
        left = whole.copy()
        keep = np.ones(len(settings), dtype=bool)
        for number in np.argsort(fractions):
            rows = matches.indices[matches.indptr[number] : matches.indptr[number + 1]]
            if (left[rows] - fractions[number] > 0.93 * whole[rows]).all():
                left[rows] -= fractions[number]
                keep[number] = False
        return settings[keep], fractions[keep]

    def _pruned(self, settings: Array, found: Balance) -> tuple[Array, Balance]:
        kept, found = pruned(self._cost(settings).on, self._counts, found, 100, tries=4)
        return settings[kept], found

    def _candidate(self, settings: Array, found: Balance) -> Candidate:
        listed = self.as_settings(settings)
        variances = found.variances * self._unit
        return Candidate(listed, found.fractions, variances.max(), variances.mean())


def _fewest_with_equal_odds(matches: Any, fractions: Array) -> Array:
    """A corner of the fractions that measure each string as often has at most one for each."""
    from scipy.optimize import linprog

    # The irregular part makes the corner unique, so that round-off does not choose it.
    prices = 1 + np.random.default_rng(0).random(len(fractions))
    found = linprog(prices, A_ub=-matches, b_ub=-matches @ fractions * len(fractions))
    return found.x * (found.x > 1e-9) if found.success else fractions


def _lower_bound(table: Observables) -> float:
    """Strings on one support exclude each other, so each support costs at least (Σ |c|)²."""
    bounds = np.zeros(len(table))
    for batch in table.strings:
        first, part = batch.parts()
        np.add.at(bounds, batch.owners[first], np.bincount(part, np.abs(batch.coeffs)) ** 2)
    return float(bounds.max())


def for_few_shots(search: PauliSearch, shots: int) -> Iterator[tuple[Any, Array]]:
    """Yield settings with their shots. Each option leaves out more strings than the one before.

    The first measures as many strings as the budget allows. There are none for a problem too
    small to need this.
    """
    cover = search.cover()
    if len(cover) < _MIN_SETTINGS or shots < _MIN_SETTINGS:
        return
    size = len(cover) if len(cover) <= _MAX_COVER * shots else int(_TRUNCATED_COVER * shots)
    while size:
        yield _topped_up(search, cover[:size], shots)
        size = int(_NEXT_COVER * size)


def _topped_up(search: PauliSearch, cover: Array, shots: int) -> tuple[Any, Array]:
    """Start from one shot a setting, and add whatever lowers Σ c² / n the most."""
    counts = {setting.tobytes(): 1 for setting in cover}
    seen = np.zeros(len(search.weights))
    for setting in cover:
        seen[search.fitting(setting)] += 1
    while (left := shots - sum(counts.values())) > 0:
        worth = divided_or_zero(search.weights, seen * (seen + 1))
        setting = search.best_for(worth)
        before = counts.get(setting.tobytes(), 0)
        added = min(max(int(_GROWTH * before), 1), left)
        counts[setting.tobytes()] = before + added
        seen[search.fitting(setting)] += added
    settings = np.array([np.frombuffer(key, dtype=cover.dtype) for key in counts])
    return search.as_settings(settings), np.array(list(counts.values()))
