"""The shots that read some qubits along one axis."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ...._arrays import Array
from ...._bits import take_shots, unpack
from ....controls.axes.table import PAULI_AXES, unit_axes
from ....controls.errors import InvisibleObservableError
from ....observables.strings import LETTERS
from ....records.batch import Batch
from ...shots import imagined_bits, imagined_totals

_SAME_AXIS = 1e-6


class Along(NamedTuple):
    """Shots of one batch. Arrays have a row for each qubit, or for totals a single row."""

    batch: Batch
    qubits: Array
    shots: Array
    angles: Array  # (shots,): by how much the axes may be off, summed over the qubits
    is_reversed: Array  # (zones, settings)

    def written_out(self, run: slice, imagined: int) -> tuple[Array, Array]:
        """The ones along the axis in each row and shot, and where the detector saw the opposite."""
        batch = self.batch
        shots = self.shots[run]
        rows = self.qubits if batch.totals is None else self.qubits[:1] * 0
        is_flipped = self.is_reversed[:, batch.setting_of[shots]][batch.settings.zone_of[rows]]
        if imagined:
            ones = self._imagined(batch.shot_names()[shots], imagined)
        else:
            ones = self._ones(shots)
            if is_flipped.any():
                ones = np.where(is_flipped, self.row_size - ones, ones)
        if batch.flips is not None:
            is_flipped = is_flipped ^ _bits(batch.flips[rows], shots).view(bool)
        return ones, is_flipped

    def _ones(self, shots: Array) -> Array:
        if self.batch.totals is None:
            return _bits(self.batch.words[self.qubits], shots)
        return np.clip(np.rint(self.batch.totals[shots]), 0, len(self.qubits))[None].astype(np.intp)

    def _imagined(self, names: Array, seed: int) -> Array:
        if self.batch.totals is None:
            return np.array(list(imagined_bits(names, self.qubits, seed)))
        return imagined_totals(names, len(self.qubits), seed)[None].astype(np.intp)

    @property
    def row_size(self) -> int:
        """The number of qubits in a row."""
        return 1 if self.batch.totals is None else len(self.qubits)


def _bits(words: Array, shots: Array) -> Array:
    """Take shots in rising order."""
    if shots[-1] - shots[0] < len(shots):
        return unpack(words, shots[0], shots[-1] + 1)
    return unpack(take_shots(words, shots), 0, len(shots))


def read_axis(axis: str | ArrayLike) -> Array:
    if isinstance(axis, str) and axis in tuple(LETTERS):
        return PAULI_AXES[LETTERS.index(axis)]
    if isinstance(axis, str) or np.shape(axis) != (3,):
        raise ValueError(f"axis must be 'X', 'Y', 'Z' or a vector (x, y, z), got {axis!r:.80}.")
    return unit_axes(np.asarray(axis)[None])[0]


def shots_along(batch: Batch, axis: Array, qubits: Array) -> Along:
    settings = batch.settings.along_axes("Counting needs shots along an axis.")
    overlaps = settings.table @ axis
    misses = np.linalg.norm(np.cross(settings.table, axis), axis=1)
    is_along = misses <= settings.resolutions + _SAME_AXIS
    zones, sizes = np.unique(settings.zone_of[qubits], return_counts=True)
    index = settings.index[zones]
    is_used = is_along[index].all(axis=0)[batch.setting_of]
    if batch.missing is not None:
        is_used &= unpack(np.bitwise_or.reduce(batch.missing[qubits]), 0, len(batch)) == 0
    shots = np.flatnonzero(is_used)
    tilts = settings.resolutions + settings.pulse_tilts + misses * (misses > 1e-14)
    angles = sum(size * tilts[row] for size, row in zip(sizes, index, strict=True))
    by_shot = np.asarray(angles)[batch.setting_of[shots]]
    return Along(batch, qubits, shots, by_shot, (overlaps < 0)[settings.index])


def check_enough(parts: list[Along], axis: Array) -> None:
    if sum(len(part.shots) for part in parts) < 2:
        raise InvisibleObservableError(
            f"Fewer than 2 shots read all of these qubits along {axis.round(6).tolist()} or its "
            "opposite. Measure that axis, as with Plan.from_axes, give it with all its digits, or "
            "if outcomes are missing name fewer qubits."
        )
