"""Move axes off the grid of candidates."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..._arrays import Array
from ...optimal_design.balance import MEAN_WEIGHT, Balance
from ...optimal_design.repeatable import minimise, ranked
from .problem import Problem

_SHARPNESS = 30.0
# Round-off in a slope is about 10⁻¹⁶ over the ridge, and must stay far below its grid.
_RIDGES = (3e-3, 1e-4, 3e-6)


def descend(
    problem: Problem, axes: Array, free: Array, start: Balance, steps: int
) -> tuple[Array, Array]:
    """Lower the objective over the axes of the ``free`` zones and the fractions together.

    A ridge in G stands in for exact unbiasedness and is shrunk in stages. The largest variance
    is smoothed, with multipliers that remove the smoothing's error from stage to stage.
    """
    mean = problem.counts / problem.counts.sum()
    unit = start.objective
    mixture = np.maximum(start.mixture, 1e-4 / len(mean))
    roots = np.sqrt(start.fractions)

    def evaluate(axes: Array, roots: Array, ridge: float) -> tuple[float, Array, Array, Array]:
        fractions = roots**2 / (roots @ roots)
        variances = np.zeros(len(mean))
        solved = []
        for block in problem.blocks:
            rows = block.rows(axes)
            gram = (rows.T * fractions) @ rows + ridge * np.eye(rows.shape[1])
            duals = np.linalg.solve(gram, block.targets.T).T
            variances += np.bincount(block.owners, (duals * block.targets).sum(axis=1), len(mean))
            solved.append((rows, duals))
        # Logarithms keep the steps sane where a poor start makes a variance huge.
        logs = np.log(variances / unit + 1e-300)
        tilted = mixture * np.exp(_SHARPNESS * (logs - logs.max()))
        value = (
            logs.max() + np.log(tilted.sum()) / _SHARPNESS + MEAN_WEIGHT * np.log(mean @ variances)
        )
        tilted /= tilted.sum()
        blend = tilted / (variances + 1e-300) + MEAN_WEIGHT * mean / (mean @ variances)
        forms = [
            (duals.T * blend[block.owners]) @ duals
            for block, (_, duals) in zip(problem.blocks, solved, strict=True)
        ]
        gains, slopes = _gains(problem, forms, axes, [rows for rows, _ in solved])
        by_roots = -2 * roots * (gains - fractions @ gains) / (roots @ roots)
        return value, -fractions[:, None, None] * slopes, by_roots, tilted

    for ridge in _RIDGES:
        axes, roots = _minimise(
            lambda a, r, ridge=ridge: evaluate(a, r, ridge)[:3], axes, free, roots, steps
        )
        mixture = np.maximum(evaluate(axes, roots, ridge)[3], 1e-6 / len(mean))
    return axes, roots**2 / (roots @ roots)


def climb(problem: Problem, forms: list[Array], starts: Array, free: Array) -> tuple[Array, Array]:
    """Find the local maxima of the gain Σ mᵀ F m near some settings, and their heights."""
    unit = _gains(problem, forms, starts)[0].max()

    def negative(axes: Array, nothing: Array) -> tuple[float, Array, Array]:
        gains, slopes = _gains(problem, forms, axes)
        return -gains.sum() / unit, -slopes / unit, nothing

    peaks = _minimise(negative, starts, free, np.zeros(0), 60)[0]
    return peaks, _gains(problem, forms, peaks)[0]


def make_exact(problem: Problem, axes: Array, free: Array) -> Array:
    """Nudge axes by Gauss-Newton steps until their span holds every target to round-off."""
    spans = []
    for block in problem.blocks:
        units = block.targets / np.linalg.norm(block.targets, axis=1, keepdims=True)
        _, values, span = np.linalg.svd(units, full_matrices=False)
        spans.append(span[values > 1e-12 * values[0]])
    last = 0.3
    for _ in range(25):
        residuals = []
        jacobians = []
        for block, span in zip(problem.blocks, spans, strict=True):
            rows = block.rows(axes)
            inverse = np.linalg.pinv(rows, rtol=1e-4)
            outside = np.eye(rows.shape[1]) - inverse @ rows
            residuals.append((span @ outside).ravel())
            jacobian = np.zeros((*span.shape, *axes.shape))
            moved = np.einsum("ps,zcsd->pdszc", span @ inverse, block.gradients(axes) @ outside)
            jacobian[:, :, :, block.shape.zones] = moved
            jacobians.append((jacobian * free[:, None]).reshape(span.size, axes.size))
        residual = np.concatenate(residuals)
        # Steps that do not converge would wander wherever round-off takes them.
        if not 2e-15 < np.abs(residual).max() < last:
            break
        last = np.abs(residual).max()
        step = np.linalg.lstsq(np.vstack(jacobians), residual, rcond=1e-6)[0]
        axes = _unit(axes + step.reshape(axes.shape))
    return axes


def merged(axes: Array, fractions: Array, angle: float) -> tuple[Array, Array]:
    """Join settings that lie within ``angle`` of a more frequent one, and drop the unused."""
    kept: list[int] = []
    totals = np.zeros(len(fractions))
    for setting in ranked(-fractions):
        overlaps = np.abs((axes[kept] * axes[setting]).sum(axis=2)).min(axis=1)
        if len(kept) and overlaps.max() > np.cos(angle):
            totals[kept[overlaps.argmax()]] += fractions[setting]
        elif fractions[setting] > 1e-7:
            kept.append(setting)
            totals[setting] = fractions[setting]
    return axes[kept], totals[kept]


def _gains(
    problem: Problem, forms: list[Array], axes: Array, known: list[Array] | None = None
) -> tuple[Array, Array]:
    gains = np.zeros(len(axes))
    slopes = np.zeros(axes.shape)
    for number, (block, form) in enumerate(zip(problem.blocks, forms, strict=True)):
        rows = known[number] if known else block.rows(axes)
        pulled = rows @ form
        gains += (pulled * rows).sum(axis=1)
        slopes[:, block.shape.zones] += 2 * np.einsum("zcsd,sd->szc", block.gradients(axes), pulled)
    return gains, slopes


def _minimise(
    function: Callable[..., tuple[float, Array, Array]],
    axes: Array,
    free: Array,
    rest: Array,
    steps: int,
) -> tuple[Array, Array]:
    """Minimise over unit vectors and some unconstrained numbers."""

    def flat(point: Array) -> tuple[float, Array]:
        vectors = point[: axes.size].reshape(axes.shape)
        lengths = np.linalg.norm(vectors, axis=2, keepdims=True)
        units = vectors / lengths
        value, slopes, others = function(units, point[axes.size :])
        tangent = (slopes - units * (slopes * units).sum(axis=2, keepdims=True)) / lengths
        return value, np.concatenate([(tangent * free[:, None]).ravel(), others])

    point = minimise(flat, np.concatenate([axes.ravel(), rest]), steps)
    moved = _unit(point[: axes.size].reshape(axes.shape))
    return np.where(free[:, None], moved, axes), point[axes.size :]


def _unit(vectors: Array) -> Array:
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)
