"""What ``estimate`` returns."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np

from .._arrays import Array, read_only
from .._checks import failure_probability, one_of
from .._warn import warn
from .consistency import calibration_allowance, chi_squared
from .evaluation import Estimates, Evaluation
from .extrapolation.extrapolated import Extrapolated, Extrapolation
from .intervals import normal_half_widths, rigorous_half_widths


class Result:
    """Estimates in the shape of the observables.

    An estimate is Σ_V q(V) · (mean of the kernel K over the shots of setting V), before any readout
    mitigation or median of means. Where q(V) is the setting's share of the N shots, this is the
    paper's average Σ_s K(V_s, b_s) / N (Appendix A.2).

    Attributes:
        evs: The estimated expectation values.
        stds: Their standard errors.
        bias_bounds: The most by which each estimate's mean can differ from the true value. It is
            zero unless a biased kernel, ``invisible="project"``, rounded axes or
            :class:`GlobalPulses` are involved.
    """

    def __init__(
        self,
        _source: Evaluation | Extrapolated,
        _found: Estimates,
        _variances: Array,
        _planned_bias: Array,
        _doubts: list[str],
        _medians: Array | None = None,
    ) -> None:
        self._source, self._found, self._medians = _source, _found, _medians
        self._planned_bias, self._doubts = _planned_bias, _doubts
        self._parts = _source.parts if isinstance(_source, Extrapolated) else [_source]
        self.evs = self._shaped(_found.values if _medians is None else _medians)
        self.stds = self._shaped(np.sqrt(_variances))
        self.bias_bounds = self._shaped(_planned_bias + _source.bias_bounds())

    @property
    def extrapolation(self) -> Extrapolation | None:
        """The value at each noise factor and how the models fit. ``None`` if not extrapolated."""
        return self._source.summary if isinstance(self._source, Extrapolated) else None

    @cached_property
    def consistency(self) -> Array:
        """For each observable, χ² per degree of freedom between settings and between jobs.

        It is about 1 where they agree within their shot noise. Far above, the state has drifted or
        the rotations are off, and ``errors="settings"`` gives truer errors. It is NaN where there
        is nothing to compare: with one job of an adapted plan, or one shot in each setting.
        """
        owners = np.arange(len(self._source.table))
        fitted = (replace(p, kernel="fitted", _given=None) if p.space else p for p in self._parts)
        squares, freedom = np.sum([chi_squared(part, owners) for part in fitted], axis=0)
        squares /= calibration_allowance(self._parts[0], self._found)
        return self._shaped(squares / np.where(freedom > 1e-6, freedom, np.nan))

    def intervals(self, delta: float = 0.05, *, method: str = "normal") -> tuple[Array, Array]:
        """Return lower and upper limits that hold for all observables at once, bias included.

        Each of the M observables gets δ/M (Bonferroni), and its half-width is its bias bound plus a
        statistical term. For normal intervals that term is √((z σ)² + R²), with σ the standard
        error, z the normal quantile at 1 − δ/(2M), and R the allowance for a rare outcome. R is at
        most J ln(M/δ), J being the most by which one shot can move the estimate. For rigorous
        intervals it is the error at which the bound of Hoeffding or of Bennett falls to δ/M: see
        :meth:`Plan.guaranteed_error`.

        Args:
            delta: δ, the chance that any interval misses its true value.
            method: ``"normal"`` takes the estimates as Gaussian with their standard errors.
                Where the shots hardly scatter, it allows for an outcome too rare to have come up.
                ``"rigorous"`` holds for every state and any number of shots, and is wider.

        Returns:
            The lower and the upper limits, each in the shape of the observables.
        """
        delta = failure_probability(delta)
        one_of(method, "method", ("normal", "rigorous"))
        if delta > 0.5:
            warn(
                f"delta={delta} is the chance of a miss. "
                f"For {delta:.0%} confidence, pass {1 - delta:.3g}."
            )
        evs = np.ravel(self.evs)
        if method == "normal":
            widths = normal_half_widths(self._parts[0], self._found, np.ravel(self.stds), delta)
            widths += np.ravel(self.bias_bounds)
        elif self.extrapolation is not None:
            raise ValueError(
                "No bound covers the model of an extrapolation. Use method='normal', or estimate "
                "with extrapolate=False."
            )
        else:
            widths = rigorous_half_widths(self._parts[0], delta) + self._planned_bias
            widths += np.abs(evs - self._found.values)
        return self._shaped(evs - widths), self._shaped(evs + widths)

    def covariance(self) -> Array:
        """Estimate the covariance of the estimates, which share shots.

        It is the sample covariance C_ij = Σ_s r_is r_js, with r_is the weighted residual of shot s
        in estimate i. For the shadow kernel the sum runs over the drawn settings. The uncertainty
        of a readout calibration is added to first order.

        Returns:
            The covariances, in the shape of the observables twice over, so (M, M) for a list of M.
            The diagonal is ``stds**2``.

        Raises:
            ValueError: The estimates are medians of means, or too many for one matrix.
        """
        if self._medians is not None:
            raise ValueError("Medians of means have no covariance here. Estimate without them.")
        matrix = self._source.covariance()
        np.fill_diagonal(matrix, np.ravel(self.stds) ** 2)
        return matrix.reshape(self._source.table.shape * 2)[()]

    def __repr__(self) -> str:
        return f"<Result: {self}>"

    def __str__(self) -> str:
        evs, stds, biases = map(np.ravel, (self.evs, self.stds, self.bias_bounds))
        entries = list(map(with_error, evs[:6], stds, biases))
        shape = f" in shape {np.shape(self.evs)}" if len(evs) > 6 or np.ndim(self.evs) > 1 else ""
        return ", ".join(entries) + ", ..." * (len(evs) > 6) + shape

    def _shaped(self, values: Array) -> Array:
        return read_only(values.reshape(self._source.table.shape))[()]


def with_error(value: float, std: float, bias: float = 0.0) -> str:
    """Print a value to the second digit of its error."""
    suffix = f" (bias up to {bias:.2g})" if bias else ""
    if not 1e-9 < std < 1e9:
        return f"{value:.9g} ± {std:.2g}{suffix}"
    digits = max(1 - int(np.floor(np.log10(std))), 0)
    return f"{value:.{digits}f} ± {std:.{digits}f}{suffix}"
