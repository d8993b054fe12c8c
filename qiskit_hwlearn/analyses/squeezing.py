"""From the nine moments of one state to its mean spin, its covariance and its squeezing."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._arrays import Array
from .._checks import MIN_SIGNIFICANCE
from ..controls.errors import InvisibleObservableError
from ..observables.reading import read_observables
from ..observables.symmetric import SPIN_MOMENTS
from ..observables.symmetric_sum import SymmetricSum
from ..observables.table import Observables
from ..postprocessing.estimate import estimate_point
from ..postprocessing.estimates import Estimates
from ..postprocessing.options import ByFactor, Options
from ..postprocessing.shots import Shots

_SAME_AXIS = 1e-9
_MIN_ACROSS = 3
_MAX_AXES = 2000
# Where the product of components a and b stands among the spin observables.
PRODUCTS = np.array([[3, 4, 5], [4, 6, 7], [5, 7, 8]])
# In a frame whose third axis is the pole, a scan sees all moments but J₁J₃ and J₂J₃.
SEEN = [0, 1, 2, 3, 4, 6, 8]


class _Wineland(NamedTuple):
    value: float
    slopes: Array  # by the moments
    is_resolved: bool  # whether the least variance is clearly below the greatest


class Squeezing(NamedTuple):
    value: float
    std: float
    bias_bound: float
    is_resolved: bool = False


class Spin:
    """Takes the moments in the laboratory. Those that a scan does not determine count as 0."""

    def __init__(self, moments: Estimates, size: int, scan: SqueezingScan | None) -> None:
        self._moments = moments
        self.size = size
        self.scan = scan
        noise = moments.covariance(few_shots=False)
        self.mean, self._covariance, self._slopes = _mean_and_covariance(moments.values, noise)
        self.mean_stds = moments.stds[:3]
        self.mean_shifts = moments.bias_bounds[:3]
        # A product of means that are off by β and β' is off by at most β |m'| + β' |m| + β β'.
        of_means = np.outer(self.mean_shifts, np.abs(self.mean) + self.mean_shifts / 2)
        self._shifts = moments.bias_bounds[PRODUCTS] + of_means + of_means.T
        self.squeezing = self._squeezing(noise)

    @classmethod
    def of(
        cls, shots: ByFactor, observables: Sequence[Any], options: Options, kernel: str | None
    ) -> Spin:
        qubits = observables[0]._qubits
        lowest = shots[min(shots)]
        scan = _find_scan(lowest, qubits) if len(qubits) > 1 else None
        if scan is None:
            return cls(spin_moments(shots, observables, options, kernel), len(qubits), None)
        table = scan.observables(qubits, lowest.num_qubits)
        found = estimate_point(shots, table, options, kernel, are_alike=True).estimates
        return cls(found.mapped(np.linalg.inv(scan.to_frame)[:, SEEN]), len(qubits), scan)

    def __getstate__(self) -> dict[str, Any]:
        """A copy for another process leaves the shots behind."""
        return vars(self) | {"_moments": self._moments.detached()}

    def mean_and_covariance(self) -> Estimates:
        """Twelve values, with NaN for those that a scan does not determine."""
        upper = np.triu_indices(3)
        values = self._covariance[upper]
        shifts = self._shifts[upper]
        is_unknown = np.array(
            [not self.determines(*np.eye(3)[list(own)]) for own in zip(*upper, strict=True)]
        )
        values[is_unknown] = shifts[is_unknown] = np.nan
        entries = self._moments.mapped(self._slopes[upper] * ~is_unknown[:, None], values)
        entries = entries.changed(bias_bounds=shifts).undefined_at(is_unknown)
        return Estimates.joined([self._moments.take(slice(3)), entries.take(PRODUCTS.ravel() - 3)])

    def determines(self, first: Array, second: Array) -> bool:
        return self.scan is None or self.scan.determines(first, second)

    def variance_along(self, direction: Array) -> tuple[float, float]:
        if not self.determines(direction, direction):
            return np.nan, np.nan
        slopes = np.einsum("a,abi,b->i", direction, self._slopes, direction)
        return float(direction @ self._covariance @ direction), self.error(slopes)

    def error(self, slopes: Array) -> float:
        return float(self._moments.mapped(slopes[None]).stds[0])

    @property
    def scan_axis(self) -> Array | None:
        if self.scan is None:
            return None
        return self.scan.pole * (-1 if self.scan.pole @ self.mean < 0 else 1) + 0.0

    def _squeezing(self, noise: Array) -> Squeezing | None:
        pole = self.scan and self.scan.pole
        wineland = _wineland(self.mean, self._covariance, self._slopes, noise, self.size, pole)
        if wineland is None or np.linalg.norm(self.mean) <= MIN_SIGNIFICANCE * self.mean_stds.min():
            return None
        shift = _squeezing_shift(
            self.mean, self._covariance, self.mean_shifts, self._shifts, self.size, pole
        )
        return Squeezing(wineland.value, self.error(wineland.slopes), shift, wineland.is_resolved)


def spin_moments(
    shots: ByFactor, moments: Sequence[Any], options: Options, kernel: str | None
) -> Estimates:
    width = shots[min(shots)].num_qubits
    try:
        table = read_observables(moments, width)
        return estimate_point(shots, table, options, kernel, are_alike=True).estimates
    except InvisibleObservableError as error:
        raise InvisibleObservableError(
            "These records do not determine every moment of the collective spin. That takes six "
            "global axes in general position, or one along the mean spin and three or more across "
            "it: X, Y and Z alone miss products such as Jx Jy. "
            f"Measure make_plan(spin_observables({width}), shots=...) and merge."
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
    length = np.linalg.norm(mean)
    shift = np.linalg.norm(mean_shifts)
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
    mean = along @ mean
    mean_noise = along @ noise[:3, :3] @ along
    squared = mean @ mean
    if squared <= MIN_SIGNIFICANCE**2 * np.linalg.eigvalsh(mean_noise)[-1]:
        return None
    plane = np.linalg.svd(mean[None])[2][1:]
    values, vectors = np.linalg.eigh(plane @ covariance @ plane.T)
    axis = vectors[:, 0] @ plane
    length = squared - np.trace(mean_noise)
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
    is_resolved = bool(excess > MIN_SIGNIFICANCE**2 * split_noise)
    return _Wineland(float(size * least / length), size * gradient / length, is_resolved)


class SqueezingScan(NamedTuple):
    frame: Array  # rows: two directions across the pole, and the pole
    tolerance: float  # the angle by which rounding may have moved the axes

    @property
    def pole(self) -> Array:
        return self.frame[2]

    @property
    def to_frame(self) -> Array:
        """The matrix that turns the nine moments in the laboratory into those in the frame."""
        matrix = np.zeros((len(SPIN_MOMENTS),) * 2)
        matrix[:3, :3] = self.frame
        matrix[PRODUCTS] = np.einsum("ac,bd,cdi->abi", self.frame, self.frame, np.eye(9)[PRODUCTS])
        return matrix

    def observables(self, qubits: Sequence[int], num_qubits: int) -> Observables:
        """The moments that are ``SEEN``."""
        rows = self.to_frame[SEEN]
        rows[np.abs(rows) < 1e-15] = 0
        sums = [SymmetricSum.of_spin_moments(row, qubits, num_qubits) for row in rows]
        constants = len(qubits) / 4 * rows[:, PRODUCTS.diagonal()].sum(axis=1)
        return Observables(num_qubits, (len(SEEN),), constants, (), dict(enumerate(sums)))

    def determines(self, first: Array, second: Array) -> bool:
        """Whether the covariance of two components has no part between the pole and the plane."""
        ours = self.frame @ first
        theirs = self.frame @ second
        mixed = ours[:2] * theirs[2] + theirs[:2] * ours[2]
        return bool(np.linalg.norm(mixed) <= 4 * self.tolerance + 1e-6)


def _find_scan(shots: Shots, qubits: Sequence[int]) -> SqueezingScan | None:
    """Find a measured axis to which all others are parallel or perpendicular."""
    settings = shots.settings.as_axes()
    if settings is None:
        return None
    index = settings.index[np.unique(settings.zone_of[list(qubits)])]
    used = np.unique(index)
    if len(used) > _MAX_AXES or (index != index[0]).any():
        return None
    axes = settings.table[used]
    tolerance = 2 * settings.resolutions[used].max() + _SAME_AXIS
    for pole in axes:
        is_along = np.linalg.norm(np.cross(axes, pole), axis=1) <= tolerance
        across = axes[np.abs(axes @ pole) <= tolerance]
        if len(across) + is_along.sum() == len(axes) and _count(across, tolerance) >= _MIN_ACROSS:
            plane = np.linalg.svd(pole[None])[2][1:]
            return SqueezingScan(np.vstack([plane, pole]), tolerance - _SAME_AXIS)
    return None


def _count(axes: Array, tolerance: float) -> int:
    """Count different directions, as far as ``_MIN_ACROSS``."""
    count = 0
    while len(axes) and count < _MIN_ACROSS:
        axes = axes[np.linalg.norm(np.cross(axes, axes[0]), axis=1) > tolerance]
        count += 1
    return count
