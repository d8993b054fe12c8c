"""Least squares on a model that is costly, a little rough, and may ignore some parameters."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from .._arrays import Array, divided_or_zero
from .directions import Directions
from .result import Solution
from .weighting import Weighting

MAX_TRIALS = 100  # in each descent
_DESCENTS = 3
# Steps of a derivative, in error bars: nearly linear, and far above the tolerance of a simulation.
_STEP = 0.1
_FIRST_STEP = 1e-4  # relative to the parameter
_MOST_RESCALINGS = 4
# Over such a step the slope changes by 0.05 σ / L, where the model bends on the scale L. So this
# ratio of squares calls a direction open if its error bar σ is above 2 L.
_LEAST_RATIO = 100
_CONVERGED = 0.2  # the most error bars that are still to go
_REACH = 1.96
_FURTHER = _REACH * 1.3 ** np.arange(1, 9)
_MOST_BEND = 0.2  # as a part of the linear change, below which no further minimum is sought


class Search:
    def __init__(
        self, predicted: Callable[[Array], Array], weighting: Weighting, start: Array
    ) -> None:
        self.predicted = predicted
        self.weighting = weighting
        self.start = start
        # Steps stay near these sizes, as a simulation may never end for huge parameters.
        self.sizes = np.where(start == 0, np.abs(start).max() or 1.0, np.abs(start))
        self.steps = _FIRST_STEP * self.sizes
        self.latest = (start + np.nan, start)

    def residuals(self, parameters: Array) -> Array:
        """Whitened, and NaN where the model is not defined."""
        if not np.array_equal(parameters, self.latest[0]):
            data = self.weighting.data.values + self.weighting.shift
            try:
                with np.errstate(all="ignore"):
                    found = self.weighting.whitened(data - self.predicted(parameters))
            except (ArithmeticError, ValueError):
                found = np.full(len(data), np.nan)
            self.latest = (parameters.copy(), np.where(np.isfinite(found), found, np.nan))
        return self.latest[1]

    def slopes(self, parameters: Array, sign: int = 1) -> Array:
        """Differences to one side, over steps that follow the error bars."""
        centre = self.residuals(parameters)
        longest = np.maximum(np.abs(parameters), self.sizes)
        columns = []
        for number, unit in enumerate(np.eye(len(parameters))):
            for _ in range(_MOST_RESCALINGS):
                step = sign * self.steps[number]
                change = self.residuals(parameters + step * unit) - centre
                if np.isnan(change).any():
                    step = -step
                    change = self.residuals(parameters + step * unit) - centre
                size = np.nan_to_num(np.linalg.norm(change) / _STEP, nan=np.inf)
                self.steps[number] = min(abs(step) / np.clip(size, 0.01, 100), longest[number])
                if 0.1 < self.steps[number] / abs(step) < 10:
                    break
            columns.append(np.nan_to_num(change / step))
        return np.transpose(columns)

    def solution(self) -> tuple[Solution, Array]:
        """Return it with its bends.

        A descent holds back where slopes are small. If they prove true, it is begun again.
        """
        parameters = self.start
        for _ in range(_DESCENTS):
            parameters, residuals, forwards = self._descent(parameters)
            backwards = self.slopes(parameters, -1)
            design = -(forwards + backwards) / 2
            noise = np.diag(((forwards - backwards) ** 2).sum(axis=0) / 4)
            is_blind = (design**2).sum(axis=0) <= _LEAST_RATIO * noise.diagonal()
            design[:, is_blind] = 0
            directions = Directions.of(design, noise, _LEAST_RATIO)
            inverse = directions.inverse(directions.shares)
            rest = inverse @ (design.T @ residuals)
            distance = np.linalg.norm(design @ rest)
            # A misfit widens the error bars, and a search is then as good with less precision.
            excess = max(residuals @ residuals - 2 * len(residuals), 0)
            if distance <= _CONVERGED * np.sqrt(1 + excess / 100):
                plain = residuals - self.weighting.whitened(self.weighting.shift)
                values = parameters + rest
                found = Solution(values, self.weighting, design, plain, directions, inverse)
                return found, self._bends(found, forwards[:, is_blind])
            if not np.linalg.norm(self.residuals(parameters + rest)) < np.linalg.norm(residuals):
                break
            parameters = parameters + rest
            self.sizes = np.maximum(self.sizes, np.abs(parameters))
        raise ValueError(
            f"The fit did not converge: it stands at "
            f"{np.array2string(parameters, precision=4, threshold=30)}, about {distance:.2g} error "
            "bars from a minimum. Start there or closer, let the model accept values a little "
            "beyond their limits, such as negative rates, and make sure that it is smooth."
        )

    def _bends(self, solution: Solution, second_order: Array) -> Array:
        """What each error bar must gain in quadrature, as the model is not linear.

        At both ends of each direction's interval, that is how far the fit would miss the truth.
        Where the model bends much, it is also how far beyond them χ² comes back to its minimum.
        ``second_order`` has the effects of the parameters that have no slope.
        """
        directions = solution.directions
        steps = directions.fixed / np.sqrt(directions.shares[directions.is_fixed])
        gains = solution.inverse @ solution.design.T
        centre = self.residuals(solution.values)

        def miss(step: Array) -> Array:
            bend = self.residuals(solution.values + _REACH * step) - centre
            bend += _REACH * solution.design @ step
            reach = _REACH
            for further in _FURTHER if np.linalg.norm(bend) > _MOST_BEND * _REACH else ():
                there = self.residuals(solution.values + further * step)
                reach = further if there @ there < centre @ centre + _REACH**2 else reach
            return np.fmax(np.abs(gains @ bend), np.sqrt(reach**2 - _REACH**2) * np.abs(step))

        misses = [np.maximum(miss(step), miss(-step)) for step in steps.T]
        # A parameter with no slope can still imitate the others, as far as the data leave it room.
        shifts = gains @ second_order
        room = np.linalg.norm(second_order - solution.design @ shifts, axis=0)
        imitated = np.linalg.norm(divided_or_zero(shifts, room), axis=1)
        return np.linalg.norm([_REACH * imitated, *misses], axis=0) / _REACH

    def _descent(self, start: Array) -> tuple[Array, Array, Array]:
        """Return the parameters, the residuals and the slopes at its end.

        Further rows with no residual shorten the steps along flat directions, and move no minimum.
        """
        from scipy.optimize import least_squares

        count = len(self.weighting.data)
        found = least_squares(
            lambda parameters: np.append(self.residuals(parameters), 0 * parameters),
            start,
            lambda parameters: np.vstack([self.slopes(parameters), np.diag(1 / self.sizes)]),
            x_scale="jac",
            max_nfev=MAX_TRIALS,
            ftol=1e-3 / count,  # It ends once χ² falls by under 10⁻³ in a round.
            xtol=1e-12,
        )
        return found.x, found.fun[:count], found.jac[:count]
