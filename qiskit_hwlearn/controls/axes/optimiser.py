"""Optimal experimental design over axes: which ones, and with what fractions."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..._arrays import Array
from ...model.block import check_fit_size
from ...optimal_design.balance import Balance, balance, pruned
from ...optimal_design.candidate import Candidate, Search
from ...optimal_design.costs import RegressionCost
from ...optimal_design.repeatable import ranked
from .candidates import simple_sets, spread_pool, whole_pool
from .problem import Problem
from .refine import climb, descend, make_exact, merged
from .settings import AxisSettings
from .zones import Zones

_GOOD_ENOUGH = 1e-4
# Past these sizes, axes stay on the grid of candidates.
_MAX_REFINED_FEATURES = 100
_MAX_REFINED_UNKNOWNS = 900


@dataclass(frozen=True, eq=False)
class _Found:
    axes: Array
    balance: Balance


class AxisSearch:
    def __init__(self, problem: Problem, space: Zones) -> None:
        self._problem = problem
        self._space = space
        self._free = np.array([axes is None for axes in space.choices])
        self._found: list[_Found] = []
        self._lower_bound = problem.lower_bound()

    def run(self, starts: list[Array], thorough: bool = True) -> Search:
        """Try simple sets and ``starts``, then a pool of candidates whose best are refined."""
        problem = self._problem
        space = self._space
        weight = max(sum(block.shape.degrees) for block in problem.blocks)
        for axes in [*(simple_sets(weight, len(self._free)) if space.is_free else ()), *starts]:
            self._keep(self._settle(axes))
        small = problem.width <= _MAX_REFINED_FEATURES and thorough
        if self._found and small:
            self._certify(self._best(), self._pool(), rounds=0)
        if not self._found or (small and not self._is_done()):
            self._search_pool(refine=small and bool(self._free.any()))
        candidates = [
            Candidate(
                AxisSettings.from_zone_axes(item.axes, space.zone_of).simplified(),
                item.balance.fractions,
                item.balance.variances.max() * problem.unit,
                np.average(item.balance.variances, weights=problem.counts) * problem.unit,
            )
            for item in self._found
        ]
        return Search(candidates, self._lower_bound * problem.unit)

    def _pool(self) -> Array:
        problem = self._problem
        pool = whole_pool(self._space)
        if pool is None:
            size = 400 if len(self._free) == 1 else 800
            if problem.seconds_per_round(size) > 0.01:
                size = 8
            check_fit_size(max(size, 3 * problem.width), problem.width, "this plan")
            pool = spread_pool(self._space, max(size, 3 * problem.width))
        return pool

    def _search_pool(self, refine: bool) -> None:
        problem = self._problem
        pool = self._pool()
        if refine and self._found:
            pool = np.concatenate([pool, self._best().axes])
        costs = problem.costs(pool)
        if costs is None:
            raise ValueError(
                "Round-off would spoil a plan for these observables: a term of weight above 40 "
                "needs many axes, or the allowed axes barely span it. Use lower weights or more "
                "axes, SymmetricProjector for a fidelity, or allow_bias=True."
            )
        rounds = problem.rounds(len(pool), 0.3 if refine else 1.5, 400 if refine else 3000)
        spread = balance(costs, problem.counts, np.ones(len(pool)), rounds)
        fractions = _thinned(costs, spread.fractions)
        on_grid = self._settle(pool[fractions > 0], fractions[fractions > 0]) or self._settle(
            pool, spread.fractions
        )
        assert on_grid is not None
        self._keep(on_grid)
        if refine:
            self._shrink(self._refined(on_grid.axes, on_grid.balance))
            self._certify(self._best(), pool, rounds)
        elif not self._free.any() and whole_pool(self._space) is not None:
            self._lower_bound = max(
                self._lower_bound, self._bound(costs, pool, 2 * rounds)[0].lower_bound
            )

    def _settle(self, axes: Array, fractions: Array | None = None) -> _Found | None:
        """Balance and prune some settings, if they see everything."""
        problem = self._problem
        costs = self._problem.costs(axes)
        if costs is None:
            return None
        rounds = problem.rounds(len(axes), 0.03, 150)
        start = balance(
            costs,
            problem.counts,
            np.ones(len(axes)) if fractions is None else fractions,
            2 * rounds,
        )
        if (
            self._found
            and start.lower_bound > 1.02 * self._best().balance.objective
            and fractions is None
        ):
            return _Found(axes, start)
        tries = 12 if rounds > 8 else 1
        kept, final = pruned(
            lambda rows: problem.costs(axes[rows]), problem.counts, start, rounds, tries
        )
        return _Found(axes[kept], final)

    def _refined(self, axes: Array, start: Balance) -> _Found | None:
        problem = self._problem
        if axes.size > _MAX_REFINED_UNKNOWNS:
            return None
        steps = problem.rounds(len(axes), 0.04, 120)
        axes, fractions = descend(problem, axes, self._free, start, steps)
        options = []
        for angle in (0.03, 1e-4):
            fewer, pooled = merged(axes, fractions, angle)
            tidy = np.where((np.abs(fewer) < 1e-4) & self._free[:, None], 0, fewer)
            tidy /= np.linalg.norm(tidy, axis=2, keepdims=True)
            options.append(self._settle(make_exact(problem, tidy, self._free), pooled))
            if len(fewer) == len(axes):
                break
        settled = list(filter(None, options))
        objectives = np.array([item.balance.objective for item in settled])
        found = settled[ranked(objectives)[0]] if settled else None
        self._keep(found)
        return found

    def _shrink(self, found: _Found | None) -> None:
        """Take out one setting at a time, for as long as the others can move to make up for it."""
        failures = 0
        for _ in range(int(np.clip(3e-3 / self._problem.seconds_per_round(20), 1, 12))):
            if found is None or len(found.axes) == 1 or failures == min(2, len(found.axes)):
                return
            best = self._best()
            if best is not found and len(best.axes) <= len(found.axes):
                return
            rest = np.sort(np.delete(ranked(found.balance.fractions), failures))
            start = replace(found.balance, fractions=found.balance.fractions[rest])
            trial = self._refined(found.axes[rest], start)
            if trial and trial.balance.objective <= best.balance.objective * (1 + 2 * _GOOD_ENOUGH):
                found = trial
                failures = 0
            else:
                failures += 1

    def _certify(self, found: _Found, pool: Array, rounds: int) -> None:
        """Raise the lower bound with dual vectors: first the design's own, then those of a pool."""
        if whole_pool(self._space) is None and not self._space.is_free:
            return
        axes = found.axes
        fractions = None
        for _ in range(4 if rounds else 1):
            costs = self._problem.costs(axes)
            if costs is None or found.balance.variances.max() <= self._lower_bound * (
                1 + 10 * _GOOD_ENOUGH
            ):
                return
            dual, forms = self._bound(costs, axes, rounds or 100, fractions)
            heights = sum(
                (block.rows(pool) @ form * block.rows(pool)).sum(axis=1)
                for block, form in zip(self._problem.blocks, forms, strict=True)
            )
            starts = np.concatenate([pool[ranked(np.asarray(heights))[-60:]], found.axes])
            peaks, tops = climb(self._problem, forms, starts, self._free)
            top = max(tops.max(), np.max(heights))
            self._lower_bound = max(self._lower_bound, (dual.mixture @ dual.variances) ** 2 / top)
            peaks = merged(peaks, tops / top, 0.01)[0]
            if len(axes) < len(pool):
                axes = np.concatenate([pool, found.axes])
                fractions = np.concatenate(
                    [np.full(len(pool), 0.1 / len(pool)), found.balance.fractions]
                )
            else:
                axes = np.concatenate([axes, peaks])
                fractions = np.concatenate([dual.fractions + 1e-6, np.full(len(peaks), 1e-3)])

    def _bound(
        self, costs: list[RegressionCost], axes: Array, rounds: int, fractions: Array | None = None
    ) -> tuple[Balance, list[Array]]:
        start = np.ones(len(axes)) if fractions is None else fractions
        dual = balance(costs, self._problem.counts, start, rounds, mean_weight=0)
        vectors = [cost.duals(dual.fractions) @ cost.to_features for cost in costs]
        pairs = zip(costs, vectors, strict=True)
        return dual, [(duals.T * dual.mixture[cost.owners]) @ duals for cost, duals in pairs]

    def _keep(self, found: _Found | None) -> None:
        if found is not None:
            self._found.append(found)

    def _best(self) -> _Found:
        least = min(item.balance.objective for item in self._found)
        tied = (
            item for item in self._found if item.balance.objective <= least * (1 + _GOOD_ENOUGH)
        )
        return min(tied, key=lambda item: len(item.axes))

    def _is_done(self) -> bool:
        # With several kinds of observable, the lower bound says nothing of their mean.
        alone = len(self._problem.counts) == 1
        return alone and self._best().balance.objective <= self._lower_bound * (1 + _GOOD_ENOUGH)


def _thinned(costs: list[RegressionCost], fractions: Array) -> Array:
    """Move to few settings without changing any variance (Carathéodory's theorem)."""
    from scipy.optimize import nnls

    equations = [np.ones((1, len(fractions)))]
    for cost in costs:
        duals = cost.duals(fractions)
        _, values, span = np.linalg.svd(duals / np.linalg.norm(duals, axis=1)[:, None], False)
        span = span[values > 1e-10 * values[0]]
        if sum(map(len, equations)) + span.size > 2000:
            return fractions
        equations.append(((span @ cost.rows.T)[:, None] * cost.rows.T).reshape(-1, len(fractions)))
    matrix = np.vstack(equations)
    try:
        # Scaling the columns makes the solver take the frequent settings first.
        return (
            nnls(matrix * fractions**0.25, matrix @ fractions, maxiter=20 * len(fractions))[0]
            * fractions**0.25
        )
    except RuntimeError:
        return fractions
