"""What ``estimate`` and ``derive`` return."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .._arrays import Array, read_only
from .base_result import BaseResult
from .checks import consistency, probes
from .coordinates import Coordinates
from .estimates import Estimates
from .extrapolation.extrapolated import AtZeroNoise
from .functions import in_parts
from .rigorous import rigorous_half_widths
from .shots import Unit
from .weighing import Weighed, weigh


class Point(NamedTuple):
    """The estimates of one state, and how they came about."""

    estimates: Estimates
    weighed: list[Weighed]  # at each noise factor
    at_lowest: Estimates  # the means at the lowest factor
    extrapolated: AtZeroNoise | None
    planned_bias: Array


@dataclass(frozen=True, eq=False, repr=False)
class Extrapolation:
    """How estimates were taken to zero noise. Arrays begin with the shape of the result.

    Attributes:
        factors: The noise factors, ascending. If the points of a scan have different ones, these
            are all of them, and values that were not measured are NaN.
        evs: The value at each factor, along the last axis.
        stds: Their standard errors.
        models: The model of each observable. It is ``"paths"`` for :class:`PauliPaths`.
        chi_squared: The misfit per degree of freedom, or NaN if there are as many parameters as
            factors. A small one does not prove the model right.
        by_model: The value at zero noise under each model that the factors allow.
        model_spread: The largest difference between those.
        model_error: The part of the result's error bar that stands for what the model can miss,
            drift included. It adds to the shot noise in quadrature.
        classical: With :class:`PauliPaths`, the value that the simulation alone gives.
        simulated: With :class:`PauliPaths`, what it gives at each factor, like ``evs``.
    """

    factors: Array
    evs: Array
    stds: Array
    models: Array
    chi_squared: Array
    by_model: dict[str, Array]
    model_spread: Array
    model_error: Array
    classical: Array | None
    simulated: Array | None
    _curve: Callable[[Array], Array] | None

    @classmethod
    def _of(cls, fits: Sequence[AtZeroNoise], result: Result) -> Extrapolation:
        def shaped(parts: Sequence[Array], join: Any = None, blank: Any = np.nan) -> Array:
            return read_only(result._shaped(parts, blank, join))[()]

        def curve(at: Array) -> Array:
            return result._shaped([fit.curve(at) for fit in fits]).reshape(-1, len(at))

        factors = np.unique(np.concatenate([fit.factors for fit in fits]))
        measured = np.full((3, len(fits), len(fits[0].estimates), len(factors)), np.nan)
        for point, fit in enumerate(fits):
            columns = np.searchsorted(factors, fit.factors)
            for column, found in zip(columns, fit.at_factors, strict=True):
                measured[:2, point, :, column] = found.values, found.stds
            if fit.simulated is not None:
                measured[2, point][:, columns] = fit.simulated[:, 1:]
        of_points = [fit.by_model for fit in fits]
        by_model = {m: shaped([own[m] for own in of_points]) for m in min(of_points, key=len)}
        values = np.array(list(by_model.values()))
        classical = [fit.simulated[:, 0] for fit in fits if fit.simulated is not None]
        return cls(
            read_only(factors),
            shaped(list(measured[0])),
            shaped(list(measured[1]), np.hypot),
            shaped([np.full(len(fit.estimates), fit.model) for fit in fits], _first, ""),
            shaped([fit.chi_squared for fit in fits], np.fmax),
            by_model,
            np.abs(values - values[:, None]).max(axis=(0, 1)),
            shaped([fit.model_errors for fit in fits], np.hypot),
            shaped(classical) if classical else None,
            shaped(list(measured[2])) if classical else None,
            curve,
        )

    def __repr__(self) -> str:
        factors = ", ".join(f"{factor:g}" for factor in self.factors)
        models = " or ".join(filter(None, np.unique(self.models)))
        classical = ""
        if self.classical is not None:
            values = np.array2string(np.asarray(self.classical), precision=4, threshold=6)
            classical = f"; the simulation alone gives {values}"
        return (
            f"<Extrapolation from noise factors {factors}: {models}; the model may miss up to "
            f"{np.nanmax(self.model_error):.2g}{classical}>"
        )


@dataclass(frozen=True, eq=False, repr=False)
class Result(BaseResult):
    """Estimates in the shape of the observables, or of what :func:`derive` computed.

    An estimate is Σ_V q(V) · (mean of the kernel K over the shots of setting V), before any readout
    mitigation or median of means. Where q(V) is the setting's share of the N shots, this is the
    paper's average Σ_s K(V_s, b_s) / N (Appendix A.2).

    Results can be indexed, combined by ``+ - * / **``, and given to NumPy's elementwise functions.
    That gives new results, with the error bars of :func:`derive` and the points of their scan.

    Attributes:
        evs: The estimated expectation values, complex if an observable is not Hermitian.
        stds: Their standard errors. For a complex value, the variances of both parts are added.
        bias_bounds: The most by which each estimate's mean can differ from the true value. It is
            zero unless a biased kernel, ``invisible="project"``, rounded axes, an amplitude error,
            post-selection with a calibration or :class:`GlobalPulses` are involved.
    """

    _points: Sequence[Point] = field(default=(), kw_only=True)

    @cached_property
    def extrapolation(self) -> Extrapolation | None:
        """The value at each noise factor and how the models fit. ``None`` if not extrapolated."""
        fits = [point.extrapolated for point in self._points if point.extrapolated]
        return Extrapolation._of(fits, self) if fits else None

    @cached_property
    def consistency(self) -> Array:
        """For each observable, χ² per degree of freedom between settings and between jobs.

        It is about 1 where they agree within their shot noise. Far above, the state has drifted or
        the rotations are off, and the errors are those of ``errors="settings"``. It is NaN where
        there is nothing to compare: with one job of an adapted plan, or one shot in each setting,
        and for a derived result.
        """
        found = list(map(_consistency, self._points))
        shaped = self._shaped(found, join=np.fmax) if found else np.full(self.shape, np.nan)
        return read_only(shaped)[()]

    @cached_property
    def pair_difference(self) -> Result | None:
        """For paired pulses: the value from the shorter pulse of each pair alone, less ``evs``.

        That is the error which the pairs have removed, before any extrapolation. Its
        ``bias_bounds`` are the most that the stated amplitude error can explain. ``None`` for
        other records.
        """
        weighed = [point.weighed[0] for point in self._points]
        found = [probes(own.shots, own.fit, np.arange(len(own.fit))) for own in weighed]
        if not any(found):
            return None
        size = len(weighed[0].fit)
        parts = [own.take(slice(size)) if own else Estimates.exact(np.zeros(size)) for own in found]
        own = self._coordinates.dimensions[len(self._coordinates.scanned) :]
        return Result._of(Estimates.joined(parts), Coordinates("Pair difference", own), self._scan)

    def __str__(self) -> str:
        return self._listing()

    def __getstate__(self) -> dict[str, Any]:
        """A copy for another process takes its numbers, and leaves the shots behind."""
        fit = self.extrapolation and replace(self.extrapolation, _curve=None)
        worked_out = {"consistency": self.consistency, "pair_difference": self.pair_difference}
        return vars(self) | worked_out | {"extrapolation": fit, "_points": ()}

    def __deepcopy__(self, memo: Any = None) -> Result:
        return self

    __copy__ = __deepcopy__

    def _rigorous_half_widths(self, delta: float) -> Array:
        if not self._points:
            return super()._rigorous_half_widths(delta)
        if self._points[0].extrapolated:
            raise ValueError(
                "No bound covers the model of an extrapolation. Use method='normal', or estimate "
                "with extrapolate=False."
            )
        each = delta / len(self._points)
        widths = [rigorous_half_widths(p.weighed[0], each) + p.planned_bias for p in self._points]
        shifts = [np.abs(point.estimates.values - point.at_lowest.values) for point in self._points]
        return in_parts(self._shaped(np.add(widths, shifts)), self._is_complex)


def _first(real: Array, _: Array) -> Array:
    return real


def _consistency(point: Point) -> Array:
    """The shadow kernel has no model of the means, so the fitted one stands in."""
    totals = []
    for own in point.weighed:
        if own.shots.unit is Unit.DRAW:
            own = weigh(own.shots.by_setting, own.table, "fitted")
        totals.append(consistency(own.shots, own.fit))
    squares, freedom = np.sum(totals, axis=0)
    return squares / np.where(freedom > 1e-6, freedom, np.nan)
