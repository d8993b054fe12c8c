"""The collective spin J = ½ Σ σ: its mean, its covariance and its squeezing."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..._arrays import Array
from ...controls.errors import InvisibleObservableError
from ...observables.symmetric import spin_observables
from ...records.records import Records
from ..estimate import EstimateOptions, estimate_in_silence
from ..result import Result, with_error
from ..shots import shots_of

# Where the product of components a and b stands among the spin observables.
_PRODUCTS = np.array([[3, 4, 5], [4, 6, 7], [5, 7, 8]])
_MIN_SIGNIFICANCE = 5


@dataclass(frozen=True, eq=False, repr=False)
class SpinResult:
    """Moments of the collective spin, with components in the order x, y, z.

    Attributes:
        mean: ⟨J⟩.
        mean_stds: Its standard errors.
        covariance: ⟨J_a J_b + J_b J_a⟩ / 2 − ⟨J_a⟩⟨J_b⟩.
        covariance_stds: Its standard errors.
        mean_bias_bounds: The most by which rounded axes can shift the mean.
        covariance_bias_bounds: The same for the covariance.
    """

    mean: Array
    mean_stds: Array
    covariance: Array
    covariance_stds: Array
    _squeezing: tuple[float, float, float] | None
    mean_bias_bounds: Array = field(default_factory=lambda: np.zeros(3))
    covariance_bias_bounds: Array = field(default_factory=lambda: np.zeros((3, 3)))

    @property
    def squeezing(self) -> float:
        """Wineland's ξ² = n · (least variance across ⟨J⟩) / ⟨J⟩². Below 1 is squeezed.

        It is NaN, with a warning, if the mean spin cannot be told from zero.
        """
        return self._checked()[0]

    @property
    def squeezing_bias_bound(self) -> float:
        """The most by which rounded axes can shift :attr:`squeezing`. It is 0 for exact axes."""
        return self._checked()[2]

    @property
    def squeezing_std(self) -> float:
        """The standard error of :attr:`squeezing`."""
        return self._checked()[1]

    def __repr__(self) -> str:
        mean = ", ".join(map(with_error, self.mean, self.mean_stds, self.mean_bias_bounds))
        squeezing = with_error(*self._squeezing) if self._squeezing else "undefined"
        return f"<SpinResult: mean ({mean}), squeezing {squeezing}>"

    def _checked(self) -> tuple[float, float, float]:
        if self._squeezing is None:
            warnings.warn(
                f"The mean spin {self.mean.round(3).tolist()} is within {_MIN_SIGNIFICANCE} "
                "standard errors of zero, so the squeezing parameter is undefined. "
                "Take more shots, or use the covariance.",
                stacklevel=3,
            )
        return self._squeezing or (np.nan, np.nan, np.nan)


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
            :func:`spin_observables`.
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
    result = spin_moments(records, observables, options)
    for message in result._doubts:
        warnings.warn(message, stacklevel=2)
    noise = result.covariance()
    mean, covariance, slopes = _mean_and_covariance(result.evs, noise)
    errors = np.sqrt(np.abs(np.einsum("abi,ij,abj->ab", slopes, noise, slopes)))
    size, shifts = len(observables[0]._qubits), result.bias_bounds
    # A product of means that are off by β and β' is off by at most β |m'| + β' |m| + β β'.
    of_means = np.outer(shifts[:3], np.abs(mean) + shifts[:3] / 2)
    covariance_shifts = shifts[_PRODUCTS] + of_means + of_means.T
    squeezing = None
    if wineland := _wineland(mean, covariance, slopes, noise, size):
        squeezing = (
            wineland[0],
            float(np.sqrt(abs(wineland[1] @ noise @ wineland[1]))),
            _squeezing_shift(mean, covariance, shifts[:3], covariance_shifts, size),
        )
        if squeezing[2] > squeezing[1]:
            warnings.warn(
                "The axes of these records are rounded, which can shift the squeezing parameter "
                f"by up to {squeezing[2]:.2g}, beside a standard error of {squeezing[1]:.2g}. "
                "Give more digits, or import the shots with the plan that was run.",
                stacklevel=2,
            )
    return SpinResult(
        mean, result.stds[:3], covariance, errors, squeezing, shifts[:3], covariance_shifts
    )


def spin_moments(records: Records, moments: Sequence[Any], options: EstimateOptions) -> Result:
    try:
        return estimate_in_silence(records, moments, options)
    except InvisibleObservableError as error:
        raise InvisibleObservableError(
            "These records do not determine every moment of the collective spin. That takes six "
            "global axes in general position: X, Y and Z alone miss products such as Jx Jy. "
            f"Measure make_plan(spin_observables({records.num_qubits}), shots=...) and merge."
        ) from error


def squeezing_slopes(moments: Array, noise: Array, size: int) -> Array | None:
    """The derivatives of ξ² by the nine moments, or ``None`` if there is no mean spin."""
    wineland = _wineland(*_mean_and_covariance(moments, noise), noise, size)
    return None if wineland is None else wineland[1]


def _mean_and_covariance(moments: Array, noise: Array) -> tuple[Array, Array, Array]:
    """Also return the derivatives of the covariance by the moments."""
    mean = moments[:3]
    # The product of two estimates is too large on average, by their covariance.
    covariance = moments[_PRODUCTS] - np.outer(mean, mean) + noise[:3, :3]
    pull = np.einsum("ai,b->abi", np.eye(9)[:3], mean)
    return mean, covariance, np.eye(9)[_PRODUCTS] - pull - pull.swapaxes(0, 1)


def _squeezing_shift(
    mean: Array, covariance: Array, mean_shifts: Array, covariance_shifts: Array, size: int
) -> float:
    """Bound the change of ξ² when the mean and the covariance C move by at most these amounts.

    The least variance moves by at most ‖δC‖ (Weyl), and by 2 ‖C‖ sin α if its plane tilts by α.
    """
    length, shift = np.linalg.norm(mean), np.linalg.norm(mean_shifts)
    if shift >= length:
        return np.inf
    plane = np.linalg.svd(mean[None])[2][1:]
    least = abs(np.linalg.eigvalsh(plane @ covariance @ plane.T)[0])
    moved = (
        np.linalg.norm(covariance_shifts, 2) + 2 * np.linalg.norm(covariance, 2) * shift / length
    )
    return float(size * ((least + moved) / (length - shift) ** 2 - least / length**2))


def _wineland(
    mean: Array, covariance: Array, slopes: Array, noise: Array, size: int
) -> tuple[float, Array] | None:
    """Return ξ² and its derivatives by the moments."""
    squared = mean @ mean
    if squared <= _MIN_SIGNIFICANCE**2 * np.linalg.eigvalsh(noise[:3, :3])[-1]:
        return None
    plane = np.linalg.svd(mean[None])[2][1:]
    values, vectors = np.linalg.eigh(plane @ covariance @ plane.T)
    axis, length = vectors[:, 0] @ plane, squared - np.trace(noise[:3, :3])
    wide = vectors[:, 1] @ plane
    gradient = np.einsum("a,abi,b->i", axis, slopes, axis)
    # Noise splits the two variances even where they are equal, and would fake squeezing. So its
    # share is taken out of their squared half-difference.
    splits = [
        (np.einsum("a,abi,b->i", wide, slopes, wide) - gradient) / 2,
        np.einsum("a,abi,b->i", wide, slopes, axis),
    ]
    excess = np.ptp(values) ** 2 / 4 - sum(split @ noise @ split for split in splits)
    least = values.mean() - np.sqrt(max(excess, 0))
    # A change of the mean also tilts the plane, and rescales the denominator.
    gradient[:3] -= 2 * (axis * (axis @ covariance @ mean) + least * mean) / squared
    return float(size * least / length), size * gradient / length
