"""Values at zero noise, as functions of estimates at the noise factors."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence, Sized
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._arrays import Array, divided_or_zero, largest_by_owner, row_dots, sparse, sum_by_owner
from ..._checks import MIN_SIGNIFICANCE
from ..._warn import warn
from ...plans.noise_factors import fit_weights
from ..estimates import Estimates, named_by
from .models import Curves, best_decays, is_in_range
from .plausible import CLEARLY, Plausible, fastest_decays, plausible

_FALSE_ALARM = 1e-4

_MISFIT = (
    "does not follow the model, and its error bar is widened for that: see "
    "result.extrapolation.chi_squared of estimate. Use smaller noise factors, or twirl the gates."
)
_OUT_OF_RANGE = (
    "lies outside the range that it can have, and its error bar is widened for that. Use a simpler "
    "model, or wider factors."
)
_NOT_FIXED = (
    "is not fixed by the data. It has terms that are either 0 or lost in noise, at least at the "
    "higher factors, and its error bar is widened for that. Take more shots, or use smaller "
    "factors or a shallower circuit. If you know the noise to be weak, pass extrapolate='linear'."
)


class Decaying(NamedTuple):
    """Quantities that are a constant plus pieces, which noise drives to 0 at different rates."""

    constants: Array
    owners: Array  # the quantity of each piece
    weights: Array  # the number of qubits in each piece's longest string
    bounds: Array  # on the size of each piece
    ranges: Array  # on that of all pieces of each quantity together
    name: Callable[[int], str]
    are_alike: bool = True  # whether one quantity's rates say something of the others'

    @classmethod
    def each_alone(
        cls, constants: Array, weights: Array | int, bounds: Array, name: Callable[[int], str]
    ) -> Decaying:
        owners = np.arange(len(constants))
        return cls(constants, owners, np.broadcast_to(weights, owners.shape), bounds, bounds, name)

    def total(self, of_pieces: Array) -> Array:
        shape = (len(self.constants), *of_pieces.shape[1:])
        return sum_by_owner(shape, [(self.owners, of_pieces.astype(float))])

    def summed(self, pieces: Estimates) -> Estimates:
        shape = (len(self.constants), len(pieces))
        matrix = sparse(self.owners, np.arange(len(pieces)), 1.0, shape)
        return pieces.mapped(matrix, self.constants + matrix @ pieces.values)


class Extrapolated:
    def __init__(
        self,
        parts: Mapping[float, Sized],
        pieces: Sequence[Estimates],
        layout: Decaying,
        model: str,
    ) -> None:
        self.factors = np.array(list(parts))
        self.model = model
        shots = np.array([len(part) for part in parts.values()], dtype=float)
        self._weights = fit_weights(self.factors, shots)
        self.at_factors = [layout.summed(item) for item in pieces]
        self._pieces, self._layout = self._pooled(pieces, layout)
        self._values, self._variances = _columns(self._pieces)
        self._fits = self._fitted(self._values, self._variances)
        self.estimates = self._with_model_errors(self._at_zero())

    def combined(self, matrix: Array, constants: Array) -> Estimates:
        """Linear functions of the quantities. Lost signals may all be off in the same direction."""
        lost = self._layout.total(self._left_open * np.isnan(self._decays))
        squares = (np.abs(matrix) @ lost) ** 2 - matrix**2 @ lost**2
        found = self.estimates.mapped(matrix, constants + matrix @ self.estimates.values)
        return found.with_errors(named_by(found.values, squares), np.sqrt(np.maximum(squares, 0)))

    def curve(self, at: Array, model: str) -> Array:
        """The fitted values at some factors, shape (quantities, factors)."""
        fitted = np.einsum("paf,pf->pa", self._curves(model).smoother(at), self._values)
        if model == "exponential":
            rows, found = self._centred
            fitted[rows] = found.middle[:, None] * np.exp(-found.decay[:, None] * at)
        return self._layout.constants[:, None] + self._layout.total(fitted)

    @cached_property
    def slopes(self) -> Array:
        """The derivatives of each piece at zero by its measured values."""
        slopes = self._curves(self.model).slopes
        if self.model == "exponential":
            rows, found = self._centred
            pulls = np.exp(-found.decay[:, None] * self.factors) / self._variances[rows]
            slopes[rows] = pulls * (found.middle / row_dots(pulls, self._values[rows]))[:, None]
        return slopes

    @property
    def gains(self) -> Array:
        """How much an error at each factor can grow, shape (quantities, factors)."""
        largest = np.ones((len(self._layout.constants), len(self.factors)))
        np.maximum.at(largest, self._layout.owners, np.abs(self.slopes))
        return largest

    @property
    def models(self) -> Array:
        if self.model != "exponential":
            return np.full(len(self.estimates), self.model)
        is_linear = np.isnan(self._decays)
        is_linear[self._centred[0]] = False
        has_signal = (self._values**2 > CLEARLY**2 * self._variances).any(axis=1)
        has_curve = self._layout.total(~is_linear) > 0
        has_line = self._layout.total(is_linear & has_signal) > 0
        return np.where(
            has_curve, np.where(has_line, "exponential and linear", "exponential"), "linear"
        )

    @cached_property
    def misfit(self) -> tuple[Array, int]:
        """χ² of each whole quantity, and its degrees of freedom."""
        degree = 1 + (self.model == "quadratic")
        freedom = len(self.factors) - degree - 1
        values, variances = _columns(self.at_factors)
        residuals = values - self.curve(self.factors, self.model)
        sizes = np.abs(self._values[:, 0])
        total = self._layout.total
        decays = divided_or_zero(total(sizes * self._curves(self.model).decays), total(sizes))
        smoother = Curves(self.factors, self._weights, degree, decays).smoother(self.factors)
        leftover = np.eye(len(self.factors)) - smoother
        covariance = (leftover * variances[:, None]) @ leftover.swapaxes(1, 2)
        inverse = np.linalg.pinv(covariance, 1e-9, hermitian=True) * (freedom > 0)
        return np.einsum("of,ofg,og->o", residuals, inverse, residuals), freedom

    def _pooled(
        self, pieces: Sequence[Estimates], layout: Decaying
    ) -> tuple[Sequence[Estimates], Decaying]:
        """Join the pieces of each quantity that are too weak for an exponential of their own.

        A fit with the relative error ε is too large by about ε², so T of them add up to a bias of
        √T ε error bars. That is kept below one half.
        """
        counts = np.bincount(layout.owners)[layout.owners]
        if counts.max(initial=0) < 2:
            return pieces, layout
        needed = np.maximum(MIN_SIGNIFICANCE, 2 * np.sqrt(counts))
        is_weak = self._fitted(*_columns(pieces))[1] <= needed
        keys = np.where(is_weak, -1 - layout.owners, np.arange(len(counts)))
        _, first, group = np.unique(keys, return_index=True, return_inverse=True)
        matrix = sparse(group, np.arange(len(group)), 1.0, (len(first), len(group)))
        layout = layout._replace(
            owners=layout.owners[first],
            weights=largest_by_owner(len(first), group, layout.weights),
            bounds=matrix @ layout.bounds,
        )
        return [item.mapped(matrix) for item in pieces], layout

    def _fitted(self, values: Array, variances: Array) -> tuple[Array, Array]:
        """Each series' b, and by how many errors that puts its value at zero from 0."""
        decays = best_decays(self.factors, self._weights, values)
        slopes = Curves(self.factors, self._weights, 1, decays).slopes
        errors = np.sqrt(row_dots(slopes**2, variances))
        resolutions = divided_or_zero(np.abs(row_dots(slopes, values)), errors)
        return decays, resolutions * is_in_range(self.factors, decays)

    @cached_property
    def _decays(self) -> Array:
        """Each piece's b, or NaN where the data do not fix it."""
        decays, resolutions = self._fits
        return np.where(resolutions > MIN_SIGNIFICANCE, decays, np.nan)

    @cached_property
    def _open(self) -> tuple[Array, Plausible]:
        """The pieces that may be exponentials but hardly fix b, and what they can be at zero.

        Unless its data say otherwise, a piece decays at most twice as fast as the fastest of its
        kind that does fix b, or for each of its qubits twice as fast as any of those.
        """
        layout = self._layout
        # From twice the significance on, the error of a fit is that of first order.
        fixed = np.where(self._fits[1] > 2 * MIN_SIGNIFICANCE, self._decays, np.nan)
        kinds = layout.owners * (not layout.are_alike)
        fastest, for_each_qubit = np.full((2, len(layout.constants)), np.nan)
        np.fmax.at(fastest, kinds, np.abs(fixed))
        np.fmax.at(for_each_qubit, kinds, np.abs(fixed) / layout.weights)
        expected = np.maximum(fastest[kinds], layout.weights * for_each_qubit[kinds])
        bounds = np.minimum(layout.bounds, layout.ranges[layout.owners])
        rows = np.flatnonzero(np.isnan(fixed) & (self._variances > 0).all(axis=1) & (bounds > 0))
        values = self._values[rows]
        variances = self._variances[rows]
        data = (self.factors, values, variances, bounds[rows])
        limits = fastest_decays(self.factors, variances, bounds[rows])
        at_any_rate = plausible(*data, limits)
        like_others = plausible(*data, np.fmin(limits, 2 * expected[rows]))
        is_like = like_others.misfit < at_any_rate.misfit + CLEARLY**2
        return rows, like_others.where(is_like, at_any_rate)

    @cached_property
    def _centred(self) -> tuple[Array, Plausible]:
        """The pieces that get the middle of their range, where a line falls short of a signal."""
        rows, found = self._open
        values = self._values[rows]
        variances = self._variances[rows]
        line = Curves(self.factors, self._weights, 1, np.zeros(1))
        residuals = values - values @ line.smoother(self.factors)[0].T
        fits_as_well = found.misfit < row_dots(residuals, residuals / variances) + CLEARLY**2
        shortfalls = np.abs(values @ line.slopes[0] - found.middle)
        is_short = shortfalls > (found.middle - found.low[:, 0]) / 2
        has_signal = row_dots(values, values / variances) > found.misfit + CLEARLY**2
        is_centred = np.isnan(self._decays[rows]) & fits_as_well & is_short & has_signal
        return rows[is_centred], found.take(is_centred)

    @cached_property
    def _left_open(self) -> Array:
        """What each piece's error needs beyond that of first order, to reach all that it can be."""
        squares = np.zeros(len(self._values))
        if self.model == "exponential":
            rows, possible = self._open
            slopes = self.slopes[rows]
            squares[rows] = possible.errors_about(row_dots(slopes, self._values[rows])) ** 2
            squares[rows] -= row_dots(slopes**2, self._variances[rows])
        return np.sqrt(np.maximum(squares, 0))

    def _at_zero(self) -> Estimates:
        count = len(self._values)
        rows = np.tile(np.arange(count), len(self.factors))
        jacobian = sparse(rows, np.arange(len(rows)), self.slopes.T.ravel(), (count, len(rows)))
        found = Estimates.joined(self._pieces).mapped(jacobian)
        if self.model == "exponential":
            rows = self._open[0]
            stds = self._left_open[rows] * np.where(self._values[rows, 0] < 0, -1, 1)
            names = named_by(*(self._values[rows] ** 2 / self._variances[rows]).T)
            found = found.with_errors(names, stds, rows)
        return self._layout.summed(found)

    def _curves(self, model: str) -> Curves:
        decays = (
            np.nan_to_num(self._decays) if model == "exponential" else 0.0 * self._layout.owners
        )
        return Curves(self.factors, self._weights, 1 + (model == "quadratic"), decays)

    def _with_model_errors(self, found: Estimates) -> Estimates:
        """Where the data refute the model, its error is as large as they show it to be.

        That is the distance to the parabola, or the error scaled by √(χ² / ν), or the distance to
        the physical range, whichever is largest.
        """
        from scipy.special import chdtrc

        layout = self._layout
        squares, freedom = self.misfit
        excess = np.abs(found.values - layout.constants) - layout.ranges * (1 + 1e-9)
        faults = {
            _MISFIT: chdtrc(max(freedom, 1), squares) < _FALSE_ALARM / len(found),
            _OUT_OF_RANGE: excess > CLEARLY * found.stds,
            _NOT_FIXED: found.variances.other > CLEARLY**2 * found.variances.of_outcomes,
        }
        for fault, is_faulty in faults.items():
            if is_faulty.any():
                warn(f"The extrapolated value of {layout.name(int(is_faulty.argmax()))} {fault}")
        errors = np.where(faults[_OUT_OF_RANGE], excess, 0)
        if faults[_MISFIT].any():
            to_parabola = np.abs(self.curve(np.zeros(1), "quadratic")[:, 0] - found.values)
            of_misfit = np.maximum(to_parabola, found.stds * np.sqrt(squares / freedom))
            errors = np.maximum(errors, of_misfit * faults[_MISFIT])
        rows = np.flatnonzero(errors)
        return found.with_errors(named_by(found.values[rows], errors[rows]), errors[rows], rows)


def _columns(at_factors: Sequence[Estimates]) -> tuple[Array, Array]:
    """Values and variances (series, factors). A calibration shifts all alike, and is left out."""
    values = np.column_stack([item.values for item in at_factors])
    variances = [item.variances.total - item.variances.of_calibration for item in at_factors]
    return values, np.column_stack(variances)
