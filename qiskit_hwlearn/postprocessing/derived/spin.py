"""The collective spin J = ½ Σ σ: its mean, its covariance and its squeezing."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..._arrays import Array
from ..._checks import failure_probability
from ..._warn import warn
from ...controls.errors import InvisibleObservableError
from ...observables.symmetric import spin_observables
from ...records.records import Records
from ..estimate import EstimateOptions, estimate_in_silence
from ..result import Result, with_error
from ..shots import shots_of
from .counting.selection import read_axis
from .entanglement_depth import certified_depth
from .spin_scan import PRODUCTS, SEEN, Scan, find_scan

_MIN_SIGNIFICANCE = 5
_MAX_TILT = 0.1  # of the mean spin from a scan's pole, in radians
_CONTRAST_SHARE = 0.1  # of the chance that a certified depth is wrong


class _Moments(NamedTuple):
    """The nine moments in the laboratory. Those that a scan does not determine count as 0."""

    values: Array
    noise: Array  # their covariance
    shifts: Array  # their bias bounds
    size: int
    scan: Scan | None = None


class _Wineland(NamedTuple):
    value: float
    slopes: Array  # by the moments
    is_resolved: bool  # whether the least variance is clearly below the greatest


class _Squeezing(NamedTuple):
    value: float
    std: float
    bias_bound: float
    is_resolved: bool = False


@dataclass(frozen=True, eq=False, repr=False)
class SpinResult:
    """Moments of the collective spin, with components in the order x, y, z.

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
    _squeezing: _Squeezing | None
    mean_bias_bounds: Array = field(default_factory=lambda: np.zeros(3))
    covariance_bias_bounds: Array = field(default_factory=lambda: np.zeros((3, 3)))
    _moments: _Moments = field(kw_only=True)

    @property
    def squeezing(self) -> float:
        """Wineland's ξ² = n · (least variance across ⟨J⟩) / ⟨J⟩². Below 1 is squeezed.

        It is NaN, with a warning, if the mean spin cannot be told from zero.
        """
        return self._checked()[0]

    @property
    def squeezing_bias_bound(self) -> float:
        """The most by which rounded axes or inexact pulses can shift :attr:`squeezing`."""
        return self._checked()[2]

    @property
    def squeezing_std(self) -> float:
        """The standard error of :attr:`squeezing`."""
        return self._checked()[1]

    @property
    def scan_axis(self) -> Array | None:
        """For a squeezing scan, the axis that the mean spin is assumed to lie along. Else ``None``.

        :attr:`squeezing` then takes ⟨J⟩ along this axis, and the least variance across it.
        """
        scan = self._moments.scan
        return None if scan is None else scan.pole * (-1 if scan.pole @ self.mean < 0 else 1) + 0.0

    def variance_along(self, axis: str | ArrayLike) -> tuple[float, float]:
        """Estimate the variance of the spin along a direction, measured or not.

        Args:
            axis: ``"X"``, ``"Y"``, ``"Z"`` or a vector (x, y, z).

        Returns:
            The variance and its standard error. A squeezing scan determines them along
            :attr:`scan_axis` and across it, and gives NaN elsewhere.
        """
        direction = read_axis(axis)
        values, noise, _, _, scan = self._moments
        if scan is not None and not scan.determines(direction, direction):
            return np.nan, np.nan
        _, covariance, slopes = _mean_and_covariance(values, noise)
        gradient = np.einsum("a,abi,b->i", direction, slopes, direction)
        return float(direction @ covariance @ direction), _error(gradient, noise)

    def entanglement_depth(self, delta: float = 0.05) -> int:
        """Certify that some group of at least this many spins is entangled.

        The criterion is that of Sørensen and Mølmer, applied to
        an upper confidence limit of ξ² and a lower one of the contrast. It holds for a scan even
        if the mean spin is off its axis.

        Args:
            delta: The chance of claiming too much, with the estimates taken as Gaussian.

        Returns:
            1 if nothing is certified. Otherwise 2, or an odd number up to the number of spins.
        """
        from scipy.special import ndtri

        delta = failure_probability(delta)
        if delta > 0.5:
            raise ValueError(
                f"delta={delta} is the chance of claiming too much. For {delta:.0%} confidence, "
                f"pass {1 - delta:.3g}."
            )
        if self._squeezing is None:
            return 1
        value, std, bias_bound, is_resolved = self._squeezing
        chance = (1 - _CONTRAST_SHARE) * delta
        # Where noise may have picked the direction, the limit must hold for all directions.
        quantile = -ndtri(chance) if is_resolved else np.sqrt(-2 * np.log(chance))
        direction = self.mean if self.scan_axis is None else self.scan_axis
        direction = direction / np.linalg.norm(direction)
        length = direction @ self.mean - np.linalg.norm(self.mean_bias_bounds)
        length += ndtri(_CONTRAST_SHARE * delta) * _error(direction, self._moments.noise[:3, :3])
        size = self._moments.size
        upper = value + quantile * std + bias_bound
        # No state has ξ² ≤ 0. Too few shots, or wrong readout errors, can give it.
        return certified_depth(upper, 2 * length / size, size) if upper > 0 else 1

    def __repr__(self) -> str:
        mean = ", ".join(map(with_error, self.mean, self.mean_stds, self.mean_bias_bounds))
        squeezing = with_error(*self._squeezing[:3]) if self._squeezing else "undefined"
        if self.scan_axis is not None:
            squeezing += f", assuming a mean spin along {(self.scan_axis.round(3) + 0.0).tolist()}"
        return f"<SpinResult: mean ({mean}), squeezing {squeezing}>"

    def _checked(self) -> _Squeezing:
        if self._squeezing is None:
            warn(
                f"The mean spin {self.mean.round(3).tolist()} is within {_MIN_SIGNIFICANCE} "
                "standard errors of zero, so the squeezing parameter is undefined. "
                "Take more shots, or use the covariance."
            )
        return self._squeezing or _Squeezing(np.nan, np.nan, np.nan)


def collective_spin(
    records: Records,
    qubits: Sequence[int] | None = None,
    *,
    kernel: str | None = None,
    mitigate_readout: bool | None = None,
    extrapolate: str | bool | None = None,
    errors: str = "shots",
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

    Returns:
        The mean spin, its covariance and the squeezing parameter, with their errors.
    """
    shots_of(records)
    observables = spin_observables(records.num_qubits, qubits)
    options = EstimateOptions(kernel, "raise", mitigate_readout, None, extrapolate, errors)
    moments, doubts = _estimated(records, observables, options)
    spin = _from_moments(moments)
    for message in doubts + _doubts(spin):
        warn(message)
    return spin


def _estimated(
    records: Records, observables: Sequence[Any], options: EstimateOptions
) -> tuple[_Moments, list[str]]:
    qubits = observables[0]._qubits
    scan = find_scan(records, qubits) if len(qubits) > 1 else None
    if scan is None:
        result = spin_moments(records, observables, options)
        moments = _Moments(result.evs, result.covariance(), result.bias_bounds, len(qubits))
        return moments, result._doubts
    result = estimate_in_silence(records, scan.observables(records, qubits), options)
    to_lab = np.linalg.inv(scan.to_frame)[:, SEEN]
    noise = to_lab @ result.covariance() @ to_lab.T
    shifts = np.abs(to_lab) @ result.bias_bounds
    return _Moments(to_lab @ result.evs, noise, shifts, len(qubits), scan), result._doubts


def _from_moments(moments: _Moments) -> SpinResult:
    values, noise, shifts, size, scan = moments
    mean, covariance, slopes = _mean_and_covariance(values, noise)
    errors = np.sqrt(np.abs(np.einsum("abi,ij,abj->ab", slopes, noise, slopes)))
    # A product of means that are off by β and β' is off by at most β |m'| + β' |m| + β β'.
    of_means = np.outer(shifts[:3], np.abs(mean) + shifts[:3] / 2)
    covariance_shifts = shifts[PRODUCTS] + of_means + of_means.T
    pole = None if scan is None else scan.pole
    squeezing = None
    if wineland := _wineland(mean, covariance, slopes, noise, size, pole):
        shift = _squeezing_shift(mean, covariance, shifts[:3], covariance_shifts, size, pole)
        error = _error(wineland.slopes, noise)
        squeezing = _Squeezing(wineland.value, error, shift, wineland.is_resolved)
    if scan is not None:
        is_known = [[scan.determines(a, b) for a in np.eye(3)] for b in np.eye(3)]
        for matrix in (covariance, errors, covariance_shifts):
            matrix[np.logical_not(is_known)] = np.nan
    mean_stds = np.sqrt(np.abs(noise.diagonal()[:3]))
    return SpinResult(
        mean,
        mean_stds,
        covariance,
        errors,
        squeezing,
        shifts[:3],
        covariance_shifts,
        _moments=moments,
    )


def _doubts(spin: SpinResult) -> list[str]:
    doubts = []
    squeezing, axis = spin._squeezing, spin.scan_axis
    if squeezing is not None and squeezing.bias_bound > squeezing.std:
        doubts.append(
            "Rounded axes or inexact pulses can shift the squeezing parameter of these records "
            f"by up to {squeezing.bias_bound:.2g}, beside a standard error of {squeezing.std:.2g}. "
            "For axes, give more digits, or import the shots with the plan that was run."
        )
    if axis is not None:
        tilt = np.arctan2(np.linalg.norm(np.cross(axis, spin.mean)), axis @ spin.mean)
        aside = np.linalg.norm(spin.mean) * np.sin(tilt)
        if tilt > _MAX_TILT and aside > _MIN_SIGNIFICANCE * np.linalg.norm(spin.mean_stds):
            doubts.append(
                f"These axes are a scan across {(axis.round(3) + 0.0).tolist()}, but the mean spin "
                f"is {np.degrees(tilt):.0f}° off that axis. The squeezing is that of the scanned "
                "plane. Scan across the mean spin, or measure a plan for spin_observables."
            )
    return doubts


def _error(slopes: Array, noise: Array) -> float:
    return float(np.sqrt(abs(slopes @ noise @ slopes)))


def spin_moments(records: Records, moments: Sequence[Any], options: EstimateOptions) -> Result:
    try:
        return estimate_in_silence(records, moments, options)
    except InvisibleObservableError as error:
        raise InvisibleObservableError(
            "These records do not determine every moment of the collective spin. That takes six "
            "global axes in general position, or one along the mean spin and three or more across "
            "it: X, Y and Z alone miss products such as Jx Jy. "
            f"Measure make_plan(spin_observables({records.num_qubits}), shots=...) and merge."
        ) from error


def squeezing_slopes(moments: Array, noise: Array, size: int) -> Array | None:
    """The derivatives of ξ² by the nine moments, or ``None`` if there is no mean spin."""
    wineland = _wineland(*_mean_and_covariance(moments, noise), noise, size)
    return None if wineland is None else wineland.slopes


def _mean_and_covariance(moments: Array, noise: Array) -> tuple[Array, Array, Array]:
    """Also return the derivatives of the covariance by the moments."""
    mean = moments[:3]
    # The product of two estimates is too large on average, by their covariance.
    covariance = moments[PRODUCTS] - np.outer(mean, mean) + noise[:3, :3]
    pull = np.einsum("ai,b->abi", np.eye(9)[:3], mean)
    return mean, covariance, np.eye(9)[PRODUCTS] - pull - pull.swapaxes(0, 1)


def _squeezing_shift(
    mean: Array,
    covariance: Array,
    mean_shifts: Array,
    covariance_shifts: Array,
    size: int,
    pole: Array | None,
) -> float:
    """Bound the change of ξ² when the mean and the covariance C move by at most these amounts.

    The least variance moves by at most ‖δC‖ (Weyl), and by 2 ‖C‖ sin α if its plane tilts by α.
    The plane of a scan stays where it is.
    """
    mean = mean if pole is None else pole * (pole @ mean)
    length, shift = np.linalg.norm(mean), np.linalg.norm(mean_shifts)
    if shift >= length:
        return np.inf
    plane = np.linalg.svd(mean[None])[2][1:]
    least = abs(np.linalg.eigvalsh(plane @ covariance @ plane.T)[0])
    tilt = shift / length if pole is None else 0.0
    moved = np.linalg.norm(covariance_shifts, 2) + 2 * np.linalg.norm(covariance, 2) * tilt
    return float(size * ((least + moved) / (length - shift) ** 2 - least / length**2))


def _wineland(
    mean: Array,
    covariance: Array,
    slopes: Array,
    noise: Array,
    size: int,
    pole: Array | None = None,
) -> _Wineland | None:
    """Return ξ² and its derivatives. Of a scan, only the mean along its pole counts."""
    along = np.eye(3) if pole is None else np.outer(pole, pole)
    mean, mean_noise = along @ mean, along @ noise[:3, :3] @ along
    squared = mean @ mean
    if squared <= _MIN_SIGNIFICANCE**2 * np.linalg.eigvalsh(mean_noise)[-1]:
        return None
    plane = np.linalg.svd(mean[None])[2][1:]
    values, vectors = np.linalg.eigh(plane @ covariance @ plane.T)
    axis, length = vectors[:, 0] @ plane, squared - np.trace(mean_noise)
    wide = vectors[:, 1] @ plane
    gradient = np.einsum("a,abi,b->i", axis, slopes, axis)
    # Noise splits the two variances even where they are equal, and would fake squeezing. So its
    # share is taken out of their squared half-difference.
    splits = [
        (np.einsum("a,abi,b->i", wide, slopes, wide) - gradient) / 2,
        np.einsum("a,abi,b->i", wide, slopes, axis),
    ]
    split_noise = sum(split @ noise @ split for split in splits)
    excess = np.ptp(values) ** 2 / 4 - split_noise
    least = values.mean() - np.sqrt(max(excess, 0))
    # A change of the mean also tilts the plane, and rescales the denominator.
    gradient[:3] -= 2 * along @ (axis * (axis @ covariance @ mean) + least * mean) / squared
    is_resolved = bool(excess > _MIN_SIGNIFICANCE**2 * split_noise)
    return _Wineland(float(size * least / length), size * gradient / length, is_resolved)
