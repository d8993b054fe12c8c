"""The parameters of a model that the user simulates."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._arrays import Array, identity
from ..postprocessing.base_result import BaseResult
from ..postprocessing.coordinates import Coordinates
from ..postprocessing.functions import in_parts
from ..postprocessing.pub_result import EstimatorPubResult, unwrapped
from .result import FitResult, named_axis
from .search import Search
from .weighting import Weighting

_MOST_SCATTER = 0.01  # in error bars, between two calls of the model
_ADVICE = (
    "The model may lack something, or the fit is in a local minimum: try another start.",
    "Measure further observables or initial states, or hold one of these constant in the model.",
)


def fit(
    model: Callable[[Any], ArrayLike],
    result: BaseResult | EstimatorPubResult,
    start: ArrayLike | Mapping[str, float],
) -> FitResult:
    """Fit the parameters of a model to a result, by least squares with its covariance.

    Each shot is weighted by the covariance of all others, so that its own noise brings no bias.

    Args:
        model: Takes parameters in the form of ``start``, and returns what it expects for
            ``result.evs``, in that shape. It must be smooth, and give the same numbers each time.
            It is called once or twice for each parameter in each round of the search.
        result: From any analysis, or of one PUB of the :class:`Estimator`. Values that are NaN or
            exact are left out.
        start: A first guess, as an array of real numbers or a dict from names to numbers. The
            search finds the nearest minimum.

    Returns:
        The parameters in the order of ``start``, with their χ².

    Raises:
        ValueError: The search did not converge.

    >>> from qiskit_hwlearn import Records, estimate
    >>> counts = [{"0": 700, "1": 300}, {"0": 960, "1": 40}]
    >>> spin = estimate(Records.from_counts(["X", "Z"], counts), ["X", "Z"])
    >>> fit(lambda angle: [np.sin(angle), np.cos(angle)], spin, 0.3).evs.round(2).item()
    0.41
    """
    result = unwrapped(result)
    if not callable(model) or not isinstance(result, BaseResult):
        raise TypeError(
            f"fit takes a function, a result and a start, got {model!r:.60} and {result!r:.60}. "
            "Pass the result itself and not its evs. Of a collective spin, take what you need "
            "with derive."
        )
    first, coordinates = _read_start(start)
    estimates = result._estimates
    sizes = estimates.stds + estimates.bias_bounds
    used = np.flatnonzero(np.isfinite(estimates.values + sizes) & (sizes > 0))
    if not len(used):
        raise ValueError("The result has no value with an error bar, and so nothing to fit.")
    data = estimates.take(used)

    def predicted(parameters: Array) -> Array:
        named = isinstance(start, Mapping) and dict(zip(start, parameters.tolist(), strict=True))
        given = named or parameters.reshape(coordinates.shape).copy()[()]
        return _read_prediction(model(given), result)[used]

    at_start = predicted(first)
    if not np.isfinite(at_start).all():
        raise ValueError(
            f"The model gives NaN, infinite or complex numbers for real data at the start "
            f"{first.tolist()!s:.120}. Start where it is defined."
        )
    if (scatter := np.linalg.norm((predicted(first) - at_start) / sizes[used])) > _MOST_SCATTER:
        raise ValueError(
            f"The model gave other numbers when it was called again, by {scatter:.2g} error bars. "
            "Let it return exact expectation values, and no samples."
        )
    weighting = Weighting(data, identity(len(data)), data.shots_of())
    solution, bends = Search(predicted, weighting, first).solution()
    variation = weighting.whitened(_variation(result)[used])
    explained = variation @ variation - solution.residuals @ solution.residuals
    return solution.result(coordinates, _ADVICE, bends, explained)


def _variation(result: BaseResult) -> Array:
    """What a model has to explain: how the values differ along the scan, or else from each other.

    In a wrong minimum little of that is explained, and no wider error bar would reach the truth.
    """
    dimensions = enumerate(result._coordinates.dimensions)
    axes = tuple(axis for axis, own in dimensions if own.is_scanned) or None
    values = np.ma.masked_invalid(result.evs)
    variation = np.ma.filled(values - values.mean(axis=axes, keepdims=True), np.nan)
    return in_parts(np.asarray(variation), result._is_complex)


def _read_start(start: Any) -> tuple[Array, Coordinates]:
    is_named = isinstance(start, Mapping)
    try:
        values = np.asarray(list(start.values()) if is_named else start)
    except ValueError:
        values = np.array(None)
    are_numbers = values.dtype.kind in "iuf" and values.size and np.isfinite(values).all()
    if not are_numbers or (is_named and values.ndim > 1):
        raise ValueError(
            f"start is {start!r:.80}. Give finite real numbers, as an array or as a dict with one "
            "for each name."
        )
    plain = Coordinates.plain(values.shape, "Parameter")
    named = Coordinates("Parameter", (named_axis("parameter", start),)) if is_named else plain
    return values.astype(float).ravel(), named


def _read_prediction(returned: Any, result: BaseResult) -> Array:
    values = np.asarray(returned)
    if values.shape != result.shape or values.dtype.kind not in "biufc":
        raise TypeError(
            f"The model returned {values.dtype} of the shape {values.shape}. It must give numbers "
            f"in the shape of the result, {result.shape}, with the points of a scan first."
        )
    # Expectation values often come with a complex type, and round-off in the imaginary part.
    is_real = np.abs(values.imag) <= 1e-9 * np.abs(np.nan_to_num(values)).max()
    return in_parts(1.0 * np.where(is_real, values.real, values), result._is_complex)
