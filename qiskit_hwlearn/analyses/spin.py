"""``collective_spin`` and what it returns."""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._arrays import Array
from .._checks import MIN_SIGNIFICANCE, failure_probability
from .._warn import warn
from ..observables.symmetric import spin_observables
from ..postprocessing.base_result import BaseResult
from ..postprocessing.coordinates import Coordinates, Dimension, Scan
from ..postprocessing.estimates import Estimates
from ..postprocessing.options import By, ByFactor, Extrapolate, Options
from ..postprocessing.printing import extent, with_error
from ..records.records import Records
from .counting import read_axis
from .squeezing import Spin, Squeezing

_MAX_TILT = 0.1  # of the mean spin from a scan's pole, in radians
_CONTRAST_SHARE = 0.1  # of the chance that a certified depth is wrong
_UNDEFINED = Squeezing(np.nan, np.nan, np.nan)
_LOG_FIELDS = (-12.0, 20.0)
_NAMES = [f"J{a}" for a in "xyz"] + [f"Cov(J{a}, J{b})" for a in "xyz" for b in "xyz"]
_MOMENTS = Coordinates("Collective spin", (Dimension("observable", np.array(_NAMES)),))


@dataclass(frozen=True, eq=False, repr=False)
class SpinResult:
    """Moments of the collective spin, with components in the order x, y, z.

    With ``by=``, every number gets axes in front, along :attr:`points`.

    Attributes:
        mean: ⟨J⟩.
        mean_stds: Its standard errors.
        covariance: ⟨J_a J_b + J_b J_a⟩ / 2 − ⟨J_a⟩⟨J_b⟩. Entries that a squeezing scan does
            not determine are NaN.
        covariance_stds: Its standard errors.
        mean_bias_bounds: The most by which rounded axes or inexact pulses can shift the mean.
        covariance_bias_bounds: The same for the covariance.
    """

    mean: Array
    mean_stds: Array
    covariance: Array
    covariance_stds: Array
    mean_bias_bounds: Array
    covariance_bias_bounds: Array
    _spins: Sequence[Spin] = field(kw_only=True)
    _flat: BaseResult = field(kw_only=True)  # the mean and then the covariance

    @property
    def points(self) -> Any:
        """As :attr:`Result.points`."""
        return self._flat.points

    @property
    def squeezing(self) -> Any:
        """Wineland's ξ² = n · (least variance across ⟨J⟩) / ⟨J⟩². Below 1 is squeezed.

        It is NaN, with a warning, if the mean spin cannot be told from zero.
        """
        return self._stacked([item.value for item in self._checked()])

    @property
    def squeezing_bias_bound(self) -> Any:
        """The most by which rounded axes or inexact pulses can shift :attr:`squeezing`."""
        return self._stacked([item.bias_bound for item in self._checked()])

    @property
    def squeezing_std(self) -> Any:
        """The standard error of :attr:`squeezing`."""
        return self._stacked([item.std for item in self._checked()])

    @property
    def scan_axis(self) -> Array | None:
        """For a squeezing scan, the axis that the mean spin is assumed to lie along. Else ``None``.

        :attr:`squeezing` then takes ⟨J⟩ along this axis, and the least variance across it.
        """
        axes = [spin.scan_axis for spin in self._spins]
        if all(axis is None for axis in axes):
            return None
        return self._stacked([np.full(3, np.nan) if axis is None else axis for axis in axes])

    def intervals(self, delta: float = 0.05, *, method: str = "normal") -> tuple[Any, Any]:
        """Return limits that hold for all moments at once, as :meth:`Result.intervals` does.

        Args:
            delta: The chance that any interval misses its true value.
            method: Only ``"normal"`` is known for these moments.

        Returns:
            The lower and the upper limits, each as a pair (mean, covariance).
        """
        lower, upper = self._flat.intervals(delta, method=method)
        return _parted(lower), _parted(upper)

    def variance_along(self, axis: str | ArrayLike) -> tuple[Any, Any]:
        """Estimate the variance of the spin along a direction, measured or not.

        Args:
            axis: ``"X"``, ``"Y"``, ``"Z"`` or a vector (x, y, z).

        Returns:
            The variance and its standard error. A squeezing scan determines them along
            :attr:`scan_axis` and across it, and gives NaN elsewhere.
        """
        direction = read_axis(axis)
        values, stds = zip(*(spin.variance_along(direction) for spin in self._spins), strict=True)
        return self._stacked(values), self._stacked(stds)

    def entanglement_depth(self, delta: float = 0.05) -> Any:
        """Certify that some group of at least this many spins is entangled.

        The criterion is that of Sørensen and Mølmer, applied to
        an upper confidence limit of ξ² and a lower one of the contrast. It holds for a scan even
        if the mean spin is off its axis.

        Args:
            delta: The chance of claiming too much, with the estimates taken as Gaussian.

        Returns:
            1 if nothing is certified. Otherwise 2, or an odd number up to the number of spins.
        """
        delta = failure_probability(delta)
        if delta > 0.5:
            raise ValueError(
                f"delta={delta} is the chance of claiming too much. For {delta:.0%} confidence, "
                f"pass {1 - delta:.3g}."
            )
        return self._stacked([_depth(spin, delta) for spin in self._spins], 1)

    def to_xarray(self) -> Any:
        """As :meth:`Result.to_xarray`, for the three means and then the nine covariances."""
        return self._flat.to_xarray()

    def __repr__(self) -> str:
        if self._scan is not None:
            return (
                f"<SpinResult by {extent(self._coordinates.without([len(self._flat.shape) - 1]))}>"
            )
        mean = ", ".join(map(with_error, self.mean, self.mean_stds, self.mean_bias_bounds))
        found = self._spins[0].squeezing
        squeezing = with_error(*found[:3]) if found else "undefined"
        if self.scan_axis is not None:
            squeezing += f", assuming a mean spin along {(self.scan_axis.round(3) + 0.0).tolist()}"
        return f"<SpinResult: mean ({mean}), squeezing {squeezing}>"

    @property
    def _scan(self) -> Scan | None:
        return self._flat._scan

    @property
    def _coordinates(self) -> Coordinates:
        return self._flat._coordinates

    @property
    def _estimates(self) -> Estimates:
        return self._flat._estimates

    def _as_argument(self, values: Array) -> tuple[Array, Array]:
        return _parted(self._flat._as_argument(values))

    def _stacked(self, by_point: Sequence[Any], blank: float = np.nan) -> Any:
        return by_point[0] if self._scan is None else self._scan.spread(by_point, blank)

    def _checked(self) -> list[Squeezing]:
        for spin in [spin for spin in self._spins if spin.squeezing is None][:1]:
            warn(
                f"The mean spin {spin.mean.round(3).tolist()} is within {MIN_SIGNIFICANCE} "
                "standard errors of zero, so the squeezing parameter is undefined. "
                "Take more shots, or use the covariance."
            )
        return [spin.squeezing or _UNDEFINED for spin in self._spins]


def collective_spin(
    records: Records,
    qubits: Sequence[int] | None = None,
    *,
    kernel: str | None = None,
    mitigate_readout: bool | None = None,
    extrapolate: Extrapolate = None,
    errors: str = "shots",
    by: By = None,
) -> SpinResult:
    """Estimate the collective spin of some qubits, by default all.

    Error bars are carried to first order from the joint covariance of all nine moments.

    Args:
        records: Shots along six global axes in general position, or more, as from a plan for
            :func:`spin_observables`. Or a squeezing scan: one axis along the mean spin, and three
            or more in the plane across it. See :attr:`SpinResult.scan_axis`.
        qubits: The qubits whose spins are added.
        kernel: As in :func:`estimate`. ``"tuned"`` suits a squeezed state, whose axes differ
            widely in their noise.
        mitigate_readout: As in :func:`estimate`.
        extrapolate: As in :func:`estimate`. Each of the nine moments is extrapolated.
        errors: As in :func:`estimate`.
        by: As in :func:`estimate`.

    Returns:
        The mean spin, its covariance and the squeezing parameter, with their errors.
    """
    options = Options.read(records, mitigate_readout, extrapolate, errors, by)
    observables = spin_observables(records.num_qubits, qubits)

    def at_point(shots: ByFactor, _: object) -> Spin:
        spin = Spin.of(shots, observables, options, kernel)
        _warn_of_a_tilt(spin)
        return spin

    spins, scan = options.at_each_point(records, at_point)
    flat = BaseResult._of(
        Estimates.joined([s.mean_and_covariance() for s in spins]), _MOMENTS, scan
    )
    mean, covariance = _parted(flat.evs)
    mean_stds, covariance_stds = _parted(flat.stds)
    bounds = _parted(np.asarray(flat.bias_bounds))
    return SpinResult(
        mean, mean_stds, covariance, covariance_stds, *bounds, _spins=spins, _flat=flat
    )


def _parted(flat: Array) -> tuple[Array, Array]:
    return flat[..., :3].copy(), flat[..., 3:].reshape(*flat.shape[:-1], 3, 3).copy()


def _depth(spin: Spin, delta: float) -> int:
    from scipy.special import ndtri

    if spin.squeezing is None:
        return 1
    value, std, bias_bound, is_resolved = spin.squeezing
    chance = (1 - _CONTRAST_SHARE) * delta
    # Where noise may have picked the direction, the limit must hold for all directions.
    quantile = -ndtri(chance) if is_resolved else np.sqrt(-2 * np.log(chance))
    direction = spin.mean if spin.scan_axis is None else spin.scan_axis
    direction = direction / np.linalg.norm(direction)
    length = direction @ spin.mean - np.linalg.norm(spin.mean_shifts)
    length += ndtri(_CONTRAST_SHARE * delta) * spin.error(np.pad(direction, (0, 6)))
    upper = value + quantile * std + bias_bound
    # No state has ξ² ≤ 0. Too few shots, or wrong readout errors, can give it.
    return certified_depth(upper, 2 * length / spin.size, spin.size) if upper > 0 else 1


def _warn_of_a_tilt(spin: Spin) -> None:
    """The number is what ``scan_axis`` says it is, but another scan would show more squeezing."""
    axis = spin.scan_axis
    if axis is None:
        return
    tilt = np.arctan2(np.linalg.norm(np.cross(axis, spin.mean)), axis @ spin.mean)
    aside = np.linalg.norm(spin.mean) * np.sin(tilt)
    if tilt > _MAX_TILT and aside > MIN_SIGNIFICANCE * np.linalg.norm(spin.mean_stds):
        warn(
            f"These axes are a scan across {(axis.round(3) + 0.0).tolist()}, but the mean spin "
            f"is {np.degrees(tilt):.0f}° off that axis. The squeezing is that of the scanned "
            "plane. Scan across the mean spin, or measure a plan for spin_observables."
        )


def certified_depth(squeezing: float, contrast: float, size: int) -> int:
    """Take an upper limit of ξ² and a lower limit of the contrast x = 2 |⟨J⟩| / n.

    Let F_j(x) be the least Var(J_z) / j of a spin j with ⟨J_x⟩ = x j. If no more than 2j of n spins
    are entangled with one another, ξ² ≥ 2 F_j(x) / x² (Sørensen and Mølmer).

    Beyond separable states only whole j are used, for which F_j is an eigenvalue problem.
    """
    if not squeezing < 1 or size < 2:
        return 1
    contrast = float(np.clip(contrast, 1e-3, 1))
    spins = range(1, (size - 1) // 2 + 1)
    excluded = bisect_left(spins, True, key=lambda j: squeezing >= least_squeezing(j, contrast))
    return max(2 * excluded + 1, 2)


def least_squeezing(spin: int, contrast: float) -> float:
    """2 F_j(x) / x², with F_j(x) = max over μ of μ x + (least eigenvalue of J_z² − μ J_x) / j.

    Every μ gives a lower bound, so an inexact maximum errs on the safe side. At any contrast,
    ξ² ≥ 1 / (1 + j).
    """
    from scipy.linalg import eigvalsh_tridiagonal
    from scipy.optimize import minimize_scalar

    levels = np.arange(-spin, spin + 1.0)
    couplings = np.sqrt(spin * (spin + 1) - levels[:-1] * levels[1:]) / 2

    def negative_bound(log_field: float) -> float:
        field = np.exp(log_field)
        energies = eigvalsh_tridiagonal(levels**2, -field * couplings, "i", (0, 0))
        return -(field * contrast + energies[0] / spin)

    best = minimize_scalar(negative_bound, bounds=_LOG_FIELDS, options={"xatol": 1e-3})
    return max(float(-2 * best.fun / contrast**2), 1 / (1 + spin))
