"""The usual squeezing scan: one axis along the mean spin, and three or more across it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...._arrays import Array
from ....observables.symmetric import SPIN_MOMENTS
from ....observables.symmetric_sum import SymmetricSum
from ....observables.table import Observables
from ....records.records import Records
from ...shots import shots_of

_SAME_AXIS = 1e-9
_MIN_ACROSS = 3
_MAX_AXES = 2000
# Where the product of components a and b stands among the spin observables.
PRODUCTS = np.array([[3, 4, 5], [4, 6, 7], [5, 7, 8]])
# In a frame whose third axis is the pole, a scan sees all moments but J₁J₃ and J₂J₃.
SEEN = [0, 1, 2, 3, 4, 6, 8]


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
        ours, theirs = self.frame @ first, self.frame @ second
        mixed = ours[:2] * theirs[2] + theirs[:2] * ours[2]
        return bool(np.linalg.norm(mixed) <= 4 * self.tolerance + 1e-6)


def find_scan(records: Records, qubits: Sequence[int]) -> SqueezingScan | None:
    """Find a measured axis to which all others are parallel or perpendicular."""
    settings = shots_of(records).by_setting().design.settings.as_axes()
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
