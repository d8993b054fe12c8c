"""Choose biased kernels, and the fractions that suit them."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from .._arrays import Array
from .._warn import warn
from ..controls.protocol.estimating import Settings, concatenate
from ..controls.protocol.planning import UniformSpace
from ..kernels.bias_solver import Noise, SolverError, minimise
from ..kernels.building import fitted_kernel
from ..kernels.kernel import Kernel
from ..model.design import Design
from ..model.fit import least_squares
from ..observables.shapes import copied_to, same_shapes
from ..observables.strings import TooLargeError, collect, norm_bound
from ..observables.table import Observables
from .budget import Budget, Sized
from .reallocate import for_weights

MAX_BIASED_SHAPES = 100
_MAX_POOL = (
    300  # A biased kernel may prefer other settings than the plan's, so offer small spaces whole.
)


def visible_parts(
    space: UniformSpace, table: Observables, owners: Array
) -> tuple[Observables, Array]:
    """Project the observables that are partly invisible. Also return what each one loses."""
    biases = np.zeros(len(table))
    some = table.select(owners)
    visible = space.channel(some, 0)
    for number, owner in enumerate(owners):
        kept = [batch.scaled(-1) for batch in visible.select([number]).strings]
        biases[owner] = norm_bound(collect([*some.select([number]).strings, *kept]))[0]
    return table.replaced(owners, visible), biases


def nearest_visible(
    space: UniformSpace, table: Observables, visible: Observables, biases: Array, limit: float
) -> tuple[Observables, Array]:
    """Lower biases of ``limit`` or more: projection is not always nearest in operator norm."""
    settings = space.listed(_MAX_POOL) or space.draw(60, np.random.default_rng(0))
    solve = partial(minimise, bias_weight=1.0, noise_weight=1e-7, noise="free range")
    fractions = np.ones(len(settings))
    owners = np.flatnonzero(biases >= limit)
    biases = biases.copy()
    for same, kernel in _solved(settings, fractions, table, owners, solve):
        if kernel.bias < biases[same[0]] * (1 - 1e-6):
            visible = visible.replaced(same, copied_to(table, same, kernel._represented))
            biases[same] = kernel.bias
    return visible, biases


def with_bias(space: UniformSpace, table: Observables, start: Sized, budget: Budget) -> Sized:
    """Alternate between kernels and fractions, keeping a step only if the bound improves."""
    best = start
    log = math.log(2 * len(table) / budget.delta)
    steps: list[Noise] = ["free range", "range"]
    if budget.epsilon is not None:
        steps.insert(0, "free range")  # Fewer shots shift the balance, so go round again.
    for noise in steps:
        settings = best.settings
        fractions = best.counts / best.counts.sum()
        if noise == "free range":
            settings = concatenate([start.settings, *filter(None, [space.listed(_MAX_POOL)])])
            settings = Design(settings, np.full(len(settings), 2)).settings
            fractions = np.full(len(settings), 1 / len(settings))
        solve = partial(
            minimise,
            bias_weight=1.0,
            noise_weight=math.sqrt(2 * log / best.counts.sum()),
            noise=noise,
        )
        for option in _options(settings, fractions, table, start, solve, budget):
            if option.score < best.score * (1 - 1e-6):
                best = option
    return best


def _options(
    settings: Settings,
    fractions: Array,
    table: Observables,
    start: Sized,
    solve: Callable[[Kernel], Kernel],
    budget: Budget,
) -> list[Sized]:
    substitutes = start.substitutes
    biases = start.biases.copy()
    sizes = table.norm_bounds()
    ranges = np.zeros((len(table), len(settings)))
    solved = np.zeros(len(table), dtype=bool)
    owners = np.flatnonzero(table.count_strings())
    for same, kernel in _solved(settings, fractions, table, owners, solve):
        if kernel.bias > 1e-5 * sizes[same[0]]:
            substitutes = substitutes.replaced(same, copied_to(table, same, kernel._represented))
            low, high, _ = kernel._extremes
            biases[same] = kernel.bias
            ranges[same] = fractions * (high - low) / 2
            solved[same] = True
    if not solved.any():
        return []
    if not solved.all():
        # The other observables keep the weights of the unbiased plan, whose settings come along.
        both = concatenate([start.settings, settings])
        design = Design(both, np.concatenate([start.counts / start.counts.sum(), 1e-9 * fractions]))
        merged = np.zeros((len(design), len(table)))
        np.add.at(merged, design.place[len(start.settings) :], ranges.T)
        rest = np.flatnonzero(~solved)
        weights = (
            least_squares(design, substitutes.select(rest)).half_ranges(design) * design.counts
        )
        merged[:, rest] = (
            weights * np.isin(np.arange(len(design)), design.place[: len(start.settings)])
        ).T
        settings = design.settings
        ranges = merged.T
        fractions = design.counts
    rooms = np.maximum((budget.epsilon or start.score) - biases, 1e-9 * sizes.max())
    candidates = [for_weights(settings, (ranges / rooms[:, None]) ** 2)]
    candidates.append(replace(candidates[0], settings=settings, fractions=fractions))
    return [item for c in candidates if (item := budget.size(c, substitutes, biases)) is not None]


def _solved(
    settings: Settings,
    fractions: Array,
    table: Observables,
    owners: Array,
    solve: Callable[[Kernel], Kernel],
) -> list[tuple[Array, Kernel]]:
    """Solve once for each shape of observable, the largest first."""
    sizes = table.norm_bounds()
    shapes = sorted(same_shapes(table, owners, settings.zone_of), key=lambda same: -sizes[same[0]])
    solved = []
    skipped = []
    if len(shapes) > MAX_BIASED_SHAPES:
        skipped.append(f"Only the {MAX_BIASED_SHAPES} largest kinds of observable are optimised.")
    for same in shapes[:MAX_BIASED_SHAPES]:
        try:
            kernel = solve(fitted_kernel(settings, fractions, table.select(same[:1]))[0])
            solved.append((same, kernel))
        except (SolverError, TooLargeError) as error:
            skipped.append(f"For {table.name(same[0])}: {error}")
    if skipped:
        warn(f"The plan's bounds hold, but its bias is not optimal. {skipped[0]}")
    return solved
