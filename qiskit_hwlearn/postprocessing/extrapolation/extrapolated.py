"""The estimate at zero noise, as a weighted sum of estimates at the noise factors."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from ..._arrays import Array, divided_or_zero, read_only, sum_by_owner
from ...planning.noise_factors import fit_weights
from ..evaluation import Estimates, Evaluation, covariance_of
from .models import Curves, best_decays, is_in_range, possible_models
from .pieces import Pieces

# An exponential is fitted to a piece that stands this many errors from zero at the lowest factor,
# and the second number at some higher one.
_RESOLVED = (5.0, 3.0)
_FALSE_ALARM = 1e-4

_MISFIT = (
    "does not follow the model: see result.extrapolation.chi_squared. Use smaller noise factors, "
    "or twirl the gates."
)
_OUT_OF_RANGE = "lies outside the range that it can have. Use a simpler model, or wider factors."
_TOO_STEEP = (
    "has terms that no exponential fits, as when they are lost in noise at the higher factors. A "
    "straight line is used for them, which falls short, and the error bar is widened for that. "
    "Take more shots, or use smaller factors."
)
_NO_SIGNAL = (
    "cannot be told from the maximally mixed state's at any factor. It is either that, or lost in "
    "noise. Take more shots, or use a shallower circuit."
)


@dataclass(frozen=True, eq=False, repr=False)
class Extrapolation:
    """How estimates were taken to zero noise. Arrays begin with the shape of the observables.

    Attributes:
        factors: The noise factors, ascending.
        evs: The value at each factor, along the last axis.
        stds: Their standard errors.
        models: The model of each observable. It is ``"linear"`` where an exponential could not be
            fitted, and ``"exponential and linear"`` where that was so for some of its terms.
        chi_squared: The misfit per degree of freedom, or NaN if there are as many parameters as
            factors. A small one does not prove the model right.
        by_model: The value at zero noise under each model that the factors allow.
        model_spread: The largest difference between those. No error bar covers it.
    """

    factors: Array
    evs: Array
    stds: Array
    models: Array
    chi_squared: Array
    by_model: dict[str, Array]
    model_spread: Array
    _curve: Callable[[Array], Array]

    def __repr__(self) -> str:
        factors = ", ".join(f"{factor:g}" for factor in self.factors)
        models = " or ".join(np.unique(self.models))
        return (
            f"<Extrapolation from noise factors {factors}: {models}; the models differ by up to "
            f"{np.max(self.model_spread):.2g}>"
        )


class Extrapolated:
    """Evaluations of the same observables at each factor, which share their readout."""

    def __init__(self, factors: Array, evaluations: Sequence[Evaluation], model: str) -> None:
        self._factors, self._measured, self._model = factors, evaluations, model
        self._shots = np.array([item.records.num_shots for item in evaluations], dtype=float)
        self._weights = fit_weights(factors, self._shots)
        self.table = evaluations[0].table
        is_shadow = evaluations[0].space is not None
        self._pieces = pieces = Pieces.of([item.fit for item in evaluations], is_shadow)
        found = [
            item.with_fit(pieces.apart(item.fit, number)).estimates()
            for number, item in enumerate(evaluations)
        ]
        self._values = np.transpose([item.values for item in found])
        self._variances = np.transpose([item.variances - item.of_calibration for item in found])
        self._constants = evaluations[0].fit.constants + self._total(pieces.mixed[:, 0])
        slopes = self._curves(model).slopes
        self.parts = [
            item.with_fit(pieces.scaled(item.fit, number, slopes[:, number]))
            for number, item in enumerate(evaluations)
        ]

    def estimates(self) -> Estimates:
        found = Estimates.together([part.estimates() for part in self.parts], self.parts[0].readout)
        return found._replace(values=found.values + self._constants)

    def covariance(self) -> Array:
        return covariance_of(self.parts)

    def bias_bounds(self) -> Array:
        """The factors need not miss the same part of an observable, so their bounds add up."""
        slopes = np.abs(self._curves(self._model).slopes)
        largest = np.ones((len(self.table), len(self._factors)))
        np.maximum.at(largest, self._pieces.owners, slopes)
        bounds = np.transpose([item.fit.bias_bounds() for item in self._measured])
        return (bounds * largest).sum(axis=1)

    @cached_property
    def summary(self) -> Extrapolation:
        def shaped(values: Array) -> Array:
            return read_only(values.reshape(self.table.shape + values.shape[1:]))[()]

        by_model = {
            m: self._curve(np.zeros(1), m)[:, 0] for m in possible_models(len(self._factors))
        }
        squares, freedom = self._misfit
        return Extrapolation(
            read_only(self._factors),
            shaped(np.transpose([found.values for found in self.at_factors])),
            shaped(np.sqrt(np.transpose([found.variances for found in self.at_factors]))),
            shaped(self._models()),
            shaped(squares / (freedom or np.nan)),
            {model: shaped(values) for model, values in by_model.items()},
            shaped(np.ptp(list(by_model.values()), axis=0)),
            partial(self._curve, model=self._model),
        )

    def doubts(self, found: Estimates) -> list[str]:
        """Say which of the values should not be taken as they are."""
        from scipy.special import chdtrc

        table = self.table
        squares, freedom = self._misfit
        chances = chdtrc(max(freedom, 1), squares)
        reach = table.norm_bounds() * (1 + 1e-9) + 3 * np.sqrt(found.variances)
        scores = np.concatenate([self._scores, self._whole_scores])
        faults = {
            _MISFIT: chances < _FALSE_ALARM / len(table),
            _OUT_OF_RANGE: np.abs(found.values - table.constants) > reach,
            _TOO_STEEP: self._shortfalls(shift=1) > np.sqrt(found.variances),
            _NO_SIGNAL: table.varying() & (np.abs(scores).max() < _RESOLVED[0] - 1),
        }
        return [
            f"The extrapolated value of {table.name(int(is_faulty.argmax()))} {fault}"
            for fault, is_faulty in faults.items()
            if is_faulty.any()
        ]

    @cached_property
    def at_factors(self) -> list[Estimates]:
        return [item.estimates() for item in self._measured]

    @cached_property
    def _scores(self) -> Array:
        return _in_errors(self._values, self._variances)

    @property
    def _whole_scores(self) -> Array:
        return _in_errors(self._total(self._values), self._total(self._variances))

    @cached_property
    def _decays(self) -> Array:
        """Each piece's b, or NaN where it falls back on a straight line.

        The fits of T pieces all lean the same way, so each must be √T times better resolved to keep
        their sum unbiased. The pieces of an observable that are not are fitted as one.
        """
        owners = self._pieces.owners
        crowding = np.sqrt(np.bincount(owners, minlength=len(self.table))[owners])
        decays = self._resolved_decays(self._values, self._variances, crowding)
        is_weak = np.isnan(decays)
        values = self._total(is_weak[:, None] * self._values)
        variances = self._total(is_weak[:, None] * self._variances)
        return np.where(is_weak, self._resolved_decays(values, variances, 1.0)[owners], decays)

    def _resolved_decays(self, values: Array, variances: Array, crowding: Array | float) -> Array:
        scores = _in_errors(values, variances) * np.sign(values[:, :1])
        higher = scores[:, 1:].max(axis=1)
        is_resolved = (scores[:, 0] > _RESOLVED[0]) & (
            higher > np.maximum(_RESOLVED[1], 2 * crowding)
        )
        decays = best_decays(self._factors, self._weights, values)
        return np.where(is_resolved & is_in_range(self._factors, decays), decays, np.nan)

    @cached_property
    def shortfalls(self) -> Array:
        """What a line in place of an exponential misses, if the decay is as steep as it may be."""
        return self._shortfalls(shift=-1)

    def _shortfalls(self, shift: int) -> Array:
        """The distance of the line from the exponential, where it stands in for a clear signal.

        The values at the higher factors are moved by ``shift`` standard errors. None goes below
        one standard error, so the curve is never wild.
        """
        is_linear = np.isnan(self._decays)[:, None] & (self._model == "exponential")
        values = self._total(is_linear * self._values)
        values *= np.sign(values[:, :1])
        stds = np.sqrt(self._total(is_linear * self._variances))
        is_clear = values[:, 0] > _RESOLVED[1] * stds[:, 0]
        values[:, 1:] = np.maximum(values + shift * stds, stds)[:, 1:]
        decays = best_decays(self._factors, self._weights, values)
        curve = Curves(self._factors, self._weights, 1, decays)
        line = Curves(self._factors, self._weights, 1, 0 * decays)
        return is_clear * np.abs(((curve.slopes - line.slopes) * values).sum(axis=1))

    def _curves(self, model: str) -> Curves:
        decays = (
            np.nan_to_num(self._decays) if model == "exponential" else 0.0 * self._pieces.owners
        )
        return Curves(self._factors, self._weights, 1 + (model == "quadratic"), decays)

    def _curve(self, at: Array, model: str) -> Array:
        fitted = np.einsum("paf,pf->pa", self._curves(model).smoother(at), self._values)
        return self._constants[:, None] + self._total(fitted)

    def _models(self) -> Array:
        if self._model != "exponential":
            return np.full(len(self.table), self._model)
        is_linear = np.isnan(self._decays)
        has_signal = np.abs(self._scores).max(axis=1) > _RESOLVED[1]
        fitted, fallen = self._total(~is_linear) > 0, self._total(is_linear & has_signal) > 0
        return np.where(fitted, np.where(fallen, "exponential and linear", "exponential"), "linear")

    @cached_property
    def _misfit(self) -> tuple[Array, int]:
        """χ² of each whole observable, and its degrees of freedom.

        A calibration shifts all factors alike, so only the noise of the shots counts.
        """
        degree = 1 + (self._model == "quadratic")
        freedom = len(self._factors) - degree - 1
        residuals = self._constants[:, None] + self._total(self._values)
        residuals -= self._curve(self._factors, self._model)
        sizes = np.abs(self._values[:, 0])
        decays = divided_or_zero(
            self._total(sizes * self._curves(self._model).decays), self._total(sizes)
        )
        leftover = np.eye(len(self._factors)) - Curves(
            self._factors, self._weights, degree, decays
        ).smoother(self._factors)
        noise = np.transpose([item.variances - item.of_calibration for item in self.at_factors])
        floor = (self.table.norm_bounds()[:, None] / self._shots) ** 2  # of one shot's worth
        covariance = (leftover * (noise + floor)[:, None]) @ leftover.swapaxes(1, 2)
        inverse = np.linalg.pinv(covariance, 1e-9, hermitian=True) * (freedom > 0)
        return np.einsum("of,ofg,og->o", residuals, inverse, residuals), freedom

    def _total(self, of_pieces: Array) -> Array:
        shape = (len(self.table), *of_pieces.shape[1:])
        return sum_by_owner(shape, [(self._pieces.owners, of_pieces.astype(float))])


def _in_errors(values: Array, variances: Array) -> Array:
    return values / np.sqrt(np.maximum(variances, 1e-300))
