"""Values at zero noise, as functions of estimates at the noise factors."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._arrays import Array, divided_or_zero, row_dots, sparse, sum_by_owner
from ..._hashing import text_hash
from ..._warn import warn
from ...plans.noise_factors import fit_weights
from ..estimates import Estimates, named_by
from ..few_shots import IMAGINED_SHOTS
from ..shots import Shots
from .decays import Decays, Series
from .models import Curves, possible_models

CLEARLY = 3  # standard errors
_FALSE_ALARM = 1e-4
# A signal is a sum of paths with different rates. That adds about this much of r² λ² exp(−r λ),
# for each unit of its bound. It was set on the trials of benchmarks/mitigation.
_BEND = 0.05
# The weights in a GHZ state's fidelity have a relative variance of 0.2, and the bend is half that.
_OF_A_MIXTURE = 0.1 / _BEND
_MOST_NOISE = 0.07  # of a piece's bound. On the trials, any from 0.05 to 0.1 does as well.
# Stands in for each qubit's errors in imported shots. It only settles ties between rates.
_TYPICAL_ERRORS = 0.1
_LEAST_ERRORS = 1e-3
_WORST_LETTER = 1.5  # The errors of a qubit are the mean over X, Y and Z, and one may have none.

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


class AtZeroNoise(ABC):
    """Some quantities of one state, and how they were taken to zero noise."""

    model: str
    factors: Array
    at_factors: list[Estimates]
    estimates: Estimates
    model_errors: Array  # the part of each error bar that no number of shots removes
    simulated: Array | None = None  # (quantities, zero and the factors)

    @abstractmethod
    def curve(self, at: Array) -> Array:
        """The fitted values at some factors, shape (quantities, factors)."""

    @property
    def by_model(self) -> dict[str, Array]:
        return {self.model: self.estimates.values}

    @property
    def chi_squared(self) -> Array:
        """Per degree of freedom."""
        return np.full(len(self.at_factors[0]), np.nan)


def errors_of_qubits(shots: Mapping[float, Shots]) -> Array:
    """By about how much the gates damp a Pauli on each qubit, as a rate for each unit of λ."""
    lowest = shots[min(shots)]
    if lowest.gate_noise is None:
        return np.full(lowest.num_qubits, _TYPICAL_ERRORS / min(shots))
    return np.maximum(lowest.gate_noise.errors, _LEAST_ERRORS)


class Decaying(NamedTuple):
    """Quantities that are a constant plus pieces, which noise drives to 0 at different rates."""

    constants: Array
    owners: Array  # the quantity of each piece
    loads: Array  # the summed errors of the qubits in each piece's longest string
    bounds: Array  # on the size of each piece
    ranges: Array  # on that of all pieces of each quantity together
    name: Callable[[int], str]
    are_mixtures: Array | bool = False  # Such a piece holds strings of many weights.
    are_alike: bool = True  # whether one quantity's rates say something of the others'

    @classmethod
    def each_alone(
        cls, constants: Array, loads: Array | float, bounds: Array, name: Callable[[int], str]
    ) -> Decaying:
        owners = np.arange(len(constants))
        return cls(constants, owners, np.broadcast_to(loads, owners.shape), bounds, bounds, name)

    def total(self, of_pieces: Array) -> Array:
        shape = (len(self.constants), *of_pieces.shape[1:])
        return sum_by_owner(shape, [(self.owners, of_pieces.astype(float))])

    def summed(self, pieces: Estimates) -> Estimates:
        shape = (len(self.constants), len(pieces))
        matrix = sparse(self.owners, np.arange(len(pieces)), 1.0, shape)
        return pieces.mapped(matrix, self.constants + matrix @ pieces.values)


class Extrapolated(AtZeroNoise):
    """Each piece is fitted by exp(−r λ) (a + c λ), or each quantity by a polynomial.

    At the best r that is the fit of one exponential. A wrong r matters only to second order, so
    weak pieces can take the rate of their kind, and their noise brings no bias.
    """

    def __init__(
        self,
        shots: Mapping[float, Shots],
        pieces: Sequence[Estimates],
        layout: Decaying,
        model: str,
    ) -> None:
        self.factors = np.array(list(shots))
        self.model = model
        pieces = with_unseen_injections(
            shots, pieces, pieces[0].values, _WORST_LETTER * layout.loads
        )
        self.at_factors = [layout.summed(item) for item in pieces]
        self._layout = layout
        self._gate_noise = shots[min(shots)].gate_noise
        self._weights = fit_weights(self.factors, np.array(list(map(len, shots.values())), float))
        self._values, self._variances = _columns(pieces)
        self.slopes = self._slopes(model)
        self._fitted = layout.summed(weighted_sums(pieces, self.slopes))
        self.model_errors = np.maximum(self._of_the_decay(), self._where_refuted())
        self.estimates = with_model_errors(self._fitted, self.model_errors, layout.constants)

    def combined(self, matrix: Array, constants: Array) -> Estimates:
        """Linear functions of the quantities, whose models may all be off in the same direction."""
        found = self._fitted.mapped(matrix, constants + matrix @ self._fitted.values)
        return with_model_errors(found, np.abs(matrix) @ self.model_errors, constants)

    def curve(self, at: Array) -> Array:
        fitted = np.einsum("paf,pf->pa", self._smoother(self.model, at), self._values)
        return self._layout.constants[:, None] + self._layout.total(fitted)

    @property
    def by_model(self) -> dict[str, Array]:
        layout = self._layout
        return {
            model: layout.constants + layout.total(row_dots(self._slopes(model), self._values))
            for model in possible_models(len(self.factors))
        }

    @property
    def gains(self) -> Array:
        """How much an error at each factor can grow, shape (quantities, factors)."""
        largest = np.ones((len(self._layout.constants), len(self.factors)))
        np.maximum.at(largest, self._layout.owners, np.abs(self.slopes))
        return largest

    @cached_property
    def chi_squared(self) -> Array:
        """The residuals of all pieces add up, and so do their covariances."""
        if not self._freedom:
            return super().chi_squared
        size = len(self.factors)
        leftover = np.eye(size) - self._curves(self.model).smoother(self.factors)
        residuals = self._layout.total(np.einsum("pfg,pg->pf", leftover, self._values))
        apart = self._layout.total(self._variances)
        # The terms of a quantity share their shots.
        scales = divided_or_zero(_columns(self.at_factors)[1], apart)
        variances = self._variances * scales[self._layout.owners]
        products = (leftover * variances[:, None]) @ leftover.swapaxes(1, 2)
        covariance = self._layout.total(products.reshape(-1, size**2)).reshape(-1, size, size)
        spreads, directions = (own[..., -self._freedom :] for own in np.linalg.eigh(covariance))
        squares = np.einsum("of,ofd->od", residuals, directions) ** 2
        return divided_or_zero(squares, np.maximum(spreads, 0)).mean(axis=1)

    @property
    def _freedom(self) -> int:
        return len(self.factors) - 2 - (self.model == "quadratic")

    @cached_property
    def _bounds(self) -> Array:
        return np.minimum(self._layout.bounds, self._layout.ranges[self._layout.owners])

    @cached_property
    def _decays(self) -> Decays:
        layout = self._layout
        variances = np.maximum(self._variances, 1e-24 * self._bounds[:, None] ** 2 + 1e-290)
        kinds = layout.owners * (not layout.are_alike)
        series = Series(self.factors, self._values, variances, self._bounds, layout.loads, kinds)
        return Decays(series, self._gate_noise and self._gate_noise.are_reported)

    def _curves(self, model: str) -> Curves:
        if model == "exponential":
            return Curves(self.factors, self._weights, 1, self._decays.rates)
        variances = _columns(self.at_factors)[1][self._layout.owners]
        weights = divided_or_zero(variances.min(axis=1, keepdims=True), variances)
        weights[~weights.all(axis=1)] = 1
        return Curves(self.factors, weights, 1 + (model == "quadratic"), np.zeros(len(weights)))

    def _smoother(self, model: str, at: Array) -> Array:
        """The derivatives (pieces, at, factors) of the curve by the measured values.

        Where a free slope would make a piece very noisy, it leans on its rate instead. If even that
        is noisier than all that it can be, it is pulled towards 0. The model error covers both.
        """
        curves = self._curves(model)
        if model != "exponential":
            return curves.smoother(at)
        free, tied = (replace(curves, degree=own).smoother(np.r_[0, at]) for own in (1, 0))
        part = self._affordable(free[:, 0], _MOST_NOISE)[:, None, None]
        mixed = part * free + (1 - part) * tied
        return self._affordable(mixed[:, 0], 3**-0.5)[:, None, None] * mixed[:, 1:]

    def _affordable(self, slopes: Array, most: float) -> Array:
        """The part of an estimate whose noise is at most so much of the piece's bound."""
        noise = np.sqrt(row_dots(slopes**2, self._variances))
        return np.minimum(divided_or_zero(most * self._bounds, noise) + (noise == 0), 1)

    def _slopes(self, model: str) -> Array:
        return self._smoother(model, np.zeros(1))[:, 0] if len(self._values) else self._values

    def _of_the_decay(self) -> Array:
        """What an exponential can miss. The pieces of a quantity may all miss the same way."""
        layout = self._layout
        if self.model != "exponential" or not len(self._values):
            return np.zeros(len(layout.constants))
        errors = np.linalg.norm(
            [self._of_rates(), self._of_the_bend(), self._of_unraised()], axis=0
        )
        # No value is further from the truth than this.
        farthest = layout.ranges + np.abs(self._fitted.values - layout.constants)
        return np.minimum(errors, farthest / 3**0.5)

    def _of_rates(self) -> Array:
        """The rates may be others than those of the fit."""
        layout = self._layout
        noise = self._fitted.stds
        misses = self._decays.misses(self.slopes, layout.owners, len(layout.constants))
        is_lost = misses > np.maximum(CLEARLY * noise, layout.ranges / 10)
        if is_lost.any():
            warn(f"The extrapolated value of {layout.name(int(is_lost.argmax()))} {_NOT_FIXED}")
        # The noise that makes a wrong rate look right also moves the value, so the two add up.
        return np.sqrt(misses * (misses + 2 * noise))

    def _of_the_bend(self) -> Array:
        """The paths of a piece differ in their rates."""
        layout = self._layout
        shown = self._decays.rates
        response = row_dots(self.slopes, np.exp(-shown[:, None] * self.factors) * self.factors**2)
        squares = np.maximum(self._path_rates**2, _OF_A_MIXTURE * layout.are_mixtures * shown**2)
        # The bounds of pieces count their weights, which may add up to more than the range.
        scales = np.minimum(divided_or_zero(layout.ranges, layout.total(self._bounds)), 1)
        return scales * layout.total(_BEND * self._bounds * squares * np.abs(response))

    def _of_unraised(self) -> Array:
        """Some noise is raised less, or not at all, and so also shows less decay."""
        left = self._gate_noise.unraised if self._gate_noise else 0.0
        signals = np.abs(row_dots(self.slopes, self._values))
        return self._layout.total(signals * self._path_rates) * left / (1 - left)

    @property
    def _path_rates(self) -> Array:
        """Paths can cancel, so that a signal hardly decays although each of them does."""
        is_reported = self._gate_noise is not None and self._gate_noise.are_reported
        return np.maximum(self._decays.rates, self._layout.loads * is_reported)

    def _where_refuted(self) -> Array:
        """Where the data refute the model, its error is as large as they show it to be.

        That is the distance to the parabola, or the error scaled by √(χ² / ν), or the distance to
        the physical range, whichever is largest.
        """
        from scipy.special import chdtrc

        layout = self._layout
        found = self._fitted
        excess = np.abs(found.values - layout.constants) - layout.ranges * (1 + 1e-9)
        chances = chdtrc(self._freedom, self.chi_squared * self._freedom)
        is_misfit = chances < _FALSE_ALARM / len(found)
        is_outside = excess > CLEARLY * found.stds
        errors = np.where(is_outside, excess, 0)
        if is_misfit.any():
            to_parabola = np.abs(self.by_model["quadratic"] - found.values)
            of_misfit = np.maximum(to_parabola, found.stds * np.sqrt(self.chi_squared))
            errors = np.maximum(errors, of_misfit * is_misfit)
        for fault, is_faulty in ((_MISFIT, is_misfit), (_OUT_OF_RANGE, is_outside)):
            if is_faulty.any():
                warn(f"The extrapolated value of {layout.name(int(is_faulty.argmax()))} {fault}")
        return errors


def with_unseen_injections(
    shots: Mapping[float, Shots], at_factors: Sequence[Estimates], signals: Array, rates: Array
) -> list[Estimates]:
    """All shots of a randomization have the same Paulis, and a few may all lack a harmful one.

    So while few flips of the signal are due, its variance is raised towards what those would bring.
    """
    found = list(at_factors)
    for number, (factor, own) in enumerate(shots.items()):
        if factor > 1 and own.gate_noise and own.gate_noise.is_injected:
            chances = -np.expm1(-(factor - 1) * rates) / 2
            due = 4 * signals**2 * chances * (1 - chances) / own.num_twirls
            share = IMAGINED_SHOTS / (IMAGINED_SHOTS + chances * own.num_twirls)
            stds = np.sqrt(share * np.maximum(due - found[number].variances.of_outcomes, 0))
            names = named_by(divided_or_zero(stds, np.abs(signals)), 0 * stds + factor)
            found[number] = found[number].with_errors(names, np.copysign(stds, signals))
    return found


def weighted_sums(
    at_factors: Sequence[Estimates], weights: Array, values: Array | None = None
) -> Estimates:
    """Add up each series over the factors, with weights of shape (series, factors)."""
    rows = np.tile(np.arange(len(weights)), len(at_factors))
    jacobian = sparse(rows, np.arange(len(rows)), weights.T.ravel(), (len(weights), len(rows)))
    return Estimates.joined(at_factors).mapped(jacobian, values)


def with_model_errors(found: Estimates, errors: Array, constants: Array) -> Estimates:
    """Half of each is its own. The other half moves all signals alike, and never averages out."""
    rows = np.flatnonzero(errors)
    signals = (found.values - constants)[rows]
    stds = np.copysign(errors[rows], signals) / 2**0.5
    found = found.with_errors(named_by(np.abs(signals) / errors[rows]), stds, rows)
    return found.with_errors(np.full(len(rows), text_hash("decay")), stds, rows)


def _columns(at_factors: Sequence[Estimates]) -> tuple[Array, Array]:
    """Values and variances (series, factors). A calibration shifts all alike, and is left out."""
    values = np.column_stack([item.values for item in at_factors])
    variances = [item.variances.total - item.variances.of_calibration for item in at_factors]
    return values, np.column_stack(variances)
