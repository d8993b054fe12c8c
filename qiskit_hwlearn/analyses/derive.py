"""Any function of any results, with its error bars."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .._arrays import Array
from ..postprocessing.base_result import BaseResult, as_result, derived
from ..postprocessing.coordinates import Coordinates, Dimension, are_alike
from ..postprocessing.functions import Derived
from ..postprocessing.pub_result import EstimatorPubResult, unwrapped
from ..postprocessing.result import Result
from .spin import SpinResult

AnyResult = BaseResult | SpinResult
_ROUND_OFF = 1e-13


def derive(f: Callable[..., Any], *results: BaseResult | SpinResult | EstimatorPubResult) -> Result:
    """Compute a function of some results, and carry their errors through it.

    The error is that of first order, δf = J δx, with the derivatives J taken numerically. It allows
    for the shots, twirls, random settings and calibrations that the results share, in whichever
    analysis they were used. Where f bends within the errors, as a ratio does near 0/0, the error
    also holds its distance from the tangent plane.

    Args:
        f: Takes the ``evs`` of each result, and returns real or complex numbers of any shape. For a
            :class:`SpinResult` it gets the pair (mean, covariance). Any NumPy or SciPy code will
            do, also a fit. It is called about twice for each value that it uses, unless it only
            indexes, applies elementwise functions, and takes ``sum``, ``mean``, ``trace``, ``@``
            or ``einsum``.
        *results: From any analysis, from ``derive``, or of one PUB of the :class:`Estimator`.

    Returns:
        The values of f, their standard errors, and bias bounds. If the results are
        of one scan and f keeps its axes in front, the result has the same ``points``.

    >>> from qiskit_hwlearn import Records, estimate
    >>> records = Records.from_counts("Z", {"00": 700, "11": 200, "01": 100})
    >>> derive(lambda z: z[0] - z[1] * z[2], estimate(records, ["ZZ", "ZI", "IZ"]))
    <Result: 0.560 ± 0.028>
    """
    listed = list(map(unwrapped, results))
    _check_arguments(f, listed)
    found = derived(f, listed)
    kept = _kept_scan(f, listed, found)
    coordinates = Coordinates.plain(found.shape)
    coordinates = coordinates._replace(dimensions=kept + coordinates.dimensions[len(kept) :])
    return as_result(_real_if_close(found), coordinates)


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


def _real_if_close(found: Derived) -> Derived:
    """A complex type alone, as of a Fourier transform of an even signal, makes nothing complex."""
    parts = found.estimates
    sizes = np.nan_to_num(np.abs(parts.values) + parts.stds + parts.bias_bounds)
    if not found.is_complex or sizes[1::2].max() > _ROUND_OFF * sizes[::2].max():
        return found
    return found._replace(estimates=parts.take(slice(None, None, 2)))


def _kept_scan(
    f: Callable[..., Any], results: Sequence[AnyResult], found: Derived
) -> tuple[Dimension, ...]:
    """The axes of the results' scan that f has left in front, in their order."""
    scans = [result._coordinates.scanned for result in results]
    largest = max(scans, key=len)
    if {own.name for scan in scans for own in scan} != {own.name for own in largest}:
        return ()
    kept: list[Dimension] = []
    for dimension in largest:
        alike = [own for scan in scans for own in scan if own.name == dimension.name]
        fits = found.shape[len(kept) :][:1] == dimension.values.shape
        if fits and are_alike(alike) and _runs_along(f, results, found, len(kept), dimension.name):
            kept.append(dimension)
    return tuple(kept)


def _runs_along(
    f: Callable[..., Any], results: Sequence[AnyResult], found: Derived, axis: int, label: str
) -> bool:
    """Tell an axis along the scan from one that only has its length, as a fit's may have."""
    count = found.shape[axis]
    point_of = np.concatenate(
        [
            _places(own._coordinates.shape, _axis_of(own, label), len(own._estimates))
            for own in results
        ]
    )
    rows, columns = found.jacobian.nonzero()
    is_scanned = point_of[columns] >= 0
    places = _places(found.shape, axis, len(found.estimates))[rows[is_scanned]]
    used = point_of[columns[is_scanned]]
    # The value at a point must depend on that point, or on some at both sides, as a slope does.
    if not np.array_equal(np.unique(places[used <= places]), np.unique(places[used >= places])):
        return False
    try:
        with np.errstate(all="ignore"):
            longer = f(*(_with_one_more_point(own, label) for own in results))
            return bool(np.shape(longer)[axis] == count + 1)
    except Exception:
        # f knows the number of points. If each value takes them all, it is a fit.
        return len(np.unique(places * count + used)) < count**2


def _axis_of(result: AnyResult, label: str) -> int | None:
    dimensions = enumerate(result._coordinates.dimensions)
    return next((axis for axis, own in dimensions if own.is_scanned and own.name == label), None)


def _places(shape: tuple[int, ...], axis: int | None, size: int) -> Array:
    """The place along an axis of each estimate, of which a complex value has two."""
    if axis is None:
        return np.full(size, -1)
    return np.arange(size) // (size // np.prod(shape[: axis + 1])) % shape[axis]


def _with_one_more_point(result: AnyResult, label: str) -> Any:
    argument = result._as_argument(result._estimates.values.copy())
    axis = _axis_of(result, label)
    if axis is None:
        return argument
    places = np.append(np.arange(result._coordinates.shape[axis]), -1)
    if isinstance(argument, tuple):
        return tuple(part.take(places, axis) for part in argument)
    return argument.take(places, axis)
