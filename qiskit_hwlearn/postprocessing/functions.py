"""A function of estimates: its values, its derivatives, and how far it bends within the errors."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._arrays import Array, covariance_root, entries_of, slices, sparse, sparse_from
from ..model.weights import Sparse
from .estimates import MAX_COVARIANCE_SIZE, Estimates, named_by
from .tracing import LEAST_STEP, Traced

# In errors of the input: short enough to be linear, and far above the tolerance of a fit within f.
_STEP = 0.1
_BLOCK = 64
_PROBES = 8
_REACH = 1.96
# A bend below this part of the error bar would widen it by under 12%, and is left out.
_MOST_BEND = 0.5

Function = Callable[[Array], Array]


class Derived(NamedTuple):
    estimates: Estimates  # A complex value is its real and then its imaginary part.
    shape: tuple[int, ...]
    jacobian: Sparse

    @property
    def is_complex(self) -> bool:
        return len(self.estimates) > math.prod(self.shape)


def through(function: Callable[[Any], Any], inputs: Estimates, is_simple: bool = False) -> Derived:
    """Carry the noise of the inputs through a function of their flat values.

    Args:
        is_simple: It takes a few steps of NumPy, so that tracing it pays for any number of inputs.
    """
    returned = _numbers(function(inputs.values.copy()))
    if not returned.size:
        raise ValueError("That gives an empty array, and a result needs at least one number.")
    is_complex = np.iscomplexobj(returned)
    centre = in_parts(returned, is_complex)

    def nearby(values: Array) -> Array:
        """Near its inputs, the function may be undefined."""
        try:
            return in_parts(_numbers(function(values.copy())), is_complex).reshape(centre.shape)
        except (ArithmeticError, RuntimeError, ValueError):
            return np.full(centre.shape, np.nan)

    with np.errstate(all="ignore"):
        is_worth_tracing = is_simple or len(inputs) > _BLOCK
        traced = _by_tracing(function, inputs, returned) if is_worth_tracing else None
        jacobian, is_linear = traced or (_by_differences(nearby, inputs, centre), False)
        is_undefined = ~np.isfinite(centre + abs(jacobian).sum(axis=1))
        jacobian.data[~np.isfinite(jacobian.data)] = 0
        found = inputs.mapped(jacobian, centre).undefined_at(is_undefined)
        if not is_linear:
            found = _with_bends(nearby, inputs, jacobian, found)
    return Derived(found, returned.shape, jacobian)


def in_parts(values: Array, is_complex: bool) -> Array:
    """Flat and real. A value that should be real, and is not, is undefined."""
    if is_complex:
        return np.column_stack([values.real.ravel(), values.imag.ravel()]).ravel()
    return np.where(values.imag == 0, values.real, np.nan).ravel()


def _numbers(returned: Any) -> Array:
    if np.ma.isMaskedArray(returned):
        returned = np.ma.filled(1.0 * returned, np.nan)
    try:
        values = np.asarray(returned)
    except ValueError:
        values = np.array(None)
    if values.dtype.kind not in "biufc":
        raise TypeError(
            f"f must return numbers in the shape of one array, got {returned!r:.80}. Of a pair, "
            "such as a spin's or curve_fit's, return one part."
        )
    return values.astype(complex if values.dtype.kind == "c" else float)


def _by_tracing(
    function: Callable[[Any], Any], inputs: Estimates, returned: Array
) -> tuple[Sparse, bool] | None:
    """The Jacobian and whether the function is linear, if all that it does can be followed."""
    try:
        found = function(Traced.of(inputs.values, _steps(inputs)))
    except Exception:
        return None
    if not isinstance(found, Traced) or found.shape != returned.shape:
        return None
    sizes = abs(found._jacobian) @ np.nan_to_num(np.abs(inputs.values))
    round_off = LEAST_STEP * np.nan_to_num(sizes).reshape(found.shape)
    if not np.isclose(found._numbers, returned, LEAST_STEP, round_off, equal_nan=True).all():
        return None
    rows, columns, slopes = entries_of(found._jacobian.tocsr())
    is_kept = np.isfinite(returned).ravel()[rows]
    rows, columns, slopes = rows[is_kept], columns[is_kept], slopes[is_kept]
    if not np.isfinite(slopes).all():  # At the edge of its domain, it has slopes from one side.
        return None
    if not np.iscomplexobj(returned):
        return sparse(rows, columns, slopes.real, (found.size, len(inputs))), found._is_linear
    parts = [(2 * rows, columns, slopes.real), (2 * rows + 1, columns, slopes.imag)]
    return sparse_from(parts, (2 * found.size, len(inputs))), found._is_linear


def _by_differences(function: Function, inputs: Estimates, centre: Array) -> Sparse:
    """∂f/∂x = [f(x + h) − f(x − h)] / 2h, or from one side where f is undefined on the other.

    Blocks of inputs that f ignores are skipped.
    """
    values = inputs.values
    steps = _steps(inputs)
    uncertain = np.flatnonzero(steps)
    rng = np.random.default_rng(0)
    entries = [(np.zeros(0, dtype=int), np.zeros(0, dtype=int), np.zeros(0))]
    for block in (uncertain[some] for some in slices(len(uncertain), _BLOCK)):
        moved = values.copy()
        moved[block] += steps[block] * rng.uniform(-1, 1, len(block))
        if len(uncertain) > _BLOCK and np.array_equal(function(moved), centre, equal_nan=True):
            continue
        for place in block.tolist():
            above = values.copy()
            below = values.copy()
            above[place] += steps[place]
            below[place] -= steps[place]
            width = above[place] - below[place]
            upper = function(above)
            lower = function(below)
            slopes = (upper - lower) / width
            if not np.isfinite(slopes).all():
                one_sided = np.where(np.isfinite(upper), upper - centre, centre - lower) * 2 / width
                slopes = np.where(np.isfinite(slopes), slopes, one_sided)
            rows = np.flatnonzero((slopes != 0) & np.isfinite(centre))
            entries.append((rows, np.full(len(rows), place), slopes[rows]))
    return sparse_from(entries, (len(centre), len(values)))


def _with_bends(
    function: Function, inputs: Estimates, jacobian: Sparse, found: Estimates
) -> Estimates:
    """Add how far f leaves its tangent plane, within the inputs' errors and bias bounds."""
    sizes = np.nan_to_num(np.abs(inputs.values) + inputs.stds)
    round_off = LEAST_STEP * (np.abs(found.values) + abs(jacobian) @ sizes)

    def distances(shifts: Array) -> np.ma.MaskedArray:
        """The true inputs are among those where f is defined, so the others do not count."""
        both_ways = np.vstack([shifts, -shifts])
        moved = [function(inputs.values + shift) - jacobian @ shift for shift in both_ways]
        return np.ma.masked_invalid(np.abs(moved - found.values))

    def typical_distance(shifts: Array) -> Array:
        """It is taken at the ends of a 95% interval, as that is what must hold."""
        squares = (distances(_REACH * shifts) / _REACH) ** 2
        bends = np.sqrt(squares.mean(axis=0)).filled(np.nan)
        return np.where(bends <= _MOST_BEND * found.stds + round_off, 0, bends)

    normal = np.random.default_rng(0).normal(size=(_PROBES, len(inputs)))
    normal /= np.sqrt((normal**2).mean(axis=0))
    stds = np.nan_to_num(inputs.stds)
    bends = typical_distance(normal * stds)
    used = np.flatnonzero(stds)
    if bends.any() and 1 < len(used) <= MAX_COVARIANCE_SIZE // 8:
        # Inputs that move together may not go where independent ones did. That is slower to tell.
        correlations = inputs.take(used).covariance() / stds[used] / stds[used, None]
        normal[:, used] = normal[:, used] @ covariance_root(correlations).T
        bends = typical_distance(normal * stds)
    rows = np.flatnonzero(bends)
    found = found.with_errors(named_by(found.values[rows], bends[rows]), bends[rows], rows)
    bounds = np.where(np.isfinite(inputs.bias_bounds), inputs.bias_bounds, 0)
    if not bounds.any():
        return found
    corners = np.vstack([np.sign(normal), np.ones(len(inputs))]) * bounds
    furthest = distances(corners).max(axis=0).filled(np.inf)
    return found.changed(
        bias_bounds=found.bias_bounds + np.where(furthest > round_off, furthest, 0)
    )


def _steps(inputs: Estimates) -> Array:
    """An input that is exact but for a bias moves by that. One of unknown error must move too."""
    scales = np.where(inputs.stds == 0, inputs.bias_bounds, inputs.stds)
    scales = np.where(np.isfinite(scales), scales, np.sqrt(LEAST_STEP))
    steps = np.maximum(_STEP * scales, LEAST_STEP * np.abs(inputs.values))
    return np.where((scales > 0) & np.isfinite(inputs.values), steps, 0)
