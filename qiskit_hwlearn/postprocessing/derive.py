"""Any function of any results, with its error bars."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .._arrays import Array
from .._warn import warn
from .analyses.spin.result import SpinResult
from .result import Result
from .uncertainty.differences import bending, jacobian_of
from .uncertainty.estimates import Estimates
from .uncertainty.influences import Sparse
from .uncertainty.result import BaseResult, Scan

AnyResult = BaseResult | SpinResult


def derive(f: Callable[..., Any], *results: BaseResult | SpinResult) -> Result:
    """Compute a function of some results, and carry their errors through it.

    The error is that of first order, δf = J δx, with the derivatives J taken numerically. It allows
    for the shots, twirls, random settings and calibrations that the results share, in whichever
    analysis they were used. A warning tells where f bends too much within the errors for that.

    Args:
        f: Takes the ``evs`` of each result, and returns real numbers of any shape. For a
            :class:`SpinResult` it gets the pair (mean, covariance). Any NumPy or SciPy code will
            do, also a fit. It is called about twice for each value that it uses.
        *results: From any analysis, or from ``derive``.

    Returns:
        The values of f, their standard errors, and bias bounds to first order. If the results are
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
        """Near its inputs, f may be undefined. That shows as a bend."""
        try:
            return call(values).reshape(centre.size)
        except (ArithmeticError, RuntimeError, ValueError):
            return np.full(centre.size, np.nan)

    centre = call(inputs.values)
    if not centre.size:
        raise ValueError("f returned an empty array. It must give at least one number.")
    with np.errstate(all="ignore"):
        jacobian = jacobian_of(nearby, inputs, centre.ravel())
        is_undefined = ~np.isfinite(centre.ravel() + abs(jacobian).sum(axis=1))
        jacobian.data[~np.isfinite(jacobian.data)] = 0
        found = inputs.mapped(jacobian, centre.ravel()).undefined_at(is_undefined)
        is_bent = bending(nearby, inputs, jacobian, found)
    if is_bent.any():
        place = [int(index) for index in np.unravel_index(is_bent.argmax(), centre.shape)]
        warn(
            f"f{place or ''} bends, or is undefined, within the errors of its inputs, as a ratio "
            "does near 0/0. Its error bar is of first order, and may be far off. Take more shots, "
            "or derive a smoother quantity, such as the numerator and the denominator."
        )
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
    label, points = scans[0]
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
    if {ours.dtype.kind, theirs.dtype.kind} <= set("iuf") and "f" in (ours + theirs).dtype.kind:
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
