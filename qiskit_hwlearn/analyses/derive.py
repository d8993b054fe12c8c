"""Any function of any results, with its error bars."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .._arrays import Array, covariance_root, slices, sparse_from
from .._warn import warn
from ..model.weights import Sparse
from ..postprocessing.base_result import BaseResult, Scan
from ..postprocessing.estimates import MAX_COVARIANCE_SIZE, Estimates, named_by
from ..postprocessing.result import Result
from .spin import SpinResult

AnyResult = BaseResult | SpinResult
# In errors of the input: short enough to be linear, and far above the tolerance of a fit within f.
_STEP = 0.1
_LEAST_STEP = 1e-9  # relative to the value, against round-off
_BLOCK = 64
_PROBES = 8
_REACH = 1.96
# A bend below this part of the error bar would widen it by under 12%, and is left out.
_MOST_BEND = 0.5

Function = Callable[[Array], Array]


def derive(f: Callable[..., Any], *results: BaseResult | SpinResult) -> Result:
    """Compute a function of some results, and carry their errors through it.

    The error is that of first order, δf = J δx, with the derivatives J taken numerically. It allows
    for the shots, twirls, random settings and calibrations that the results share, in whichever
    analysis they were used. Where f bends within the errors, as a ratio does near 0/0, the error
    also holds its distance from the tangent plane.

    Args:
        f: Takes the ``evs`` of each result, and returns real numbers of any shape. For a
            :class:`SpinResult` it gets the pair (mean, covariance). Any NumPy or SciPy code will
            do, also a fit. It is called about twice for each value that it uses.
        *results: From any analysis, or from ``derive``.

    Returns:
        The values of f, their standard errors, and bias bounds. If the results are
        of one scan and f keeps its first axis, the result has the same ``points``.

    >>> from qiskit_hwlearn import Records, estimate
    >>> records = Records.from_counts("Z", {"00": 700, "11": 200, "01": 100})
    >>> derive(lambda z: z[0] - z[1] * z[2], estimate(records, ["ZZ", "ZI", "IZ"]))
    <Result: 0.560 ± 0.028>
    """
    _check_arguments(f, results)
    parts = [result._estimates for result in results]
    inputs = Estimates.joined(parts)
    cuts = np.cumsum(list(map(len, parts)))[:-1]

    def call(values: Array) -> Array:
        pairs = zip(results, np.split(values.copy(), cuts), strict=True)
        return _real_numbers(f(*(result._as_argument(own) for result, own in pairs)))

    def nearby(values: Array) -> Array:
        """Near its inputs, f may be undefined."""
        try:
            return call(values).reshape(centre.size)
        except (ArithmeticError, RuntimeError, ValueError):
            return np.full(centre.size, np.nan)

    centre = call(inputs.values)
    if not centre.size:
        raise ValueError("f returned an empty array. It must give at least one number.")
    with np.errstate(all="ignore"):
        jacobian = _jacobian_of(nearby, inputs, centre.ravel())
        is_undefined = ~np.isfinite(centre.ravel() + abs(jacobian).sum(axis=1))
        jacobian.data[~np.isfinite(jacobian.data)] = 0
        found = inputs.mapped(jacobian, centre.ravel()).undefined_at(is_undefined)
        found = _with_bends(nearby, inputs, jacobian, found)
    scan = _common_scan(results, centre.shape)
    if scan is not None and not _keeps_the_points(f, results, jacobian, len(scan.points)):
        scan = None
    return Result._of(found, centre.shape[scan is not None :], scan)


def _check_arguments(f: Any, results: Sequence[Any]) -> None:
    if not callable(f) or not results:
        raise TypeError(
            "derive takes a function and then results, as in derive(np.sum, result), got "
            f"{f!r:.80} and {len(results)} more."
        )
    for number, result in enumerate(results):
        if not isinstance(result, AnyResult):
            raise TypeError(
                f"Argument {number + 1} after f is {result!r:.80}, which is not a result. Pass "
                "each result itself and not its evs, a list as *results, and constants inside f."
            )


def _real_numbers(returned: Any) -> Array:
    if np.ma.isMaskedArray(returned):
        returned = np.ma.filled(1.0 * returned, np.nan)
    try:
        values = np.real_if_close(returned)
    except ValueError:
        values = np.array(None)
    if values.dtype.kind not in "biuf":
        raise TypeError(
            f"f must return real numbers in the shape of one array, got {returned!r:.80}. Stack "
            "the real and imaginary parts of complex ones. Of a pair, such as a spin's or "
            "curve_fit's, return one part."
        )
    return values.astype(float)


def _common_scan(results: Sequence[AnyResult], shape: tuple[int, ...]) -> Scan | None:
    scans = [result._scan for result in results if result._scan]
    if not scans or shape[:1] != scans[0].points.shape:
        return None
    label, points, _ = scans[0]
    for other in scans:
        if other.label != label or len(other.points) != len(points):
            return None
        if not _are_equal(points, other.points):
            warn(
                f"These results are at different values of {label!r}: {points.tolist()!s:.60} and "
                f"{other.points.tolist()!s:.60}. f gets them by their places, and its result has "
                "no points. To compare like with like, select the points that both have."
            )
            return None
    return scans[0]


def _are_equal(ours: Array, theirs: Array) -> bool:
    are_numbers = {ours.dtype.kind, theirs.dtype.kind} <= set("iuf")
    if are_numbers and np.result_type(ours, theirs).kind == "f":
        return np.allclose(ours, theirs, rtol=1e-12, atol=0)
    return np.array_equal(ours, theirs)


def _keeps_the_points(
    f: Callable[..., Any], results: Sequence[AnyResult], jacobian: Sparse, count: int
) -> bool:
    """Tell a first axis along the scan from one that only has its length, as a fit's may have."""
    point_of = np.concatenate([_point_of_each_value(result, count) for result in results])
    rows, columns = jacobian.nonzero()
    is_scanned = point_of[columns] >= 0
    places = rows[is_scanned] // (jacobian.shape[0] // count)
    used = point_of[columns[is_scanned]]
    # The value at a point must depend on that point, or on some at both sides, as a slope does.
    if not np.array_equal(np.unique(places[used <= places]), np.unique(places[used >= places])):
        return False
    try:
        with np.errstate(all="ignore"):
            return np.shape(f(*map(_with_one_more_point, results)))[:1] == (count + 1,)
    except Exception:
        # f knows the number of points. If each value takes them all, it is a fit.
        return len(np.unique(places * count + used)) < count**2


def _point_of_each_value(result: AnyResult, count: int) -> Array:
    size = len(result._estimates)
    return np.arange(size) // (size // count) if result._scan else np.full(size, -1)


def _with_one_more_point(result: AnyResult) -> Any:
    argument = result._as_argument(result._estimates.values.copy())
    if result._scan is None:
        return argument
    places = np.append(np.arange(len(result._scan.points)), -1)
    if isinstance(argument, tuple):
        return tuple(part[places] for part in argument)
    return argument[places]


def _jacobian_of(function: Function, inputs: Estimates, centre: Array) -> Sparse:
    """∂f/∂x = [f(x + h) − f(x − h)] / 2h, or from one side where f is undefined on the other.

    Blocks of inputs that f ignores are skipped.
    """
    values = inputs.values
    scales = _scales(inputs)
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
    round_off = _LEAST_STEP * (np.abs(found.values) + abs(jacobian) @ sizes)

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


def _scales(inputs: Estimates) -> Array:
    """How far each input may be off. One that is exact but for a bias moves by that."""
    scales = np.where(inputs.stds > 0, inputs.stds, inputs.bias_bounds)
    return np.where(np.isfinite(scales) & np.isfinite(inputs.values), scales, 0)
