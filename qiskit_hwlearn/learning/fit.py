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
from .directions import Directions
from .result import FitResult, Solution, named_axis
from .weighting import Weighting

MAX_ROUNDS = 100
# Steps of a derivative, in error bars: nearly linear, and far above the tolerance of a simulation.
_STEP = 0.1
_FIRST_STEP = 1e-4  # relative to the parameter
_MOST_RESCALINGS = 4
# Over such a step the slope changes by 0.05 σ / L, where the model bends on the scale L. So this
# ratio of squares calls a direction open if its error bar σ is above 2 L.
_LEAST_RATIO = 100
_CONVERGED = 0.2  # the most error bars that are still to go
_REACH = 1.96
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
    if (scatter := np.linalg.norm((predicted(first) - at_start) / sizes[used])) > _STEP / 10:
        raise ValueError(
            f"The model gave other numbers when it was called again, by {scatter:.2g} error bars. "
            "Let it return exact expectation values, and no samples."
        )
    weighting = Weighting(data, identity(len(data)), data.shots_of())
    search = _Search(predicted, weighting, first)
    solution = search.solution()
    return solution.result(coordinates, _ADVICE, search.bends(solution))


class _Search:
    """Least squares, with steps for the derivatives that follow the error bars."""

    def __init__(
        self, predicted: Callable[[Array], Array], weighting: Weighting, start: Array
    ) -> None:
        self.predicted = predicted
        self.weighting = weighting
        self.start = start
        # No step is longer than this, as a simulation may never end for huge parameters.
        self.scale = np.abs(start).max() or 1.0
        self.steps = _FIRST_STEP * np.where(start == 0, self.scale, np.abs(start))
        self.latest = (start + np.nan, start)

    def residuals(self, parameters: Array) -> Array:
        """Whitened, and NaN where the model is not defined."""
        if not np.array_equal(parameters, self.latest[0]):
            data = self.weighting.data.values + self.weighting.shift
            try:
                found = self.weighting.whitened(data - self.predicted(parameters))
            except (ArithmeticError, ValueError):
                found = np.full(len(data), np.nan)
            self.latest = (parameters.copy(), found)
        return self.latest[1]

    def slopes(self, parameters: Array, sign: int = 1) -> Array:
        centre = self.residuals(parameters)
        columns = []
        for number, unit in enumerate(np.eye(len(parameters))):
            longest = max(abs(parameters[number]), self.scale)
            for _ in range(_MOST_RESCALINGS):
                step = sign * self.steps[number]
                change = self.residuals(parameters + step * unit) - centre
                if not np.isfinite(change).all():
                    step = -step
                    change = self.residuals(parameters + step * unit) - centre
                size = np.linalg.norm(change) / _STEP
                factor = np.clip(1 / (size or 1e-9), 0.01, 100) if np.isfinite(size) else 0.01
                self.steps[number] = min(factor * abs(step), longest)
                if 0.1 < self.steps[number] / abs(step) < 10:
                    break
            columns.append(np.nan_to_num(change / step, posinf=0, neginf=0))
        return np.transpose(columns)

    def solution(self) -> Solution:
        from scipy.optimize import least_squares

        # It ends once χ² falls by under 10⁻³ in a round.
        tolerances = {"ftol": 1e-3 / len(self.weighting.data), "xtol": 1e-12, "gtol": None}
        with np.errstate(all="ignore"):
            found = least_squares(
                self.residuals,
                self.start,
                self.slopes,
                x_scale="jac",
                max_nfev=MAX_ROUNDS,
                **tolerances,
            )
            backwards = self.slopes(found.x, -1)
        design = -(found.jac + backwards) / 2
        noise = np.diag(((found.jac - backwards) ** 2).sum(axis=0) / 4)
        directions = Directions.of(design, noise, _LEAST_RATIO)
        inverse = directions.inverse(directions.shares)
        rest = inverse @ (design.T @ found.fun)
        distance = np.linalg.norm(design @ rest)
        # A misfit widens the error bars, and a search is then as good with less precision.
        excess = max(found.fun @ found.fun - 2 * len(found.fun), 0)
        if distance > _CONVERGED * np.sqrt(1 + excess / 100):
            raise ValueError(
                f"The fit did not converge: after {found.njev} rounds it stands at "
                f"{np.array2string(found.x, precision=4, threshold=30)}, about {distance:.2g} "
                "error bars from a minimum. Start there or closer, let the model accept values a "
                "little beyond their limits, such as negative rates, and make sure that it is "
                "smooth."
            )
        residuals = found.fun - self.weighting.whitened(self.weighting.shift)
        return Solution(found.x + rest, self.weighting, design, residuals, directions, inverse)

    def bends(self, solution: Solution) -> Array:
        """How far the fit would miss parameters at the ends of each direction's interval."""
        directions = solution.directions
        steps = directions.fixed / np.sqrt(directions.shares[directions.is_fixed])
        gains = solution.inverse @ solution.design.T
        centre = self.residuals(solution.values)
        squares = np.zeros(len(solution.values))
        for step in _REACH * steps.T:
            with np.errstate(all="ignore"):
                ends = [self.residuals(solution.values + end) - centre for end in (step, -step)]
            misses = np.abs([gains @ ends[0] + step, gains @ ends[1] - step])
            squares += np.nan_to_num(misses).max(axis=0) ** 2
        return np.sqrt(squares) / _REACH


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
            f"The model returned {returned!r:.60} of the shape {values.shape}. It must give "
            f"numbers in the shape of the result, {result.shape}, with the points of a scan first."
        )
    # Expectation values often come with a complex type, and round-off in the imaginary part.
    is_real = np.abs(values.imag) <= 1e-9 * np.abs(np.nan_to_num(values)).max()
    return in_parts(1.0 * np.where(is_real, values.real, values), result._is_complex)
