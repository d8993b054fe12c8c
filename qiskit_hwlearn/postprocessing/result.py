"""What ``estimate`` and ``derive`` return."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .._arrays import Array, read_only, sum_by_owner
from .._warn import warn
from ..kernels.building import drawn_kernel
from ..kernels.eligible import Thinned
from ..kernels.kernel import Kernel
from ..kernels.paired import has_pairs
from ..kernels.tail_bounds import Tails, fitted_tails
from ..kernels.weights import Matched
from .checks.consistency import calibration_dispersion, chi_squared
from .checks.pulse_pairs import differences
from .extrapolation.extrapolated import Extrapolated
from .extrapolation.models import possible_models
from .linear.evaluation import Evaluation
from .uncertainty.estimates import Estimates
from .uncertainty.influences import Unit
from .uncertainty.result import BaseResult


class Point(NamedTuple):
    """The estimates of one state, and how they came about."""

    estimates: Estimates
    evaluations: list[Evaluation]  # at each noise factor
    at_lowest: Estimates  # the means at the lowest factor
    extrapolated: Extrapolated | None
    planned_bias: Array


@dataclass(frozen=True, eq=False, repr=False)
class Extrapolation:
    """How estimates were taken to zero noise. Arrays begin with the shape of the result.

    Attributes:
        factors: The noise factors, ascending. If the points of a scan have different ones, these
            are all of them, and values that were not measured are NaN.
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
    _curve: Callable[[Array], Array] | None

    @classmethod
    def _of(cls, fits: Sequence[Extrapolated], shape: tuple[int, ...]) -> Extrapolation:
        def shaped(parts: Sequence[Array]) -> Array:
            return read_only(np.reshape(parts, shape + parts[0].shape[1:]))[()]

        factors = np.unique(np.concatenate([fit.factors for fit in fits]))
        measured = np.full((2, len(fits), len(fits[0].estimates), len(factors)), np.nan)
        for point, fit in enumerate(fits):
            for column, found in zip(
                np.searchsorted(factors, fit.factors), fit.at_factors, strict=True
            ):
                measured[:, point, :, column] = found.values, found.stds
        models = possible_models(min(len(fit.factors) for fit in fits))
        by_model = {m: shaped([fit.curve(np.zeros(1), m)[:, 0] for fit in fits]) for m in models}
        return cls(
            read_only(factors),
            shaped(list(measured[0])),
            shaped(list(measured[1])),
            shaped([fit.models for fit in fits]),
            shaped([fit.misfit[0] / (fit.misfit[1] or np.nan) for fit in fits]),
            by_model,
            np.ptp(list(by_model.values()), axis=0),
            lambda at: np.vstack([fit.curve(at, fit.model) for fit in fits]),
        )

    def __repr__(self) -> str:
        factors = ", ".join(f"{factor:g}" for factor in self.factors)
        models = " or ".join(np.unique(self.models))
        return (
            f"<Extrapolation from noise factors {factors}: {models}; the models differ by up to "
            f"{np.max(self.model_spread):.2g}>"
        )


@dataclass(frozen=True, eq=False, repr=False)
class Result(BaseResult):
    """Estimates in the shape of the observables, or of what :func:`derive` computed.

    An estimate is Σ_V q(V) · (mean of the kernel K over the shots of setting V), before any readout
    mitigation or median of means. Where q(V) is the setting's share of the N shots, this is the
    paper's average Σ_s K(V_s, b_s) / N (Appendix A.2).

    Attributes:
        evs: The estimated expectation values.
        stds: Their standard errors.
        bias_bounds: The most by which each estimate's mean can differ from the true value. It is
            zero unless a biased kernel, ``invisible="project"``, rounded axes, an amplitude error
            or :class:`GlobalPulses` are involved.
    """

    _points: Sequence[Point] = field(default=(), kw_only=True)

    @cached_property
    def extrapolation(self) -> Extrapolation | None:
        """The value at each noise factor and how the models fit. ``None`` if not extrapolated."""
        fits = [point.extrapolated for point in self._points if point.extrapolated]
        return Extrapolation._of(fits, np.shape(self.evs)) if fits else None

    @cached_property
    def consistency(self) -> Array:
        """For each observable, χ² per degree of freedom between settings and between jobs.

        It is about 1 where they agree within their shot noise. Far above, the state has drifted or
        the rotations are off, and ``errors="settings"`` gives truer errors. It is NaN where there
        is nothing to compare: with one job of an adapted plan, or one shot in each setting, and
        for a derived result.
        """
        found = list(map(_consistency, self._points)) or np.full(np.size(self.evs), np.nan)
        return read_only(np.reshape(found, np.shape(self.evs)))[()]

    @cached_property
    def pair_difference(self) -> Result | None:
        """For paired pulses: the value from the shorter pulse of each pair alone, less ``evs``.

        That is the error which the pairs have removed, before any extrapolation. Its
        ``bias_bounds`` are the most that the stated amplitude error can explain. ``None`` for
        other records.
        """
        evaluations = [point.evaluations[0] for point in self._points]
        if not any(has_pairs(item.shots.design) for item in evaluations):
            return None
        found = Estimates.joined([differences(item, item.fit) for item in evaluations])
        return Result._of(found, evaluations[0].table.shape, self._scan)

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
        widths = [
            rigorous_half_widths(p.evaluations[0], each) + p.planned_bias for p in self._points
        ]
        means = np.concatenate([point.at_lowest.values for point in self._points])
        return np.concatenate(widths) + np.abs(np.ravel(self.evs) - means)


def _consistency(point: Point) -> Array:
    owners = np.arange(len(point.estimates))
    fitted = (replace(item, kernel="fitted") if item.space else item for item in point.evaluations)
    squares, freedom = np.sum([chi_squared(item, owners) for item in fitted], axis=0)
    squares /= calibration_dispersion(point.evaluations[0], point.at_lowest)
    return squares / np.where(freedom > 1e-6, freedom, np.nan)


def rigorous_half_widths(evaluation: Evaluation, delta: float) -> Array:
    """Return errors that hold on every state. See :mod:`~qiskit_hwlearn.kernels.tail_bounds`."""
    if evaluation.readout is not None:
        raise ValueError(
            "Rigorous intervals do not cover the uncertainty of a readout calibration. Use "
            "method='normal', or estimate with mitigate_readout=False."
        )
    _check_independence(evaluation)
    design = evaluation.shots.design
    space = evaluation.space
    if evaluation.kernel == "tuned":
        raise ValueError(
            "Rigorous intervals need weights that were fixed before the shots, and those of "
            "kernel='tuned' are learnt from them. Use method='normal', or the default kernel."
        )
    if isinstance(evaluation.kernel, Kernel) or evaluation.has_missing:
        return Tails.of_fit(evaluation.fit, design).half_widths(delta)
    if space is None:
        tuned = None if evaluation.is_least_squares else evaluation.planned_fit
        return fitted_tails(design, evaluation.table, tuned)[0].half_widths(delta)
    # Given the draws, the shadow kernel is a kernel with a known bias like any other.
    table = evaluation.table.expanded()
    if table.unexpanded:
        raise ValueError(
            "Rigorous intervals for a large SymmetricProjector need the fitted kernel. "
            "Estimate without kernel='shadow'."
        )
    uniform = np.full(len(design), 1 / len(design))
    widths = np.zeros(len(table))
    for owner in range(len(table)):
        kernel = drawn_kernel(space, design.settings, uniform, table.select([owner]))[0]
        widths[owner] = Tails.of_kernel(kernel, design.counts).half_widths(delta / len(table))[0]
    of_tilts = ((block.owners, block.biases) for block in evaluation.fit.blocks)
    return widths + sum_by_owner(len(table), of_tilts)


def _check_independence(evaluation: Evaluation) -> None:
    """Tail bounds are for independent shots of one state, with a bounded part in the estimate."""
    batches = evaluation.records._batches
    blocks = evaluation.fit.blocks
    is_exact = not evaluation.space and all(isinstance(b, Matched | Thinned) for b in blocks)
    faults = {
        "shots that share a twirl": any(batch.twirl_of is not None for batch in batches),
        "detection noise": any(batch.detection_noise for batch in batches),
        "the sampling of a wide target's stabilizers": bool(evaluation.table.sampled),
        "scatter between settings": evaluation.unit is Unit.SETTING,
        "missing outcomes under the shadow kernel, in spin moments, or on very many random axes": (
            evaluation.has_missing and not is_exact
        ),
    }
    for fault in (fault for fault, is_so in faults.items() if is_so):
        raise ValueError(f"Rigorous intervals do not cover {fault}. Use method='normal'.")
    if any(batch.is_selected for batch in batches):
        warn(
            "These shots were selected. The intervals hold for the selected ensemble, with the "
            "shots that are left, and only if the selection treats all settings alike. They say "
            "nothing of the state before it, and a plan's epsilon no longer holds."
        )
