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
from ...optimal_design.candidate import Search
from ...optimal_design.costs import MatchCost
from ...optimal_design.search import Effort, Found, Offer, lower_bound, search
from .orthogonal_array import MAX_DIGITS, orthogonal_array

MAX_STRINGS = 100_000
_MAX_LISTED_SETTINGS = 729
_EFFORT = Effort(seconds=1.0, rounds=150, cuts=20)
_LISTED_EFFORT = Effort(seconds=1.0, rounds=600)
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
        cover = self.cover() if len(self._allowed) > 1 else None
        found = [] if cover is None else [self._search(cover, _EFFORT._replace(cuts=0))]
        bound = self._lower_bound
        if cover is None or np.prod(self._allowed.sum(axis=1), dtype=float) <= _MAX_LISTED_SETTINGS:
            choices = [np.flatnonzero(row)[::-1] for row in self._allowed]
            listed = np.array(list(itertools.product(*choices)), dtype=np.int8)
            found.append(self._search(listed, _LISTED_EFFORT))
            least = lower_bound([self._cost(listed)], self._counts, len(listed), _LISTED_EFFORT)
            bound = max(bound, least * self._unit)
        else:
            steps = int(np.clip(_WORK / (3 * len(cover) * self._squares.shape[1]), 1, 10))
            found.append(self._search(cover, _EFFORT._replace(steps=steps)))
        if (even := self._even(found[-1].balance.objective)) is not None:
            found.append(self._search(even, _EFFORT))
        return Search([own.candidate(self.as_settings, self._unit) for own in found], bound)

    def _search(self, settings: Array, effort: Effort) -> Found:
        offer = Offer(settings)
        found = search(lambda own: [self._cost(own)], self._counts, offer, effort, self._near)
        assert found is not None
        return found

    def _even(self, rival: float) -> Array | None:
        """Take all letters equally often, where that can match what a search has found."""
        starts, zones, _ = self._strings
        sizes = np.diff(starts)
        if not self._allowed.all() or not 1 < sizes.max() <= MAX_DIGITS:
            return None
        if (self._squares @ 3.0**sizes).max() > 1.01 * rival:
            return None
        supports = {tuple(own.tolist()) for own in np.split(zones, starts[1:-1])}
        return orthogonal_array(supports, len(self._allowed))

    def _near(self, found: Found, step: int) -> Iterator[Offer]:
        weights = found.balance.mixture @ self._squares + 1e-3 * self._squares.mean(axis=0)
        yield Offer(*self._reworked(*self._without_rare(found), weights))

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

    def _without_rare(self, found: Found) -> tuple[Array, Array]:
        """Drop settings that carry little of the shots of every string they measure."""
        settings = found.settings
        fractions = found.balance.fractions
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


def _lower_bound(table: Observables) -> float:
    """Strings on one support exclude each other, so each support costs at least (Σ |c|)²."""
    bounds = np.zeros(len(table))
    for batch in table.strings:
        first, part = batch.parts()
        np.add.at(bounds, batch.owners[first], np.bincount(part, np.abs(batch.coeffs)) ** 2)
    return float(bounds.max())


def for_few_shots(strings: PauliSearch, shots: int) -> Iterator[tuple[Any, Array]]:
    """Yield settings with their shots. Each option leaves out more strings than the one before.

    The first measures as many strings as the budget allows. There are none for a problem too
    small to need this.
    """
    cover = strings.cover()
    if len(cover) < _MIN_SETTINGS or shots < _MIN_SETTINGS:
        return
    size = len(cover) if len(cover) <= _MAX_COVER * shots else int(_TRUNCATED_COVER * shots)
    while size:
        yield _topped_up(strings, cover[:size], shots)
        size = int(_NEXT_COVER * size)


def _topped_up(strings: PauliSearch, cover: Array, shots: int) -> tuple[Any, Array]:
    """Start from one shot a setting, and add whatever lowers Σ c² / n the most."""
    counts = {setting.tobytes(): 1 for setting in cover}
    seen = np.zeros(len(strings.weights))
    for setting in cover:
        seen[strings.fitting(setting)] += 1
    while (left := shots - sum(counts.values())) > 0:
        worth = divided_or_zero(strings.weights, seen * (seen + 1))
        setting = strings.best_for(worth)
        before = counts.get(setting.tobytes(), 0)
        added = min(max(int(_GROWTH * before), 1), left)
        counts[setting.tobytes()] = before + added
        seen[strings.fitting(setting)] += added
    settings = np.array([np.frombuffer(key, dtype=cover.dtype) for key in counts])
    return strings.as_settings(settings), np.array(list(counts.values()))
