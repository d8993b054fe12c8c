"""Candidate axes for the search, their neighbours, and a bound on what any axes can reach."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from ..._arrays import Array
from ...model.block import check_fit_size
from ...optimal_design.balance import Balance, balance
from ...optimal_design.candidate import Search
from ...optimal_design.repeatable import ranked
from ...optimal_design.search import Effort, Found, Offer, lower_bound, search, thinned
from .candidates import simple_sets, spread_pool, whole_pool
from .problem import Problem
from .refine import climb, descend, make_exact, merged
from .settings import AxisSettings
from .zones import Zones

_GOOD_ENOUGH = 1e-4
# Past these sizes, axes stay on the grid of candidates.
_MAX_REFINED_FEATURES = 100
_MAX_REFINED_UNKNOWNS = 900
_FOR_A_SET = Effort(seconds=0.06, rounds=300)
_FOR_A_GRID = Effort(seconds=1.0, rounds=2000)
_FOR_A_DESCENT = Effort(seconds=0.2, rounds=400)


def optimal_axes(problem: Problem, space: Zones, starts: list[Array], is_thorough: bool) -> Search:
    """Try simple sets and ``starts``. Unless one is provably best, search the whole space."""
    weight = max(sum(block.shape.degrees) for block in problem.blocks)
    is_free = np.array([axes is None for axes in space.choices])
    is_small = is_thorough and problem.width <= _MAX_REFINED_FEATURES
    bound = problem.lower_bound()
    found: list[Found] = []
    for axes in [*(simple_sets(weight, len(is_free)) if space.is_free else ()), *starts]:
        rival = min((own.balance.objective for own in found), default=np.inf)
        own = search(problem.costs, problem.counts, Offer(axes), _FOR_A_SET, rival=rival)
        found += [own] if own else []
    if found and is_small:
        bound = _certified(problem, _best(found), _pool(problem, space), is_free, bound, 0)
    # With several kinds of observable, the bound says nothing of their mean.
    is_done = len(problem.counts) == 1 and any(
        own.balance.objective <= bound * (1 + _GOOD_ENOUGH) for own in found
    )
    if not found or (is_small and not is_done):
        pool = _pool(problem, space)
        moves = is_small and bool(is_free.any())
        if moves and found:
            pool = np.concatenate([pool, _best(found).settings])
        found.append(_from_pool(problem, pool, is_free if moves else None))
        if moves and space.is_free:
            rounds = problem.rounds(len(pool), 0.3, 400)
            bound = _certified(problem, _best(found), pool, is_free, bound, rounds)
        elif whole_pool(space) is not None:
            costs = problem.costs(pool) or []
            bound = max(bound, lower_bound(costs, problem.counts, len(pool), _FOR_A_GRID))

    def as_settings(axes: Array) -> AxisSettings:
        return AxisSettings.from_zone_axes(axes, space.zone_of).simplified()

    return Search([own.candidate(as_settings, problem.unit) for own in found], bound * problem.unit)


def _best(found: list[Found]) -> Found:
    least = min(own.balance.objective for own in found)
    tied = (own for own in found if own.balance.objective <= least * (1 + _GOOD_ENOUGH))
    return min(tied, key=len)


def _pool(problem: Problem, space: Zones) -> Array:
    pool = whole_pool(space)
    if pool is not None:
        return pool
    size = 400 if len(space.choices) == 1 else 800
    if problem.seconds_per_round(size) > 0.01:
        size = 8
    size = max(size, 3 * problem.width)
    check_fit_size(size, problem.width, "this plan")
    return spread_pool(space, size)


def _from_pool(problem: Problem, pool: Array, is_free: Array | None) -> Found:
    """Search a pool, and beyond it if some zones' axes may move."""
    effort = _FOR_A_GRID
    near = None
    if is_free is not None:
        steps = 1 + int(np.clip(3e-3 / problem.seconds_per_round(20), 1, 12))
        effort = _FOR_A_DESCENT._replace(steps=steps)
        near = partial(_near, problem, is_free)
    found = search(problem.costs, problem.counts, Offer(pool), effort, near)
    if found is None:
        raise ValueError(
            "Round-off would spoil a plan for these observables: a term of weight above 40 "
            "needs many axes, or the allowed axes barely span it. Use lower weights or more "
            "axes, SymmetricProjector for a fidelity, or allow_bias=True."
        )
    return found


def _near(problem: Problem, is_free: Array, found: Found, step: int) -> Iterator[Offer]:
    """Move the axes downhill. Later, take out a rare one, and let the others make up for it."""
    found = thinned(found, _FOR_A_SET)
    if found.settings.size > _MAX_REFINED_UNKNOWNS:
        return
    order = ranked(found.balance.fractions)
    fewer = [np.delete(order, place) for place in range(min(2, len(order)))]
    for kept in map(np.sort, [order] if step == 0 else filter(len, fewer)):
        start = replace(found.balance, fractions=found.balance.fractions[kept])
        yield from _descended(problem, found.settings[kept], is_free, start)


def _descended(problem: Problem, axes: Array, is_free: Array, start: Balance) -> Iterator[Offer]:
    axes, fractions = descend(problem, axes, is_free, start, problem.rounds(len(axes), 0.04, 120))
    for angle in (0.03, 1e-4):
        fewer, pooled = merged(axes, fractions, angle)
        tidy = np.where((np.abs(fewer) < 1e-4) & is_free[:, None], 0, fewer)
        tidy /= np.linalg.norm(tidy, axis=2, keepdims=True)
        yield Offer(make_exact(problem, tidy, is_free), pooled)
        if len(fewer) == len(axes):
            return


def _certified(
    problem: Problem, found: Found, pool: Array, is_free: Array, bound: float, rounds: int
) -> float:
    """Raise a lower bound with dual vectors: first the design's own, then those of a pool."""
    axes = found.settings
    fractions = np.ones(len(axes))
    for _ in range(4 if rounds else 1):
        costs = problem.costs(axes)
        if costs is None or found.balance.variances.max() <= bound * (1 + 10 * _GOOD_ENOUGH):
            break
        dual = balance(costs, problem.counts, fractions, rounds or 100, mean_weight=0)
        forms = []
        heights = np.zeros(len(pool))
        for block, cost in zip(problem.blocks, costs, strict=True):
            duals = cost.duals(dual.fractions) @ cost.to_features
            forms.append((duals.T * dual.mixture[cost.owners]) @ duals)
            rows = block.rows(pool)
            heights += (rows @ forms[-1] * rows).sum(axis=1)
        starts = np.concatenate([pool[ranked(heights)[-60:]], found.settings])
        peaks, tops = climb(problem, forms, starts, is_free)
        top = max(tops.max(), heights.max())
        bound = max(bound, (dual.mixture @ dual.variances) ** 2 / top)
        if len(axes) < len(pool):
            axes = np.concatenate([pool, found.settings])
            fractions = np.r_[np.full(len(pool), 0.1 / len(pool)), found.balance.fractions]
        else:
            peaks = merged(peaks, tops / top, 0.01)[0]
            axes = np.concatenate([axes, peaks])
            fractions = np.r_[dual.fractions + 1e-6, np.full(len(peaks), 1e-3)]
    return bound
