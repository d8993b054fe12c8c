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
from .uncertainty.result import BaseResult, Scan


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
    inputs = Estimates.joined([result._estimates for result in results])
    cuts = np.cumsum([len(result._estimates) for result in results])[:-1]

    def call(values: Array) -> Array:
        pairs = zip(results, np.split(values.copy(), cuts), strict=True)
        return _real_numbers(f(*(result._as_argument(own) for result, own in pairs)))

    def nearby(values: Array) -> Array:
        """Near its inputs, f may be undefined. That shows as a bend."""
        try:
            with np.errstate(all="ignore"):
                return call(values).reshape(centre.size)
        except (ArithmeticError, RuntimeError, ValueError):
            return np.full(centre.size, np.nan)

    centre = call(inputs.values)
    if not centre.size:
        raise ValueError("f returned an empty array. It must give at least one number.")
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
    return Result._of(found, centre.shape[scan is not None :], scan)


def _check_arguments(f: Any, results: Sequence[Any]) -> None:
    if not callable(f) or not results:
        raise TypeError(
            "derive takes a function and then results, as in derive(np.sum, result), got "
            f"{f!r:.80} and {len(results)} more."
        )
    for number, result in enumerate(results):
        if not isinstance(result, BaseResult | SpinResult):
            raise TypeError(
                f"Argument {number + 1} after f is {result!r:.80}, which is not a result. Pass "
                "each result itself and not its evs, a list as *results, and constants inside f."
            )


def _real_numbers(returned: Any) -> Array:
    try:
        values = np.real_if_close(returned)
    except ValueError:
        values = np.array(None)
    if values.dtype.kind not in "biuf":
        raise TypeError(
            f"f must return real numbers in the shape of one array, got {returned!r:.80}. Stack "
            "the real and imaginary parts of complex ones. Of curve_fit's output, take [0]."
        )
    return values.astype(float)


def _common_scan(results: Sequence[BaseResult | SpinResult], shape: tuple[int, ...]) -> Scan | None:
    scans = [result._scan for result in results if result._scan]
    if not scans or shape[:1] != scans[0].points.shape:
        return None
    if all(np.array_equal(scan.points, scans[0].points) for scan in scans):
        return scans[0]
    return None
