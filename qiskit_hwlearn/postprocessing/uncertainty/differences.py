"""The Jacobian of a user's function, by central differences."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..._arrays import Array, slices, sparse_from
from .estimates import MAX_COVARIANCE_SIZE, Estimates
from .influences import Sparse

# In errors of the input: short enough to be linear, and far above the tolerance of a fit within f.
_STEP = 0.1
_LEAST_STEP = 1e-9  # relative to the value, against round-off
_BLOCK = 64
_PROBES = 8
# A bend of half the error bar raises the mean squared error by a quarter.
_MOST_BEND = 0.5

Function = Callable[[Array], Array]


def jacobian_of(function: Function, inputs: Estimates, centre: Array) -> Sparse:
    """∂f/∂x = [f(x + h) − f(x − h)] / 2h, or from one side where f is undefined on the other.

    Blocks of inputs that f ignores are skipped.
    """
    values, scales = inputs.values, _scales(inputs)
    steps = np.maximum(_STEP * scales, _LEAST_STEP * np.abs(values))
    uncertain = np.flatnonzero(scales > 0)
    rng = np.random.default_rng(0)
    entries = [(np.zeros(0, dtype=int), np.zeros(0, dtype=int), np.zeros(0))]
    for block in (uncertain[some] for some in slices(len(uncertain), _BLOCK)):
        moved = values.copy()
        moved[block] += steps[block] * rng.uniform(-1, 1, len(block))
        if len(uncertain) > _BLOCK and np.array_equal(function(moved), centre, equal_nan=True):
            continue
        for place in block.tolist():
            above, below = values.copy(), values.copy()
            above[place] += steps[place]
            below[place] -= steps[place]
            width = above[place] - below[place]
            upper, lower = function(above), function(below)
            slopes = (upper - lower) / width
            if not np.isfinite(slopes).all():
                one_sided = np.where(np.isfinite(upper), upper - centre, centre - lower) * 2 / width
                slopes = np.where(np.isfinite(slopes), slopes, one_sided)
            rows = np.flatnonzero((slopes != 0) & np.isfinite(centre))
            entries.append((rows, np.full(len(rows), place), slopes[rows]))
    return sparse_from(entries, (len(centre), len(values)))


def bending(function: Function, inputs: Estimates, jacobian: Sparse, found: Estimates) -> Array:
    """Mark the values of f that leave their tangent plane within the errors of the inputs."""
    normal = np.random.default_rng(0).normal(size=(_PROBES, len(inputs)))
    normal /= np.sqrt((normal**2).mean(axis=0))
    used = np.flatnonzero(np.nan_to_num(inputs.stds) > 0)
    sizes = np.abs(found.values) + abs(jacobian) @ np.nan_to_num(
        np.abs(inputs.values) + inputs.stds
    )
    limits = _MOST_BEND * (found.stds + found.bias_bounds) + _LEAST_STEP * sizes

    def is_bent(shifts: Array) -> Array:
        misses = [
            function(inputs.values + shift) - found.values - jacobian @ shift
            for shift in np.vstack([shifts, -shifts])
        ]
        return ~(np.sqrt(np.mean(np.square(misses), axis=0)) <= limits) & np.isfinite(found.values)

    suspects = is_bent(normal * _scales(inputs))
    if not suspects.any() or not 1 < len(used) <= MAX_COVARIANCE_SIZE // 8:
        return suspects
    # Inputs that move together may never go where independent ones did. That costs more to tell.
    stds = inputs.stds[used]
    variances, axes = np.linalg.eigh(inputs.take(used).covariance() / stds / stds[:, None])
    normal[:, used] = normal[:, used] * np.sqrt(np.maximum(variances, 0)) @ axes.T
    return suspects & is_bent(normal * _scales(inputs))


def _scales(inputs: Estimates) -> Array:
    """How far each input may be off. One that is exact but for a bias moves by that."""
    scales = np.where(inputs.stds > 0, inputs.stds, inputs.bias_bounds)
    return np.where(np.isfinite(scales) & np.isfinite(inputs.values), scales, 0)
